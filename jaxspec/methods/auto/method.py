"""The default method."""

import dataclasses
import math

from jaxtyping import Array

from jaxspec.kernels.block import Block, Power
from jaxspec.kernels.method import Count, Done, Method, Start
from jaxspec.methods.auto.tone_search import ToneSearch
from jaxspec.methods.dual import DualDecomposition
from jaxspec.methods.iwfa import IWFA
from jaxspec.methods.local_search import LocalSearchA, LocalSearchB
from jaxspec.methods.priced import Ascent, Priced
from jaxspec.methods.wmmse import WMMSE

_SEEDS = (DualDecomposition(), IWFA(), LocalSearchA(), LocalSearchB(), WMMSE())
_FINISH = Priced()


@dataclasses.dataclass(frozen=True)
class Auto(Method):
    """The best allocation that we know how to find. It is deterministic.

    It takes the best of IWFA, dual B, both local searches and WMMSE, searches each tone for a
    better set of users, and climbs to a local maximum with `Priced`. It never ends below any of
    the five. Status and steps are those of the last climb.

    Attributes:
        effort: the length of the search, as a multiple of the default.
    """

    effort: float = 1.0

    max_steps = _FINISH.max_steps
    solves = "kkt"
    typical_steps = 8

    def __post_init__(self) -> None:
        if not 0 <= self.effort < math.inf:
            raise ValueError(f"effort is {self.effort!r}; use a finite number that is zero or more")

    def prerequisites(self) -> tuple[Method, ...]:
        return (ToneSearch(seeds=_SEEDS, effort=self.effort),)

    def start(self, block: Block, given: Start) -> Ascent:
        return _FINISH.start(block, Start(power=given.earlier[0].power))

    def step(self, block: Block, state: Ascent, count: Count) -> tuple[Ascent, Done]:
        return _FINISH.step(block, state, count)

    def finish(self, block: Block, state: Ascent) -> Power:
        return _FINISH.finish(block, state)

    def observe(self, block: Block, state: Ascent) -> dict[str, Array]:
        return _FINISH.observe(block, state)
