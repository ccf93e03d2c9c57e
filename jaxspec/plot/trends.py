"""Means over a setting, with their confidence intervals."""

import math
import numbers
import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes

from jaxspec.model import validation as v
from jaxspec.model.tensors import on_host
from jaxspec.plot import inputs
from jaxspec.plot.labels import add_legend, name_axes, name_ticks
from jaxspec.plot.looks import axes_or_new, dash, looks_for, whole_ticks
from jaxspec.plot.steps import OBJECTIVE
from jaxspec.plot.text import plain
from jaxspec.studies.figures import mean_and_margin, rate_unit
from jaxspec.sweeps.reading import Sweep, read

Curve = Float[np.ndarray, " points"]
_SETTING_UNITS = {"side": "m", "reach": "m", "radius": "m", "min_distance": "m", "min_rate": "nats"}
_LEFT_OUT = {"missed": "missed targets, left out", "invalid": "invalid, left out"}
_SUFFIX_UNITS = {"db": "dB", "dbm": "dBm", "km": "km"}


def curves(
    x: Sequence[Any] | ArrayLike,
    values: Mapping[str, ArrayLike],
    *,
    xlabel: str,
    ylabel: str,
    ax: Axes | None = None,
) -> Axes:
    """Draw any quantity over a setting, in the look of `sweep`. Nothing is converted.

    Args:
        x: `[points]`, numbers or names.
        values: by its label, each curve's `[points]`; or `[points, trials]`, to draw the mean with
            its 95% confidence interval.
        xlabel, ylabel: the titles of the axes, with their units.
    """
    settings, found = list(map(_scalar, x) if isinstance(x, Sequence) else np.ravel(on_host(x))), {}
    for label, given in inputs.by_label("values", values).items():
        samples = inputs.as_array(name := f"values[{label!r}]", given)
        if samples.ndim not in (1, 2) or len(samples) != len(settings):
            raise ValueError(
                f"{name} has shape {samples.shape}; it must be [points] or [points, trials], with "
                f"{len(settings)} points as in x"
            )
        mean, margin = np.transpose([mean_and_margin(np.ravel(point)) for point in samples])
        found[label] = mean, margin
    ax = axes_or_new(ax)
    for label, style in looks_for(found, ax).items():
        _draw(ax, settings, range(len(settings)), *found[label], style)
    name_axes(ax, plain(xlabel), plain(ylabel))
    add_legend(ax)
    return ax


def sweep(
    result: Sweep | str | os.PathLike[str],
    x: str | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    of: Literal["sum_rate", "objective", "score"] = "sum_rate",
    symbol_rate: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each method's mean over a setting of a sweep, with its 95% confidence interval.

    Args:
        result: what `jaxspec.sweep` returns, or its folder. Points with no trial yet are gaps.
        x: the setting along the x axis. By default, the one with the most values.
        at: a value for other settings. Any that still varies gets a curve for each of its values.
        of: the sum-rate, what each method maximised, or the `Sweep.score` of the sweep's goal.
        symbol_rate: symbols a second, to draw the sum-rate in Mbit/s in place of bits.
    """
    result = read(result) if isinstance(result, str | os.PathLike) else result
    if not isinstance(result, Sweep):
        raise TypeError(f"result is a {type(result).__name__}; pass a sweep, or its folder")
    v.require_choice("of", of, ("sum_rate", "objective", "score"))
    unit = rate_unit(symbol_rate)
    means, margins = result.mean * unit.per_nat, result.margin * unit.per_nat
    title = f"Mean sum-rate ({unit.name})"
    if of != "sum_rate" and symbol_rate is not None:
        raise ValueError("an objective need not be a rate; leave out symbol_rate")
    if of == "objective":
        means, margins, title = result.objective, result.objective_margin, OBJECTIVE
    if of == "score":
        if result.goal is None:
            raise ValueError("this sweep has no goal, and so no score; pass of='objective'")
        means, margins, title = (
            result.score,
            result.score_margin,
            plain(f"Mean {result.score_name}"),
        )
    x, groups = _grouped(result.points, x, at or {})
    settings = [point.get(x, "") for point in result.points]
    ax = axes_or_new(ax)
    for m, style in enumerate(looks_for(result.methods, ax).values()):
        for g, (others, points) in enumerate(groups.items()):
            note = inputs.noted({why: _count(result, n, points, m) for n, why in _LEFT_OUT.items()})
            own = {"label": style["label"] + plain(others) + note}
            own["linestyle"] = dash(g)
            _draw(ax, settings, points, means[points, m], margins[points, m], style | own)
    is_text = any(isinstance(setting, str) for setting in settings)  # Then it names its own unit.
    name_axes(ax, plain(x) if is_text else _with_unit(x), title)
    add_legend(ax)
    return ax


def _count(result: Sweep, name: str, points: list[int], method: int) -> int:
    counts = getattr(result, name)
    return int(counts[points, method].sum()) if counts.size else 0


def _grouped(
    points: Sequence[Mapping[str, Any]], x: str | None, at: Mapping[str, Any]
) -> tuple[str, dict[str, list[int]]]:
    """The setting along the axis, and the points of each curve by the words for its others."""
    names, chosen = tuple(points[0]), list(range(len(points)))
    for name, value in at.items():
        v.require_choice("each setting of at", name, names)
        if not (chosen := [p for p in chosen if np.array_equal(points[p][name], value)]):
            known = ", ".join(dict.fromkeys(_shown(point[name]) for point in points))
            raise ValueError(f"no point has {name} = {value!r}; choose from {known}")
    counts = {name: len({repr(points[p][name]) for p in chosen}) for name in names}
    if x is None:
        x = max(counts, key=counts.__getitem__, default="")
    else:
        v.require_choice("x", x, names)
    others = [name for name in names if name != x and counts[name] > 1]
    groups: dict[str, list[int]] = {}
    for p in chosen:
        words = "".join(f", {name} = {_shown(points[p][name])}" for name in others)
        groups.setdefault(words, []).append(p)
    return x, groups


def _draw(
    ax: Axes,
    settings: Sequence[Any],
    points: Sequence[int],
    mean: Curve,
    margin: Curve,
    style: dict[str, Any],
) -> None:
    """One curve through `settings[points]`. Settings that are not numbers are evenly spaced."""
    if all(isinstance(setting, numbers.Real) and math.isfinite(setting) for setting in settings):
        places = np.array(settings, float)[list(points)]
        if all(isinstance(setting, numbers.Integral) for setting in settings):
            whole_ticks(ax.xaxis)
    else:
        names = list(dict.fromkeys(map(_shown, settings)))
        places = np.array([names.index(_shown(settings[p])) for p in points])
        name_ticks(ax.xaxis, list(map(plain, names)), most=len(names))
    order = np.argsort(places, kind="stable")
    places, mean, margin = places[order], mean[order], margin[order]
    ax.plot(places, mean, fillstyle="none", **style)
    if np.isfinite(margin).any():
        low, high, colour = mean - margin, mean + margin, style["color"]
        ax.fill_between(places, low, high, color=colour, alpha=0.15, linewidth=0)
        banded = np.pad(np.isfinite(margin), 1)
        if (alone := banded[1:-1] & ~banded[:-2] & ~banded[2:]).any():  # A band needs two points.
            ax.vlines(places[alone], low[alone], high[alone], color=colour)


def _scalar(setting: Any) -> Any:
    """A number of JAX or PyTorch as NumPy's, so that it is placed by its value."""
    return np.asarray(on_host(setting))[()] if hasattr(setting, "shape") else setting


def _shown(value: Any) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _with_unit(setting: str) -> str:
    stem, _, suffix = setting.rpartition("_")
    if stem and suffix in _SUFFIX_UNITS:
        return f"{plain(stem)} ({_SUFFIX_UNITS[suffix]})"
    return plain(setting) + (f" ({_SETTING_UNITS[setting]})" if setting in _SETTING_UNITS else "")
