"""The derivatives of the weighted sum-rate in closed form: Proposition 3.1."""

from jaxtyping import Array, ArrayLike, Float

from jaxspec.checks import derivatives
from jaxspec.model.problem import Problem
from jaxspec.theory.condition import unconstrained


@unconstrained
def closed_form_gradient(problem: Problem, power: ArrayLike) -> Float[Array, "*batch N K"]:
    """`sum_rate_gradient` by Proposition 3.1, regrouped so that the own signal does not cancel.

    With the paper's B and P, and weights w: w[k] B[k] - sum over r != k of w[r] alpha[k, r] P[r].
    """
    return derivatives.closed_form_gradient(problem, power)


@unconstrained
def closed_form_hessian(problem: Problem, power: ArrayLike) -> Float[Array, "*batch N K K"]:
    """`hessian` by Proposition 3.1, regrouped so that the own signal does not cancel.

    With the paper's B and Q, weights w, and alpha's diagonal set to zero, entry (k, l) is

        sum over r of w[r] alpha[k, r] alpha[l, r] Q[r]
        - w[k] B[k]**2 (alpha[l, k] + [k == l]) - w[l] B[l]**2 alpha[k, l].
    """
    return derivatives.closed_form_hessian(problem, power)
