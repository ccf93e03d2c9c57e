"""Turn what a plot is given into arrays on the host, or into an error that names the fix."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxspec.model import validation as v
from jaxspec.model.problem import Problem
from jaxspec.model.solution import Solution, Status

Channel = int | tuple[int, ...] | None


def on_host(name: str, value: Any) -> np.ndarray:
    if isinstance(value, Problem):
        raise TypeError(f"{name} is a Problem; solve it first, and pass the solution")
    if isinstance(value, Mapping):
        raise TypeError(f"{name} holds several results; choose one, such as {name}[label]")
    if v.is_traced(value):
        raise TypeError(f"{name} is traced; plot it outside jit, vmap and grad")
    values = v.as_values(name, value)
    if not values.size:
        raise ValueError(f"{name} is empty, so there is nothing to draw")
    return values


def by_label(name: str, results: Any) -> dict[str, Any]:
    """Each result by its label, as a `Solution` where it holds one. A lone result has no label."""
    pairs = list(results.items()) if isinstance(results, Mapping) else [("", results)]
    if not pairs:
        raise ValueError(f"{name} is empty, so there is nothing to draw")
    if type(results) in (list, tuple) and any(isinstance(x, Solution) for x in results):
        raise TypeError(f"{name} is a list; pass a dict, with a label for each solution")
    labelled = {str(label): getattr(result, "solution", result) for label, result in pairs}
    if len(labelled) < len(pairs):
        raise ValueError(f"two labels of {name} read alike; give each its own")
    return labelled


def power_in(result: Any) -> np.ndarray:
    result = getattr(result, "solution", result)  # from a row of a comparison
    return on_host("power", result.power if isinstance(result, Solution) else result)


def rates_in(name: str, result: Any) -> np.ndarray:
    """`[..., K]`, with NaN for a channel that has no answer."""
    rates = np.atleast_1d(on_host(name, result.rates if isinstance(result, Solution) else result))
    usable = v.Rule(lambda x: ~(x < 0) & (x != np.inf), "pass rates in nats, as `solve` gives them")
    v.require(name, rates, usable)
    if np.isnan(rates).any(-1).all():
        raise ValueError(f"every channel of {name} holds NaN, so there is nothing to draw")
    return rates


def caveats(result: Any, valid: np.ndarray) -> str:
    """What a legend must say of a curve, such as " (3 missed targets)"."""
    status = np.asarray(result.status) if isinstance(result, Solution) else np.zeros(0)
    missed = np.isin(status, (Status.INFEASIBLE, Status.TARGETS_MISSED))
    return noted({"missed targets": missed.sum(), "invalid, left out": (~valid).sum()})


def noted(counts: Mapping[str, int | np.integer]) -> str:
    notes = "; ".join(f"{count:,} {what}" for what, count in counts.items() if count)
    return f" ({notes})" if notes else ""


def one_channel(name: str, values: np.ndarray, rank: int, channel: Channel) -> np.ndarray:
    """The last `rank` axes of `values`. An array with no batch serves any channel."""
    batch = values.shape[:-rank]
    if not batch or (channel is None and math.prod(batch) == 1):
        return values.reshape(values.shape[-rank:])
    index = channel if isinstance(channel, tuple) else (channel,)
    fits = len(index) == len(batch) and all(
        isinstance(i, int | np.integer) and -size <= i < size
        for i, size in zip(index, batch, strict=True)
    )
    if not fits:
        first = 0 if len(batch) == 1 else (0,) * len(batch)
        raise ValueError(
            f"{name} has the batch shape {batch}, and channel is {channel!r}; choose one of its "
            f"channels, such as channel={first}"
        )
    return values[tuple(map(int, index))]  # type: ignore[arg-type]


def user_indices(users: Any, count: int) -> list[int]:
    chosen = np.atleast_1d(users)
    is_list = chosen.ndim == 1 and chosen.size and chosen.dtype.kind in "iu"
    if not is_list or chosen.min() < 0 or chosen.max() >= count or len({*chosen}) < len(chosen):
        raise ValueError(f"users is {users!r}; list different users, from 0 to {count - 1}")
    return chosen.tolist()


def user_names(labels: Any, count: int) -> list[str]:
    if labels is None:
        return [f"User {k}" for k in range(count)]
    if isinstance(labels, str) or len(labels) != count:
        raise ValueError(f"labels is {labels!r}; list a name for each of the {count} users")
    return [str(label) for label in labels]
