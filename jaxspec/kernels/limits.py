"""Where a user may put power, and how much."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, Power, PowerFlags
from jaxspec.kernels.constraints import OnPowers, PowerLimit, power_limits, shared_limits

# Floors that leave less than this share of a limit count as filling it.
LEAST_ROOM = 1e-9
# An SINR within this share of its cap is on it, and not above.
ON_THE_CAP = 1e-7


def usable_noise(block: Block) -> Power:
    """The noise, made infinite wherever power is forbidden or worthless."""
    usable = (block.budget > 0)[:, None]
    if block.weights is not None:
        usable &= (block.weights > 0)[:, None]
    if block.mask is not None:
        usable &= block.mask > 0
    return jnp.where(usable, block.noise, jnp.inf)


def tone_caps(block: Block) -> Power:
    """The most that a user can put on each tone: its mask, or its whole budget."""
    whole = jnp.broadcast_to(block.budget[:, None], block.noise.shape)
    return whole if block.mask is None else jnp.minimum(whole, block.mask)


def lower_bounds(block: Block) -> Power | float:
    """Under `max_tones` or `orthogonal`, they hold only for the powers that are on."""
    return 0.0 if block.constraints.min_power is None else block.constraints.min_power


def is_filled(limit: PowerLimit, floor: Power) -> Bool[Array, "rows lanes"]:
    """The rows that the floors alone use up."""
    return limit.load(floor) > limit.bound * (1 - LEAST_ROOM)


def is_pinned(block: Block) -> PowerFlags | bool:
    """The powers that count in such a row. They cannot move."""
    if (floor := block.constraints.min_power) is None or block.constraints.is_exclusive:
        return False
    each = (x.tightest(1.0 - is_filled(x, floor)) == 0 for x in row_limits(block))
    return functools.reduce(jnp.logical_or, each, jnp.zeros(floor.shape, bool))


def row_limits(block: Block) -> list[PowerLimit]:
    """The limits that need a row. On one tone a link's budget is just its upper bound."""
    return (power_limits if block.tones > 1 else shared_limits)(block)


def allowed_power(block: Block) -> Power:
    """A finite bound on each power. It is zero where power is forbidden.

    Only a mask, and on one tone a budget, is meant to bind. Every other limit counts double here,
    so that it binds first, and gets the multiplier.
    """
    own = block.budget[:, None] * (1 if block.tones == 1 else 2)
    upper = functools.reduce(jnp.minimum, (2 * x.most_power() for x in shared_limits(block)), own)
    upper = jnp.broadcast_to(upper, jnp.broadcast_shapes(upper.shape, block.noise.shape))
    upper = upper if block.mask is None else jnp.minimum(upper, block.mask)
    return _down_to_floors(block, upper, is_pinned(block))


def upper_bounds(block: Block) -> Power:
    """`allowed_power`, but as low as may be where power could serve no one."""
    given, useful = block.constraints, block.noise < jnp.inf
    if block.weights is not None:
        is_owed = False if given.min_rate is None else given.min_rate > 0
        useful &= ((block.weights > 0) | is_owed)[:, None]
    if given.max_sinr is not None:
        useful &= given.max_sinr > 0
    return _down_to_floors(block, jnp.where(useful, allowed_power(block), 0), False)


def _down_to_floors(block: Block, upper: Power, is_held: PowerFlags | bool) -> Power:
    """`upper`, which is at least the floor, and no more where it `is_held`."""
    if (floor := block.constraints.min_power) is None or block.constraints.is_exclusive:
        return upper
    return jnp.where(is_held | (upper < floor), floor, upper)


def budget_can_bind(block: Block) -> Bool[Array, "K lanes"]:
    """Whether a link's own budget is less than what its mask and its station allow it anyway."""
    most = jnp.inf if block.mask is None else lanes.total(block.mask, 1)
    if (shared := block.constraints.station_budget) is not None:
        most = jnp.minimum(most, shared[np.array(block.constraints.station)])
    return (block.budget > 0) & (block.budget < most)


def saturated(block: Block, power: Power) -> PowerFlags | None:
    """The powers whose `min_power` alone is above their cap, if the problem has both."""
    floor, cap = block.constraints.min_power, block.constraints.max_sinr
    if floor is None or cap is None:
        return None
    return (power > 0) & (floor > cap * block.interference(power) * (1 + ON_THE_CAP))


def most_power(block: Block) -> OnPowers:
    """What the budgets and the shared limits allow of each power, while all others are zero."""
    each = (limit.most_power() for limit in power_limits(block))
    return functools.reduce(lanes.namespace(block.budget).minimum, each)
