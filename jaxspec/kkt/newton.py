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
from jaxspec.kkt.bordered import Coupling
from jaxspec.kkt.conjugate import Budgets, Model, climb_model
from jaxspec.kkt.stationarity import Stationarity
from jaxspec.moves.pricing import within_budgets

STEP_LENGTHS = (1 / 32, 1 / 4, 4, 1)  # The last wins a tie.
LOOSEST_ACCURACY = 0.03  # of the direction; it tightens as the KKT residual falls
PINNING_PASSES = 3
LEAST_FACTOR = 0.05  # Only a sweep, which knows the prices, turns a power off.


class Candidate(NamedTuple):
    power: Power
    value: PerLane


Entries = Bool[Array, "K N lanes"]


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
    """The best of a few steps along Newton's direction, or `current` if none is as good."""
    power, (floor, gain, harm) = current.power, kkt.marginals
    slope = power * (gain - harm - kkt.price[:, None])
    hessian = relative_hessian(block, power, floor, weights)
    # Damping by the slope keeps a step from overshooting zero, and vanishes at the solution.
    hessian = hessian._replace(own=hessian.own + abs(slope))
    share = lanes.divide(power, block.budget[:, None])
    # Powers that their owner would drop at these prices go at once.
    remnant = weights[:, None] <= (kkt.price[:, None] + harm) * floor
    room = 1 - lanes.total(jnp.where(remnant, 0, share), 1)
    accuracy = jnp.minimum(jnp.sqrt(kkt.residual), LOOSEST_ACCURACY)

    def times(change: Power) -> Power:
        return hessian.times(change) + (0 if coupling is None else coupling.times(change))

    def direction_with(pinned: Entries | None) -> Power:
        free, forced = kkt.free, jnp.zeros_like(power)
        if pinned is not None:
            free, forced = free & ~pinned, jnp.where(pinned, _headroom(block, power), 0)
        model = Model(times, slope, jnp.where(free, hessian.own, 0))
        return climb_model(model, forced, Budgets(share, room, kkt.tight), accuracy)

    def search(best: Candidate, direction: Power) -> Candidate:
        def attempt(best: Candidate, length: Array) -> tuple[Candidate, None]:
            factor = jnp.maximum(1 + length * direction, LEAST_FACTOR)
            moved = within_budgets(block, jnp.where(remnant, 0, power * factor))
            new = Candidate(moved, value_of(moved))
            return keep_better(best, new, jnp.where(length == 1, 8, -8)), None

        return jax.lax.scan(attempt, best, jnp.array(STEP_LENGTHS, power.dtype))[0]

    if block.mask is None:
        return search(current, direction_with(None))

    # A mask that cuts one power of a shared tone spoils the whole step. So the powers that meet
    # their mask first are pinned to it, and the direction is found again.
    def pin_more(_: Array, carry: tuple[Candidate, Entries]) -> tuple[Candidate, Entries]:
        best, pinned = carry
        direction = direction_with(pinned)
        meeting = _first_at_mask(block, power, jnp.where(pinned, 0, direction))
        return search(best, direction), pinned | meeting

    return jax.lax.fori_loop(0, PINNING_PASSES, pin_more, (current, jnp.zeros_like(remnant)))[0]


def _headroom(block: Block, power: Power) -> Power:
    """The relative change that takes each power to its mask."""
    return lanes.divide(tone_caps(block) - power, power)


def _first_at_mask(block: Block, power: Power, direction: Power) -> Entries:
    """The powers that are among the first to meet their mask within one step."""
    rising = (direction > 0) & (tone_caps(block) < block.budget[:, None])
    length = jnp.where(rising, _headroom(block, power) / direction, jnp.inf)
    soonest = lanes.smallest(length)
    return (length == soonest) & (length < jnp.minimum(1, 4 * lanes.smallest(soonest) + 1 / 32))
