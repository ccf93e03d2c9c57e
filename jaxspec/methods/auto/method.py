"""The default method. `methods.stages` says what it runs for each goal.

The steps here are those for the plain sum-rate, for a subclass to change.
"""

import dataclasses

from jaxtyping import Array

from jaxspec.kernels.block import Block, Power
from jaxspec.kernels.method import Count, Done, Method, Start
from jaxspec.methods.auto.tone_search import ToneSearch
from jaxspec.methods.priced import Ascent, Priced
from jaxspec.model.constraints import CONSTRAINTS
from jaxspec.moves.rounds import require_effort

_FINISH = Priced()


@dataclasses.dataclass(frozen=True)
class Auto(Method):
    """The best allocation that we know how to find. It is deterministic.

    For the sum-rate it takes the best of `iwfa`, `dual-b`, `local-a`, `local-b` and `wmmse`,
    anneals each tone from there, and climbs to a local maximum with `Priced`. It never ends below
    any of the five. Status and steps are those of the last climb.

    It takes any `goal=` and any constraint. A second search then anneals the goal itself, and
    never ends below that allocation. On one tone, max-min, least power, proportional fairness and
    the SINR product need no search.

    Under `max_tones` or `orthogonal` that second search always runs, and chooses who uses which
    tone. The five methods ignore those rules, so it may end below them.

    Attributes:
        effort: the length of the search, as a multiple of the default. It scales both the most
            rounds, and the number without a gain after which a channel stops.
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
        return (ToneSearch(self.effort),)

    def start(self, block: Block, given: Start) -> Ascent:
        return _FINISH.start(block, Start(power=given.earlier[0].power))

    def step(self, block: Block, state: Ascent, count: Count) -> tuple[Ascent, Done]:
        return _FINISH.step(block, state, count)

    def finish(self, block: Block, state: Ascent) -> Power:
        return _FINISH.finish(block, state)

    def observe(self, block: Block, state: Ascent) -> dict[str, Array]:
        return _FINISH.observe(block, state)
