"""How a constrained KKT point moves with its problem, by implicit differentiation.

When the problem changes, the free powers and the multipliers must keep

    the Lagrangian's gradient = 0,    and  multiplier * slack = what it was,  in every row.

These are Newton's equations in `system`, with the change that the problem's own causes as their
right-hand side. No active set has to be chosen: a binding row is stiff, and one with room is not.
A target that is out of reach binds nothing, and its multiplier is the penalty.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, Power, PowerFlags, own_weights
from jaxspec.kernels.conditions import Answer, Conditions, Parameters, nearly
from jaxspec.kernels.constraints import misses_target
from jaxspec.kernels.curve import over
from jaxspec.kernels.edges import first_nats, first_powers
from jaxspec.kernels.folding import charged
from jaxspec.kernels.limits import allowed_power, saturated
from jaxspec.kernels.targets import LaneFlags, accuracy, meets_targets, targets_of
from jaxspec.kkt.constrained.barrier import penalty_of_targets
from jaxspec.kkt.constrained.curvature import closed_form
from jaxspec.kkt.constrained.linearisation import Gradient, Linearisation
from jaxspec.kkt.constrained.program import CEILING, FLOOR, TARGET, Program, Rows
from jaxspec.kkt.constrained.system import KKTSystem, Step, stiffness_of
from jaxspec.model.unknown import nan_unless_zero

# One solve, and then iterative refinement, which removes the error of `system.LEAST_SLACK`.
ROUNDS = 3
# A power leaves its bound if, to first order, the way to its other bound gains this many units.
GAIN_TO_LEAVE = 1e-9
# The program decides a power if it acts on it this many times as strongly as the barrier does.
DECIDED = 1e5


class KKTPoint(NamedTuple):
    """A method's `info`. The residual is infinite if the multipliers are those of another power."""

    power: Power
    multipliers: Rows
    residual: PerLane


class ConstrainedKKT(Conditions):
    """The equations above. `Answer.others` holds the multipliers."""

    def answer(self, power: Power, info: KKTPoint) -> Answer:
        return Answer(info.power, info.multipliers)

    def hold(self, given: Parameters, at: Answer, info: KKTPoint) -> LaneFlags:
        return info.residual <= nearly(at.power)

    def surplus(self, given: Parameters, at: Answer) -> Power:
        block, model = given.block, _linearised(given, at.power)
        gradient, most = model.gradient(at.others).power, allowed_power(block)
        is_faint = (most > 0) & (abs(gradient) * most < GAIN_TO_LEAVE * model.unit())
        # While a user has no rate, max-min serves the rest as if it were not there.
        is_stuck = model.program.goal.is_minimum & (model.rates == 0) & (own_weights(block) > 0)
        return jnp.where(is_stuck.any(0), jnp.nan, jnp.where(is_faint, 0, gradient))

    def answer_change(self, given: Parameters, change: Parameters, at: Answer) -> Answer:
        block, (power, multipliers) = given.block, at
        level = Program(block, given.method.goal).least_level(block.rates(power))
        # Refinement needs only a good guess at the system, so a second derivative passes it by.
        model, y = _linearised(*stop_gradient((given, power, level))), stop_gradient(multipliers)
        missed = misses_target(model.rates, targets_of(block), accuracy(power.dtype))
        is_missed, room = model.program.join({TARGET: missed}, False), jnp.maximum(model.slacks, 0)
        stiffness = jnp.where(is_missed, 0, stiffness_of(model, y, room))
        system, softness = KKTSystem(model, closed_form(model, y), stiffness), lanes.divide(room, y)

        def conditions(given: Parameters, step: Step) -> tuple[Gradient, Rows]:
            moved, y = _linearised(given, step.power, step.level), step.multipliers
            if TARGET in moved.program.shapes:
                penalty = penalty_of_targets(given.block, moved.unit())
                y *= jnp.where(is_missed, lanes.divide(penalty, stop_gradient(penalty)), 1)
            return moved.gradient(y), moved.slacks + softness * y

        linear = jax.linearize(conditions, given, Step(power, level, multipliers))[1]

        forced, first_cost = self._forced_change(given, change.block, at)

        def refine(now: Step, _: None) -> tuple[Step, None]:
            gradient, rows = linear(change, now)
            step = system.solve(gradient._replace(power=gradient.power + first_cost), -rows)
            step = step._replace(power=model.scale * step.power, level=level * step.level)
            return jax.tree.map(jnp.add, now, step), None

        first = Step(forced, 0 * level, jnp.zeros_like(y))
        last = jax.lax.scan(refine, first, length=ROUNDS)[0]
        unknown = nan_unless_zero(jnp.where(_is_undecided(model, y), last.power, 0))
        return Answer(last.power + unknown, last.multipliers)

    def is_optimum(self, given: Parameters, at: Answer) -> LaneFlags | bool:
        """Not for max-min, nor where a target is missed: the program maximises more there."""
        block = given.block
        if given.method.goal.is_minimum or block.constraints.min_rate is None:
            return not given.method.goal.is_minimum
        return meets_targets(block, block.rates(at.power), accuracy(at.power.dtype))

    def optimum_change(self, given: Parameters, change: Parameters, at: Answer) -> PerLane:
        """It is the Lagrangian's, at the same point."""
        level = jnp.ones_like(at.power[0, 0])

        def lagrangian(given: Parameters, power: Power) -> PerLane:
            program = _program(given, power)
            usage = program.at(power, level).usage
            rows = at.others * program.slacks(usage, level)
            return program.objective(usage.rates, usage.spent, level) + rows.sum(0)

        forced = self._forced_change(given, change.block, at)[0]
        return jax.jvp(lagrangian, (given, at.power), (change, forced))[1]

    def _forced_change(self, given: Parameters, change: Block, at: Answer) -> tuple[Power, Power]:
        """A power that presses against its floor, its mask or on one tone its budget, follows that.

        A silent user's first nats cost more, the more it hears. That change in the Lagrangian's
        gradient is the second result.
        """

        def bound(block: Block) -> Power:
            mask = jnp.full_like(block.noise, jnp.inf) if block.mask is None else block.mask
            budget = block.budget[:, None]
            return mask if block.tones > 1 else jnp.where(mask < budget, mask, budget)

        block, goal, power, asked = given.block, given.method.goal, at.power, targets_of(change)
        if goal.is_minimum and change.weights is not None:
            asked += Program(block, goal).least_level(block.rates(power)) * change.weights
        surplus = jnp.nan_to_num(self.surplus(*stop_gradient((given, at))))
        most, most_change = jax.jvp(bound, (block,), (change,))
        for_nats = first_nats(block, asked, power, surplus)
        first = first_powers(block, change, power, surplus) + for_nats
        cost = charged(block.crosstalk, over(surplus, block.interference(power)) * for_nats)
        is_full = (power >= most) & (power > 0)
        if (floor := block.constraints.min_power) is not None:
            is_low = (power <= floor) & ((power > 0) | (not block.constraints.is_exclusive))
            first += jnp.where(is_low, change.constraints.min_power, 0)  # type: ignore[arg-type]
            is_full &= ~is_low | (surplus > 0)
        return jnp.where(is_full, most_change, first), cost


def _is_undecided(model: Linearisation, multipliers: Rows) -> PowerFlags:
    """The powers that could as well be anything nearby. They are wherever the barrier left them."""
    parts = model.program.split(multipliers)
    by_barrier = parts[FLOOR] + parts[CEILING]
    is_faint = model.gross_gradient(multipliers) + model.gross_at_peak() < DECIDED * by_barrier
    return (model.scale > 0) & is_faint


def _linearised(given: Parameters, power: Power, level: PerLane | None = None) -> Linearisation:
    level = jnp.ones_like(power[0, 0]) if level is None else level
    program = _program(given, power)
    return Linearisation(program, program.at(power, level))


def _program(given: Parameters, power: Power) -> Program:
    return Program(given.block, given.method.goal, saturated(*stop_gradient((given.block, power))))
