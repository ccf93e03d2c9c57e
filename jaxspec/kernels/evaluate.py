"""The rates of an allocation."""

import jax
from jaxtyping import Array, ArrayLike, Float

from jaxspec.kernels.block import as_block, from_lanes, to_lanes
from jaxspec.model.problem import Problem, with_power


def rates(problem: Problem, power: ArrayLike) -> Float[Array, "*batch K"]:
    r"""Each user's rate in nats, summed over the tones: equation (1).

    .. math::
        R_k = \sum_n \ln \left( 1 + \frac{p_{nk}}{\sigma_{nk} + \sum_{l \ne k} \alpha_{nlk} p_{nl}}
        \right)

    Sigma is the problem's `noise`, and alpha its `crosstalk`. The ratio is cut at any `max_sinr`.

    `power` is `[..., N, K]`, or on one tone `[*batch, K]`, and its batch broadcasts with the
    problem's. It need not keep to the budgets or masks. A residue below zero counts as zero. A
    plainly negative power is an error, or under `jit` gives NaN.
    """
    return _rates(*with_power(problem, power))


def sum_rate(problem: Problem, power: ArrayLike) -> Float[Array, "*batch"]:
    """The unweighted sum of `rates`, in nats: the objective of problem (4)."""
    return rates(problem, power).sum(-1)


@jax.jit
def _rates(problem: Problem, power: Float[Array, "*batch N K"]) -> Float[Array, "*batch K"]:
    return from_lanes(as_block(problem).rates(to_lanes(power, 2)), 1)
