"""The method that stands in for others wherever a problem or a goal needs multipliers."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, PerUser, Power
from jaxspec.kernels.method import Count, Done, Method, SelfDifferentiating, Start, Steps
from jaxspec.kernels.targets import least_power
from jaxspec.kkt.conjugate import MOST_ITERATIONS
from jaxspec.kkt.constrained.climb import Climb, begin_climb, climb
from jaxspec.kkt.constrained.derivative import power_change
from jaxspec.kkt.constrained.direction import Pace
from jaxspec.kkt.constrained.lagrangian import Duals, Goal, no_duals
from jaxspec.kkt.constrained.merit import scales
from jaxspec.methods.constrained.finds import Find, assess, better_of, is_as_good
from jaxspec.methods.constrained.search import search
from jaxspec.model.constraints import CONSTRAINTS
from jaxspec.moves.capping import trim
from jaxspec.moves.starts import first_power
from jaxspec.moves.stopping import reachable

# How much firmer the last climb starts than a rough one, and again each time that it strays.
GRIP = 3.0
PASSES = 8
# Where the targets seem out of reach, the climb ends after so many steps that came no nearer.
PATIENCE = 15
HOPELESS = 500  # a target's multiplier, over the largest weight


class Ascent(NamedTuple):
    fallback: Find  # The answer is never worse.
    climb: Climb
    grip: PerLane
    idle: Steps


@dataclasses.dataclass(frozen=True, kw_only=True)
class Constrained(SelfDifferentiating):
    """Search from `seed`'s answer, or else from where `IWFA` starts, and climb to a KKT point.

    Attributes:
        owner: the method that this stands in for, whose objective it maximises.
        effort: the length of the global search, or `None` for the climb alone.
        is_least: whether that objective is the least of rate over weight.
    """

    owner: Method
    seed: Method | None = None
    effort: float | None = None
    tol: float = 1e-11
    max_steps: int = 300
    is_least: bool = False

    honours = CONSTRAINTS
    typical_steps = 20
    traced_settings = ("owner", "seed", "effort", "tol", "max_steps")

    @property
    def goal(self) -> Goal:
        return Goal(self.owner._value, self.is_least)

    def prerequisites(self) -> tuple[Method, ...]:
        return () if self.seed is None else (self.seed,)

    def objective(self, block: Block, rates: PerUser) -> PerLane:
        return self.owner.objective(block, rates)

    def _value(self, block: Block, rates: PerUser, spent: PerUser) -> PerLane:
        return self.owner._value(block, rates, spent)

    def is_linear(self) -> bool:
        return self.owner.is_linear()

    def start(self, block: Block, given: Start) -> Ascent:
        goal, duals, target = self.goal, no_duals(block, self.goal), block.constraints.min_rate
        power = given.earlier[0].power if given.earlier else first_power(block, given)
        best = assess(block, goal, trim(block, block.clip(power)), duals)
        walker, grip = begin_climb(block, best.power, duals), jnp.ones_like(best.value)
        idle = jnp.zeros(grip.shape, jnp.int32)
        if target is not None and block.tones == 1:  # If any power meets the targets, this does.
            least = least_power(block, jnp.expm1(target)[:, None])
            best = better_of(assess(block, goal, jnp.where(least < jnp.inf, least, 0), duals), best)
        if self.effort is None:
            return Ascent(best, walker, grip, idle)
        keeps_weights = self.is_linear() and target is None
        found = search(block, goal, best, walker, jnp.asarray(self.effort), keeps_weights)
        grip = jnp.where(found.shortfall > 0, grip, GRIP)
        return Ascent(found, begin_climb(block, found.power, found.duals, grip), grip, idle)

    def step(self, block: Block, state: Ascent, count: Count) -> tuple[Ascent, Done]:
        fallback, now, grip, idle = state
        margin = 1e-10 if grip.dtype == jnp.float64 else 1e-5
        now = climb(block, self.goal, now, Pace(margin, MOST_ITERATIONS, PASSES))
        tol = reachable(self.tol, grip, 16)
        # Targets that can only just be met leave the margin as a violation that never shrinks.
        stalled = (now.violation <= 4 * margin) & (now.progress > 0.5) & (tol > 0)
        ended = ((now.violation <= tol) | stalled) & (now.residual <= 4 * tol * now.firmness)
        end = assess(block, self.goal, now.point.power, now.duals)
        # A rough point may beat the KKT point beside it, but only by what the slack allows.
        strayed = ended & (fallback.shortfall == 0) & ~is_as_good(end, fallback, _slack(grip))
        grip = jnp.where(strayed, GRIP * grip, grip)
        again = begin_climb(block, fallback.power, fallback.duals, grip)
        if (pull := now.duals.multipliers.min_rate) is not None:
            nearer = end.shortfall < fallback.shortfall
            stuck = (fallback.shortfall > 0) & (end.shortfall > 0.999 * fallback.shortfall)
            nat = scales(block, self.goal, now.duals, now.point.usage).nat
            idle = jnp.where(stuck & (lanes.largest(pull) > HOPELESS * nat), idle + 1, 0)
            fallback = lanes.choose(nearer, end, fallback)
        state = Ascent(fallback, lanes.choose(strayed, again, now), grip, idle)
        return state, (ended & ~strayed) | (idle >= PATIENCE)

    def finish(self, block: Block, state: Ascent) -> Power:
        return trim(block, self._answer(block, state).power)

    def info(self, block: Block, state: Ascent, power: Power) -> Duals:
        return self._answer(block, state).duals

    def observe(self, block: Block, state: Ascent) -> dict[str, Array]:
        return {"kkt_residual": jnp.maximum(state.climb.residual, state.climb.violation)}

    def power_change(self, block: Block, change: Block, power: Power, info: Duals) -> Power:
        return power_change(block, change, self.goal, power, info)

    def _answer(self, block: Block, state: Ascent) -> Find:
        end = assess(block, self.goal, state.climb.point.power, state.climb.duals)
        return better_of(end, state.fallback, _slack(end.value))


@dataclasses.dataclass(frozen=True)
class Unconstrained(Method):
    """What `method` finds without the constraints. It honours none, so `method` is shown none."""

    method: Method

    max_steps = 0
    traced_settings = ("method",)

    def prerequisites(self) -> tuple[Method, ...]:
        return (self.method,)

    def start(self, block: Block, given: Start) -> Power:
        return given.earlier[0].power


def _slack(like: Array) -> float:
    return 1e-7 if like.dtype == jnp.float64 else 1e-4
