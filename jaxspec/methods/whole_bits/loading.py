"""A tone's bits fix its powers. This keeps both, as users' bits change."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, Power
from jaxspec.kernels.limits import tone_caps

#: Whole numbers, in the floating type of the problem.
Bits = Float[Array, "K N lanes"]
PerTone = Float[Array, "N lanes"]
ToneFlags = Bool[Array, "N lanes"]


class Loading(NamedTuple):
    """Bits, and the least powers that carry them."""

    bits: Bits
    power: Power

    def where(self, chosen: ToneFlags, otherwise: "Loading") -> "Loading":
        return Loading(*(jnp.where(chosen, a, b) for a, b in zip(self, otherwise, strict=True)))


class Tones(NamedTuple):
    """Bits, with what it takes to change them.

    Attributes:
        floor: each receiver's noise and crosstalk.
        response: `[tx, rx]`, the rise in a floor for each unit of power that a transmitter adds,
            once every user has raised its own to keep its bits.
    """

    bits: Bits
    floor: Power
    response: Float[Array, "K K N lanes"]

    @property
    def loading(self) -> Loading:
        return Loading(self.bits, sinr_of(self.bits) * self.floor)


def rounding(dtype: jnp.dtype) -> float:
    """A limit that is passed by no more than this share is kept."""
    return 8 * float(jnp.finfo(dtype).eps)


def sinr_of(bits: Array) -> Array:
    """2**bits - 1. It sets the exponent, because `exp2` is neither exact nor quick."""
    kind = jnp.finfo(bits.dtype)
    exponent = bits.astype(jnp.int32).astype(f"int{kind.bits}") + (kind.maxexp - 1)
    return jax.lax.bitcast_convert_type(exponent << kind.nmant, bits.dtype) - 1


def bits_within(sinr: Array) -> Array:
    """The most bits that `sinr` carries, and none if it is negative or NaN."""
    kind = jnp.finfo(sinr.dtype)
    levels = jnp.where(sinr > 0, jnp.minimum(1 + sinr, 2.0 ** (kind.maxexp - 2)), 1)
    exponent = jax.lax.bitcast_convert_type(levels, f"int{kind.bits}") >> kind.nmant
    return (exponent.astype(jnp.int32) - (kind.maxexp - 1)).astype(sinr.dtype)


def most_bits(block: Block) -> Bits:
    """What each user could carry on each tone if it had no other tone and no neighbour."""
    limits, most = block.constraints, tone_caps(block)
    if limits.station_budget is not None:
        most = jnp.minimum(most, limits.by_link(limits.station_budget)[:, None])
    sinr = most / block.noise
    if limits.max_sinr is not None:
        sinr = jnp.minimum(sinr, limits.max_sinr)
    return bits_within(sinr * (1 + rounding(sinr.dtype)))


def load(block: Block, bits: Bits) -> tuple[Tones, ToneFlags]:
    """The tones with `bits`, and which of them can carry these within the masks.

    The users join one at a time, which only adds positive terms, so every power keeps its digits.
    """
    sinr = sinr_of(bits)

    def join(user: Int[Array, ""], now: tuple[Array, ...]) -> tuple[Array, ...]:
        floor, response, possible = now
        margin = 1 - sinr[user] * response[user, user]
        echo = lanes.stored(response[user] * jnp.where(margin > 0, sinr[user] / margin, 0))
        heard = lanes.stored(response[:, user])
        return floor + floor[user] * echo, response + heard[:, None] * echo, possible & (margin > 0)

    noise = jnp.where(block.noise < jnp.inf, block.noise, 0)  # A deaf user has no bits.
    first = noise, block.crosstalk, jnp.ones(bits.shape[1:], bool)
    floor, response, possible = jax.lax.fori_loop(jnp.uint32(0), jnp.uint32(len(bits)), join, first)
    fits = sinr * floor <= tone_caps(block) * (1 + rounding(bits.dtype))
    return Tones(bits, floor, response), possible & fits.all(0)
