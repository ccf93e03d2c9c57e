"""The local solver for any goal under any constraints: the method of `kkt.constrained`.

Its iterates may miss the targets, and need not improve. So this stage answers with an *incumbent*:
the best of its start and of the iterates that keep every limit. It restarts from the incumbent

- if it converges to a worse point, because the first barrier was high enough to lead it away. The
  next one is lower, and the penalty higher;
- if it converges under `max_tones` or `orthogonal`, and a power that those rules would let on has a
  positive gradient. Between restarts, a mask takes the rules' place.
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
from jaxspec.kernels.limits import upper_bounds
from jaxspec.kernels.method import Count, Done, GoalMethod, SelfDifferentiating, Start
from jaxspec.kkt.constrained.derivative import KKTPoint, power_change
from jaxspec.kkt.constrained.program import AUGMENTATION, Program
from jaxspec.kkt.constrained.step import (
    FIRST_PENALTY,
    LAST_PENALTY,
    Iterate,
    Progress,
    first_iterate,
    interior_step,
)
from jaxspec.methods.constrained.incumbent import (
    Incumbent,
    assess,
    better_of,
    is_as_good,
    judge,
    least_powers,
)
from jaxspec.moves.capping import trim
from jaxspec.moves.starts import first_power

# A high first barrier makes a long way quick, and a low one stays near a good start.
FAR_BARRIER, NEAR_BARRIER = 1e-1, 1e-3
# A restart divides the first barrier by this, and multiplies the first penalty.
CAUTION = 100


class Solving(NamedTuple):
    """The state of `InteriorPoint`."""

    incumbent: Incumbent
    iterate: Iterate
    assigned: Assigned | None  # under `max_tones` or `orthogonal`, the powers that may be on
    first_barrier: PerLane
    restarts: Done  # at the next step
    residual: PerLane


@dataclasses.dataclass(frozen=True, kw_only=True)
class InteriorPoint(GoalMethod, SelfDifferentiating):
    """Its `info` is what the derivative needs."""

    goal: Goal
    first_barrier: float = FAR_BARRIER
    tol: float = 1e-11
    max_steps: int = 300

    needs_float64 = True
    typical_steps = 20
    traced_settings = ("goal", "first_barrier", "tol", "max_steps")

    def start(self, block: Block, given: Start) -> Solving:
        power = given.earlier[0].power if given.earlier else first_power(block, given)
        best = assess(block, self.goal, trim(block, block.clip(power)))
        for least in least_powers(block):
            best = lanes.choose(
                best.shortfall > 0, better_of(assess(block, self.goal, least), best), best
            )
        one = jnp.ones_like(best.value)
        blank = Iterate(best.power, one, Program(block, self.goal).join({}) * one, one, one, one)
        first = Solving(best, blank, None, self.first_barrier * one, one > 0, one)
        return restarted(block, first, best.power, self.first_barrier)

    def step(self, block: Block, state: Solving, count: Count) -> tuple[Solving, Done]:
        best, now, assigned, first_barrier, restarts, _ = state
        program = Program(block if assigned is None else on_assignment(block, assigned), self.goal)

        def afresh() -> Iterate:
            first = first_iterate(program, now.power, now.barrier)
            penalty = jnp.minimum(FIRST_PENALTY * self.first_barrier / first_barrier, LAST_PENALTY)
            return lanes.choose(restarts, first._replace(penalty=penalty), now)

        now = lax.cond(lanes.some(restarts), afresh, lambda: now)
        now, progress = interior_step(program, now, self.tol)
        here = judge(block, self.goal, progress.point.power, progress.point.usage.rates)
        is_worse = progress.converged & ~is_as_good(self._favoured(here, progress), best)
        is_end = progress.converged & ~is_worse
        best = lanes.choose(is_end | (progress.keeps_limits & is_as_good(here, best)), here, best)

        restarts = is_worse
        if assigned is not None:
            gradient = program.power_gradient(progress.point, now.multipliers)
            wider = _with_vacancies(block, best.power, upper_bounds(block) * gradient)
            restarts |= is_end & (wider & ~assigned).any((0, 1))
            assigned = jnp.where(restarts & ~is_worse, wider, assigned)
        first_barrier = jnp.where(is_worse, first_barrier / CAUTION, first_barrier)
        now = lanes.choose(restarts, now._replace(power=best.power, barrier=first_barrier), now)
        state = Solving(best, now, assigned, first_barrier, restarts, progress.residual)
        # Inside the bounds, a goal has no finite value only if some user can get no rate at all.
        return state, (is_end & ~restarts) | ~jnp.isfinite(here.value)

    def finish(self, block: Block, state: Solving) -> Power:
        return state.incumbent.power

    def info(self, block: Block, state: Solving, power: Power) -> KKTPoint:
        return KKTPoint(state.incumbent.power, state.iterate.multipliers)

    def observe(self, block: Block, state: Solving) -> dict[str, Array]:
        return {"kkt_residual": state.residual}

    def power_change(self, block: Block, change: Block, power: Power, info: KKTPoint) -> Power:
        return power_change(block, change, self.goal, info)

    def _favoured(self, end: Incumbent, progress: Progress) -> Incumbent:
        """`end` with the benefit of the doubt: an incumbent beside it may be a hair better."""
        margin = progress.margin
        if self.goal.is_minimum:  # Its objective is the logarithm of its value.
            margin = (margin + AUGMENTATION) * end.value
        return end._replace(value=end.value + margin, shortfall=end.shortfall * (1 - 1e-5))


def restarted(block: Block, state: Solving, power: Power, barrier: PerLane | float) -> Solving:
    """Have the next step begin afresh from `power`. Only that step holds the code for it."""
    assigned, one = None, jnp.ones_like(state.residual)
    if block.constraints.is_exclusive:
        assigned = _with_vacancies(block, power, upper_bounds(block) / block.noise)
    iterate = state.iterate._replace(power=power, barrier=barrier * one)
    return state._replace(iterate=iterate, assigned=assigned, restarts=one > 0)


def _with_vacancies(block: Block, power: Power, score: Power) -> Assigned:
    """The powers that are on, and of those that may join them, the ones with the best `score`."""
    is_wanted = vacant(block.constraints, power > 0) & (score > 0)
    score = jnp.where(power > 0, jnp.inf, jnp.where(is_wanted, jnp.minimum(score, 1e300), 0))
    return lanes.stored(strongest(block.constraints, score))
