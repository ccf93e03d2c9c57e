"""Simulated annealing of every tone's powers, one link at a time.

On each tone it maximises  sum over the users of (weight * rate - price * power).  A random move
that changes this by g is accepted with probability min(1, exp(g / T)), and the temperature T falls
geometrically: the Metropolis rule, as in "Simulated Annealing" in the GSL manual.

A sweep makes one move for each link. It switches the link off, scales its power, or switches it on.
Most links that come on take the place of the active link that they conflict with most: without such
swaps, the search needs over ten times the moves. The interference is kept as state, so a move costs
K operations a tone, not K squared. All tones and channels see the same draws.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, PerUser, Power, own_weights
from jaxspec.kernels.constraints import OnPowers
from jaxspec.kernels.curve import rate_ratio
from jaxspec.kernels.elementary import log
from jaxspec.kernels.folding import fold, received
from jaxspec.kernels.limits import tone_caps, usable_noise
from jaxspec.kernels.method import Count
from jaxspec.machine import on_cpu
from jaxspec.moves import draws
from jaxspec.moves.pricing import priced_sweeps

Links = Float[Array, " K"]
Scalar = Float[Array, ""]
#: `when(condition, compute, otherwise)` is `compute() if condition else otherwise`.
When = Callable[[Bool[Array, ""], Callable[[], Any], Any], Any]

# The mix of moves is tuned: on and off must both be common, since the best powers are mostly those.
OFF_PROBABILITY = 0.45  # the share of the moves on an active link that switch it off
SWAP_PROBABILITY = 0.8  # the share of the moves on a silent link that swap it for an active one
SCALING_DECADES = 0.7  # the most that a power is scaled by, either way
ON_DECADES = 2.5  # a link comes on up to this far below full power, and one in three at it
# A CPU anneals this many tones side by side: enough to hide the start of a kernel, and few enough
# to stay in the cache.
CPU_TONES = 64
# A polish need only rank allocations.
POLISHING_SWEEPS = 3


class Schedule(NamedTuple):
    """Geometric cooling. Temperatures are in weighted nats."""

    sweeps: Count
    hot: PerLane  # of the first sweep
    cold: PerLane  # of the last
    first_draw: Count  # the row of `draws` for the first move


class _Tone(NamedTuple):
    """One tone of one channel. Each user's power is measured in its own noise."""

    outgoing: Float[Array, "K K"]  # [tx, rx]
    incoming: Float[Array, "K K"]  # [rx, tx]
    max_power: Links  # the most power that is worth trying
    price: Links
    weights: Links | None
    max_sinr: Links | None


class _Walk(NamedTuple):
    power: Links
    interference: Links


def anneal(
    block: Block, power: Power, price: PerUser, schedule: Schedule, *, on_off: bool = False
) -> Power:
    """The end of a walk from `power` that climbs each tone's weighted rate less its priced power.

    It keeps the cap on each tone, and so keeps the budgets only where there is one tone. With
    `on_off`, a link that is not silent is at that cap.
    """
    usable = usable_noise(block) < jnp.inf
    unit = jnp.where(usable, block.noise, 1)
    crosstalk = jnp.where(usable & usable[:, None], block.crosstalk * (unit[:, None] / unit), 0)
    level = block.weighted(1 / price)[:, None]  # No maximum has a power above its water level.
    max_power = jnp.where(usable, jnp.minimum(tone_caps(block), level) / unit, 0)
    weights = None if block.weights is None else block.weights[:, None]
    tones = _Tone(
        outgoing=crosstalk,
        incoming=crosstalk.swapaxes(0, 1),
        max_power=max_power,
        price=price[:, None] * unit,
        weights=weights,
        max_sinr=block.constraints.max_sinr,
    )

    count = block.noise[0].size
    when = _branch if count == 1 and on_cpu() else _select

    def walk(tone: _Tone, power: Links, hot: Scalar, cold: Scalar) -> Links:
        return _walk(tone, power, schedule._replace(hot=hot, cold=cold), on_off, when)

    groups = -(-count // CPU_TONES) if on_cpu() else 1
    size = -(-count // groups)

    def by_tone(x: Array) -> Array:
        """From [..., tone, lane] to [group, walk in the group, ...], padded with idle walks."""
        x = jnp.broadcast_to(x, x.shape[:-2] + block.noise.shape[1:])
        x = jnp.moveaxis(x.reshape(*x.shape[:-2], count), -1, 0)
        x = jnp.pad(x, [(0, groups * size - count)] + [(0, 0)] * (x.ndim - 1))
        return x.reshape(groups, size, *x.shape[1:]) if count > 1 else x

    start = jnp.minimum(power / unit, max_power)
    walks = jax.vmap(walk) if count > 1 else walk
    grouped = jax.tree.map(by_tone, (tones, start, schedule.hot[None], schedule.cold[None]))
    ends = lax.map(lambda group: walks(*group), grouped)
    return ends.reshape(-1, block.users)[:count].T.reshape(power.shape) * unit


def anneal_and_polish(
    block: Block,
    power: Power,
    price: PerUser,
    schedule: Schedule,
    sweeps: int | Array = POLISHING_SWEEPS,
) -> Power:
    """`anneal`, and then priced water-filling, which takes out the noise that it leaves."""
    power = anneal(block, power, price, schedule)
    return priced_sweeps(block, power, own_weights(block), price, sweeps, keep_budgets=False)[0]


def tone_values(block: Block, power: Power, price: OnPowers) -> Float[Array, "N lanes"]:
    """What the annealing maximises."""
    return lanes.total(block.weighted(block.tone_rates(power)) - price * power)


def _walk(tone: _Tone, power: Links, schedule: Schedule, on_off: bool, when: When) -> Links:
    users, falls = len(power), jnp.maximum(schedule.sweeps - 1, 1).astype(power.dtype)
    cooling = jnp.exp(log(schedule.cold / schedule.hot) / falls)

    def sweep(number: Count, now: tuple[Links, Scalar]) -> tuple[Links, Scalar]:
        power, temperature = now
        positions = schedule.first_draw + number * users + jnp.arange(users, dtype=jnp.int32)
        rows = draws.row(_move_table(on_off), positions, power.dtype)

        def move(link: Count, walk: _Walk) -> _Walk:
            return _move(tone, walk, link, _pick(rows, link), temperature, when)

        # It is found afresh each sweep, since adding and subtracting crosstalk loses digits.
        walk = _Walk(power, 1 + received(tone.outgoing, power))
        walk = lax.fori_loop(jnp.uint32(0), jnp.uint32(users), move, walk)
        return walk.power, temperature * cooling

    return lax.fori_loop(jnp.int32(0), schedule.sweeps, sweep, (power, schedule.hot))[0]


def _move(
    tone: _Tone, walk: _Walk, link: Count, draw: Float[Array, " 4"], temperature: Scalar, when: When
) -> _Walk:
    """One Metropolis move. The barriers keep XLA from recomputing a value for each use."""
    (power, interference), (kind, scaling, on_share, log_uniform) = walk, draw
    old, max_power = power[link], tone.max_power[link]
    if tone.max_sinr is not None:
        max_power = jnp.minimum(max_power, tone.max_sinr[link] * interference[link])
    scaled = jnp.where(kind < OFF_PROBABILITY, 0, jnp.minimum(old * scaling, max_power))
    new = jnp.where(old > 0, scaled, max_power * on_share)
    swaps = (old == 0) & (kind < SWAP_PROBABILITY)
    displaced = when(swaps, lambda: _most_conflicting(tone, walk, link, max_power), link)

    def attempt() -> _Walk:
        freed = jnp.where(displaced == link, 0, _pick(power, displaced))
        change, freed = lax.optimization_barrier((new - power[link], freed))
        index = jnp.arange(len(power), dtype=displaced.dtype)
        new_power = jnp.where(index == link, new, jnp.where(index == displaced, 0, power))
        added = tone.outgoing[link] * change - _pick(tone.outgoing, displaced) * freed
        moved = lax.optimization_barrier(_Walk(new_power, jnp.maximum(interference + added, 1)))
        gain = _rate_gain(tone, moved, walk)
        gain -= tone.price[link] * change - _pick(tone.price, displaced) * freed
        accepted = lax.optimization_barrier(gain > temperature * log_uniform)
        return when(accepted, lambda: moved, walk)

    return when(new != old, attempt, walk)


def _most_conflicting(tone: _Tone, walk: _Walk, link: Count, max_power: Scalar) -> Count:
    """The active user that a swap displaces.

    Its conflict is the factor by which `link`, at half power, would raise that user's interference,
    times the factor by which that user raises the link's. The second is
    interference[link] / without_each, whose numerator all users share.
    """
    power, interference = walk
    without_each = jnp.maximum(interference[link] - tone.incoming[link] * power, 1)
    raised = interference + tone.outgoing[link] * (max_power / 2)
    return _roughly_largest(jnp.where(power > 0, raised / (interference * without_each), 0))


def _rate_gain(tone: _Tone, new: _Walk, old: _Walk) -> Scalar:
    """The change in the weighted sum-rate. Without weights it takes a single logarithm."""

    def useful(walk: _Walk) -> Links:
        if tone.max_sinr is None:
            return walk.power
        return jnp.minimum(walk.power, tone.max_sinr * walk.interference)

    growth = rate_ratio(useful(new), new.interference, useful(old), old.interference)
    if tone.weights is None:
        return log(fold(jnp.multiply, growth))
    return fold(jnp.add, tone.weights * log(growth))


def _branch(condition: Bool[Array, ""], compute: Callable[[], Any], otherwise: Any) -> Any:
    """On a CPU, a lone walk skips the work that a move does not need.

    That also leaves few kernels in the loop's body. JAX 0.12 then compiles the loop as one
    function, whereas starting each kernel apart would cost five times as much as the move.
    """
    return lax.cond(condition, compute, lambda: otherwise)


def _select(condition: Bool[Array, ""], compute: Callable[[], Any], otherwise: Any) -> Any:
    """Walks side by side cannot branch, and on an accelerator a branch waits for the host."""
    return lax.optimization_barrier(lanes.choose(condition, compute(), otherwise))


def _roughly_largest(score: Links) -> Int[Array, ""]:
    """An argmax that vectorises: the index rides in the lowest bits of a non-negative score."""
    low_bits = (1 << (len(score) - 1).bit_length()) - 1
    bits = lax.bitcast_convert_type(score.astype(jnp.float32), jnp.int32)
    marked = bits & ~low_bits | jnp.arange(len(score), dtype=jnp.int32)
    return (fold(jnp.maximum, marked) & low_bits).astype(jnp.uint32)


def _pick(x: Float[Array, "K ..."], index: Int[Array, ""]) -> Array:
    return x.at[index].get(mode="promise_in_bounds")


@functools.cache
def _move_table(on_off: bool) -> Float[np.ndarray, "draws 4"]:
    """For each move: its kind, a factor to scale by, a share of full power, and ln of a uniform."""
    kind, size, _, uniform = draws.uniform_table().T
    scaling = 10 ** (SCALING_DECADES * (2 * size - 1))
    on_share = np.minimum(1, 10 ** (ON_DECADES * (0.5 - 1.5 * size)))
    if on_off:
        scaling, on_share = np.zeros_like(size), np.ones_like(size)
    return np.stack([kind, scaling, on_share, np.log(uniform)], 1)
