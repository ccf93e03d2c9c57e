"""The barrier problem: a smooth one with no constraints, whose solutions lead to a KKT point.

A start may miss its targets, and they may be out of reach. So every row is *elastic*. Its slack is
written as  room - deficit,  with both positive, and a deficit pays a `penalty`:

    merit = objective + sum over the rows of  barrier (ln room + ln deficit) - penalty deficit.

The best room and deficit for a given slack have a closed form, so the merit depends on the powers
alone. At its maximum the Lagrangian's gradient is zero, and each multiplier y has

    y room = barrier,    (penalty - y) deficit = barrier.

As the barrier falls to zero, these become the KKT conditions wherever y stays below the penalty.
Where it cannot, the total shortfall in nats is what is minimised. So this is an exact l1 penalty
method, with a barrier.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane
from jaxspec.kernels.targets import targets_of
from jaxspec.kkt.constrained.linearisation import Linearisation
from jaxspec.kkt.constrained.program import (
    CAP,
    CEILING,
    FLOOR,
    TARGET,
    Parts,
    Point,
    Program,
    RowFlags,
    Rows,
)

# Every other row must hold even where all targets are missed. So its penalty is this many times
# theirs together.
FIRMNESS = 100
# The penalty of a bound, which is as good as infinite: no step ever reaches one.
RIGID = 1e100
# The relative error of a sum of a few hundred terms.
ROUNDING = 1e-14


def penalty_of_targets(block: Block, penalty: PerLane) -> PerLane:
    """For a nat. `penalty` is for a whole target, or for a nat on every tone if that is less."""
    return lanes.divide(block.users * penalty, jnp.minimum(targets_of(block), block.tones).sum(0))


class BarrierProblem(NamedTuple):
    """The merit above. A row that is not `in_use` has no term."""

    program: Program
    in_use: RowFlags
    barrier: Rows
    penalty: Rows

    @classmethod
    def at(
        cls, model: Linearisation, multipliers: Rows, barrier: PerLane, penalty: PerLane
    ) -> "BarrierProblem":
        """Both numbers are for one user."""
        program, block = model.program, model.program.block
        # A user's rows on all the tones together weigh as much as one of its other rows.
        shares: Parts = dict.fromkeys((CEILING, CAP), 1 / block.tones)
        shares[FLOOR] = _uneven(block.users, block.tones) / block.tones
        firm = program.split(lanes.divide(FIRMNESS * block.users * penalty, model.row_sizes()))
        penalties: Parts = firm | {FLOOR: RIGID, CEILING: RIGID}
        if TARGET in program.shapes:
            penalties[TARGET] = penalty_of_targets(block, penalty)
        in_use = model.rows_in_use()
        # A lower barrier would ask for less room than a slack's own rounding.
        least = ROUNDING * multipliers * model.row_sizes()
        return cls(
            program=program,
            in_use=in_use,
            barrier=jnp.maximum(barrier * program.join(shares, 1.0), least),
            penalty=jnp.where(in_use, program.join(penalties), RIGID),
        )

    def room_and_deficit(self, slacks: Rows) -> tuple[Rows, Rows]:
        """The pair with the best merit: a root of a quadratic, in a form that does not cancel."""
        width = self.barrier / self.penalty
        smaller = width + 2 * width**2 / (jnp.sqrt(slacks**2 + 4 * width**2) + abs(slacks))
        return smaller + jnp.maximum(slacks, 0), smaller + jnp.maximum(-slacks, 0)

    def merit(self, point: Point, slacks: Rows) -> PerLane:
        room, deficit = self.room_and_deficit(slacks)
        cost = self.penalty * deficit
        terms = self.barrier * jnp.log(room * cost / self.barrier) - cost
        objective = self.program.objective(point.usage.rates, point.usage.spent, point.level)
        return objective + jnp.where(self.in_use, terms, 0).sum(0)

    def central_slacks(self, multipliers: Rows) -> Rows:
        """The slacks that these multipliers have at the merit's maximum."""
        room = lanes.divide(self.barrier, multipliers)
        return room - self.barrier / (self.penalty - multipliers)

    def effective_slacks(self, multipliers: Rows, slacks: Rows) -> Rows:
        """What takes the slack's place in a row's stiffness, y / slack.

        By the two conditions above, a change dy moves room - deficit by
        -(room / y + deficit / (penalty - y)) dy.
        """
        room, deficit = self.room_and_deficit(slacks)
        return room + deficit * multipliers / (self.penalty - multipliers)

    def off_centre(self, multipliers: Rows, slacks: Rows) -> PerLane:
        """The worst error in the two conditions above, as a multiple of that row's barrier."""
        nearer = jnp.minimum(multipliers, self.penalty - multipliers)
        error = abs(self.central_slacks(multipliers) - slacks) * nearer / self.barrier
        return jnp.where(self.in_use, error, 0).max(0)


@functools.cache
def _uneven(users: int, tones: int) -> Float[np.ndarray, "K N 1"]:
    """Fixed factors near 1. With equal barriers, identical tones would stay equal, at a saddle."""
    return np.exp(np.sin(1.0 + np.arange(users * tones) ** 2) / 2).reshape(users, tones, 1)
