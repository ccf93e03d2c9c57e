"""The best schedule on one tone, by `moves.annealing`.

maximise  the weighted sum-rate    with each power either zero or full.
"""

import dataclasses

import jax
import jax.numpy as jnp

from jaxspec.kernels.block import Block, Power
from jaxspec.kernels.method import Count, Done, Method, Start, Steps
from jaxspec.kkt.newton import Candidate, keep_if_better
from jaxspec.methods.fplinq import FPLinQ
from jaxspec.methods.greedy import Greedy
from jaxspec.methods.hybrid import best_outcome
from jaxspec.model.problem import Problem
from jaxspec.moves import rounds
from jaxspec.moves.annealing import anneal
from jaxspec.moves.switching import full_power, require_one_tone, switch_in_turn


@dataclasses.dataclass(frozen=True)
class OnOff(Method):
    """The best schedule that we can find, with each link silent or at full power, on one tone.

    It is `Auto`'s annealing without the powers between. It is deterministic, and never ends below
    `FPLinQ` or `Greedy`. Full power is the budget, or the mask if that is less.

    Attributes:
        effort: the length of the search, as a multiple of the default.
    """

    effort: float = 1.0

    solves = "assignment"
    takes_start = False
    lockstep = True
    traced_settings = ("effort",)

    def __post_init__(self) -> None:
        rounds.require_effort(self.effort)

    def require_suitable(self, problem: Problem, has_key: bool) -> None:
        require_one_tone("on-off", problem, "'auto', which also chooses the powers")

    def prerequisites(self) -> tuple[Method, ...]:
        return FPLinQ(), Greedy()

    def steps_allowed(self, users: int, tones: int) -> int:
        return rounds.count_rounds(self.effort, users, tones)

    def start(self, block: Block, given: Start) -> Candidate:
        power = best_outcome(block, given.earlier).power
        return Candidate(power, block.weighted_sum_rate(power))

    def step(self, block: Block, state: Candidate, count: Count) -> tuple[Candidate, Done]:
        schedule = rounds.plan_round(block, state.power, self.effort, count)
        free = jnp.zeros_like(block.budget)
        on = anneal(block, state.power, free, schedule, on_off=True) > 0
        order = jax.lax.broadcasted_iota(jnp.int32, free.shape, 0)
        power = switch_in_turn(block, jnp.where(on, full_power(block), 0), order)
        best = keep_if_better(state, Candidate(power, block.weighted_sum_rate(power)))
        return best, jnp.zeros(best.value.shape, bool)

    def finish(self, block: Block, state: Candidate) -> Power:
        return state.power

    def ending(self, state: Candidate, done: Done, steps: Steps) -> tuple[Done, Steps]:
        return jnp.ones_like(done), steps  # Its rounds are its stopping rule.
