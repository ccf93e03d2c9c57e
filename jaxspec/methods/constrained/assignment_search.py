"""The search under FDMA, where a move can water-fill the powers (`moves.reassignment`).

With tight targets, the hard part is how many tones each link gets. Those counts freeze while it is
still too hot to tell good tones from bad, and a link can do with one tone less only once it has
traded its others for better ones. So a first run, and a second for the shortfall if that misses a
target, are followed by basin hopping. In a *hop*, each replica takes the best allocation, hands one
tone from one link to another, and cools by swaps alone, so that it cannot hand the tone straight
back. A last run cools the best of all.
"""

import dataclasses
from functools import partial

import jax.numpy as jnp
from jax import lax

from jaxspec.goals.goal import Goal
from jaxspec.kernels.block import Block, Power
from jaxspec.kernels.method import Count, GoalMethod, Start
from jaxspec.methods.constrained import cooling, population
from jaxspec.methods.constrained.incumbent import Incumbent, assess, best_lane, least_powers
from jaxspec.methods.constrained.population import REPLICAS, SELECTION, TIE, Run
from jaxspec.moves import reassignment
from jaxspec.moves.starts import first_power

SWEEPS_PER_USER, MOST_SWEEPS, WORK, WORK_ON_MANY_TONES = 40, 1200, 4e7, 4e6
# Six links make 30 pairs, so these try each pair about five times.
HOPS = 10
# The length of a hop, and of the last run, as shares of the first.
HOP_LENGTH, LAST_LENGTH = 0.1, 0.3
# These moves leave no noise in the powers, so they can tell gains this many times smaller apart.
COLDER = 30
# One tone can be much of a target, however many there are. So the first run is this much hotter.
HOTTER = 6


@dataclasses.dataclass(frozen=True, kw_only=True)
class AssignmentSearch(GoalMethod):
    """For `orthogonal` links that have one station, or none."""

    goal: Goal
    effort: float

    max_steps = 0
    traced_settings = ("goal", "effort")

    def start(self, block: Block, given: Start) -> Power:
        seeds = [first_power(block, given), *(x.power for x in given.earlier), *least_powers(block)]
        return population.for_each_channel(self._search, block, seeds)

    def working_size(self, users: int, tones: int) -> int:
        return max(population.working_size(users, tones), super().working_size(users, tones))

    def _search(self, block: Block, seeds: list[Power]) -> Power:
        users, links = block.users, reassignment.links_of(block)
        each = assess(block, self.goal, jnp.concatenate(seeds, -1))
        work = WORK if block.tones <= cooling.MANY_TONES else WORK_ON_MANY_TONES
        sweeps = min(SWEEPS_PER_USER * users, MOST_SWEEPS, work / (users**2 * block.tones))
        sweeps = self.effort * max(sweeps, cooling.LEAST_SWEEPS)

        def one_run(hop: Count, best: Incumbent) -> Incumbent:
            is_hop = (hop >= 0) & (hop < HOPS)
            length = jnp.where(hop < 0, 1, jnp.where(is_hop, HOP_LENGTH, LAST_LENGTH))
            plan = cooling.plan(block, sweeps, is_warm=hop >= 0)
            plan = plan._replace(
                rounds=jnp.ceil(length * plan.rounds).astype(plan.rounds.dtype),
                hot=jnp.where(hop < 0, HOTTER * plan.hot, plan.hot),
                cold=plan.cold / COLDER,
            )
            start = population.as_replicas(jnp.where(hop == -2, each.power, best.power))
            # The replicas take the pairs of links in turn.
            pair = hop * REPLICAS + jnp.arange(REPLICAS, dtype=hop.dtype)
            giver, taker = pair % users, (pair + 1 + pair // users % max(users - 1, 1)) % users
            start = jnp.where(is_hop, reassignment.hand_over(start, giver, taker), start)
            run = Run(
                plan=plan,
                moves=partial(reassignment.anneal_assignment, block, self.goal, links, is_hop),
                number=hop + 2,
                for_shortfall=hop == -1,
                selection=jnp.where(is_hop, 0, SELECTION).astype(start.dtype),
            )
            return population.cool(block, self.goal, run, block.clip(start), best)

        return lax.fori_loop(
            jnp.int32(-2), jnp.int32(HOPS + 1), one_run, best_lane(each, TIE)
        ).power
