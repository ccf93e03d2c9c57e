"""The rates of an allocation."""

import jax
from jaxtyping import Array, Float

from jaxspec.kernels import lanes
from jaxspec.kernels.block import from_lanes, to_lanes, with_zero_gains
from jaxspec.model.problem import PowerLike, Problem, with_power
from jaxspec.model.public import public


@public
def rates(problem: Problem, power: PowerLike) -> Float[Array, "*batch K"]:
    r"""Each user's rate in nats, summed over the tones: equation (1).

    .. math::
        R_k = \sum_n \ln \left( 1 + \frac{p_{nk}}{\sigma_{nk} + \sum_{l \ne k} \alpha_{nlk} p_{nl}}
        \right)

    Sigma is the problem's `noise`, and alpha its `crosstalk`. Any `self_interference`, times the
    link's own power, joins the denominator. The ratio is cut at any `max_sinr`.

    `power` is `[..., N, K]`, or on one tone `[*batch, K]`, and its batch broadcasts with the
    problem's. It need not keep to the budgets or masks. A residue below zero counts as zero. A
    plainly negative power is an error, or under `jit` gives NaN. The derivative by a direct gain
    of zero is the one from above.
    """
    return _rates(*with_power(problem, power))


@public
def sum_rate(problem: Problem, power: PowerLike) -> Float[Array, "*batch"]:
    """The unweighted sum of `rates`, in nats: the objective of problem (4)."""
    return rates(problem, power).sum(-1)


@jax.jit
def _rates(problem: Problem, power: Float[Array, "*batch N K"]) -> Float[Array, "*batch K"]:
    (block, gain), power = with_zero_gains(problem), to_lanes(power, 2)
    return from_lanes(lanes.total(block.rates_over(gain * power, block.interference(power)), 1), 1)
