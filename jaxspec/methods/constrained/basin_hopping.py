"""The local solver for a large problem, on which `search` is too short to find the best basin.

With the multipliers held, the Lagrangian is a weighted sum-rate less priced power. That falls apart
into one small problem a tone, and all of those can be annealed at once, far more cheaply than the
goal itself. So the interior-point method pauses at a rough solution, and *hops*:

1. It anneals every tone at that solution's weights and prices, and takes the tones that gain.
2. Weights and prices alone do not keep the constraints, so it solves roughly again from there.

Once hops stop paying, it goes on from the best rough solution to a KKT point.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxspec.goals.goal import Goal
from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, Power, with_shared_tones
from jaxspec.kernels.limits import most_power
from jaxspec.kernels.method import Count, Done, Start, Steps
from jaxspec.kkt.constrained.derivative import KKTPoint
from jaxspec.kkt.constrained.program import CAP, Program
from jaxspec.kkt.constrained.step import Iterate
from jaxspec.methods.constrained.incumbent import is_as_good
from jaxspec.methods.constrained.interior_point import (
    EndsAtKKTPoint,
    InteriorPoint,
    Solving,
    restarted,
)
from jaxspec.moves import rounds
from jaxspec.moves.annealing import POLISHING_SWEEPS, anneal_and_polish, tone_values

PerTone = Float[Array, "N lanes"]

# A hop starts at this barrier. Its solution is *rough* when the barrier is lowered past the next
# number, which is once the problem at 1e-3 is solved.
HOP_BARRIER, ROUGH_BARRIER = 1e-2, 1e-4
# Rough solutions cannot tell a smaller relative gain.
LEAST_GAIN = 3e-4
# No hop begins after the first of these steps, and one that is still going at the second is given
# up. That leaves enough to converge in.
HOPPING_STEPS, LAST_HOPPING_STEP = 100, 220
# Nor does one begin after this many failures in a row. All the tones at once can overshoot, so each
# failure makes the next hop take only those that gain the most.
PATIENCE = 3
# Beyond this many users cubed times tones, a step is so costly that one failure ends the hops.
COSTLY = 1e7
# The most rounds of annealing in a hop, at an effort of 1.
MOST_ROUNDS = 150


class _Hopping(NamedTuple):
    now: Solving
    best: Solving  # as it was at the best rough solution
    failures: Steps  # in a row, or -1 before the first rough solution
    is_over: Done


@dataclasses.dataclass(frozen=True, kw_only=True)
class BasinHopping(EndsAtKKTPoint):
    """A step is one of `InteriorPoint`'s. `effort` multiplies the annealing."""

    goal: Goal
    effort: float

    traced_settings = ("goal", "effort")

    @property
    def local(self) -> InteriorPoint:
        return InteriorPoint(goal=self.goal)

    def start(self, block: Block, given: Start) -> _Hopping:
        first = self.local.start(block, given)
        failures = jnp.full(first.residual.shape, -1, jnp.int32)
        return _Hopping(first, first, failures, is_over=failures > 0)

    def step(self, block: Block, state: _Hopping, count: Count) -> tuple[_Hopping, Done]:
        now, done = self.local.step(block, state.now, count)
        is_late = (count == LAST_HOPPING_STEP) & (state.failures >= 0)
        is_rough = ~state.is_over & ((now.iterate.barrier < ROUGH_BARRIER) | is_late)
        state = state._replace(now=now)

        def hopped() -> _Hopping:
            return lanes.choose(is_rough, self._hop(block, state, count), state)

        return lax.cond(lanes.some(is_rough), hopped, lambda: state), done

    def _hop(self, block: Block, state: _Hopping, count: Count) -> _Hopping:
        now, best, failures, _ = state
        old, new = best.incumbent, now.incumbent
        clearly_better = old._replace(
            value=old.value + LEAST_GAIN * abs(old.value),
            shortfall=old.shortfall * (1 - LEAST_GAIN),
        )
        best = lanes.choose((failures < 0) | ~is_as_good(old, new), now, best)
        failures = jnp.where((failures < 0) | is_as_good(new, clearly_better), 0, failures + 1)

        annealed, gain = _anneal_lagrangian(block, self.goal, best.iterate, self.effort, count)
        is_taken = gain >= failures / PATIENCE * lanes.largest(gain)
        power = block.clip(jnp.where(is_taken, annealed, best.iterate.power))
        pays = lanes.total(gain) > LEAST_GAIN
        patience = PATIENCE if block.users**3 * block.tones < COSTLY else 1
        is_over = ~pays | (failures >= patience) | (count >= HOPPING_STEPS)
        now = lanes.choose(is_over, best, restarted(block, best, power, HOP_BARRIER))
        return _Hopping(now, best, failures, is_over)

    def finish(self, block: Block, state: _Hopping) -> Power:
        return self.local.finish(block, state.now)

    def info(self, block: Block, state: _Hopping, power: Power) -> KKTPoint:
        return self.local.info(block, state.now, power)

    def observe(self, block: Block, state: _Hopping) -> dict[str, Array]:
        return self.local.observe(block, state.now)


def _anneal_lagrangian(
    block: Block, goal: Goal, now: Iterate, effort: float, count: Count
) -> tuple[Power, PerTone]:
    """Each tone's best powers, and their gain as a share of the whole weighted sum-rate."""
    # The caller's `clip` restores an assignment.
    is_shared, block = not block.constraints.is_exclusive, with_shared_tones(block)
    program = Program(block, goal)
    # The annealing keeps the caps itself, so they need no multipliers.
    multipliers = now.multipliers * program.join({CAP: 0.0}, 1.0)
    slopes = program.slopes(program.at(now.power, now.level), multipliers)
    price = jnp.maximum(lanes.smallest(-slopes.power, 1), 0)
    weights = jnp.maximum(slopes.tone_rates[:, 0], 0)
    block = block._replace(weights=weights, budget=lanes.largest(most_power(block), 1))

    def one_round(number: Count, best: tuple[Power, PerTone]) -> tuple[Power, PerTone]:
        schedule = rounds.plan_round(block, best[0], None, count * MOST_ROUNDS + number)
        # The polish knows no caps, and so can spoil a trial. Under them, alternate rounds skip it.
        sweeps = POLISHING_SWEEPS * (1 if block.constraints.max_sinr is None else number % 2)
        trial = anneal_and_polish(block, best[0], price, schedule, sweeps)
        if (floor := block.constraints.min_power) is not None:
            trial = jnp.where((trial > 0) | is_shared, jnp.maximum(trial, floor), 0)
        value = tone_values(block, trial, -slopes.power)
        return lanes.choose(value > best[1], (trial, value), best)

    most = effort * min(rounds.count_rounds(1, block.users, block.tones), MOST_ROUNDS)
    before = tone_values(block, now.power, -slopes.power)
    power, after = lax.fori_loop(
        jnp.int32(0), jnp.ceil(most).astype(jnp.int32), one_round, (now.power, before)
    )
    return power, (after - before) / block.weighted_sum_rate(now.power)
