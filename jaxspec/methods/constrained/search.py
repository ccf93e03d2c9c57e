"""The global search for any goal under any constraints: a local solver with many starts.

    maximise  goal(rates, spent)    subject to  the targets, and the limits on power.

Weights and prices cannot solve this: they give identical tones identical powers, and reach only the
convex hull of the rate region. So each start comes from a run of annealing on the goal itself
(`population`). Annealing leaves noise, which could hide the better of two basins. So the local
solver takes each start to a *rough* solution, and those are compared. The next start is the first
of these that applies:

1. a run that anneals the total shortfall alone, every other time while the best misses a target;
2. a warm run from the best, if such a run has just met the targets;
3. a fresh run, until enough of them agree with the best or none is left: see `cooling`;
4. a hop from the best, until hops stop paying: see `basin_hopping`.

The solver then goes on from the best rough solution to a KKT point.

An *easy* problem needs fewer agreements. That is the sum-rate with no linear limit and no rule on
tones, on one tone or while its targets cost little. Floors beside caps are not easy.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxspec.goals.goal import Goal
from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, Power
from jaxspec.kernels.limits import budget_can_bind
from jaxspec.kernels.method import Count, Done, Start, Steps
from jaxspec.kkt.constrained.derivative import KKTPoint
from jaxspec.kkt.constrained.program import TARGET, Program
from jaxspec.methods.constrained import basin_hopping, cooling, population
from jaxspec.methods.constrained.annealed import goal_unit
from jaxspec.methods.constrained.incumbent import Incumbent, assess, is_as_good
from jaxspec.methods.constrained.interior_point import (
    FAR_BARRIER,
    NEAR_BARRIER,
    EndsAtKKTPoint,
    InteriorPoint,
    Solving,
    restarted,
)
from jaxspec.methods.constrained.starts import best_seed, random_replicas, seeds_of
from jaxspec.moves.handover import sender_moves
from jaxspec.moves.metropolis import power_moves

# A solution is rough once the barrier is lowered past this, or after this many steps. The second of
# each is for a large problem, whose steps are costly and whose starts are poor.
ROUGH_BARRIER, ROUGH_STEPS = (1e-5, 1e-4), (40, 120)
# Two rough solutions agree within this share.
AGREEMENT = 1e-3
# An easy problem needs this share of the agreements, up to this many.
EASY_SHARE, MOST_WHEN_EASY = 0.3, 5
# Its targets, at their multipliers, cost less than this share of the goal: the second with hops.
CHEAP = 0.003, 0.2
# Where hops follow, they do most of an easy problem's work. So the first run is this much shorter.
BEFORE_HOPS = 0.1
# After `CellSearch`, the annealing gains nothing beyond this many powers. Less effort lowers it.
FEW_POWERS = 100


class _Tally(NamedTuple):
    runs: Steps
    agreements: Steps  # the runs that ended near the best, less those that ended below it
    was_for_shortfall: Done  # the last run
    failures: Steps  # of hops in a row, or -1 before the first hop
    is_over: Done


class _Search(NamedTuple):
    now: Solving
    best: Solving  # as it was at the best rough solution
    seeds: Float[Array, "seeds K N lanes"]
    tally: _Tally
    starts: Steps
    steps: Steps
    deadline: Steps  # the step at which this start counts as rough


class _Run(NamedTuple):
    number: Steps
    sweeps: PerLane
    for_shortfall: Done
    is_warm: Done


@dataclasses.dataclass(frozen=True, kw_only=True)
class GoalSearch(EndsAtKKTPoint):
    """A step is one of `InteriorPoint`'s. It never ends below its start or a seed.

    Attributes:
        hops: whether hops follow the runs.
        is_large: whether they do most of the work on any problem, and not only on an easy one.
        follows_prices: whether its seed is from `CellSearch`.
    """

    goal: Goal
    effort: float
    hops: bool = False
    is_large: bool = False
    follows_prices: bool = False

    traced_settings = ("goal", "effort")

    @property
    def local(self) -> InteriorPoint:
        first_barrier = FAR_BARRIER if self.is_large else NEAR_BARRIER
        return InteriorPoint(goal=self.goal, first_barrier=first_barrier)

    def steps_allowed(self, users: int, tones: int) -> int:
        starts = cooling.most_runs(users, tones, self.effort) + 2 + 3 * self.hops
        return starts * ROUGH_STEPS[self.is_large] + InteriorPoint.max_steps

    def working_size(self, users: int, tones: int) -> int:
        return max(population.working_size(users, tones), super().working_size(users, tones))

    def start(self, block: Block, given: Start) -> _Search:
        each = lax.map(lambda x: assess(block, self.goal, x), seeds_of(block, self.goal, given))
        first = self.local.start(block, Start(best_seed(each)))
        zero, no = jnp.zeros_like(first.residual, jnp.int32), jnp.zeros_like(first.is_restarting)
        tally = _Tally(zero, zero, no, zero - 1, is_over=no | self._is_settled(block))
        return _Search(first, first, each.power, tally, starts=zero, steps=zero, deadline=zero)

    def step(self, block: Block, state: _Search, count: Count) -> tuple[_Search, Done]:
        """Lanes that are rough wait for the others, so that all anneal at once."""
        is_low = state.now.iterate.barrier < ROUGH_BARRIER[self.is_large]
        is_rough = ~state.tally.is_over & (is_low | (state.steps >= state.deadline))
        is_due = is_rough.any() & (is_rough | state.tally.is_over).all()

        def restart() -> _Search:
            return lanes.choose(is_rough, self._next_start(block, state), state)

        state = lax.cond(is_due, restart, lambda: state)
        now, done = self.local.step(block, state.now, count)
        moved = state._replace(now=now, steps=state.steps + 1)
        return lanes.choose(is_rough & ~is_due, state, moved), done & state.tally.is_over

    def finish(self, block: Block, state: _Search) -> Power:
        now, best = state.now.incumbent, state.best.incumbent
        return jnp.where(state.tally.is_over | is_as_good(now, best), now.power, best.power)

    def info(self, block: Block, state: _Search, power: Power) -> KKTPoint:
        return self.local.info(block, state.now, power)

    def observe(self, block: Block, state: _Search) -> dict[str, Array]:
        return self.local.observe(block, state.now)

    def ending(self, state: _Search, done: Done, steps: Steps) -> tuple[Done, Steps]:
        return done, state.steps

    def _next_start(self, block: Block, state: _Search) -> _Search:
        (runs, agreements, was_for_shortfall, failures, _), now = state.tally, state.now
        old, new = state.best.incumbent, now.incumbent
        best = lanes.choose(is_as_good(new, old), now, state.best)
        lead = self._lead(block, new, old)
        agreements += jnp.where(lead < -AGREEMENT, -1, 1)
        agreements = jnp.where((lead > AGREEMENT) | (runs == 1), 1, jnp.maximum(agreements, 1))

        misses = best.incumbent.shortfall > 0
        for_shortfall, is_warm = misses & (runs % 2 == 1), was_for_shortfall & ~misses
        sweeps, most, needed = cooling.length(block, self.effort, runs, for_shortfall)
        few = jnp.minimum(EASY_SHARE * needed, MOST_WHEN_EASY * jnp.sqrt(self.effort))
        needed = jnp.round(jnp.where(self._is_easy(block, best), few, needed))
        anneals = (runs < jnp.round(most)) & (agreements < needed) & (failures < 0)
        anneals &= ~misses | (block.tones > 1)  # On one tone, a seed meets them if any power can.
        anneals |= (runs == 0) | (misses & (runs == 1)) | is_warm
        if self.hops and not self.is_large:
            sweeps *= jnp.where(runs == 0, BEFORE_HOPS, 1)

        def annealed() -> Solving:
            run = _Run(runs, sweeps * anneals, for_shortfall, is_warm)
            found = population.for_each_channel(
                self._anneal, block, state.seeds, best.incumbent, run
            )
            return self.local.start(block, Start(found))

        now, is_over = lax.cond(anneals.any(), annealed, lambda: now), ~anneals
        if self.hops:
            has_failed = (failures >= 0) & (lead <= basin_hopping.LEAST_GAIN)
            failures = jnp.where(anneals, -1, jnp.where(has_failed, failures + 1, 0))
            steps = state.steps - ROUGH_STEPS[False] * (runs - 1)
            hop = best.iterate, self.effort, failures, steps, state.starts.max()
            power, pays = lax.cond(
                anneals.all(),
                lambda: (new.power, anneals),
                lambda: basin_hopping.hop(block, self.goal, *hop),
            )
            now = lanes.choose(anneals, now, restarted(block, best, power, basin_hopping.BARRIER))
            is_over &= ~pays
        return state._replace(
            now=lanes.choose(is_over, best, now),
            best=best,
            tally=_Tally(runs + anneals, agreements, for_shortfall & anneals, failures, is_over),
            starts=state.starts + 1,
            deadline=state.steps + ROUGH_STEPS[self.is_large],
        )

    def _anneal(
        self, block: Block, seeds: Float[Array, "seeds K N 1"], best: Incumbent, run: _Run
    ) -> Power:
        """On one channel. A fresh run must find an answer of its own, unless it is the first."""
        number, sweeps, for_shortfall, is_warm = (x[0] for x in run)
        is_fresh = ~for_shortfall & ~is_warm
        start = population.as_replicas(jnp.moveaxis(seeds[..., 0], 0, -1))
        if cooling.is_tiny(block):
            is_seed = (number == 0) & (jnp.arange(population.REPLICAS) < len(seeds))
            start = jnp.where(is_seed, start, random_replicas(block, number))
        start = jnp.where(is_fresh, start, population.as_replicas(best.power))
        best = best._replace(shortfall=jnp.where(is_fresh & (number > 0), jnp.inf, best.shortfall))
        moves = (sender_moves if block.constraints.orthogonal else power_moves)(block)
        plan = population.Run(cooling.plan(block, sweeps, is_warm), moves, number, for_shortfall)
        return population.cool(block, self.goal, plan, start, best).power

    def _is_settled(self, block: Block) -> Done | bool:
        """Whether the seed needs no search, since `CellSearch` has heeded all that can bind."""
        given = block.constraints
        others = given.min_power, given.limit, given.self_interference
        if not self.follows_prices or any(x is not None for x in others):
            return False
        is_many = block.users * block.tones > FEW_POWERS * jnp.minimum(self.effort, 1)
        return ~budget_can_bind(block).any(0) & is_many

    def _is_easy(self, block: Block, best: Solving) -> Done | bool:
        given, is_met = block.constraints, best.incumbent.shortfall == 0
        if not self.goal.is_linear or given.limit is not None or given.is_exclusive:
            return self.follows_prices & ~budget_can_bind(block).any(0)
        if given.min_power is not None and given.max_sinr is not None:
            return False
        if given.min_rate is None or block.tones == 1:
            return is_met
        prices = Program(block, self.goal).split(best.iterate.multipliers)[TARGET]
        cost = lanes.total(prices * given.min_rate)
        return is_met & (cost < CHEAP[self.hops] * best.incumbent.value)

    def _lead(self, block: Block, new: Incumbent, old: Incumbent) -> PerLane:
        """The share by which `new` is better: of the goal, or of any shortfall."""
        worth = block.users * goal_unit(block, self.goal, old.rates, lanes.total(old.power, 1))
        most = jnp.maximum(new.shortfall, old.shortfall)
        nearer = lanes.divide(old.shortfall - new.shortfall, most)
        return jnp.where(most > 0, nearer, (new.value - old.value) / worth)
