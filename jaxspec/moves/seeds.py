"""First allocations for the searches. Each takes a few operations, and so little to compile."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerUser, Power
from jaxspec.kernels.limits import tone_caps, usable_noise
from jaxspec.kernels.method import Start
from jaxspec.moves.starts import first_power


def dealt_tones(block: Block) -> Power:
    """FDMA, for strong crosstalk: each tone in turn goes to the user that gains most from it.

    A user spreads its budget equally, and judges its other tones to be like this one. On identical
    tones that is the paper's Algorithm 2, and on one tone it is the best link alone.
    """

    def deal(held: PerUser, tone: list[PerUser]) -> tuple[PerUser, Array]:
        noise, cap = tone
        counts = jnp.stack([held, held + 1])
        rates = counts * jnp.log1p(jnp.minimum(block.budget / jnp.maximum(counts, 1), cap) / noise)
        wins = lanes.one_hot(jnp.argmax(block.weighted(rates[1] - rates[0]), 0), block.users)
        return held + wins, wins

    noise, cap = usable_noise(block).swapaxes(0, 1), tone_caps(block).swapaxes(0, 1)
    order = jnp.zeros((1, 1, 1), jnp.int32)
    if block.tones > 1:  # First the tones on which it matters most who gets them.
        alone = jnp.log1p(cap / noise)
        order = jnp.argsort(alone.mean(1) - alone.max(1), 0)[:, None]
    in_order = [jnp.take_along_axis(x, order, 0) for x in (noise, cap)]
    held, wins = jax.lax.scan(deal, jnp.zeros_like(block.budget), in_order)
    wins = jnp.take_along_axis(wins, jnp.argsort(order, 0), 0)
    share = jnp.where(wins, block.budget / jnp.maximum(held, 1), 0).swapaxes(0, 1)
    return jnp.minimum(share, tone_caps(block))


def backed_off(block: Block) -> Power:
    """For near and far links, as in DSL: on each tone, none has a higher SNR than the typical one.

    From equal power, a sweep silences the far links before the near ones have made room.
    """
    noise, power = usable_noise(block), first_power(block, Start())
    snr = power / noise
    typical = jnp.expm1(jnp.log1p(snr).mean(0))
    return jnp.where(snr > typical, typical * noise, power)
