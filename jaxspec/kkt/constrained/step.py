"""One iteration of the primal-dual interior-point method.

1. If the point solves the `barrier` problem roughly, pose the next one, with a lower barrier. But
   if a target's multiplier has come near the penalty, raise the penalty first.
2. Factorise Newton's `system` for that problem, and search along its step.
3. Damp the next step more if this one led to no maximum or was cut short, and else less.

A barrier keeps every power off its bounds. So once it is low, the powers that only the barrier
holds are put exactly on them, and the steps go on with the rest: the *crossover*.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxspec.kernels import lanes
from jaxspec.kernels.block import PerLane, Power, PowerFlags
from jaxspec.kernels.marginals import marginals
from jaxspec.kernels.method import Done
from jaxspec.kernels.targets import accuracy
from jaxspec.kkt.constrained.barrier import ROUNDING, BarrierProblem
from jaxspec.kkt.constrained.curvature import closed_form
from jaxspec.kkt.constrained.line_search import LEAST_LEFT, LENGTHS, Trial, line_search
from jaxspec.kkt.constrained.linearisation import Gradient, Linearisation
from jaxspec.kkt.constrained.program import (
    BUDGET,
    CEILING,
    FLOOR,
    LEVEL,
    TARGET,
    Point,
    Program,
    Rows,
)
from jaxspec.kkt.constrained.system import KKTSystem, stiffness_of

# A barrier problem is solved once every error is within this many times its barrier.
ROUGHLY = 10
# The next barrier is a tenth of the last, or the last to this power if that is less.
SUPERLINEAR = 1.5
# Leaving a saddle can open a long way, which a low barrier makes slow. So while the damping is
# above the first of these, a residual that has grown raises the barrier again, up to the second.
SLOW_DAMPING, HIGHEST_RAISED = 1e-2, 1e-5
# The penalty rises by tens between these. Beyond the second, the targets count as out of reach.
FIRST_PENALTY, LAST_PENALTY = 1e2, 1e6
# It rises if a target's multiplier is this share of it.
NEAR_PENALTY = 0.1
# A penalty that fell and rose with the iterate's unit could chase it round in a circle. So it keeps
# the highest unit, up to this many times the present one.
MOST_HELD = 100
# The damping is a share of the gross gradient. It rises and falls by these factors.
FIRST_DAMPING, MOST_DAMPING, DAMPING_RISE, DAMPING_FALL = 1e-4, 1e8, 8, 5
# From this barrier on, it is plain which powers belong on a bound.
CROSSOVER = 1e-9
# A slope is clear once it is this share of the terms that cancel in it.
CLEAR_SLOPE = 1e-7
# A looser tolerance than this would stop at a barrier too high for a crossover.
LOOSEST = 1e-3
# In a downlink the links' own budgets seldom can bind. From this many, a second version of Newton's
# step that leaves them out is worth compiling.
MANY_BUDGETS = 32


class Iterate(NamedTuple):
    """`barrier` and `penalty` are multiples of `Linearisation.unit`."""

    power: Power
    level: PerLane
    multipliers: Rows  # zero for a row that has none yet
    barrier: PerLane
    penalty: PerLane
    damping: PerLane
    held_unit: PerLane  # the penalty's: the highest since a barrier problem was last solved


class Progress(NamedTuple):
    """What a step found out about the iterate that it started from."""

    point: Point
    keeps_limits: Done  # whether every row but the targets holds
    residual: PerLane  # of the KKT conditions, in the objective's unit
    gradient: Power  # the Lagrangian's, in that unit too, or zero where it is not clear
    rate_weights: Power  # what a nat on each tone is worth to it
    converged: Done
    margin: PerLane  # what the objective could gain within the accuracy to which the rows hold


def first_iterate(program: Program, power: Power, barrier: PerLane) -> Iterate:
    """Each power moves off its bounds, until that changes the rates by the share `barrier`."""
    block, lower, upper = program.block, program.lower, program.upper
    rates = program.at(power, barrier).usage.rates
    # A silent user counts as having a small rate, so that it gets one.
    slopes = marginals(block, power, lanes.divide(1, jnp.maximum(rates, barrier * rates.mean(0))))
    # For each unit of a power, the relative changes in: its own rate, the others' rates, a typical
    # user's total power, and its own range.
    effect = slopes.gain + slopes.interference_price + lanes.divide(1, power.sum(1).mean(0))
    gap = barrier / block.tones / (effect + 1 / (upper - lower))
    above = jnp.where(upper > lower, jnp.clip(power - lower, gap, upper - lower - gap), 0)
    for limit in program.limits:
        left = limit if block.constraints.min_power is None else limit.above(lower)
        above = left.scaled_to_fit(above * (1 + barrier)) / (1 + barrier)
    power = lower + above
    return Iterate(
        power=power,
        level=program.least_level(program.at(power, barrier).usage.rates) * (1 - barrier),
        multipliers=program.join({}) * barrier,
        barrier=barrier,
        penalty=jnp.full_like(barrier, FIRST_PENALTY),
        damping=jnp.zeros_like(barrier),
        held_unit=jnp.zeros_like(barrier),
    )


def interior_step(program: Program, now: Iterate, tol: float) -> tuple[Iterate, Progress]:
    """It has converged once the residual is within `tol`, at a barrier of `tol` ** SUPERLINEAR.

    The barrier must be that much lower because a row's room is the barrier over its multiplier, and
    where interference drowns the noise a budget's multiplier is tiny.
    """
    model = Linearisation(program, program.at(now.power, now.level))
    unit, slacks, sizes = model.unit(), model.slacks, model.row_sizes()
    held = jnp.clip(now.held_unit, unit, MOST_HELD * unit)
    problem = BarrierProblem.at(model, now.multipliers, now.barrier * unit, now.penalty * held)
    multipliers = _valid_multipliers(problem, model, now)
    gradient, gross = model.gradient(multipliers), model.gross_gradient(multipliers)
    if model.is_curved:
        gross += model.gross_at_peak()
    # The size of all the Lagrangian's terms together, by which to judge its rounding.
    magnitude = program.block.users * unit + (multipliers * sizes).sum(0)

    # Step 1. Each error is a multiple of the barrier, or near the end of a tenth of `tol`.
    allowed = jnp.maximum(now.barrier, tol / ROUGHLY)
    error = jnp.maximum(
        problem.off_centre(multipliers, slacks),
        _gradient_size(model, gradient, gross, unit) / allowed,
    )
    residual = allowed * jnp.maximum(error, 1)
    shares = program.join({TARGET: 1.0}) * multipliers / problem.penalty
    is_too_cheap = (shares.max(0) > NEAR_PENALTY) & (now.penalty < LAST_PENALTY)
    penalty = jnp.where((error <= ROUGHLY) & is_too_cheap, 10 * now.penalty, now.penalty)
    is_solved = (error <= ROUGHLY) & ~is_too_cheap
    last_barrier = jnp.clip(tol, ROUNDING, LOOSEST) ** SUPERLINEAR
    barrier = jnp.maximum(_next_barrier(now, residual, is_solved), last_barrier)
    # However loose `tol` is, a row that the barrier problem keeps must hold at the end.
    is_missed = (problem.central_slacks(multipliers) > 0) & (slacks < -accuracy(unit.dtype) * sizes)
    is_last = is_solved & (now.barrier <= last_barrier) & ~(problem.in_use & is_missed).any(0)
    settled = _belong_on_bounds(model, multipliers, gross, unit)
    crosses = settled.any((0, 1)) & (is_last | (is_solved & (now.barrier <= CROSSOVER)))
    now = now._replace(multipliers=multipliers, barrier=barrier, penalty=penalty)
    now = now._replace(held_unit=jnp.where(error <= ROUGHLY, unit, held))

    # Steps 2 and 3, or else the crossover. Lanes cannot branch, so both are computed.
    problem = BarrierProblem.at(model, multipliers, barrier * unit, penalty * held)
    moved = _newton_step(problem, model, now, gradient, gross, rounding=ROUNDING * magnitude)
    bounds = program.upper, program.lower
    nearer_bound = jnp.where(2 * now.power > sum(bounds), *bounds)
    crossed = now._replace(power=jnp.where(settled, nearer_bound, now.power))

    def clear_part(gradient: Gradient, gross: Power) -> Power:
        is_clear = abs(gradient.power) > jnp.maximum(CLEAR_SLOPE, tol / LOOSEST) * gross
        return jnp.where(is_clear, gradient.power, 0) / unit

    def of_every_link() -> Power:
        whole = Program(program.block, program.goal, program.saturated)
        model = Linearisation(whole, whole.at(now.power, now.level))
        return clear_part(model.gradient(multipliers), model.gross_gradient(multipliers))

    slopes = clear_part(gradient, gross)
    if program.senders.link is not None:
        slopes = lax.cond(lanes.some(is_last), of_every_link, lambda: slopes)
    is_limit = program.join({TARGET: False, LEVEL: False}, True)
    return lanes.choose(crosses | is_last, crossed, moved), Progress(
        point=model.point,
        keeps_limits=~(is_limit & (slacks < -ROUNDING * sizes)).any(0),
        residual=residual,
        gradient=slopes,
        rate_weights=model.rate_weights(multipliers),
        converged=is_last & ~crosses & (tol > 0),
        margin=(tol + accuracy(unit.dtype)) * magnitude,
    )


def _next_barrier(now: Iterate, residual: PerLane, is_solved: Done) -> PerLane:
    """Just after it is lowered, the residual is about the old barrier. So one that is above the new
    barrier's square root has grown since."""
    lowered = jnp.minimum(now.barrier / 10, now.barrier**SUPERLINEAR)
    raised = jnp.where(now.damping > SLOW_DAMPING, jnp.minimum(residual**2 / 10, HIGHEST_RAISED), 0)
    return jnp.where(is_solved, lowered, jnp.maximum(now.barrier, raised))


def _gradient_size(
    model: Linearisation, gradient: Gradient, gross: Power, unit: PerLane
) -> PerLane:
    """The largest entry beyond its rounding, by a step. A tone has only its share of the `unit`."""
    by_step = model.scale * (abs(gradient.power) - ROUGHLY * ROUNDING * gross)
    of_powers = by_step.max((0, 1)) * model.program.block.tones / unit
    return jnp.maximum(of_powers, abs(gradient.level) - ROUGHLY * ROUNDING)


def _valid_multipliers(problem: BarrierProblem, model: Linearisation, now: Iterate) -> Rows:
    """Between zero and the penalty. A row that has none gets the one that suits its slack.

    A row that the crossover has left with no free power keeps the one that it had, since that still
    tells whether those powers belong on their bounds. The bounds' own go.
    """
    suited = problem.barrier / jnp.maximum(abs(model.slacks), now.barrier * model.row_sizes())
    multipliers = jnp.where(now.multipliers > 0, now.multipliers, suited)
    kept = now.multipliers * problem.program.join({FLOOR: 0.0, CEILING: 0.0}, 1.0)
    return jnp.where(
        problem.in_use, jnp.minimum(multipliers, problem.penalty * (1 - ROUNDING)), kept
    )


def _newton_step(
    problem: BarrierProblem,
    model: Linearisation,
    now: Iterate,
    gradient: Gradient,
    gross: Power,
    rounding: PerLane,
) -> Iterate:
    multipliers, headroom = now.multipliers, problem.penalty - now.multipliers
    stiffness = stiffness_of(
        model, multipliers, problem.effective_slacks(multipliers, model.slacks)
    )
    damping = now.damping * model.scale * gross
    wanted, program = problem.central_slacks(multipliers) - model.slacks, problem.program

    def search(has_budgets: bool) -> tuple[Trial, Done]:
        curvature = closed_form(model, multipliers)
        system = KKTSystem(model, curvature, stiffness, damping, True, has_budgets=has_budgets)
        return line_search(problem, system, gradient, wanted, rounding), system.is_concave

    is_wide = program.senders.link is not None and program.block.users >= MANY_BUDGETS
    if is_wide and BUDGET in program.shapes and not {LEVEL, TARGET} & program.shapes.keys():
        in_use = program.split(problem.in_use)[BUDGET].any()
        trial, is_concave = lax.cond(in_use, lambda: search(True), lambda: search(False))
    else:
        trial, is_concave = search(True)

    # The multipliers take their whole step even if the powers take none. They are not in the merit,
    # and poor ones may be why no trial was accepted.
    least, most = LEAST_LEFT * multipliers, problem.penalty - LEAST_LEFT * headroom
    moved = now._replace(
        power=jnp.where(trial.found, trial.power, now.power),
        level=jnp.where(trial.found, trial.level, now.level),
        multipliers=jnp.clip(multipliers + trial.multiplier_step, least, most),
    )
    is_poor = ~is_concave | ~trial.found | (trial.length < LENGTHS[1])
    damping = jnp.where(trial.length == 1, now.damping / DAMPING_FALL, now.damping)
    damping = jnp.where(
        is_poor, jnp.clip(DAMPING_RISE * now.damping, FIRST_DAMPING, MOST_DAMPING), damping
    )
    return moved._replace(damping=damping)


def _belong_on_bounds(
    model: Linearisation, multipliers: Rows, gross: Power, unit: PerLane
) -> PowerFlags:
    """The powers that only the barrier keeps off a bound.

    At a KKT point, either a bound's multiplier or the distance to it is zero. Here their product is
    tiny, so whichever is far smaller than the other is taken to be the zero. Both are pure numbers:

    - `pressure` is the multiplier over the gross gradient;
    - `distance` is the share by which going to the bound would change the objective, each rate that
      has a target or a level, and the power's own range. All of a user's tones may go at once.
    """
    program, parts = model.program, model.program.split(multipliers)
    pressure = lanes.divide(abs(parts[FLOOR] - parts[CEILING]), gross)
    # With these as multipliers, the gross gradient counts each such rate's relative change.
    per_size = lanes.divide(program.join({LEVEL: 1.0, TARGET: 1.0}) * unit, model.row_sizes())
    per_power = model.gross_gradient(per_size) / unit + lanes.divide(
        1, program.upper - program.lower
    )
    distance = program.block.tones * model.scale * per_power
    return pressure > 100 * distance
