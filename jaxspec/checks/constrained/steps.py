"""Turn a direction into feasible steps along which the objective is proven to rise."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxspec.checks.constrained.normals import Entries, PerConstraint, PerUser, divide
from jaxspec.checks.constrained.slopes import Slopes
from jaxspec.checks.constrained.stationarity import Direction

#: So many steps in a row must rise, each a quarter of the last, so that the way up starts here.
RUNGS = 3
_MAX_RUNGS = 48
_CORRECTIONS, _TWO_SIDED_CORRECTIONS = 12, 4
_ROUNDING = 1e-12  # of a step's own terms
_ON_THE_WAY = (0.9, 0.5, 0.1, 1e-3)


class Step(NamedTuple):
    """A change in the powers, what it adds to each rate, and a bound on the error of that."""

    power: Entries
    rates: PerUser
    doubt: PerUser


class _Outcome(NamedTuple):
    step: Step
    rise: float  # less its own error
    excess: PerConstraint  # over each active constraint
    feasible: bool


def climb(
    slopes: Slopes, multipliers: PerConstraint, direction: Direction, *, curved: bool
) -> list[Step]:
    """`RUNGS` steps that rise, longest first, or none.

    A target bends away from its tangent, so each step is brought back to the constraints that the
    direction holds. If only curvature lifts it, it must end on them, and may use none of their
    slack. Otherwise it need only end inside, and then the whole line is feasible.
    """
    channel, power, top = slopes.channel, slopes.power, slopes.channel.top
    lowest = -power
    highest = np.where(slopes.capped, 0, np.maximum(np.minimum(top, channel.spendable) - power, 0))
    move = np.where(slopes.side * direction.move > 0, 0, direction.move)
    lengths = divide(np.where(move > 0, highest, lowest), move)
    pace = divide(abs(move), direction.unit)
    length = lengths[pace >= 0.1 * pace.max()].max()

    unit = np.where(direction.pinned, 0, direction.unit)
    columns = divide(direction.held, slopes.gross_normals.scaled(unit).largest())
    normals = slopes.normals.scaled(unit, columns)
    solve = normals.solver(np.ones_like(unit), np.zeros_like(columns))
    slack = np.maximum(slopes.shared_slack, 0) * ~(curved & slopes.active)

    def take(move: Entries) -> _Outcome:
        step = (move[:, None] @ slopes.powers)[:, 0]
        gross = (abs(move)[:, None] @ slopes.powers)[:, 0]
        return _outcome(slopes, multipliers, slack, step, gross)

    def attempt(move: Entries) -> _Outcome | None:
        outcome = take(move := np.clip(move, lowest, highest))
        if not outcome.rise > multipliers @ outcome.excess:  # No correction could make it rise.
            return None
        for turn in range(_CORRECTIONS):
            two_sided = curved and turn < _TWO_SIDED_CORRECTIONS
            if outcome.feasible and not two_sided:
                break
            excess = outcome.excess if two_sided else 2 * np.maximum(outcome.excess, 0)
            if not (columns * excess).any() and not two_sided:
                break
            move = np.clip(move - unit * normals.times(solve(columns * excess)), lowest, highest)
            outcome = take(move)
        if not (outcome.feasible and outcome.rise > 0):
            return None
        for share in () if curved else _ON_THE_WAY:
            if not ((part := take(share * move)).feasible and part.rise > 0):
                return None
        return outcome

    run: list[_Outcome] = []
    for rung in range(_MAX_RUNGS if 0 < length < np.inf else 0):
        outcome = attempt(length * 0.25**rung * move)
        run = [] if outcome is None else [*run[1 - RUNGS :], outcome]
        if len(run) == RUNGS and run[0].rise >= run[1].rise:
            return [x.step for x in run]
    return []


def _outcome(
    slopes: Slopes,
    multipliers: PerConstraint,
    slack: Float[np.ndarray, " K+S+K"],
    wanted: Entries,
    gross: Entries,
) -> _Outcome:
    """What the step `wanted` does, cut to the bounds. Its terms add up to `gross`."""
    channel, power = slopes.channel, slopes.power
    room = np.maximum(channel.top - power, 0)
    step = np.clip(wanted, -power, room)
    change, doubt = channel.rate_change(power, step)
    shared = np.append(channel.totals(step), -change) - slack
    allowed = np.append(_ROUNDING * channel.totals(gross), 8 * doubt)
    allowed[-len(change) :][channel.min_rate == 0] = np.inf
    masks = np.take_along_axis(np.where(slopes.capped, wanted - room, 0), slopes.masked, 1)
    excess = np.append(np.where(slopes.normals.local.any(1), masks, 0), shared[slopes.active])
    feasible = (shared <= allowed).all() and (abs(wanted - step) <= _ROUNDING * gross).all()

    rise = channel.worth @ change - abs(channel.worth) @ doubt
    if feasible:  # The rise must not come from the rounding that is allowed.
        rise -= multipliers @ np.maximum(excess, 0)
    if channel.bend is not None:
        # The utility is known here by two derivatives, so a step must stay where they describe it.
        turned = channel.bend @ change
        trusted = ((abs(turned) <= abs(channel.worth) / 2) | (channel.worth == 0)).all()
        rise = rise + change @ turned / 2 if trusted else -np.inf
    return _Outcome(Step(step, change, doubt), rise, excess, bool(feasible))
