"""How a constrained KKT point moves with its problem, by implicit differentiation.

When the problem changes, the free powers and the multipliers must keep

    the Lagrangian's gradient = 0,    and  multiplier * slack = what it was,  in every row.

These are Newton's equations in `system`, with the change that the problem's own causes as their
right-hand side. No active set has to be chosen: a binding row is stiff, and one with room is not.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec.goals.goal import Goal
from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, Power
from jaxspec.kkt.constrained.curvature import closed_form
from jaxspec.kkt.constrained.linearisation import Gradient, Linearisation
from jaxspec.kkt.constrained.program import Point, Program, Rows
from jaxspec.kkt.constrained.system import KKTSystem, Step, stiffness_of

# One solve, and then iterative refinement, which removes the error of `system.LEAST_SLACK`.
ROUNDS = 3
ONLY_FIRST_DERIVATIVES = (
    "solve has only first derivatives under constraints, and for this goal and method; take "
    "finite differences of the gradient, or for a utility use the method 'gradient'"
)


class KKTPoint(NamedTuple):
    power: Power
    multipliers: Rows


def power_change(block: Block, change: Block, goal: Goal, at: KKTPoint) -> Power:
    """It is linear in `change`, so JAX can transpose it."""
    block, (power, multipliers) = _only_once(block), at
    program = Program(block, goal)
    level = program.least_level(block.rates(power))
    model = Linearisation(program, Point.at(block, power, level))
    room = jnp.maximum(model.slacks, 0)
    stiffness = stiffness_of(model, multipliers, room)
    system = KKTSystem(model, closed_form(model, multipliers), stiffness)

    def conditions(block: Block, power: Power, level: PerLane, y: Rows) -> tuple[Gradient, Rows]:
        moved = Linearisation(Program(block, goal), Point.at(block, power, level))
        return moved.gradient(y), moved.slacks + lanes.divide(room, multipliers) * y

    linear = jax.linearize(conditions, block, power, level, multipliers)[1]
    forced = _forced_change(block, change, power, model.gradient(multipliers).power)

    def refine(now: Step, _: None) -> tuple[Step, None]:
        moved = forced + model.scale * now.power
        gradient, rows = linear(change, moved, level * now.level, now.multipliers)
        return jax.tree.map(jnp.add, now, system.solve(gradient, -rows)), None

    none = jax.tree.map(jnp.zeros_like, Step(power, level, multipliers))
    return forced + model.scale * jax.lax.scan(refine, none, length=ROUNDS)[0].power


def optimum_change(block: Block, change: Block, goal: Goal, at: KKTPoint) -> PerLane:
    """The change in the program's objective. By the envelope theorem it is the Lagrangian's, at
    the same point, so it needs no Hessian."""
    block, level = _only_once(block), jnp.ones_like(at.power[0, 0])
    gradient = Linearisation(Program(block, goal), Point.at(block, at.power, level)).gradient(
        at.multipliers
    )

    def lagrangian(block: Block, power: Power) -> PerLane:
        program, usage = Program(block, goal), Point.at(block, power, level).usage
        rows = at.multipliers * program.slacks(usage, level)
        return program.objective(usage.rates, usage.spent, level) + rows.sum(0)

    forced = _forced_change(block, change, at.power, gradient.power)
    return jax.jvp(lagrangian, (block, at.power), (change, forced))[1]


def _forced_change(block: Block, change: Block, power: Power, gradient: Power) -> Power:
    """A power that presses against its mask, or on one tone its budget, follows that."""

    def bound(block: Block) -> Power:
        mask = jnp.full_like(block.noise, jnp.inf) if block.mask is None else block.mask
        budget = block.budget[:, None]
        return mask if block.tones > 1 else jnp.where(mask < budget, mask, budget)

    most, most_change = jax.jvp(bound, (block,), (change,))
    return jnp.where((power >= most) & ((power > 0) | (gradient > 0)), most_change, 0)


@jax.custom_jvp
def _only_once(block: Block) -> Block:
    """The identity, which raises if it is differentiated: the KKT point carries no change."""
    return block


@_only_once.defjvp
def _refuse_second_derivative(*_: Any) -> Any:
    raise NotImplementedError(ONLY_FIRST_DERIVATIVES)
