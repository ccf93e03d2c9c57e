"""The default method. `methods.stages` says what it runs for each goal."""

import dataclasses

from jaxspec.kernels.method import Composite
from jaxspec.model.constraints import CONSTRAINTS
from jaxspec.moves.rounds import require_effort


@dataclasses.dataclass(frozen=True)
class Auto(Composite):
    """The best allocation that we know how to find. It is deterministic.

    For the sum-rate it anneals each tone, and goes on to a local maximum with `Priced`. Status and
    steps are those of that local solver. It never ends below a `start`.

    It takes any `goal=` and any constraint, and then anneals the goal itself. On one tone, max-min,
    least power, proportional fairness and the SINR product need no search. Under `max_tones` or
    `orthogonal` the search always runs, and chooses who uses which tone.

    Attributes:
        effort: the length of the search, as a multiple of the default. It scales both the most
            rounds, and the number without a gain after which a channel stops.
    """

    effort: float = 1.0

    honours = CONSTRAINTS

    def __post_init__(self) -> None:
        require_effort(self.effort)
