"""The search under FDMA, where a move can water-fill the powers (`moves.reassignment`).

With tight targets, the hard part is how many tones each link gets. Those counts freeze while it is
still too hot to tell good tones from bad, and a link can do with one tone less only once it has
traded its others for better ones. So the usual runs are followed by basin hopping. In a *hop*,
each replica takes the best allocation, hands one tone from one link to another, and cools by swaps
alone, so that it cannot hand the tone straight back. A last run cools the best of all.
"""

import dataclasses
from functools import partial

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxspec.kernels.block import Block, Power
from jaxspec.kernels.method import Count
from jaxspec.methods.constrained.search import LAST_RUN, REPLICAS, GoalSearch, Run
from jaxspec.moves import reassignment

# Six links make 30 pairs, so these try each pair about five times.
HOPS = 10
# The length of a hop, and of the last run, as shares of the first.
HOP_LENGTH, LAST_LENGTH = 0.1, 0.3
# These moves leave no noise in the powers, so they can tell gains this many times smaller apart.
COLDER = 30
# One tone can be much of a target, however many there are. So the first run is this much hotter.
HOTTER = 3


@dataclasses.dataclass(frozen=True, kw_only=True)
class AssignmentSearch(GoalSearch):
    """For `orthogonal` links that have one station, or none."""

    traced_settings = ("goal", "effort")

    def run(self, block: Block, number: Count, power: Power) -> Run:
        usual, hop = super().run(block, number, power), number - LAST_RUN
        is_hop, plan = (hop >= 0) & (hop < HOPS), usual.plan
        length = jnp.where(hop < 0, 1, jnp.where(is_hop, HOP_LENGTH, LAST_LENGTH))
        plan = plan._replace(
            rounds=jnp.ceil(length * plan.rounds).astype(plan.rounds.dtype),
            hot=jnp.where(hop < 0, HOTTER * plan.hot, plan.hot),
            cold=plan.cold / COLDER,
        )
        # The replicas take the pairs of links in turn.
        users, pair = block.users, hop * REPLICAS + jnp.arange(REPLICAS, dtype=hop.dtype)
        giver, taker = pair % users, (pair + 1 + pair // users % max(users - 1, 1)) % users
        links = reassignment.links_of(block)
        return Run(
            start=jnp.where(is_hop, reassignment.hand_over(power, giver, taker), power),
            plan=plan,
            moves=partial(reassignment.anneal_assignment, block, self.goal, links, is_hop),
            selection=jnp.where(is_hop, 0, usual.selection).astype(power.dtype),
        )

    def is_due(self, number: Count, misses: Bool[Array, ""]) -> Bool[Array, ""]:
        return number <= LAST_RUN + HOPS
