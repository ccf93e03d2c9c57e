"""A backtracking line search on the barrier problem's merit, with second-order corrections.

The rates are curved, so a step along a binding row misses it, and the merit would refuse all but a
very short one: the Maratos effect. So a refused trial is first *corrected*: the same factorised
system takes the rows back to the slacks that the step predicted. Only then is the step shortened.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.kernels import lanes
from jaxspec.kernels.block import PerLane, Power
from jaxspec.kernels.method import Count, Done
from jaxspec.kkt.constrained.barrier import BarrierProblem
from jaxspec.kkt.constrained.linearisation import Gradient, distance_to_bounds
from jaxspec.kkt.constrained.program import CEILING, FLOOR, Program, Rows
from jaxspec.kkt.constrained.system import KKTSystem

# Shares of Newton's step. Each gets one trial as it is, and then this many corrections.
LENGTHS, CORRECTIONS = (1, 0.3, 0.1, 0.02), 3
# A step leaves at least this share of each distance to a bound, and of each multiplier. It is
# applied to each on its own, so that one power of thousands cannot hold back the rest.
LEAST_LEFT = 0.05


class Trial(NamedTuple):
    """The last trial, which is accepted where `found`."""

    found: Done
    length: PerLane
    power: Power
    level: PerLane
    slacks: Rows
    predicted: Rows  # the slacks that the step of this length should have given
    multiplier_step: Rows  # that of the whole step


def line_search(
    problem: BarrierProblem, system: KKTSystem, gradient: Gradient, wanted: Rows, rounding: PerLane
) -> Trial:
    """The first trial whose merit is no lower than at the start, give or take its `rounding`."""
    program, start, slacks = problem.program, system.model.point, system.model.slacks
    least_merit = problem.merit(start, slacks) - rounding
    # The bounds need no correction: `_moved` keeps them.
    is_corrected = program.join({FLOOR: False, CEILING: False}, True)

    def attempt(carry: tuple[Count, Trial]) -> tuple[Count, Trial]:
        count, last = carry
        length = jnp.asarray(np.array(LENGTHS, float))[count // (1 + CORRECTIONS)]
        is_correction = count % (1 + CORRECTIONS) > 0
        missed = jnp.where(is_corrected, last.predicted - last.slacks, 0)
        step = system.solve(
            jax.tree.map(lambda x: jnp.where(is_correction, 0, length * x), gradient),
            jnp.where(is_correction, missed, length * wanted),
        )
        # This is slacks + A d, by the system's second equation.
        predicted = slacks + length * wanted - lanes.divide(step.multipliers, system.stiffness)
        predicted = jnp.where(slacks > 0, jnp.maximum(predicted, LEAST_LEFT * slacks), predicted)

        power, level = lanes.choose(is_correction, (last.power, last.level), start[:2])
        power = _moved(program, power, step.power)
        point = program.at(power, level * jnp.maximum(1 + step.level, LEAST_LEFT))
        new_slacks = program.slacks(point.usage, point.level)
        trial = Trial(
            found=problem.merit(point, new_slacks) >= least_merit,
            length=jnp.full_like(level, length),
            power=power,
            level=point.level,
            slacks=new_slacks,
            predicted=jnp.where(is_correction, last.predicted, predicted),
            multiplier_step=jnp.where(count == 0, step.multipliers, last.multiplier_step),
        )
        return count + 1, lanes.choose(last.found, last, trial)

    def goes_on(carry: tuple[Count, Trial]) -> jax.Array:
        return (carry[0] < len(LENGTHS) * (1 + CORRECTIONS)) & lanes.some(~carry[1].found)

    nowhere = jnp.zeros(rounding.shape, bool)
    first = Trial(nowhere, rounding, start.power, start.level, slacks, slacks, slacks)
    return jax.lax.while_loop(goes_on, attempt, (jnp.int32(0), first))[1]


def _moved(program: Program, power: Power, step: Power) -> Power:
    reach = ((1 - LEAST_LEFT) * (bound - power) for bound in (program.lower, program.upper))
    return lanes.stored(power + jnp.clip(distance_to_bounds(program, power) * step, *reach))
