"""The global search for any goal under any constraints: a local solver with many starts.

    maximise  goal(rates, spent)    subject to  the targets, and the limits on power.

Weights and prices cannot solve this: they give identical tones identical powers, and reach only the
convex hull of the rate region. So each start comes from a run of annealing on the goal itself
(`population`). Annealing leaves noise, which could hide the better of two basins. So `InteriorPoint`
takes each start to a *rough* solution, and those are compared. The next start is, in this order:

1. a run that anneals the total shortfall alone, every other time that the best misses a target;
2. a warm run from the best, if such a run has just met the targets;
3. a run from the seeds, until enough runs agree or none is left: see `cooling`;
4. on a large problem, a hop from the best, until hops stop paying: see `basin_hopping`.

The solver then goes on from the best rough solution to a KKT point.

An *easy* problem needs fewer agreements, and looser ones. That is the sum-rate with no linear limit
and no rule on tones, on one tone or while no target binds.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxspec.goals.goal import Goal
from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, Power
from jaxspec.kernels.limits import budget_can_bind
from jaxspec.kernels.method import Count, Done, Start, Steps
from jaxspec.kernels.targets import targets_of
from jaxspec.kkt.constrained.derivative import KKTPoint
from jaxspec.methods.constrained import basin_hopping, cooling, population
from jaxspec.methods.constrained.annealed import goal_unit
from jaxspec.methods.constrained.incumbent import (
    Incumbent,
    assess,
    best_lane,
    is_as_good,
    least_powers,
)
from jaxspec.methods.constrained.interior_point import (
    FAR_BARRIER,
    NEAR_BARRIER,
    EndsAtKKTPoint,
    InteriorPoint,
    Solving,
    restarted,
)
from jaxspec.moves.handover import sender_moves
from jaxspec.moves.metropolis import power_moves
from jaxspec.moves.seeds import dealt_tones
from jaxspec.moves.starts import first_power

E = cooling.E
# A solution is rough once the barrier is lowered past this, or after this many steps. Each pair is
# for a small problem and for a large one, whose steps are costly and whose starts are poor.
ROUGH_BARRIER, ROUGH_STEPS = (E("RB", 1e-5), 1e-4), (40, 120)
# Two rough solutions agree within this share: on any problem, and on an easy one.
AGREEMENT, EASY_AGREEMENT = E("D", 1e-3), E("ED", 3e-3)
# A target binds if its user's rate is within this share of it.
BINDING = 0.02
# After `CellSearch`, the annealing gains little beyond this many powers.
FEW_POWERS = 100


class _Tally(NamedTuple):
    runs: Steps
    agreements: Steps  # the runs that ended near the best
    was_for_shortfall: Done  # the last run
    failures: Steps  # of hops in a row, or -1 before the first hop
    is_over: Done


class _Search(NamedTuple):
    now: Solving
    best: Solving  # as it was at the best rough solution
    seeds: Float[Array, "seeds K N lanes"]
    tally: _Tally
    turns: Steps  # of `_next_start`, which all lanes that still search have had alike
    steps: Steps
    deadline: Steps  # the step at which this start counts as rough


@dataclasses.dataclass(frozen=True, kw_only=True)
class GoalSearch(EndsAtKKTPoint):
    """A step is one of `InteriorPoint`'s. It never ends below its start or a seed.

    Attributes:
        follows_prices: whether its seed is from `CellSearch`.
        hops: whether the problem is large.
    """

    goal: Goal
    effort: float
    follows_prices: bool = False
    hops: bool = False

    traced_settings = ("goal", "effort")

    @property
    def local(self) -> InteriorPoint:
        is_far = self.hops and not self.follows_prices
        return InteriorPoint(goal=self.goal, first_barrier=FAR_BARRIER if is_far else NEAR_BARRIER)

    def steps_allowed(self, users: int, tones: int) -> int:
        runs = int(cooling.length(users, tones, self.effort, np, has_limits=True).runs) + 2
        return runs * (ROUGH_STEPS[self.hops] + 1) + InteriorPoint.max_steps

    def working_size(self, users: int, tones: int) -> int:
        return max(population.working_size(users, tones), super().working_size(users, tones))

    def start(self, block: Block, given: Start) -> _Search:
        earlier = [x.power for x in given.earlier] or [dealt_tones(block)]
        seeds = jnp.stack([*earlier, first_power(block, given), *least_powers(block)])

        def judged(_: None, seed: Power) -> tuple[None, Incumbent]:
            return None, assess(block, self.goal, seed)

        each = lax.scan(judged, None, seeds)[1]
        best = population.for_each_channel(_best_seed, each)
        first, zero = self.local.start(block, Start(best.power)), jnp.zeros_like(best.value, jnp.int32)
        tally = _Tally(zero, zero, zero > 0, zero - 1, is_over=self._is_settled(block) | (zero > 0))
        return _Search(first, first, each.power, tally, turns=zero, steps=zero, deadline=zero)

    def step(self, block: Block, state: _Search, count: Count) -> tuple[_Search, Done]:
        """Side by side, the lanes wait for each other, so that all anneal at once."""

        def is_rough(state: _Search) -> Done:
            is_low = state.now.iterate.barrier < ROUGH_BARRIER[self.hops]
            return ~state.tally.is_over & (is_low | (state.steps >= state.deadline))

        def restart() -> _Search:
            return lanes.choose(is_due, self._next_start(block, state), state)

        is_due = is_rough(state)
        state = lax.cond(is_due.any() & (is_due | state.tally.is_over).all(), restart, lambda: state)
        now, done = self.local.step(block, state.now, count)
        waits = is_due & is_rough(state)
        moved = state._replace(now=now, steps=state.steps + 1)
        return lanes.choose(waits, state, moved), done & state.tally.is_over

    def finish(self, block: Block, state: _Search) -> Power:
        now, best = state.now.incumbent, state.best.incumbent
        return jnp.where(state.tally.is_over | is_as_good(now, best), now.power, best.power)

    def info(self, block: Block, state: _Search, power: Power) -> KKTPoint:
        return self.local.info(block, state.now, power)

    def observe(self, block: Block, state: _Search) -> dict[str, Array]:
        return self.local.observe(block, state.now)

    def ending(self, state: _Search, done: Done, steps: Steps) -> tuple[Done, Steps]:
        return done, state.steps

    def _is_settled(self, block: Block) -> Done | bool:
        """Whether the seed needs no search: `CellSearch` has heeded all that binds."""
        given = block.constraints
        others = given.min_power, given.limit, given.self_interference
        if not self.follows_prices or any(x is not None for x in others):
            return False
        return ~budget_can_bind(block).any(0) & (block.users * block.tones > FEW_POWERS)

    def _next_start(self, block: Block, state: _Search) -> _Search:
        (runs, agreements, was_for_shortfall, failures, _), now = state.tally, state.now
        old, new = state.best.incumbent, now.incumbent
        best = lanes.choose(is_as_good(new, old), now, state.best)
        has_limits = block.constraints.limit is not None
        length = cooling.length(block.users, block.tones, self.effort, jnp, has_limits)
        is_easy = self._is_easy(block, best.incumbent)
        share = jnp.where(is_easy, EASY_AGREEMENT, AGREEMENT)
        agreements = jnp.where(
            self._exceeds(block, new, old, share),
            1,
            agreements + ~self._exceeds(block, old, new, share),
        )
        agreements = jnp.where(runs > 0, agreements, 0)
        needed = length.agreements
        if self.goal.is_linear:
            few = 2 if block.tones == 1 else jnp.maximum(cooling.EASY_SHARE * needed, 2)
            needed = jnp.where(is_easy, jnp.minimum(few * jnp.maximum(self.effort, 1) ** 0.5, needed), needed)
        misses = best.incumbent.shortfall > 0
        for_shortfall, is_rescued = misses & (runs % 2 == 1), was_for_shortfall & ~misses
        goes_on = (runs < length.runs) & (agreements < jnp.round(needed))
        anneals = goes_on | (runs == 0) | (misses & (runs == 1)) | is_rescued

        sweeps = jnp.full_like(new.value, length.sweeps)
        if self.hops:
            sweeps = jnp.where(for_shortfall, cooling.shortfall_sweeps(block, self.effort), sweeps)
        seeds = jnp.where(for_shortfall | is_rescued, best.incumbent.power, state.seeds)
        kind = runs, sweeps * anneals, for_shortfall, is_rescued

        def annealed() -> Solving:
            found = population.for_each_channel(self._run, block, seeds, best.incumbent, *kind)
            return self.local.start(block, Start(found))

        now, is_over = lax.cond(anneals.any(), annealed, lambda: now), ~anneals
        if self.hops:
            has_gained = self._exceeds(block, new, old, basin_hopping.LEAST_GAIN)
            failures = jnp.where(anneals, -1, jnp.where((failures < 0) | has_gained, 0, failures + 1))
            power, pays = lax.cond(
                anneals.all(),
                lambda: (new.power, anneals),
                lambda: basin_hopping.hop(block, self.goal, best.iterate, self.effort, failures, state.steps, state.turns.max()),
            )
            now = lanes.choose(anneals, now, restarted(block, best, power, basin_hopping.BARRIER))
            is_over &= ~pays
        tally = _Tally(runs + anneals, agreements, for_shortfall & anneals, failures, is_over)
        deadline = state.steps + ROUGH_STEPS[self.hops]
        return state._replace(now=lanes.choose(is_over, best, now), best=best, tally=tally, turns=state.turns + 1, deadline=deadline)

    def _run(
        self,
        block: Block,
        seeds: Float[Array, "seeds K N 1"],
        best: Incumbent,
        number: Steps,
        sweeps: Array,
        for_shortfall: Done,
        is_warm: Done,
    ) -> Power:
        """On one channel. A run from the seeds must find its own answer, except for the first."""
        moves = (sender_moves if block.constraints.orthogonal else power_moves)(block)
        plan = cooling.plan(block, sweeps[0], is_warm[0])
        run = population.Run(plan, moves, population.RUN_STRIDE * number[0], for_shortfall[0])
        is_fresh = (number > 0) & ~for_shortfall & ~is_warm
        best = best._replace(shortfall=jnp.where(is_fresh, jnp.inf, best.shortfall))
        start = population.as_replicas(jnp.moveaxis(seeds[..., 0], 0, -1))
        return population.cool(block, self.goal, run, start, best).power

    def _is_easy(self, block: Block, best: Incumbent) -> Done | bool:
        given = block.constraints
        if not self.goal.is_linear or given.limit is not None or given.is_exclusive:
            return False
        binds = (best.rates < targets_of(block) * (1 + BINDING)).any(0)
        return (best.shortfall == 0) & (~binds | (block.tones == 1))

    def _exceeds(self, block: Block, one: Incumbent, other: Incumbent, share: Array | float) -> Done:
        """Whether `one` is better by more than this `share`, of the shortfall or else of the goal."""
        worth = block.users * goal_unit(block, self.goal, one.rates, lanes.total(one.power, 1))
        both_meet = (one.shortfall == 0) & (other.shortfall == 0)
        is_nearer = one.shortfall < other.shortfall * (1 - share)
        return is_nearer | (both_meet & (one.value > other.value + share * worth))


def _best_seed(each: Incumbent) -> Incumbent:
    """Of one channel's seeds, which lie along the first axis."""
    return best_lane(jax.tree.map(lambda x: jnp.moveaxis(x[..., 0], 0, -1), each), population.TIE)
