"""Energy efficiency."""

import dataclasses
import math

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, PerUser
from jaxspec.kernels.method import Method, Start, State
from jaxspec.methods.constrained.method import Constrained
from jaxspec.model.constraints import CONSTRAINTS
from jaxspec.model.problem import Problem
from jaxspec.moves.rounds import require_effort


@dataclasses.dataclass(frozen=True)
class Efficiency(Method):
    """Maximise the weighted sum-rate / (inefficiency * total power + circuit_power).

    That ratio, in nats per unit of power, is `Solution.objective`. It puts one price on all power,
    and the global search is the one that `Auto` uses for constraints. It is deterministic.

    Attributes:
        circuit_power: what the whole network draws when it is silent, in the unit of `budget`.
        inefficiency: the power drawn for each unit sent.
        effort: the length of the search, as a multiple of the default.

    >>> from jaxspec import Problem, solve
    >>> solution = solve(Problem([[1.0]], [[[1.0]]], budget=10.0), Efficiency(circuit_power=1.0))
    >>> round(float(solution.power[0, 0]), 4), round(float(solution.objective), 4)  # e - 1, 1 / e
    (1.7183, 0.3679)
    """

    circuit_power: float
    inefficiency: float = 1.0
    effort: float = 1.0

    honours = CONSTRAINTS
    traced_settings = ("circuit_power", "inefficiency", "effort")

    def __post_init__(self) -> None:
        for name, least in (("circuit_power", "above zero"), ("inefficiency", "zero or more")):
            value = getattr(self, name)
            try:
                number = float(value)
            except (TypeError, ValueError):
                number = math.nan
            if not 0 <= number < math.inf or (number == 0 and name == "circuit_power"):
                raise ValueError(
                    f"{name} is {value!r}; use one plain, finite number (not dB) that is {least}"
                )
            object.__setattr__(self, name, number)
        require_effort(self.effort)

    def _value(self, block: Block, rates: PerUser, spent: PerUser) -> PerLane:
        # In units of the circuit power, because derivatives square the divisor.
        drawn = self.inefficiency * lanes.total(spent) / self.circuit_power + 1
        return self.objective(block, rates) / drawn / self.circuit_power

    def is_linear(self) -> bool:
        return False

    def _stand_in(self, problem: Problem) -> Method:
        return Constrained(owner=self, effort=self.effort)

    def start(self, block: Block, given: Start) -> State:
        raise NotImplementedError("Efficiency runs through solve")
