"""What a user gains from one more tone: problem RMP of the paper's Section IV, step by step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerUser, link_rate
from jaxspec.kernels.elementary import log1p
from jaxspec.kernels.limits import usable_noise
from jaxspec.kernels.waterfill import fill_users
from jaxspec.moves.basin import Basin, fill_with
from jaxspec.moves.fdma import Assignment


class Holdings(NamedTuple):
    """A summary of each user's water-filling on the tones that it holds."""

    level: PerUser
    wet_tones: PerUser
    highest_wet: PerUser  # no tone under water has more noise
    rate: PerUser


def no_holdings(block: Block) -> Holdings:
    zero = jnp.zeros_like(block.budget)
    return Holdings(zero + jnp.inf, zero, zero, zero)


def with_tone(
    block: Block,
    held: Holdings,
    owner: Assignment,
    tone: Int[Array, "K lanes"],
    noise: PerUser,
    basin: Basin | None = None,
) -> tuple[PerUser, Holdings]:
    """Each user's gain in rate, and its holdings, if it also had `tone`, which has `noise`.

    With a `basin` of the tones held, that takes time logarithmic in the tones, and else linear.
    """

    def refill() -> tuple[PerUser, Holdings]:
        if basin is None:
            grown = _fill_afresh(block, owner, tone)
        else:
            water, level = fill_with(block, basin, tone, noise)
            grown = Holdings(level, water.filling, water.height, water.rate)
        return jnp.where(noise < held.level, grown.rate - held.rate, 0), grown

    if block.mask is not None:
        return refill()
    quick = _lower_level(block.budget, held, noise)
    dries_a_tone = quick[1].level < held.highest_wet
    return jax.lax.cond(
        lanes.some(dries_a_tone), lambda: lanes.choose(dries_a_tone, refill(), quick), lambda: quick
    )


def _fill_afresh(block: Block, owner: Assignment, tone: Int[Array, "K lanes"]) -> Holdings:
    offered = lanes.one_hot(tone, block.tones).swapaxes(0, 1)
    floor = jnp.where(lanes.one_hot(owner, block.users) | offered, usable_noise(block), jnp.inf)
    power, level = fill_users(floor, block.budget, block.mask)
    rate, wet = lanes.total(lanes.stored(link_rate(power, floor)), 1), power > 0
    return Holdings(level, wet.sum(1, level.dtype), jnp.where(wet, floor, 0).max(1), rate)


def _lower_level(budget: PerUser, held: Holdings, noise: PerUser) -> tuple[PerUser, Holdings]:
    """The same in constant time, which is right so long as no tone ends above the new level."""
    wet = held.wet_tones
    drop = jnp.where(wet > 0, (held.level - noise) / (wet + 1), 0)
    power = jnp.where(wet > 0, wet * drop, budget)
    gain = link_rate(power, noise) + wet * log1p(-drop / held.level)
    grown = Holdings(noise + power, wet + 1, jnp.maximum(held.highest_wet, noise), held.rate + gain)
    useful = noise < held.level
    return jnp.where(useful, gain, 0), lanes.choose(useful, grown, held)
