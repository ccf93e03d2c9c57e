"""`station`, the one field that is static: it says which links share a budget."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Int

from jaxspec.model import validation as v
from jaxspec.model.fields import FIELDS


def as_stations(
    station: ArrayLike, budget: v.Values, users: int
) -> tuple[Int[np.ndarray, " K"], int]:
    """Each link's station, and how many stations there are."""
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
    v.require("station", numbers, FIELDS["station"].rule)
    count = budget.shape[-1] if budget.ndim else 1
    if count == 1:  # One number serves every station.
        count = int(numbers.max()) + 1
    has_budget = v.Rule(
        lambda x: x < count,
        f"station_budget has only {count} entries, so give every station one, and count from 0",
    )
    v.require("station", numbers, has_budget)
    return frozen_stations(numbers), count


def by_link(
    gains: v.Values, end: str, fields: Mapping[str, Any]
) -> tuple[v.Values, dict[str, Any]]:
    """Gains `[..., N, K, K]`, from those with stations at one `end`, and the fields to match."""
    axis = -2 if end == "tx" else -1
    count, users, rest = gains.shape[axis], gains.shape[-3 - axis], dict(fields)
    if count > 1 and "station" not in rest:
        raise ValueError(
            f"the gains have {count} stations; pass --station with each user's own, such as 0,0,1"
        )
    station = as_stations(rest.pop("station", np.zeros(users)), np.zeros(()), users)[0]
    among = v.Rule(lambda x: x < count, f"the gains have stations 0 to {count - 1}")
    v.require("station", station, among)
    if "station_budget" in rest:
        budget = v.as_values("station_budget", rest["station_budget"])
        if budget.shape[-1:] == (count,) != (users,) and len(set(station)) < count:
            # The gains show that it is one value a station, even for those that serve no user.
            served = np.isin(np.arange(station.max() + 1), station)
            budget = v.namespace(budget).where(served, budget[..., : len(served)], np.inf)
        rest["station_budget"] = budget
    if rest.keys() & {"station_budget", "orthogonal"}:
        rest["station"] = station
    return gains.take(station, axis), rest


def frozen_stations(numbers: ArrayLike | tuple[int, ...]) -> Int[np.ndarray, " K"]:
    stations = np.array(numbers, int)
    stations.setflags(write=False)
    return stations
