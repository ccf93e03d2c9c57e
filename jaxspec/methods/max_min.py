"""Max-min fairness."""

import dataclasses
from typing import Any

from jaxspec.kernels.block import Block, PerLane, PerUser, Power, own_weights
from jaxspec.kernels.method import Count, Done, Method, SelfDifferentiating, Start
from jaxspec.methods.constrained.method import Constrained
from jaxspec.model.problem import Problem
from jaxspec.moves import balancing
from jaxspec.moves.balance_change import balance_change

# On several tones. This search has no seed, and a goal with corners has more local maxima.
EFFORT = 3.0


@dataclasses.dataclass(frozen=True)
class MaxMin(SelfDifferentiating):
    """Maximise t, the least of rate / weight over the users. On one tone it is exact.

    Each user gets max(weight * t, min_rate), with the least power that does so. A user of weight
    zero therefore gets only its `min_rate`. `Solution.objective` is t, which is zero if a user
    with a weight can get no rate.

    If the targets cannot all be met, the status is `INFEASIBLE`, and every user that can send at
    all gets the same share of its target, the largest possible.

    On several tones the problem is NP-hard. It then searches as `Auto` does under constraints, and
    ends at a local maximum, at which a user may get more than it must.

    >>> from jaxspec import Problem, solve
    >>> problem = Problem([[1.0, 1.0]], [[[1.0, 0.0], [1.0, 1.0]]], budget=6.0)
    >>> [round(p, 4) for p in solve(problem, "max-min").power[0].tolist()]
    [6.0, 2.0]
    """

    max_steps = 100
    honours = ("min_rate", "max_sinr", "station")
    takes_start = False
    typical_steps = 4

    def _stand_in(self, problem: Problem) -> Method:
        return self if problem.tones == 1 else Constrained(owner=self, effort=EFFORT, is_least=True)

    def start(self, block: Block, given: Start) -> balancing.Search:
        return balancing.begin(block)

    def step(
        self, block: Block, state: balancing.Search, count: Count
    ) -> tuple[balancing.Search, Done]:
        return balancing.advance(block, state)

    def finish(self, block: Block, state: balancing.Search) -> Power:
        return state.power

    def objective(self, block: Block, rates: PerUser) -> PerLane:
        return balancing.least_level(rates, own_weights(block))

    def power_change(self, block: Block, change: Block, power: Power, info: Any) -> Power:
        return balance_change(block, change, power)
