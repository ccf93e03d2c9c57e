"""The local solver for any goal under any constraints: the method of `kkt.constrained`.

Its iterates may miss the targets, and need not improve. So this stage answers with an *incumbent*:
the best of its start and of the iterates that keep every limit. Having converged, it restarts from
the incumbent with a lower barrier and a higher penalty

- if that is better, because the first barrier or a missed target has led it away;
- if some power on a bound should leave it, unless the last such restart gained nothing. Under
  `max_tones` or `orthogonal` that is how a vacant tone gets a user: between restarts, a mask takes
  the place of those rules; or
- if a power has become `saturated`, or has ceased to be.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxspec.goals.goal import Goal
from jaxspec.kernels import lanes
from jaxspec.kernels.assignment import Assigned, strongest, vacant
from jaxspec.kernels.block import Block, PerLane, Power, PowerFlags, on_assignment
from jaxspec.kernels.limits import ON_THE_CAP, lower_bounds, saturated, upper_bounds
from jaxspec.kernels.method import Count, Done, GoalMethod, Start
from jaxspec.kernels.senders import Senders
from jaxspec.kernels.targets import targets_of, with_room_under_caps
from jaxspec.kkt.constrained.derivative import GAIN_TO_LEAVE, ConstrainedKKT, KKTPoint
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
    last_end: Incumbent  # where it converged before, if it has
    iterate: Iterate
    assigned: Assigned | None  # under `max_tones` or `orthogonal`, the powers that may be on
    saturated: PowerFlags | None
    first_barrier: PerLane
    is_restarting: Done  # at the next step
    residual: PerLane


class EndsAtKKTPoint(GoalMethod):
    """A stage whose `info` is a `KKTPoint`, which gives it its derivatives."""

    solves = ConstrainedKKT()
    needs_float64 = True


@dataclasses.dataclass(frozen=True, kw_only=True)
class InteriorPoint(EndsAtKKTPoint):
    """The method above. It has converged once its residual is within `tol`."""

    goal: Goal
    first_barrier: float = FAR_BARRIER
    tol: float = 1e-11
    max_steps: int = 300

    traced_settings = ("goal", "first_barrier", "tol", "max_steps")

    def start(self, block: Block, given: Start) -> Solving:
        power = given.earlier[0].power if given.earlier else first_power(block, given)
        for least in least_powers(block):
            own, other = (assess(block, self.goal, x).shortfall for x in (power, least))
            power = jnp.where(other < own, least, power)
        best = assess(block, self.goal, trim(block, block.clip(power)))
        one = jnp.ones_like(best.value)
        blank = Iterate(best.power, one, Program(block, self.goal).join({}) * one, *[one] * 4)
        never = best._replace(shortfall=jnp.inf * one)
        first = Solving(best, never, blank, None, None, self.first_barrier * one, one > 0, one)
        return restarted(block, first, best.power, self.first_barrier)

    def step(self, block: Block, state: Solving, count: Count) -> tuple[Solving, Done]:
        best, last_end, now, assigned, held, first_barrier, is_restarting, _ = state
        allowed = block if assigned is None else on_assignment(block, assigned)
        senders = Senders.of(block, assigned)
        program = Program(with_room_under_caps(allowed), self.goal, held, senders)

        def afresh() -> Iterate:
            first = first_iterate(program, now.power, now.barrier)
            penalty = jnp.minimum(
                jnp.round(FIRST_PENALTY * self.first_barrier / first_barrier), LAST_PENALTY
            )
            return lanes.choose(is_restarting, first._replace(penalty=penalty), now)

        now = lax.cond(lanes.some(is_restarting), afresh, lambda: now)
        now, progress = interior_step(program, now, self.tol)
        power, rates = progress.point.power, progress.point.usage.rates
        here = judge(block, self.goal, power, rates if held is None else block.rates(power))
        # A goal may have no value at the first iterate, although it has one at the start.
        has_value, had_value = jnp.isfinite(here.value), jnp.isfinite(best.value)
        is_worse = progress.converged & ~is_as_good(self._favoured(block, here, progress), best)
        is_worse |= had_value & ~has_value
        is_end = progress.converged & ~is_worse  # It keeps the limits, but for rounding.
        best = lanes.choose(is_end | (progress.keeps_limits & is_as_good(here, best)), here, best)

        leaving = _leaving_bounds(block, progress)
        has_gained = ~is_as_good(self._favoured(block, last_end, progress), here)
        flipped = False if held is None else _crossing_caps(block, progress, held)
        must_leave = is_end & has_gained & (leaving | flipped).any((0, 1))
        last_end = lanes.choose(is_end, here, last_end)
        if assigned is not None:
            assigned = jnp.where(must_leave, leaving | (here.power > 0), assigned)
        is_restarting = is_worse | must_leave
        held = None if held is None else held ^ (flipped & is_restarting)
        first_barrier = jnp.where(is_restarting, first_barrier / CAUTION, first_barrier)
        now = lanes.choose(
            is_restarting, now._replace(power=best.power, barrier=first_barrier), now
        )
        state = Solving(
            best, last_end, now, assigned, held, first_barrier, is_restarting, progress.residual
        )
        # With no value at either, the status will be NOT_FINITE whatever follows.
        return state, (is_end & ~is_restarting) | ~(has_value | had_value)

    def finish(self, block: Block, state: Solving) -> Power:
        return state.incumbent.power

    def info(self, block: Block, state: Solving, power: Power) -> KKTPoint:
        power, now = state.incumbent.power, state.iterate
        is_there = (power == now.power).all((0, 1)) & ~state.is_restarting
        return KKTPoint(power, now.multipliers, jnp.where(is_there, state.residual, jnp.inf))

    def observe(self, block: Block, state: Solving) -> dict[str, Array]:
        return {"kkt_residual": state.residual}

    def _favoured(self, block: Block, end: Incumbent, progress: Progress) -> Incumbent:
        """`end`, made as much better as a point beside it can be within the solver's accuracy."""
        margin = progress.margin
        if self.goal.is_minimum:  # The program's objective is the logarithm of the goal.
            margin = (margin + AUGMENTATION) * end.value
        # Even at the last penalty, the goal can buy this much of the targets. They stay missed.
        bought = 10 / LAST_PENALTY * lanes.total(targets_of(block))
        shortfall = jnp.where(end.shortfall > 0, jnp.maximum(end.shortfall - bought, 1e-100), 0)
        return end._replace(value=end.value + margin, shortfall=shortfall)


def restarted(block: Block, state: Solving, power: Power, barrier: PerLane | float) -> Solving:
    """Have the next step begin afresh from `power`. That way `first_iterate` compiles once."""
    assigned, one = None, jnp.ones_like(state.residual)
    if block.constraints.is_exclusive:
        assigned = _with_vacancies(block, power, upper_bounds(block) / block.noise)
    iterate = state.iterate._replace(power=power, barrier=barrier * one)
    state = state._replace(iterate=iterate, assigned=assigned, is_restarting=one > 0)
    return state._replace(saturated=saturated(block, power))


def _crossing_caps(block: Block, progress: Progress, held: PowerFlags) -> PowerFlags:
    """Of the powers on their floors: those `held` as saturated that are below their caps, and the
    others whose caps only keep the interference up."""
    power, floor, cap = progress.point.power, lower_bounds(block), block.constraints.max_sinr
    is_below = floor < cap * block.interference(power) * (1 - ON_THE_CAP)  # type: ignore[operator]
    return jnp.where(held, is_below, ~is_below & (power == floor) & (progress.rate_weights < 0))


def _leaving_bounds(block: Block, progress: Progress) -> PowerFlags:
    """The powers on a bound that would gain by leaving it, and may."""
    power, upper = progress.point.power, upper_bounds(block)
    gain = progress.gradient * upper
    rises = (power <= lower_bounds(block)) & (power < upper) & (gain > GAIN_TO_LEAVE)
    if block.constraints.is_exclusive:
        rises &= _with_vacancies(block, power, jnp.where(rises, gain, 0))
    return rises | ((power == upper) & (power > lower_bounds(block)) & (gain < -GAIN_TO_LEAVE))


def _with_vacancies(block: Block, power: Power, score: Power) -> Assigned:
    """The powers that are on, and of those that may join them, the ones with the best `score`."""
    is_wanted = vacant(block.constraints, power > 0) & (score > 0)
    score = jnp.where(power > 0, jnp.inf, jnp.where(is_wanted, score, 0))
    return lanes.stored(strongest(block.constraints, score))
