"""Where a user may put power, and how much."""

import functools

import jax.numpy as jnp

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, Power
from jaxspec.kernels.constraints import OnPowers, power_limits, shared_limits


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


def allowed_power(block: Block) -> Power:
    """A finite bound on each power. It is zero where power is forbidden.

    Only a mask, and on one tone a budget, is meant to bind. Every other limit counts double here,
    so that it binds first, and gets the multiplier.
    """
    own = block.budget[:, None] * (1 if block.tones == 1 else 2)
    upper = functools.reduce(jnp.minimum, (2 * x.most_power() for x in shared_limits(block)), own)
    upper = jnp.broadcast_to(upper, jnp.broadcast_shapes(upper.shape, block.noise.shape))
    return upper if block.mask is None else jnp.minimum(upper, block.mask)


def upper_bounds(block: Block) -> Power:
    """`allowed_power`, but zero too where power could serve no one."""
    given, useful = block.constraints, block.noise < jnp.inf
    if block.weights is not None:
        is_owed = False if given.min_rate is None else given.min_rate > 0
        useful &= ((block.weights > 0) | is_owed)[:, None]
    if given.max_sinr is not None:
        useful &= given.max_sinr > 0
    return jnp.where(useful, allowed_power(block), 0)


def most_power(block: Block) -> OnPowers:
    """What the budgets and the shared limits allow of each power, while all others are zero."""
    each = (limit.most_power() for limit in power_limits(block))
    return functools.reduce(lanes.namespace(block.budget).minimum, each)
