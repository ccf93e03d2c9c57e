"""The stage that climbs to a KKT point by the method of multipliers: see `kkt.constrained`.

That method's iterates are not feasible, and need not improve. So this stage keeps an incumbent: the
best of the start and the iterates, each cut to the limits on power. It never answers with less,
beyond `SLACK`. If the climb comes to rest below the incumbent, the penalty was too small to hold it
near, and it restarts from there with a larger one. On one tone, the last iterate of a climb that
runs out of steps is also raised to its targets.

Under `max_tones` or `orthogonal`, each step sees a mask in their place. It allows the powers that
are on, and of those that no rule holds at zero, the ones whose gradient is the most positive.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxspec.goals.goal import Goal
from jaxspec.kernels import lanes
from jaxspec.kernels.assignment import Assigned, strongest, vacant
from jaxspec.kernels.block import Block, PerLane, Power, on_assignment
from jaxspec.kernels.constraints import Targets
from jaxspec.kernels.jacobian import ScaledJacobian
from jaxspec.kernels.method import (
    Count,
    Done,
    GoalMethod,
    Resumable,
    SelfDifferentiating,
    Start,
    Steps,
)
from jaxspec.kernels.targets import raised_to_targets
from jaxspec.kkt.conjugate import MOST_ITERATIONS
from jaxspec.kkt.constrained.derivative import power_change
from jaxspec.kkt.constrained.direction import InnerSettings
from jaxspec.kkt.constrained.lagrangian import (
    AUGMENTATION,
    Duals,
    Point,
    effective_prices,
    upper_bounds,
)
from jaxspec.kkt.constrained.merit import DIVERGING, scales
from jaxspec.kkt.constrained.step import (
    MAX_MIN_PENALTY,
    MultiplierIterate,
    first_iterate,
    multiplier_step,
)
from jaxspec.methods.constrained import incumbent
from jaxspec.methods.constrained.incumbent import Incumbent, assess, better_of, is_as_good
from jaxspec.moves.capping import trim
from jaxspec.moves.starts import first_power
from jaxspec.moves.stopping import reachable

# The penalty's factor after a search, whose answer is near a maximum; and more at each restart.
AFTER_SEARCH, AT_RESTART = 10.0, 3.0
# A large problem's search may leave far to go, and a high penalty would make that slow.
AFTER_SHORT_SEARCH = 3.0
# After a search that missed the targets, their multipliers start at this many times a nat's value.
# Lower ones would let the goal lead the climb away from the least shortfall that was found.
MISSED_MULTIPLIER = {"float64": 1e5, "float32": 1e3}
# Of `direction`. The passes end by themselves once no power leaves its box.
MOST_PASSES = 8
# Only max-min's multipliers wait for the residual: they span many decades, and move by factors.
MAX_MIN_RESIDUAL = 1e-3
# Targets are aimed this share too high: above a rate's rounding, and within `targets.accuracy`.
MARGIN = {"float64": 1e-10, "float32": 1e-5}
# A slow climb can stay a hair short of its targets, so that no iterate counts and all its gain is
# lost. So in the last steps before the usual cap, such an iterate aims this share too high.
LATE_STEPS, LATE_MARGIN = (280, 300), 1e-4
# An incumbent may use up that accuracy, and so beat the KKT point beside it by this share.
SLACK = {"float64": 1e-7, "float32": 1e-4}
# Once the targets seem out of reach, the climb rests after `PATIENCE` steps in a row that change
# the shortfall by less than the share `STILL`.
PATIENCE, STILL = 15, 1e-4
# Max-min's multipliers can swing to and fro. So after each `SWINGING_STEPS` steps that leave the
# residual above `UNSETTLED`, the penalty grows as at a restart.
SWINGING_STEPS, UNSETTLED = 70, 1e-3
# A shortfall within this share of the incumbent's is not worth a restart.
NEAR_SHORTFALL = 1e-3


class _State(NamedTuple):
    incumbent: Incumbent
    iterate: MultiplierIterate
    penalty_factor: PerLane
    shortfall: PerLane  # of the iterate
    idle_steps: Steps


@dataclasses.dataclass(frozen=True, kw_only=True)
class MultiplierClimb(GoalMethod, Resumable, SelfDifferentiating):
    """Its `info` is the duals, which the derivative needs.

    Attributes:
        after_short_search: whether a start that it resumes from may be far from a maximum.
    """

    goal: Goal
    after_short_search: bool = False
    tol: float = 1e-11
    max_steps: int = 300

    typical_steps = 20
    traced_settings = ("goal", "tol", "max_steps")

    def start(self, block: Block, given: Start) -> _State:
        power = given.earlier[0].power if given.earlier else first_power(block, given)
        best, first = incumbent.begin(block, self.goal, power)
        return _first_state(best, first, jnp.ones_like(best.value))

    def resume(self, block: Block, power: Power, info: Duals) -> _State:
        best = assess(block, self.goal, power, info)
        if (target := block.constraints.min_rate) is not None:
            nat_value = scales(block, self.goal, info, Point.at(block, best.power)).nat_value
            high = jnp.where(target > 0, MISSED_MULTIPLIER[target.dtype.name] * nat_value, 0)
            missed = info._replace(multipliers=info.multipliers | {Targets.name: high})
            best = best._replace(duals=lanes.choose(best.shortfall > 0, missed, info))
        is_rough = self.after_short_search & (best.shortfall == 0)
        factor = jnp.where(is_rough, AFTER_SHORT_SEARCH, jnp.full_like(best.value, AFTER_SEARCH))
        return _first_state(best, first_iterate(block, best.power, best.duals, factor), factor)

    def step(self, block: Block, state: _State, count: Count) -> tuple[_State, Done]:
        if block.constraints.is_exclusive:
            block = on_assignment(block, _next_assignment(block, self.goal, state))
        best, now, factor, shortfall, idle_steps = state
        margin, slack = MARGIN[factor.dtype.name], self._slack(factor)
        residual = MAX_MIN_RESIDUAL if self.goal.is_minimum else 1
        is_late = (count >= LATE_STEPS[0]) & (count < LATE_STEPS[1]) & (shortfall > 0)
        has_gain = now.optimistic_value > best.value + LATE_MARGIN * abs(best.value)
        aim = jnp.where(
            is_late & (has_gain | (best.shortfall > 0)), LATE_MARGIN, jnp.full_like(factor, margin)
        )
        inner = InnerSettings(aim, MOST_ITERATIONS, MOST_PASSES, residual)
        now = multiplier_step(block, self.goal, now, inner)
        rests = _has_converged(now, reachable(self.tol, factor, 16), margin)
        end = assess(block, self.goal, now.point.power, now.duals)
        is_below = (best.shortfall == 0) & ~is_as_good(end, best, slack)
        if (multipliers := now.duals.multipliers.get(Targets.name)) is not None:
            still = (best.shortfall > 0) & (abs(end.shortfall - shortfall) <= STILL * shortfall)
            nat_value = scales(block, self.goal, now.duals, now.point).nat_value
            diverging = lanes.largest(multipliers) > DIVERGING * nat_value
            idle_steps = jnp.where(still & diverging, idle_steps + 1, 0)
            rests |= idle_steps >= PATIENCE
            is_below |= end.shortfall > (1 + NEAR_SHORTFALL) * best.shortfall
        best = better_of(end, best)
        if block.tones == 1 and multipliers is not None and not block.constraints.is_exclusive:
            is_last = count + 1 == self.max_steps
            best = lax.cond(is_last, lambda: self._with_repaired(block, end, best), lambda: best)
        if self.goal.is_minimum:
            swings = ((count + 1) % SWINGING_STEPS == 0) & (now.residual > UNSETTLED)
            swings &= now.penalty < MAX_MIN_PENALTY
            now = now._replace(penalty=jnp.where(swings, AT_RESTART, 1) * now.penalty)
        restarts = rests & is_below
        factor = jnp.where(restarts, AT_RESTART * factor, factor)
        now = lanes.choose(restarts, first_iterate(block, best.power, best.duals, factor), now)
        state = _State(best, now, factor, end.shortfall, jnp.where(restarts, 0, idle_steps))
        return state, rests & ~restarts

    def finish(self, block: Block, state: _State) -> Power:
        return trim(block, self._answer(block, state).power)

    def info(self, block: Block, state: _State, power: Power) -> Duals:
        return self._answer(block, state).duals

    def observe(self, block: Block, state: _State) -> dict[str, Array]:
        return {"kkt_residual": jnp.maximum(state.iterate.residual, state.iterate.violation)}

    def power_change(self, block: Block, change: Block, power: Power, info: Duals) -> Power:
        return power_change(block, change, self.goal, power, info)

    def _with_repaired(self, block: Block, end: Incumbent, best: Incumbent) -> Incumbent:
        """On one tone, a last iterate that misses targets which `best` meets is not lost."""
        repaired = assess(block, self.goal, raised_to_targets(block, end.power), end.duals)
        return lanes.choose(best.shortfall == 0, better_of(repaired, best), best)

    def _answer(self, block: Block, state: _State) -> Incumbent:
        end = assess(block, self.goal, state.iterate.point.power, state.iterate.duals)
        return better_of(end, state.incumbent, self._slack(end.value))

    def _slack(self, like: Array) -> float:
        dtype = like.dtype.name
        return SLACK[dtype] + self.goal.is_minimum * AUGMENTATION[dtype]


def _first_state(best: Incumbent, first: MultiplierIterate, factor: PerLane) -> _State:
    return _State(best, first, factor, best.shortfall, jnp.zeros_like(factor, jnp.int32))


def _next_assignment(block: Block, goal: Goal, state: _State) -> Assigned:
    point, upper = state.iterate.point, upper_bounds(block)
    on = (point.power > 0) | (state.incumbent.power > 0)
    slopes = effective_prices(block, goal, state.iterate.duals, point.usage).slopes(point.power)
    jacobian = ScaledJacobian.at(block, point.power, point.interference, upper)
    gain, interference_price, power_price = jacobian.gradient_terms(slopes)
    gradient = gain - interference_price - power_price
    is_wanted = vacant(block.constraints, on) & (upper > 0) & (gradient > 0)
    score = jnp.where(on, jnp.inf, jnp.where(is_wanted, gradient, 0))
    return lanes.stored(strongest(block.constraints, score))


def _has_converged(now: MultiplierIterate, tol: Array, margin: float) -> Done:
    # Targets that can only just be met leave the margin as a violation that never halves.
    at_margin = (now.violation <= 4 * margin) & (now.contraction > 0.5) & (tol > 0)
    # The penalty magnifies what is left of the violation in the gradient.
    return ((now.violation <= tol) | at_margin) & (now.residual <= 4 * tol * now.penalty)
