"""One channel's allocation."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

from jaxspec.model import validation as v
from jaxspec.model.problem import Problem
from jaxspec.model.solution import Solution
from jaxspec.model.tensors import on_host
from jaxspec.plot import inputs
from jaxspec.plot.allocations import channel_power
from jaxspec.plot.labels import add_legend, name_ticks
from jaxspec.plot.looks import COLOURS, DASHES, axes_or_new, whole_ticks
from jaxspec.plot.text import plain
from jaxspec.studies.users import user_indices

# More users than this cannot be told apart by colour.
MOST_CURVES = len(COLOURS)
# On a scale of decibels, what is this far below the peak is drawn as off.
RANGE_DB = 60.0
# A matrix of this many rows is as likely a batch of channels of one tone.
DOUBTFUL_TONES = 100


def allocation(
    power: Solution | ArrayLike,
    *,
    channel: inputs.Channel = None,
    problem: Problem | None = None,
    users: Sequence[int] | None = None,
    labels: Sequence[str] | None = None,
    frequencies: ArrayLike | None = None,
    unit: str | None = None,
    decibels: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw each user's power over the tones.

    Up to 8 users get a curve each, and more get a row each of a heat map. On one tone, each user
    gets a bar.

    Args:
        power: a `Solution`, or powers `[..., N, K]`. On one tone they may be `[*batch, K]`, and for
            one link `[*batch, N]`, which `problem`, `frequencies` or a single label must show.
        channel: which channel of a batch.
        problem: the one that the powers are for, to read them just as `rates` does.
        users: which users to draw. By default, all.
        labels: a name for each of the K users.
        frequencies: `[N]`, each tone's frequency in Hz, rising, to draw in place of its index.
        unit: of the powers, such as "W". It is the unit of the budget, and only labels the axis.
        decibels: draw 10 log10 of the power, down to 60 dB below the peak.
    """
    one_link = frequencies is not None or np.shape(np.array(labels, object)) == (1,)
    doubtful = DOUBTFUL_TONES if frequencies is None else math.inf
    values = channel_power(power, problem, channel, one_link=one_link, doubtful_tones=doubtful)
    tones, count = values.shape
    chosen = list(range(count)) if users is None else user_indices(on_host(users), count)
    every_name = inputs.user_names(labels, count)
    names = [plain(every_name[k]) for k in chosen]
    edges, gaps = _cells(frequencies, tones)
    values = np.insert(values, gaps, 0, axis=0)
    heights, floor, title = _scaled(values[:, chosen], unit, decibels)
    ticks = names if labels is not None else [str(k) for k in chosen]
    ax = axes_or_new(ax)
    if tones == 1:
        # The outline keeps a bar visible where it is narrower than a pixel.
        outline: dict[str, Any] = {"color": COLOURS[0], "edgecolor": COLOURS[0], "linewidth": 0.5}
        ax.bar(range(len(chosen)), heights[0] - floor, bottom=floor, **outline)
        ax.set(xlabel="User", ylabel=title, xlim=(-0.6, len(chosen) - 0.4), ylim=(floor, None))
        name_ticks(ax.xaxis, ticks)
        return ax
    if len(chosen) > MOST_CURVES:
        rows = np.arange(len(chosen) + 1) - 0.5
        top = heights.max() if heights.max() > floor else floor + 1
        mesh = ax.pcolormesh(edges, rows, heights.T, cmap="Blues", vmin=floor, vmax=top)
        mesh.set_rasterized(True)
        ax.figure.colorbar(mesh, ax=ax, label=title)
        ax.set(ylabel="User", ylim=(rows[-1], rows[0]))
        name_ticks(ax.yaxis, ticks)
    else:
        # Where it can, a user keeps its colour from one figure to the next.
        for i, k in enumerate(chosen if count <= MOST_CURVES else range(len(chosen))):
            shade = to_rgba(COLOURS[k], 0.45 / len(chosen))
            style: dict[str, Any] = {"edgecolor": COLOURS[k], "facecolor": shade}
            style |= {"linestyle": DASHES[i % len(DASHES)], "linewidth": 1.3, "label": names[i]}
            ax.stairs(heights[:, i], edges, baseline=floor, fill=True, **style)
        headroom = 1.2 if len(chosen) <= 4 else 1.3  # for the legend
        ax.set(ylabel=title, ylim=(floor, floor + headroom * (heights.max() - floor or 1)))
    ax.set(xlabel="Tone" if frequencies is None else "Frequency (MHz)", xlim=edges[[0, -1]])
    if frequencies is None:
        whole_ticks(ax.xaxis)
    if len(chosen) <= MOST_CURVES:
        add_legend(ax, loc="upper center", ncols=4, fontsize="small", columnspacing=1.2)
    return ax


def _cells(frequencies: ArrayLike | None, tones: int) -> tuple[np.ndarray, np.ndarray]:
    """The edges of the tones and of the gaps between bands, and the tones that follow a gap."""
    if frequencies is None:
        return np.arange(tones + 1) - 0.5, np.zeros(0, int)
    hertz = inputs.as_array("frequencies", frequencies)
    v.require("frequencies", hertz, v.FINITE)
    if tones == 1:
        raise ValueError("power has one tone, so it is drawn over the users; leave out frequencies")
    if hertz.shape != (tones,) or (np.diff(hertz) <= 0).any():
        raise ValueError(f"frequencies must be {tones} rising numbers in Hz, one for each tone")
    steps = np.diff(hertz)
    spacing = np.quantile(steps, 0.5, method="lower")
    gaps = np.flatnonzero(steps > 1.5 * spacing) + 1
    edges = np.r_[hertz[0] - spacing / 2, hertz[:-1] + steps / 2, hertz[-1] + spacing / 2]
    edges[gaps] = hertz[gaps] - spacing / 2
    return np.insert(edges, gaps, hertz[gaps - 1] + spacing / 2) / 1e6, gaps


def _scaled(
    power: Float[np.ndarray, "N K"], unit: str | None, decibels: bool
) -> tuple[Float[np.ndarray, "N K"], float, str]:
    """The heights, the height of no power, and the title of their axis."""
    if not decibels:
        return power, 0.0, power_title(unit)
    with np.errstate(divide="ignore"):
        levels = 10 * np.log10(power)
    floor = float(levels.max() if power.any() else 0) - RANGE_DB
    named = f"dB{unit or ''}".replace("dBmW", "dBm")
    return np.maximum(levels, floor), floor, power_title(named)


def power_title(unit: str | None) -> str:
    return f"Power ({plain(unit)})" if unit else "Power"
