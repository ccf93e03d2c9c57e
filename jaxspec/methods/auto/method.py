"""The default method."""

import dataclasses

from jaxtyping import Array

from jaxspec.kernels.block import Block, Power
from jaxspec.kernels.method import Count, Done, Method, Start
from jaxspec.methods.auto.tone_search import ToneSearch
from jaxspec.methods.constrained.method import Constrained
from jaxspec.methods.dual import DualDecomposition
from jaxspec.methods.fp import FP
from jaxspec.methods.iwfa import IWFA
from jaxspec.methods.local_search import LocalSearchA, LocalSearchB
from jaxspec.methods.priced import Ascent, Priced
from jaxspec.methods.wmmse import WMMSE
from jaxspec.model.constraints import CONSTRAINTS, constraints_of
from jaxspec.model.problem import Problem
from jaxspec.moves.rounds import require_effort

# FP takes WMMSE's steps, and spares the test after each.
_WMMSE = FP(max_steps=WMMSE.max_steps)
_SEEDS = (DualDecomposition(), IWFA(), LocalSearchA(), LocalSearchB(), _WMMSE)
_FINISH = Priced()


@dataclasses.dataclass(frozen=True)
class Auto(Method):
    """The best allocation that we know how to find. It is deterministic.

    It takes the best of IWFA, dual B, both local searches and WMMSE, anneals each tone from there,
    and climbs to a local maximum with `Priced`. It never ends below any of the five. Status and
    steps are those of the last climb.

    Under constraints that search ignores them. A second one then starts from its answer, with
    the constraints as weights and prices.

    Attributes:
        effort: the length of the search, as a multiple of the default.
    """

    effort: float = 1.0

    max_steps = _FINISH.max_steps
    solves = "kkt"
    honours = CONSTRAINTS
    typical_steps = 8
    traced_settings = ("effort",)

    def __post_init__(self) -> None:
        require_effort(self.effort)

    def prerequisites(self) -> tuple[Method, ...]:
        return (ToneSearch(seeds=_SEEDS, effort=self.effort),)

    def _stand_in(self, problem: Problem) -> Method:
        if not constraints_of(problem):
            return self
        return Constrained(owner=self, seed=self.prerequisites()[0], effort=self.effort)

    def start(self, block: Block, given: Start) -> Ascent:
        return _FINISH.start(block, Start(power=given.earlier[0].power))

    def step(self, block: Block, state: Ascent, count: Count) -> tuple[Ascent, Done]:
        return _FINISH.step(block, state, count)

    def finish(self, block: Block, state: Ascent) -> Power:
        return _FINISH.finish(block, state)

    def observe(self, block: Block, state: Ascent) -> dict[str, Array]:
        return _FINISH.observe(block, state)
