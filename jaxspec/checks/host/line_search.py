"""Turn a direction d into feasible steps along which the goal rises: steps t d + c(t).

This is a backtracking line search with a second-order correction c. A rate curves away from its
tangent, so c is the shortest move, by Gauss-Newton steps, that brings the step back to the
constraints along which d runs.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxspec.checks.host.arrays import ByTone, PerConstraint, PerUser, divide
from jaxspec.checks.host.linearisation import Linearisation
from jaxspec.checks.host.stationarity import AscentDirection
from jaxspec.checks.rise import least_level_rise

#: So many steps in a row must rise, each shorter than the last, so that the way up starts here.
STEP_COUNT = 3
# Together these span 29 decades: the range of the powers, and then the digits of a float64.
_SHRINK, _MAX_BACKTRACKS = 0.25, 48
# The first step takes to its bound every coordinate with at least this share of the largest speed.
_LEADING_SHARE = 0.1
# A correction gains a few digits, or else the step is too long for more of them to help. From a
# saddle, the first few aim at the constraints from both sides.
_CORRECTIONS, _TWO_SIDED_CORRECTIONS = 12, 4
# The others aim as far inside as the step was outside, so that they end feasible.
_OVERCORRECTION = 2
# A step may pass a limit by this share of its gross terms, and a target by so many rounding bounds.
# Less would be more than the corrections can reach.
_LIMIT_ROUNDING, _TARGET_ROUNDINGS = 1e-12, 8
# The shares of a step at which the line to it is tested too: near both ends, and between.
_ON_THE_WAY = (0.9, 0.5, 0.1, 1e-3)
# The goal's expansion is trusted while it changes no slope by more than this share.
_TRUST = 0.5


class AscentStep(NamedTuple):
    """A change in the powers, what it adds to each rate, and a bound on the error of that."""

    power: ByTone
    rates: PerUser
    rounding: PerUser


class _TrialStep(NamedTuple):
    step: AscentStep
    rise: float  # less its own error
    corrected_rise: float  # to first order, what a return to the constraints would leave
    excess: PerConstraint  # over each active constraint
    feasible: bool


def line_search(
    point: Linearisation, multipliers: PerConstraint, direction: AscentDirection, *, curved: bool
) -> tuple[list[AscentStep], float]:
    """`STEP_COUNT` steps that rise, longest first, or none; and the rise of the first.

    If only curvature lifts a step, it must end on the constraints that the direction holds, and
    may use none of their slack. Otherwise it need only end inside, and the whole line is feasible.
    """
    channel, power = point.channel, point.power
    lowest, most = -power, np.minimum(channel.upper, channel.spendable)
    highest = np.where(point.capped, 0, np.maximum(most - power, 0))
    move = np.where(point.side * direction.move > 0, 0, direction.move)
    lengths = divide(np.where(move > 0, highest, lowest), move)
    speed = divide(abs(move), direction.unit)
    length = lengths[speed >= _LEADING_SHARE * speed.max()].max(initial=0)

    unit = np.where(direction.pinned, 0, direction.unit)
    columns = divide(direction.held, point.gross_normals.scaled(unit).largest())
    normals = point.normals.scaled(unit, columns)
    solve = normals.solver(np.ones_like(unit), np.zeros_like(columns))
    slack = np.maximum(point.row_slack, 0) * ~(curved & point.active)
    margins = point.level_margins
    if curved and channel.goal.is_minimum:
        at_level = point.by_row(point.level_normal)[1] > 0
        margins = np.where(at_level, 0, margins)

    def take(move: ByTone) -> _TrialStep:
        return _try_move(point, multipliers, move, slack=slack, margins=margins)

    def attempt(move: ByTone) -> _TrialStep | None:
        trial = take(move := np.clip(move, lowest, highest))
        if not trial.corrected_rise > 0:
            return None
        for turn in range(_CORRECTIONS):
            two_sided = curved and turn < _TWO_SIDED_CORRECTIONS
            if trial.feasible and not two_sided:
                break
            excess = trial.excess if two_sided else _OVERCORRECTION * np.maximum(trial.excess, 0)
            if not (columns * excess).any() and not two_sided:
                break
            move = np.clip(move - unit * normals.times(solve(columns * excess)), lowest, highest)
            trial = take(move)
        if not (trial.feasible and trial.rise > 0):
            return None
        for share in () if curved else _ON_THE_WAY:
            if not ((part := take(share * move)).feasible and part.rise > 0):
                return None
        return trial

    run: list[_TrialStep] = []
    for backtracks in range(_MAX_BACKTRACKS if 0 < length < np.inf else 0):
        trial = attempt(length * _SHRINK**backtracks * move)
        run = [] if trial is None else [*run[1 - STEP_COUNT :], trial]
        if len(run) == STEP_COUNT and run[0].rise >= run[1].rise:
            return [x.step for x in run], run[0].rise
    return [], 0.0


def _try_move(
    point: Linearisation,
    multipliers: PerConstraint,
    move: ByTone,
    *,
    slack: Float[np.ndarray, " R+K"],
    margins: PerUser,
) -> _TrialStep:
    """What `move` does, cut to the bounds. It may use `slack`, and max-min's `margins`."""
    channel, power, goal = point.channel, point.power, point.channel.goal
    wanted = (move[:, None] @ point.power_jacobian)[:, 0]
    gross = (abs(move)[:, None] @ point.power_jacobian)[:, 0]
    room = np.maximum(channel.upper - power, 0)
    change = np.clip(wanted, -power, room)
    step = AscentStep(change, *channel.rate_change(power, point.interference, change))
    rows = np.append(channel.loads(change), -step.rates) - slack
    allowed = np.append(_LIMIT_ROUNDING * channel.loads(gross), _TARGET_ROUNDINGS * step.rounding)
    allowed[-len(step.rates) :][channel.min_rate == 0] = np.inf
    masks = np.where(point.capped, wanted - room, 0)[
        np.arange(len(power))[:, None], point.local_users
    ]
    excess = np.append(np.where(point.normals.local.any(1), masks, 0), rows[point.active])
    feasible = (rows <= allowed).all() and (abs(wanted - change) <= _LIMIT_ROUNDING * gross).all()

    if goal.is_minimum:
        rise = float(least_level_rise(margins, step.rates - step.rounding, goal.level_weights))
        # The level that corrections can bring all its users to is the Lagrangian's change.
        is_level = point.level_normal > 0
        excess[is_level] = -step.rates[point.by_row(point.level_normal)[1] > 0]
        level = -multipliers @ excess
        excess += level * point.level_normal
        multipliers = np.where(is_level, 0, multipliers)
    else:
        rise, level = _expansion_rise(point, step), -np.inf
    if feasible:  # The rise must not come from the rounding that is allowed.
        rise -= multipliers @ np.maximum(excess, 0)
    return _TrialStep(
        step=step,
        rise=rise,
        corrected_rise=max(rise - multipliers @ excess, level),
        excess=excess,
        feasible=bool(feasible),
    )


def _expansion_rise(point: Linearisation, step: AscentStep) -> float:
    """What a smooth goal gains, less the error; or minus infinity beyond the trust region."""
    goal = point.channel.goal
    change = goal.arguments(step.rates, step.power.sum(0))
    rise = goal.gradient @ change - abs(goal.by_rate) @ step.rounding
    if goal.hessian is None:
        return rise
    gradient_change = goal.hessian @ change
    # A slope by the power may pass through zero, so it is measured against a typical price too.
    typical = goal.arguments(0 * step.rates, point.goal_scale / point.channel.spendable)
    slopes = abs(goal.gradient) + typical
    trusted = ((abs(gradient_change) <= _TRUST * slopes) | (slopes == 0)).all()
    return rise + change @ gradient_change / 2 if trusted else -np.inf
