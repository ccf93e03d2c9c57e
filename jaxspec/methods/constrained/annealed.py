"""What the search anneals: any goal, with its targets, as a pure number.

    merit = goal / unit - sum over the users of penalty * shortfall

- The *unit* is what the goal gains when a typical user's rate or power changes by a factor of e. So
  one range of temperatures suits every goal, SNR and unit of power.
- Max-min is flat in all rates but one. So it is K times the logarithm of the mean of order -a of
  R / w, which is the alpha-fair utility. It hardens into the minimum as the temperature falls.
- A shortfall is relative, and steeper for a user near silence, who would be hard to bring back.

The limits on power need no term, because the moves keep them.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxspec.batching.precision import as_floats
from jaxspec.goals.goal import Goal
from jaxspec.goals.standard import is_logarithmic
from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, PerUser
from jaxspec.kernels.curve import link_rate
from jaxspec.kernels.elementary import log
from jaxspec.kernels.folding import fold
from jaxspec.kernels.limits import most_power
from jaxspec.kernels.method import goal_value
from jaxspec.moves.channel import Merit

# a is 1, plus this over the temperature.
ORDER_AT_UNIT_HEAT = 0.5
# A silent user's shortfall counts as the inverse of this.
SILENCE = 0.2
# Every rate is raised by this share of the link's best on one tone, so that a logarithm is finite.
LEAST_RATE = {"float64": 1e-9, "float32": 1e-6}


def merit(
    block: Block,
    goal: Goal,
    *,
    unit: PerLane,
    heat: Float[Array, ""],
    penalty: Float[Array, "K 1"],
    shortfall_only: Bool[Array, ""],
) -> Merit:
    """The formula above; or with `shortfall_only`, minus the total shortfall in mean targets.

    Args:
        heat: the temperature, before it is scaled for the number of tones.
    """
    target, order = block.constraints.min_rate, 1 + ORDER_AT_UNIT_HEAT / heat
    # The moves' single precision is far quicker, but might not hold another goal's values.
    is_tame = goal.is_linear or goal.is_minimum or is_logarithmic(goal)
    per_nat = None if target is None else lanes.divide(1, target.mean(0))
    numbers = _least_rates(block), block.weights, unit, order

    def value(rates: PerUser, spent: PerUser) -> PerLane:
        dtype = rates.dtype if is_tame else block.noise.dtype
        least, weights, unit, order, own, spent = as_floats((*numbers, rates, spent), dtype)
        if goal.is_minimum:
            return _log_mean(own + least, weights, order)
        found = goal_value(goal, block._replace(weights=weights), own + least, spent)
        return (found / unit).astype(rates.dtype)

    def penalised(rates: PerUser, spent: PerUser) -> PerLane:
        owed, per_miss, price = as_floats((target, per_nat, penalty), rates.dtype)
        missing = per_miss * jnp.maximum(owed - rates, 0)
        cost = jnp.where(shortfall_only, missing, price * relative_shortfall(rates, owed))
        return jnp.where(shortfall_only, 0, value(rates, spent)) - jnp.sum(cost, 0)

    return value if target is None else penalised


def relative_shortfall(rates: PerUser, target: Float[Array, "K 1"]) -> PerUser:
    return jnp.where(rates < target, (target - rates) / (rates + SILENCE * (target - rates)), 0)


def goal_unit(block: Block, goal: Goal, rates: PerUser, spent: PerUser) -> PerLane:
    """The unit at one allocation: the goal's slopes by ln R and ln P, added up, a user."""
    rates += _least_rates(block)
    slopes = jax.grad(lambda *x: goal_value(goal, block, *x).sum(), (0, 1))(rates, spent)
    unit = jnp.mean(abs(slopes[0] * rates) + abs(slopes[1] * spent), 0)
    return jnp.where((unit > 0) & (unit < jnp.inf), unit, 1)


def _log_mean(rates: PerUser, weights: PerUser | None, order: Array) -> PerLane:
    # A user of weight zero gets a level too high to count.
    if weights is not None:
        rates = jnp.where(weights > 0, rates * lanes.divide(weights.max(0), weights), 1e30)
    levels = lanes.stored(log(rates))
    least = lanes.stored(fold(jnp.minimum, levels))  # Taken out, so that no exponential overflows.
    terms = lanes.stored(jnp.exp(jnp.maximum(order * (least - levels), -40)))
    return len(rates) * (least - log(fold(jnp.add, terms)) / order)


def _least_rates(block: Block) -> Float[Array, "K 1"]:
    alone = lanes.largest(link_rate(most_power(block), block.noise), 1)
    return LEAST_RATE[alone.dtype.name] * jnp.where(alone > 0, alone, 1)
