"""Max-min fairness and least power on one tone, exactly, by `moves.balancing`."""

import dataclasses

from jaxspec.goals.goal import Goal
from jaxspec.goals.standard import LeastPower, LeastRate
from jaxspec.kernels.block import Block, Power
from jaxspec.kernels.method import Count, Done, GoalMethod, Start
from jaxspec.moves import balancing
from jaxspec.moves.balance_change import Balanced


@dataclasses.dataclass(frozen=True)
class ExactMaxMin(GoalMethod):
    """Maximise t, the least of rate / weight over the users.

    Each user gets max(weight * t, min_rate), with the least power that does so. A user of weight
    zero therefore gets only its `min_rate`. `Solution.objective` is t, which is zero if a user
    with a weight can get no rate.

    If the targets cannot all be met, the status is `INFEASIBLE`, and every user that can send at
    all gets the same share of its target, the largest possible.

    >>> from jaxspec import Problem, solve
    >>> problem = Problem([[1.0, 1.0]], [[[1.0, 0.0], [1.0, 1.0]]], budget=6.0)
    >>> [round(p, 4) for p in solve(problem, goal="max-min").power[0].tolist()]
    [6.0, 2.0]
    """

    goal: Goal = LeastRate()

    max_steps = 100
    solves = Balanced()
    takes_start = False
    typical_steps = 4

    def start(self, block: Block, given: Start) -> balancing.Bracket:
        return balancing.begin(block)

    def step(
        self, block: Block, state: balancing.Bracket, count: Count
    ) -> tuple[balancing.Bracket, Done]:
        return balancing.advance(block, state)

    def finish(self, block: Block, state: balancing.Bracket) -> Power:
        return state.power


@dataclasses.dataclass(frozen=True)
class TargetsOnly(ExactMaxMin):
    """Least power: with no weights, max-min gives each user its target and no more.

    Every user's power is then the least possible at once, so the goal's weights do not matter.
    """

    goal: Goal = LeastPower()

    def start(self, block: Block, given: Start) -> balancing.Bracket:
        return super().start(balancing.weightless(block), given)

    def step(
        self, block: Block, state: balancing.Bracket, count: Count
    ) -> tuple[balancing.Bracket, Done]:
        return super().step(balancing.weightless(block), state, count)
