"""The default method. `methods.stages` says what it runs for each goal."""

import dataclasses

from jaxspec.kernels.method import Composite
from jaxspec.model.constraints import CONSTRAINTS
from jaxspec.moves.rounds import require_effort


@dataclasses.dataclass(frozen=True)
class Auto(Composite):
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

    honours = CONSTRAINTS

    def __post_init__(self) -> None:
        require_effort(self.effort)
