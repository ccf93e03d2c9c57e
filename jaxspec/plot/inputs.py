"""Turn what a plot is given into arrays on the host, or into an error that names the fix."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxspec.model import solution
from jaxspec.model import validation as v
from jaxspec.model.problem import Problem
from jaxspec.model.residue import RESIDUE
from jaxspec.model.schedule import Schedule
from jaxspec.model.solution import Solution, Status
from jaxspec.model.tensors import on_host

Channel = int | tuple[int, ...] | None


def as_array(name: str, value: Any) -> np.ndarray:
    if isinstance(value, Problem):
        raise TypeError(f"{name} is a Problem; solve it first, and pass the solution")
    if isinstance(value, Schedule):
        raise TypeError(f"{name} is a Schedule; draw it with jaxspec.plot.schedule")
    if isinstance(value, Mapping):
        raise TypeError(f"{name} holds several results; choose one, such as {name}[label]")
    if v.is_traced(value):
        raise TypeError(f"{name} is traced; plot it outside jit, vmap and grad")
    values = v.as_values(name, _without_tensors(value))
    if not values.size:
        raise ValueError(f"{name} is empty, so there is nothing to draw")
    return values


def by_label(name: str, results: Any) -> dict[str, Any]:
    """Each result by its label. A lone result has no label."""
    pairs = list(results.items()) if isinstance(results, Mapping) else [("", results)]
    if not pairs:
        raise ValueError(f"{name} is empty, so there is nothing to draw")
    listed = results if type(results) in (list, tuple) else ()
    if any(isinstance(unwrapped(x), Solution | Schedule) for x in listed):
        raise TypeError(f"{name} is a list; pass a dict, with a label for each solution")
    labelled = {str(label): result for label, result in pairs}
    if len(labelled) < len(pairs):
        raise ValueError(f"two labels of {name} read alike; give each its own")
    return labelled


def unwrapped(result: Any) -> Any:
    """The `Solution` of a region, of a comparison's row or of PyTorch; else `result`."""
    return on_host(getattr(result, "solution", result))


def rates_in(name: str, result: Any) -> Float[np.ndarray, "..."]:
    """The rates of an `unwrapped` result, with NaN for a channel that has no answer."""
    rates = np.atleast_1d(as_array(name, result.rates if isinstance(result, Solution) else result))
    # A power's residue below zero leaves one in its rate.
    residue = RESIDUE * rates[np.isfinite(rates)].max(initial=0)
    fix = "pass rates in nats, as `solve` gives them"
    v.require(name, rates, v.Rule(lambda x: ~(x < -residue) & (x != np.inf), fix))
    return np.maximum(rates, 0)


def valid_channels(name: str, rates: Float[np.ndarray, "*batch K"]) -> Bool[np.ndarray, "*batch"]:
    if not (valid := ~np.isnan(rates).any(-1)).any():
        raise ValueError(f"every channel of {name} holds NaN, so there is nothing to draw")
    return np.asarray(valid)


def missed_targets(result: Any) -> Bool[np.ndarray, "*batch"]:
    status = result.status if isinstance(result, Solution) else Status.CONVERGED
    return solution.missed_targets(status)


def caveats(result: Any, valid: np.ndarray) -> str:
    """What a legend must say of a curve, such as " (3 missed targets)"."""
    missed = missed_targets(result).sum()
    return noted({"missed targets": missed, "invalid, left out": (~valid).sum()})


def noted(counts: Mapping[str, int | np.integer]) -> str:
    notes = "; ".join(f"{count:,} {what}" for what, count in counts.items() if count)
    return f" ({notes})" if notes else ""


def one_channel(name: str, values: np.ndarray, rank: int, channel: Channel) -> np.ndarray:
    """The last `rank` axes of `values`. An array with no batch serves any channel."""
    batch = values.shape[:-rank]
    if not batch or (channel is None and math.prod(batch) == 1):
        return values.reshape(values.shape[-rank:])
    index = as_index(channel)
    fits = len(index) == len(batch) and all(
        np.shape(i) == () and np.asarray(i).dtype.kind in "iub" and -size <= i < size
        for i, size in zip(index, batch, strict=True)
    )
    if not fits:
        first = 0 if len(batch) == 1 else (0,) * len(batch)
        raise ValueError(
            f"{name} has the batch shape {batch}, and channel is {channel!r}; choose one of its "
            f"channels, such as channel={first}"
        )
    return values[tuple(map(int, index))]


def as_index(channel: Channel) -> tuple[Any, ...]:
    return tuple(map(on_host, channel if isinstance(channel, tuple) else (channel,)))


def user_names(labels: Any, count: int) -> list[str]:
    if labels is None:
        return [f"User {k}" for k in range(count)]
    if isinstance(labels, str) or len(labels) != count:
        raise ValueError(f"labels is {labels!r}; list a name for each of the {count} users")
    return [str(label) for label in labels]


def _without_tensors(value: Any) -> Any:
    return list(map(_without_tensors, value)) if type(value) in (list, tuple) else on_host(value)
