"""How rates are distributed, and how they trade off between two users."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import ArrayLike, Bool, Float
from matplotlib.axes import Axes

from jaxspec.model import validation as v
from jaxspec.model.solution import Solution
from jaxspec.plot import inputs
from jaxspec.plot.looks import DASHES, add_legend, axes_or_new, looks_for, plain
from jaxspec.studies.figures import rate_unit
from jaxspec.studies.region import RateRegion

# No page resolves more steps of a distribution than this, and a million would swell the file.
MOST_STEPS = 4000
MOST_MARKERS = 30


def rate_distribution(
    results: Mapping[str, Any] | Solution | ArrayLike,
    *,
    of: Literal["rates", "sum_rate", "least_rate"] = "rates",
    symbol_rate: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the cumulative distribution of the rates, with a curve for each method.

    Args:
        results: what `compare` returns; a `Solution`, or rates `[..., K]` in nats; or a dict of
            those by their labels. The legend counts channels that missed targets or were invalid.
        of: every user's rate, or each channel's sum-rate, or each channel's least rate.
        symbol_rate: symbols a second, to draw Mbit/s in place of bits.
    """
    kinds: dict[str, tuple[str, str, Callable[..., np.ndarray]]] = {
        "rates": ("User's rate", "users", np.ravel),
        "sum_rate": ("Sum-rate", "channels", lambda rates: rates.sum(-1)),
        "least_rate": ("Least rate", "channels", lambda rates: rates.min(-1)),
    }
    v.require_choice("of", of, tuple(kinds))
    (title, whom, reduce), unit, samples = kinds[of], rate_unit(symbol_rate), {}
    for label, result in inputs.by_label("results", results).items():
        rates = inputs.rates_in(f"results[{label!r}]" if label else "results", result)
        valid = ~np.isnan(rates).any(-1)
        note = inputs.caveats(result, valid)
        samples[label] = np.sort(reduce(rates[valid])) * unit.per_nat, note
    ax = axes_or_new(ax)
    dashes = itertools.islice(itertools.cycle(DASHES), len(ax.lines), None)
    for label, style in looks_for(samples, ax).items():
        values, note = samples[label]
        kept = np.unique(np.linspace(0, len(values) - 1, MOST_STEPS).round().astype(int))
        style |= {"marker": "", "linestyle": next(dashes), "label": style["label"] + note}
        shares = np.r_[0, (kept + 1) / len(values)]
        ax.step(values[np.r_[0, kept]], shares, where="post", **style)
    ax.set(xlabel=f"{title} ({unit.name})", ylabel=f"Cumulative share of {whom}", ylim=(0, 1.02))
    add_legend(ax)
    return ax


def rate_region(
    regions: Mapping[str, Any] | RateRegion | Solution | ArrayLike,
    *,
    users: Sequence[int] = (0, 1),
    labels: Sequence[str] | None = None,
    symbol_rate: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one user's rate against another's, with a line through the points that none beats.

    Args:
        regions: what `jaxspec.rate_region` returns; a `Solution`, or rates in nats, of shape
            `[points, ..., K]`; or a dict of those by their labels. A batch is drawn as its mean.
        users: the user along the x axis, and the one along the y axis. The others are not shown.
        labels: a name for each of the K users.
        symbol_rate: symbols a second, to draw Mbit/s in place of bits.
    """
    unit, found = rate_unit(symbol_rate), {}
    for label, result in inputs.by_label("regions", regions).items():
        rates = inputs.rates_in(name := f"regions[{label!r}]" if label else "regions", result)
        if rates.ndim < 2 or rates.shape[-1] < 2:
            raise ValueError(
                f"{name} has rates of shape {rates.shape}; they must be [points, ..., user] with "
                "two users or more, as from jaxspec.rate_region(problem)"
            )
        pair = inputs.user_indices(users, rates.shape[-1])
        if len(pair) != 2:
            raise ValueError(f"users is {users!r}; name two, such as (0, 1)")
        names = [plain(inputs.user_names(labels, rates.shape[-1])[k]) for k in pair]
        rates = rates.reshape(len(rates), -1, rates.shape[-1])[..., pair]
        valid = ~np.isnan(rates).any(-1)
        means = np.nanmean(rates[valid.any(1)], 1) * unit.per_nat
        found[label] = means, inputs.caveats(result, valid)
    ax = axes_or_new(ax)
    for label, style in looks_for(found, ax).items():
        points, note = found[label]
        points = np.unique(points, axis=0)
        on_edge = _is_unbeaten(points)
        edge, colour = points[on_edge], style["color"]
        spacing = None if len(edge) <= MOST_MARKERS else 0.08
        style |= {"label": style["label"] + note, "fillstyle": "none"}
        ax.plot(*edge.T, markevery=spacing, **style)
        ax.plot(*points[~on_edge].T, ".", color=colour, alpha=0.4)
        # A user can always take less, so the region reaches both axes.
        sides = [(0, edge[0, 1]), edge[0], (np.nan, np.nan), edge[-1], (edge[-1, 0], 0)]
        ax.plot(*np.transpose(sides), ":", color=colour, linewidth=1)
    ax.set(xlabel=f"{names[0]}: rate ({unit.name})", ylabel=f"{names[1]}: rate ({unit.name})")
    add_legend(ax)
    return ax


def _is_unbeaten(points: Float[np.ndarray, "points 2"]) -> Bool[np.ndarray, " points"]:
    """Which points no other matches in both rates. They are sorted by x, and then by y."""
    highest_after = np.maximum.accumulate(np.r_[points[1:, 1], -np.inf][::-1])[::-1]
    return points[:, 1] > highest_after
