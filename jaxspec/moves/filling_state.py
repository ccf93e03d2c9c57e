"""What a user gains from one more tone: problem RMP in Section IV of Hayashi and Luo, step by step.

If W tones are wet, one more with noise s below the level lowers it by (level - s) / (W + 1). That
holds unless a tone dries out or meets a mask, and only then is the water-filling done again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerUser
from jaxspec.kernels.curve import link_rate
from jaxspec.kernels.elementary import log1p
from jaxspec.kernels.limits import usable_noise
from jaxspec.kernels.waterfill import fill_users
from jaxspec.machine import on_cpu
from jaxspec.moves.fdma import Assignment
from jaxspec.moves.fenwick_tree import FenwickTree, fill_with


class FillingState(NamedTuple):
    """A summary of each user's water-filling on the tones that it holds."""

    level: PerUser
    wet_tones: PerUser
    highest_wet: PerUser  # no tone under water has more noise
    rate: PerUser


def no_tones(block: Block) -> FillingState:
    zero = jnp.zeros_like(block.budget)
    return FillingState(zero + jnp.inf, zero, zero, zero)


def with_tone(
    block: Block,
    held: FillingState,
    owner: Assignment,
    tone: Int[Array, "K lanes"],
    noise: PerUser,
    tree: FenwickTree | None = None,
) -> tuple[PerUser, FillingState]:
    """Each user's gain in rate, and its state, if it also had `tone`, which has `noise`.

    With a `tree` of the tones held, that takes time logarithmic in the tones, and else linear.
    """

    def refill() -> tuple[PerUser, FillingState]:
        if tree is None:
            grown = _fill_afresh(block, owner, tone)
        else:
            water, level = fill_with(block, tree, tone, noise)
            grown = FillingState(level, water.filling, water.height, water.rate)
        return jnp.where(noise < held.level, grown.rate - held.rate, 0), grown

    if block.mask is not None:
        return refill()
    quick = _lower_level(block.budget, held, noise)
    dries_a_tone = quick[1].level < held.highest_wet

    def refill_where_needed() -> tuple[PerUser, FillingState]:
        return lanes.choose(dries_a_tone, refill(), quick)

    if not on_cpu():  # In an accelerator's wide block, some lane nearly always needs it.
        return refill_where_needed()
    return jax.lax.cond(lanes.some(dries_a_tone), refill_where_needed, lambda: quick)


def _fill_afresh(block: Block, owner: Assignment, tone: Int[Array, "K lanes"]) -> FillingState:
    offered = lanes.one_hot(tone, block.tones).swapaxes(0, 1)
    interference = jnp.where(
        lanes.one_hot(owner, block.users) | offered, usable_noise(block), jnp.inf
    )
    power, level = fill_users(interference, block.budget, block.mask)
    rate, wet = lanes.total(lanes.stored(link_rate(power, interference)), 1), power > 0
    return FillingState(
        level, wet.sum(1, level.dtype), jnp.where(wet, interference, 0).max(1), rate
    )


def _lower_level(
    budget: PerUser, held: FillingState, noise: PerUser
) -> tuple[PerUser, FillingState]:
    """The same in constant time, which is right so long as no tone ends above the new level."""
    wet = held.wet_tones
    drop = jnp.where(wet > 0, (held.level - noise) / (wet + 1), 0)
    power = jnp.where(wet > 0, wet * drop, budget)
    gain = link_rate(power, noise) + wet * log1p(-drop / held.level)
    grown = FillingState(
        noise + power, wet + 1, jnp.maximum(held.highest_wet, noise), held.rate + gain
    )
    useful = noise < held.level
    return jnp.where(useful, gain, 0), lanes.choose(useful, grown, held)
