"""One channel as the annealing's moves read it, and the replicas that they work on.

A *replica* is one allocation, and the replicas lie along the lanes: the block has a single lane.
The tones come first, so that the two of a visit lie together. It is all in single precision, which
halves the time, and so powers are in a `unit` of their own.

A floor that always holds is taken out: a power here is what the link sends above it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxspec.kernels.block import Block, PerLane, PerUser, Power
from jaxspec.kernels.constraints import Budgets, PowerLimit, limit_matrix, share_of
from jaxspec.kernels.limits import most_power, upper_bounds
from jaxspec.kernels.method import Count
from jaxspec.moves import draws

#: From the users' rates and total powers.
Merit = Callable[[PerUser, PerUser], PerLane]
#: From the merit, the temperature, the range of visits and the replicas' powers and rates, to their
#: new powers.
Moves = Callable[[Merit, Array, tuple[Count, Count], Power, PerUser], Power]
OnTones = Float[Array, "N K 1"]

# The share of a total that the rounding of a round's updates may leave of it.
RESIDUE = 1e-5
# A move that aims at a target passes it by this share, so that it holds in any precision.
MARGIN = 1e-5
# No ratio counts as more than this, so that a product of two stays finite.
HIGHEST = 1e18


class Channel(NamedTuple):
    noise: OnTones  # with the crosstalk of `base`
    crosstalk: Float[Array, "N K K 1"]
    upper: OnTones
    max_sinr: OnTones | None
    base: OnTones | None  # the floors that were taken out
    floor: OnTones | None  # those that bind only a power that is on
    coefficients: Float[Array, "#N K rows 1"] | None  # of the limits, whose bounds are 1
    budget: Float[Array, "K 1"]
    target: Float[Array, "K 1"] | None
    max_tones: Float[Array, "K 1"] | None


class Units(NamedTuple):
    """The way between a `Channel`'s powers and the problem's."""

    unit: Float[Array, ""]
    base: Power | float

    def inward(self, power: Power) -> Float[Array, "N K replicas"]:
        return jnp.maximum((power - self.base) / self.unit, 0).swapaxes(0, 1).astype(np.float32)

    def outward(self, power: Float[Array, "N K replicas"]) -> Power:
        return power.swapaxes(0, 1) * self.unit + self.base

    def merit(self, merit: Merit) -> Merit:
        held = self.base if isinstance(self.base, float) else self.base.sum(1)
        return lambda rates, spent: merit(rates, spent * self.unit + held)


def channel_of(block: Block, limits: list[PowerLimit]) -> tuple[Channel, Units]:
    """`limits` are those of the shared ones that become `coefficients`."""
    given, noise, budget = block.constraints, block.noise, block.budget
    upper = jnp.minimum(upper_bounds(block), most_power(block))
    base, floor = (None, given.min_power) if given.is_exclusive else (given.min_power, None)
    if base is not None:
        noise, upper = block.interference(base), jnp.maximum(upper - base, 0)
        budget, limits = Budgets(budget).above(base).bound, [x.above(base) for x in limits]
    unit = jnp.where(upper.max() > 0, upper.max(), 1)
    coefficients = None
    if limits:
        coefficients = share_of(
            limit_matrix(limits) * unit, jnp.concatenate([x.bound for x in limits])
        )
    powers = jnp.maximum(noise, unit / HIGHEST), upper, base, floor
    noise, upper, below, floor = jax.tree.map(lambda x: x.swapaxes(0, 1) / unit, powers)
    channel = Channel(
        noise=noise,
        crosstalk=jnp.moveaxis(jnp.minimum(block.crosstalk, HIGHEST), 2, 0),
        upper=upper,
        max_sinr=None if given.max_sinr is None else given.max_sinr.swapaxes(0, 1),
        base=below,
        floor=floor,
        coefficients=coefficients,
        budget=budget / unit,
        target=given.min_rate,
        max_tones=given.max_tones,
    )
    single = jax.tree.map(lambda x: x.astype(np.float32), channel)
    return single, Units(unit, 0.0 if base is None else base)


def tone_pair(count: Count, tones: int, dtype: np.dtype) -> Int[Array, " pair"]:
    """The tones in turn, each with another at random."""
    offset = 1 + (draws.uniform(count, dtype)[0] * (tones - 1)).astype(jnp.uint32)
    return jnp.stack([count, count + offset][:tones]) % tones


def left_of(whole: Array | float, used: Array) -> Array:
    """Their difference, or zero if that may be rounding, which must not decide who sends."""
    return jnp.where(used < whole * (1 - RESIDUE), whole - used, 0)


def fitting(load: Array, room: Array) -> Array:
    """The factor that brings `load` within `room`."""
    return jnp.where(load > room, room / load, 1)


def both(x: Float[Array, "pair ..."]) -> Array:
    """The sum over a visit's tones. A problem of one tone has only one."""
    return x[0] + x[1] if len(x) == 2 else x[0]


def count_on(power: Float[Array, "tones ..."]) -> Array:
    return (power > 0).sum(0, dtype=power.dtype)


def at(x: Array, index: Count, axis: int = 1) -> Array:
    return jax.lax.dynamic_index_in_dim(x, index, axis, keepdims=False)


def with_pair(whole: Array, pair: Int[Array, " pair"], rows: Array) -> Array:
    for tone, row in zip(pair, rows, strict=True):
        whole = jax.lax.dynamic_update_index_in_dim(whole, row, tone, 0)
    return whole
