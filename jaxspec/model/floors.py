"""Whether `min_power` leaves any feasible power.

The floors must fit under the mask, and all together within each budget and limit. Under `max_tones`
or `orthogonal` each must fit only by itself, and a bound of zero just keeps its powers off.
"""

import functools
import operator
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, DTypeLike

from jaxspec.model import validation as v
from jaxspec.model.fields import FIELDS


def rounding(dtype: DTypeLike) -> float:
    """The share by which floors may exceed a bound: ten floors of 0.1 fit a budget of 1."""
    return 1e-12 if np.dtype(dtype) == np.float64 else 1e-6


def require_room(fields: Mapping[str, Any]) -> None:
    """`fields` are those of a problem, with all their own axes. Traced values pass."""
    if v.is_traced(fields["min_power"]):
        return
    known = {name: x for name, x in fields.items() if name == "max_tones" or not v.is_traced(x)}
    for name, (load, is_over) in _overloads(known, rounding(jnp.result_type(float)), np).items():
        if is_over.any():
            index = tuple(np.argwhere(is_over)[0].tolist())
            need, bound = (np.broadcast_to(x, is_over.shape)[index] for x in (load, known[name]))
            each = "" if name == "mask" or _is_exclusive(fields) else " over all tones"
            raise ValueError(
                f"min_power needs {need:g}{each}, but {name}{list(index)} is {bound:g}; lower "
                f"min_power, which is for each tone, or raise {name}"
            )


def fit(fields: Mapping[str, Any]) -> Bool[Array, "*batch"]:
    """Which channels `require_room` would accept."""
    found = _overloads(fields, 2 * rounding(fields["min_power"].dtype), jnp)
    each = (x.any(range(-len(FIELDS[name].axes), 0)) for name, (_, x) in found.items())
    return ~functools.reduce(operator.or_, each)


def _overloads(
    fields: Mapping[str, Any], share: float, xp: Any
) -> dict[str, tuple[v.Values, v.Values]]:
    """For each bound, by name, what the floors take of it, and where that is too much."""
    floor, is_exclusive = fields["min_power"], _is_exclusive(fields)
    together = xp.max if is_exclusive else xp.sum
    if is_exclusive and "mask" in fields:
        floor = xp.where(fields["mask"] > 0, floor, 0)
    loads = {"mask": floor, "budget": together(floor, -2)}
    if "station_budget" in fields:
        serves = fields["station"][:, None] == np.arange(fields["station_budget"].shape[-1])
        loads["station_budget"] = together(loads["budget"][..., None] * serves, -2)
    if "limit_gains" in fields:
        loads["limit"] = together(fields["limit_gains"] * floor[..., None], (-3, -2))
    return {
        name: (load, (load > bound * (1 + share)) & ((bound > 0) | (not is_exclusive)))
        for name, load in loads.items()
        if (bound := fields.get(name)) is not None
    }


def _is_exclusive(fields: Mapping[str, Any]) -> bool:
    return fields.get("orthogonal", False) or "max_tones" in fields
