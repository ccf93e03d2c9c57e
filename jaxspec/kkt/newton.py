"""One step of a damped, truncated Newton method on the KKT conditions of `stationarity`.

The unknowns are relative changes d of the free powers S. With the Lagrangian's gradient G by d, and
the Hessian H by d, the step maximises

    G . d + d . (H - diag(|G|)) d / 2    within the budgets,

by `conjugate`, and then tries S (1 + t d) at a few lengths t. This is Newton-CG with a line search;
the term in |G| is Levenberg-Marquardt damping.

At high SNR, scaling all the powers on a shared tone hardly changes its rate, and first-order
methods crawl along that direction. This step crosses it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, PerUser, Power, PowerFlags
from jaxspec.kernels.limits import tone_caps
from jaxspec.kernels.marginals import relative_hessian
from jaxspec.kkt.bordered import UtilityCurvature
from jaxspec.kkt.conjugate import BudgetRows, Quadratic, truncated_cg
from jaxspec.kkt.stationarity import Stationarity, pays_to_send
from jaxspec.moves.pricing import within_budgets

# All are tried, since lanes cannot branch. 4 makes up for the damping, and 1, the last, wins a tie.
STEP_LENGTHS = (1 / 32, 1 / 4, 4, 1)
# Values that differ by this many roundings are a tie.
TIE = 8
# A whole round of a search gathers more rounding, so it must win by this many.
CLEAR_GAIN = 64
# Of the direction. It tightens as the root of the KKT residual, for superlinear convergence.
LOOSEST_ACCURACY = 0.03
# A step keeps this much of a power. Only `pays_to_send`, which knows the prices, turns one off.
LEAST_FACTOR = 0.05
# Under a mask the direction is found this many times, each with more powers pinned to it.
PINNING_PASSES = 3
# The ratio test: with t the step length at which a tone's first power meets its mask, that power is
# pinned if t < this * the least t of any tone + the shortest step. The next pass judges the rest.
PINNING_RATIO = 4


class Candidate(NamedTuple):
    power: Power
    value: PerLane


def keep_unless_worse(old: Candidate, new: Candidate, ulps: float | Array = 4) -> Candidate:
    """`new`, unless it is worse by over `ulps` epsilons: near a maximum, the value cannot tell."""
    slack = ulps * jnp.finfo(old.value.dtype).eps * abs(old.value)
    return lanes.choose(new.value >= old.value - slack, new, old)


def keep_if_better(old: Candidate, new: Candidate) -> Candidate:
    """`new` only where it is clearly better, so that ties fall alike in every batch."""
    return keep_unless_worse(old, new, -CLEAR_GAIN)


def newton_step(
    block: Block,
    current: Candidate,
    weights: PerUser,
    kkt: Stationarity,
    value_of: Callable[[Power], PerLane],
    curvature: UtilityCurvature | None = None,
) -> Candidate:
    """The best of a few steps along Newton's direction, or `current` if none is as good."""
    power = current.power
    gradient = power * (kkt.marginals.gradient - kkt.price[:, None])
    hessian = relative_hessian(block, power, kkt.marginals.interference, weights)
    # The damping keeps a step from overshooting zero, and vanishes at the solution.
    hessian = hessian._replace(own=hessian.own + abs(gradient))
    shares = lanes.divide(power, block.budget[:, None])
    # Powers that do not pay at these prices go at once, and leave their share of the budget.
    dropped = ~pays_to_send(weights, kkt.marginals, kkt.price)
    budgets = BudgetRows(shares, 1 - lanes.total(jnp.where(dropped, 0, shares), 1), kkt.active)
    accuracy = jnp.minimum(jnp.sqrt(kkt.residual), LOOSEST_ACCURACY)

    def hessian_times(change: Power) -> Power:
        return hessian.times(change) + (0 if curvature is None else curvature.times(change))

    def direction_with(pinned: PowerFlags | None) -> Power:
        free, forced = kkt.free, jnp.zeros_like(power)
        if pinned is not None:
            free, forced = free & ~pinned, jnp.where(pinned, _headroom(block, power), 0)
        model = Quadratic(hessian_times, gradient, jnp.where(free, hessian.own, 0))
        return truncated_cg(model, forced, budgets, accuracy)

    def line_search(best: Candidate, direction: Power) -> Candidate:
        def attempt(best: Candidate, length: Array) -> tuple[Candidate, None]:
            factor = jnp.maximum(1 + length * direction, LEAST_FACTOR)
            moved = within_budgets(block, jnp.where(dropped, 0, power * factor))
            new = Candidate(moved, value_of(moved))
            # The whole step wins a tie, and any other must be better.
            return keep_unless_worse(best, new, jnp.where(length == 1, TIE, -TIE)), None

        return jax.lax.scan(attempt, best, jnp.array(STEP_LENGTHS, power.dtype))[0]

    if block.mask is None:
        return line_search(current, direction_with(None))

    # A mask that cuts one power of a shared tone spoils the whole step. So the powers that meet
    # their mask first are pinned to it, and the direction is found again.
    def pin_more(_: Array, carry: tuple[Candidate, PowerFlags]) -> tuple[Candidate, PowerFlags]:
        best, pinned = carry
        direction = direction_with(pinned)
        meeting = _first_at_mask(block, power, jnp.where(pinned, 0, direction))
        return line_search(best, direction), pinned | meeting

    return jax.lax.fori_loop(0, PINNING_PASSES, pin_more, (current, jnp.zeros_like(dropped)))[0]


def _headroom(block: Block, power: Power) -> Power:
    """The relative change that takes each power to its mask."""
    return lanes.divide(tone_caps(block) - power, power)


def _first_at_mask(block: Block, power: Power, direction: Power) -> PowerFlags:
    """The powers that are among the first to meet their mask within one step."""
    rising = (direction > 0) & (tone_caps(block) < block.budget[:, None])
    length = jnp.where(rising, _headroom(block, power) / direction, jnp.inf)
    on_tone = lanes.smallest(length)
    soon = PINNING_RATIO * lanes.smallest(on_tone) + min(STEP_LENGTHS)
    return (length == on_tone) & (length < jnp.minimum(1, soon))
