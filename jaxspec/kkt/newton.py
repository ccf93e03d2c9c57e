"""A safeguarded Newton step on the KKT conditions, in relative changes of power.

At high SNR, scaling all the powers on a shared tone hardly changes its rate, and first-order
methods crawl along that direction. This step crosses it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, PerUser, Power
from jaxspec.kernels.limits import tone_caps
from jaxspec.kernels.marginals import relative_hessian
from jaxspec.kkt.bordered import BorderedSystem, Coupling
from jaxspec.kkt.stationarity import Stationarity
from jaxspec.moves.pricing import within_budgets

STEP_LENGTHS = (1 / 32, 1 / 4, 4, 1)  # The last wins a tie.
LEAST_FACTOR = 0.05  # Only a sweep, which knows the prices, turns a power off.


class Candidate(NamedTuple):
    power: Power
    value: PerLane


Entries = Bool[Array, "K N lanes"]
Search = tuple[Candidate, Entries | None]


def keep_better(old: Candidate, new: Candidate, roundings: float | Array = 4) -> Candidate:
    """`new` where it is no worse, up to rounding: near a maximum, the value cannot tell."""
    slack = roundings * jnp.finfo(old.value.dtype).eps * abs(old.value)
    return lanes.choose(new.value >= old.value - slack, new, old)


def newton_step(
    block: Block,
    current: Candidate,
    weights: PerUser,
    kkt: Stationarity,
    value_of: Callable[[Power], PerLane],
    coupling: Coupling | None = None,
) -> Candidate:
    """The best of a few steps along two directions, or `current` if none is as good.

    The exact direction converges fast, but only near a maximum. The one from concave blocks
    always climbs, but a maximum may have blocks that are not concave.
    """
    power, (floor, gain, harm) = current.power, kkt.marginals
    slope = power * (gain - harm - kkt.price[:, None])
    blocks = relative_hessian(block, power, floor, weights)
    # Damping by the slope keeps a step from overshooting zero, and vanishes at the solution.
    blocks -= lanes.identity(blocks) * abs(slope)[None]
    share = lanes.divide(power, block.budget[:, None])
    # Powers that their owner would drop at these prices go at once.
    remnant = weights[:, None] <= (kkt.price[:, None] + harm) * floor
    room = 1 - lanes.total(jnp.where(remnant, 0, share), 1)

    def direction_with(pinned: Entries | None, concave: Array) -> Power:
        rhs = -power * (gain - harm)
        if pinned is None:
            system = BorderedSystem(blocks, share, kkt.free, coupling, concave)
            return system.solve_within(rhs, room, kkt.tight)
        forced = jnp.where(pinned, _headroom(block, power), 0)
        system = BorderedSystem(blocks, share, kkt.free & ~pinned, coupling, concave)
        rhs -= lanes.total(blocks * forced[None], 1)
        return forced + system.solve_within(rhs, room - lanes.total(share * forced, 1), kkt.tight)

    def search(carry: Search, concave: Array) -> tuple[Search, None]:
        best, pinned = carry
        direction = direction_with(pinned, concave)

        def attempt(best: Candidate, length: Array) -> tuple[Candidate, None]:
            factor = jnp.maximum(1 + length * direction, LEAST_FACTOR)
            moved = within_budgets(block, jnp.where(remnant, 0, power * factor))
            new = Candidate(moved, value_of(moved))
            return keep_better(best, new, jnp.where(length == 1, 8, -8)), None

        best = jax.lax.scan(attempt, best, jnp.array(STEP_LENGTHS, power.dtype))[0]
        if pinned is not None:
            pinned |= _first_at_mask(block, power, jnp.where(pinned, 0, direction))
        return (best, pinned), None

    # A mask that cuts one power of a shared tone spoils the whole step. So the powers that meet
    # their mask first are pinned to it, and the direction is found again.
    pinned = None if block.mask is None else jnp.zeros_like(remnant)
    concave = [True, False] if block.mask is None else [True, True, True, False]
    return jax.lax.scan(search, (current, pinned), jnp.array(concave))[0][0]


def _headroom(block: Block, power: Power) -> Power:
    """The relative change that takes each power to its mask."""
    return lanes.divide(tone_caps(block) - power, power)


def _first_at_mask(block: Block, power: Power, direction: Power) -> Entries:
    """The powers that are among the first to meet their mask within one step."""
    rising = (direction > 0) & (tone_caps(block) < block.budget[:, None])
    length = jnp.where(rising, _headroom(block, power) / direction, jnp.inf)
    soonest = lanes.smallest(length)
    return (length == soonest) & (length < jnp.minimum(1, 4 * lanes.smallest(soonest) + 1 / 32))
