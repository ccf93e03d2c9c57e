"""The derivatives of the weighted sum-rate in closed form: Proposition 3.1."""

from jaxtyping import Array, Float

from jaxspec.checks import derivatives
from jaxspec.model.problem import PowerLike, Problem
from jaxspec.theory.condition import unconstrained


@unconstrained
def closed_form_gradient(problem: Problem, power: PowerLike) -> Float[Array, "*batch N K"]:
    r"""`sum_rate_gradient` by Proposition 3.1, regrouped so that the own signal does not cancel.

    With the paper's B and P, and weights w:

    .. math:: w_k B_k - \sum_{r \ne k} w_r \alpha_{kr} P_r.
    """
    return derivatives.closed_form_gradient(problem, power)


@unconstrained
def closed_form_hessian(problem: Problem, power: PowerLike) -> Float[Array, "*batch N K K"]:
    r"""`hessian` by Proposition 3.1, regrouped so that the own signal does not cancel.

    With the paper's B and Q, weights w, and alpha's diagonal set to zero, entry (k, l) is

    .. math::
        \sum_r w_r \alpha_{kr} \alpha_{lr} Q_r
        - w_k B_k^2 (\alpha_{lk} + \delta_{kl}) - w_l B_l^2 \alpha_{kl}.
    """
    return derivatives.closed_form_hessian(problem, power)
