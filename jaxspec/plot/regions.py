"""How rates trade off between two users."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float
from matplotlib.axes import Axes

from jaxspec.model.solution import Solution
from jaxspec.model.tensors import on_host
from jaxspec.plot import inputs
from jaxspec.plot.labels import add_legend, name_axes
from jaxspec.plot.looks import axes_or_new, looks_for
from jaxspec.plot.text import plain
from jaxspec.studies.figures import rate_unit
from jaxspec.studies.region import RateRegion
from jaxspec.studies.users import user_pair

MOST_MARKERS = 30


class _DefaultPair(tuple[int, int]):
    """Tells the default from a caller's own (0, 1), which holds whichever pair was swept."""


_FIRST_TWO = _DefaultPair((0, 1))


class _Curve(NamedTuple):
    points: Float[np.ndarray, "points 2"]
    note: str
    corners_only: bool


def rate_region(
    regions: Mapping[str, Any] | RateRegion | Solution | ArrayLike,
    *,
    users: Sequence[int] = _FIRST_TWO,
    labels: Sequence[str] | None = None,
    symbol_rate: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one user's rate against another's, with a line through the points that none beats.

    Corners alone say nothing of the region between them, so they get no line.

    Args:
        regions: what `jaxspec.rate_region` returns; a `Solution`, or rates in nats, of shape
            `[points, ..., K]`; or a dict of those by their labels. A batch is drawn as its mean,
            without the channels that missed their targets.
        users: the user along the x axis, and the one along the y axis. The others are not shown.
            By default the pair that was swept, or else the first two.
        labels: a name for each of the K users.
        symbol_rate: symbols a second, to draw Mbit/s in place of bits.
    """
    unit, found, results = rate_unit(symbol_rate), {}, inputs.by_label("regions", regions)
    weights = {label: _weights_in(region) for label, region in results.items()}
    if isinstance(users, _DefaultPair):
        swept = {int(k) for x in weights.values() if x is not None for k in x.nonzero()[1]}
        users = sorted(swept) if len(swept) == 2 else users
    for label, region in results.items():
        name, result = f"regions[{label!r}]" if label else "regions", inputs.unwrapped(region)
        rates = inputs.rates_in(name, result)
        if rates.ndim < 2 or rates.shape[-1] < 2:
            raise ValueError(
                f"{name} has rates of shape {rates.shape}; they must be [points, ..., user] with "
                "two users or more, as from jaxspec.rate_region(problem)"
            )
        pair = user_pair(on_host(users), rates.shape[-1])
        names = [plain(inputs.user_names(labels, rates.shape[-1])[k]) for k in pair]
        points, note = _mean_points(result, rates[..., pair], inputs.valid_channels(name, rates))
        corners_only = _has_corners_only(name, points, weights[label], pair)
        found[label] = _Curve(points * unit.per_nat, note, corners_only)
    ax = axes_or_new(ax)
    for label, style in looks_for(found, ax).items():
        _draw(ax, found[label], style)
    name_axes(ax, *(f"{name}: rate ({unit.name})" for name in names))
    add_legend(ax)
    return ax


def _weights_in(region: Any) -> Float[np.ndarray, "points K"] | None:
    is_known = isinstance(region, RateRegion) and np.ndim(region.weights) == 2
    return inputs.as_array("weights", region.weights) if is_known else None


def _mean_points(
    result: Any,
    rates: Float[np.ndarray, "points *batch 2"],
    valid: Bool[np.ndarray, "points *batch"],
) -> tuple[Float[np.ndarray, "kept 2"], str]:
    """Each point's mean over its channels, and what the legend must say of them."""
    missed, note = inputs.missed_targets(result), inputs.caveats(result, valid)
    if missed.any() and (met := valid & ~missed).any():  # The others are not in the region.
        left_out = {"missed targets, left out": missed.sum(), "invalid, left out": (~valid).sum()}
        valid, note = met, inputs.noted(left_out)
    rates = np.where(valid[..., None], rates, np.nan).reshape(len(rates), -1, 2)
    return np.nanmean(rates[valid.reshape(len(rates), -1).any(1)], 1), note


def _has_corners_only(
    name: str,
    points: Float[np.ndarray, "kept 2"],
    weights: Float[np.ndarray, "points K"] | None,
    pair: list[int],
) -> bool:
    """Only the weights can show that two users who never both have a rate must take turns."""
    if weights is None:
        return not (points > 0).all(1).any()
    if corners_only := not (weights[:, pair] > 0).all(1).any():
        warnings.warn(
            f"no weights of {name} trade user {pair[0]} against user {pair[1]}, so no region is "
            f"drawn; sweep them with jaxspec.rate_region(problem, users={tuple(pair)}), and 3 "
            "points or more",
            stacklevel=3,
        )
    return corners_only


def _draw(ax: Axes, curve: _Curve, style: dict[str, Any]) -> None:
    points = np.unique(curve.points, axis=0)
    on_edge = _is_unbeaten(points)
    edge, colour = points[on_edge], style["color"]
    style |= {"label": style["label"] + curve.note, "fillstyle": "none"}
    if curve.corners_only:
        style |= {"label": style["label"] + " (corners only)", "linestyle": ""}
    ax.plot(*edge.T, markevery=None if len(edge) <= MOST_MARKERS else 0.08, **style)
    ax.plot(*points[~on_edge].T, ".", color=colour, alpha=0.4)
    if not curve.corners_only:
        # A user can always take less, so the region reaches both axes.
        sides = [(0, edge[0, 1]), edge[0], (np.nan, np.nan), edge[-1], (edge[-1, 0], 0)]
        ax.plot(*np.transpose(sides), ":", color=colour, linewidth=1)


def _is_unbeaten(points: Float[np.ndarray, "points 2"]) -> Bool[np.ndarray, " points"]:
    """Which points no other matches in both rates. They are sorted by x, and then by y."""
    highest_after = np.maximum.accumulate(np.r_[points[1:, 1], -np.inf][::-1])[::-1]
    return points[:, 1] > highest_after
