"""Where the links are, and which of them transmit."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from jaxspec.model import validation as v
from jaxspec.model.problem import Problem
from jaxspec.model.solution import Solution
from jaxspec.plot import inputs
from jaxspec.plot.allocations import channel_power
from jaxspec.plot.labels import add_legend
from jaxspec.plot.looks import COLOURS, axes_or_new
from jaxspec.plot.text import plain

_SHARE = v.Rule(lambda x: (x >= 0) & (x < 1), "use a share of the largest power, from 0 to below 1")
_SILENT = "#AAAAAA"


def layout(
    transmitters: ArrayLike,
    receivers: ArrayLike,
    power: Solution | ArrayLike | None = None,
    *,
    channel: inputs.Channel = None,
    problem: Problem | None = None,
    threshold: float = 1e-6,
    unit: str | None = "m",
    ax: Axes | None = None,
) -> Axes:
    """Draw each link from its transmitter (a triangle) to its receiver (a dot).

    Args:
        transmitters, receivers: `[..., K, 2]`, as from `scenarios.d2d_layout`.
        power: a `Solution`, or powers `[..., N, K]`, to mark the active links. On one tone they may
            be `[*batch, K]`, and for one link `[*batch, N]`.
        channel: which channel of a batch.
        problem: the one that the powers are for, to read them just as `rates` does.
        threshold: a link is active if it spends more than this share of the most that any does.
        unit: of the positions.
    """
    v.require("threshold", share := inputs.as_array("threshold", threshold), _SHARE)
    if power is None and problem is not None:
        raise ValueError("problem only says how to read power; pass power too, or leave it out")
    given = {"transmitters": transmitters, "receivers": receivers}
    positions = {name: _positions(name, x) for name, x in given.items()}
    ends = [inputs.one_channel(name, x, 2, channel) for name, x in positions.items()]
    if len(ends[0]) != len(ends[1]):
        raise ValueError(
            f"there are {len(ends[0])} transmitters and {len(ends[1])} receivers; give one of each "
            "for each link, such as stations[..., problem.station, :] where links share a "
            "transmitter"
        )
    links, count = np.stack(ends, 1), len(ends[0])
    groups = {"Link": (np.ones(count, bool), COLOURS[0], 2)}
    if power is not None:
        batch = max((x.shape[:-2] for x in positions.values()), key=len)
        # A layout seldom has several tones, so even two rows may be channels.
        spent = channel_power(
            power, problem, channel, one_link=count == 1, batch=batch, doubtful_tones=2
        ).sum(0)
        if len(spent) != count:
            raise ValueError(f"power is for {len(spent)} links; it must be [..., tone, {count}]")
        active = spent > share * spent.max()
        groups = {
            f"Active ({active.sum():,})": (active, COLOURS[1], 3),
            f"Silent ({(~active).sum():,})": (~active, _SILENT, 2),
        }
    ax, size = axes_or_new(ax, (5.6, 5.8)), float(np.clip(14 / count**0.25, 2, 8))
    for label, (chosen, colour, order) in groups.items():
        style: dict[str, Any] = {"color": colour, "zorder": order}
        lines = LineCollection(list(links[chosen]), linewidths=size / 5, label=label, **style)
        ax.add_collection(lines)
        ax.plot(*links[chosen, 0].T, "^", markersize=size, markeredgewidth=0, **style)
        ax.plot(*links[chosen, 1].T, "o", markersize=0.7 * size, markeredgewidth=0, **style)
    for label, marker in {"Transmitter": "^", "Receiver": "o"}.items():
        ax.plot([], [], marker, color=COLOURS[0] if power is None else "#555555", label=label)
    # Room for the legend, above the links.
    corner, side = links.max((0, 1)), np.ptp(links, axis=(0, 1)).max()
    ax.update_datalim([corner + (0, 0.08 * side)])
    ax.autoscale_view()
    suffix = f" ({plain(unit)})" if unit else ""
    ax.set(xlabel=f"x{suffix}", ylabel=f"y{suffix}")
    ax.set_aspect(1, adjustable="datalim")
    add_legend(ax, loc="upper center", ncols=4, fontsize="small", columnspacing=1, handlelength=1.2)
    return ax


def _positions(name: str, given: ArrayLike) -> Float[np.ndarray, "*batch K 2"]:
    values = inputs.as_array(name, given)
    if values.ndim < 2 or values.shape[-1] != 2:
        raise ValueError(f"{name} has shape {values.shape}; it must be [..., user, 2], x and y")
    v.require(name, values, v.FINITE)
    return values
