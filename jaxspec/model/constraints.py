"""The optional parts of a problem: rate targets, a cap on the SINR, and shared budgets."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike, Int

from jaxspec.model import validation as v

if TYPE_CHECKING:
    from jaxspec.model.problem import Problem

#: Each is named after its argument. "station" stands for `station_budget` too.
CONSTRAINTS = ("min_rate", "max_sinr", "station")

TARGET = v.Rule(
    v.NON_NEGATIVE.accepts, "use a finite rate in nats that is zero or more; 0 is no target"
)
SINR_CAP = v.Rule(
    lambda x: x > 0, "use a positive linear ratio (not dB), such as 2**15 - 1, or inf for no cap"
)
SHARED_BUDGET = v.Rule(
    v.CAP.accepts, "use a linear power (not dB) that is zero or more, or inf for no limit"
)


def constraints_of(problem: "Problem") -> tuple[str, ...]:
    return tuple(name for name in CONSTRAINTS if getattr(problem, name) is not None)


def refuse_constraints(
    problem: "Problem", who: str, honoured: Iterable[str] = (), advice: str = ""
) -> None:
    """Raise if `problem` has a constraint that `who` would ignore."""
    if ignored := [name for name in constraints_of(problem) if name not in honoured]:
        names = " or ".join(ignored).replace("station", "station (with station_budget)")
        them = "it" if len(ignored) == 1 else "them"
        raise ValueError(
            f"{who} cannot honour {names}; {advice}{advice and ', or '}build the problem "
            f"without {them}"
        )


def as_stations(
    station: ArrayLike | None, budget: v.Values | None, users: int
) -> tuple[Int[np.ndarray, " K"] | None, int]:
    """Each link's station, and how many stations there are."""
    if station is None and budget is None:
        return None, 0
    if station is None:
        raise ValueError(
            "station_budget is given without station; pass each link's station too, such as "
            "station=[0, 0, 1]"
        )
    if budget is None:
        raise ValueError(
            "station is given without station_budget; pass the most that each station may spend"
        )
    if v.is_traced(station):
        raise ValueError(
            "station is traced, but it fixes the shape of the problem; pass a list or a NumPy "
            "array, from outside jit or as a static argument"
        )
    numbers = v.as_values("station", station)
    if numbers.shape != (users,):
        raise ValueError(
            f"station has shape {numbers.shape}; it must be [user] = ({users},), the same for "
            "every channel"
        )
    whole = v.Rule(
        lambda x: (x >= 0) & (x < 2**31) & (x == np.floor(x)), "number the stations 0, 1, 2, ..."
    )
    v.require("station", numbers, whole)
    count = budget.shape[-1] if budget.ndim else int(numbers.max()) + 1
    if count == 1:  # One number serves every station.
        count = int(numbers.max()) + 1
    has_budget = v.Rule(
        lambda x: x < count,
        f"station_budget has only {count} entries, so give every station one, and count from 0",
    )
    v.require("station", numbers, has_budget)
    return frozen_stations(numbers), count


def frozen_stations(numbers: ArrayLike | tuple[int, ...]) -> Int[np.ndarray, " K"]:
    stations = np.array(numbers, int)
    stations.setflags(write=False)
    return stations
