"""Where the links are, and which of them transmit."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Bool, Float
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from jaxspec.model import validation as v
from jaxspec.model.solution import Solution
from jaxspec.plot import inputs
from jaxspec.plot.looks import COLOURS, add_legend, axes_or_new, plain

_SHARE = v.Rule(lambda x: (x >= 0) & (x < 1), "use a share of the largest power, from 0 to below 1")
_SILENT = "#AAAAAA"


def layout(
    transmitters: ArrayLike,
    receivers: ArrayLike,
    power: Solution | ArrayLike | None = None,
    *,
    channel: inputs.Channel = None,
    threshold: float = 1e-6,
    unit: str | None = "m",
    ax: Axes | None = None,
) -> Axes:
    """Draw each link from its transmitter (a triangle) to its receiver (a dot).

    Args:
        transmitters, receivers: `[..., K, 2]`, as from `scenarios.d2d_layout`.
        power: a `Solution`, or powers `[..., N, K]` or `[K]`, to mark the active links.
        channel: which channel of a batch.
        threshold: a link is active if it spends more than this share of the most that any does.
        unit: of the positions.
    """
    v.require("threshold", inputs.on_host("threshold", threshold), _SHARE)
    ends = (
        _positions("transmitters", transmitters, channel),
        _positions("receivers", receivers, channel),
    )
    if len(ends[0]) != len(ends[1]):
        raise ValueError(
            f"there are {len(ends[0])} transmitters and {len(ends[1])} receivers; give one of each "
            "for each link, such as stations[problem.station] where links share a transmitter"
        )
    links, count = np.stack(ends, 1), len(ends[0])
    groups = {"Link": (np.ones(count, bool), COLOURS[0], 2)}
    if power is not None:
        active = _is_active(power, count, channel, threshold)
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


def _positions(name: str, given: ArrayLike, channel: inputs.Channel) -> Float[np.ndarray, "K 2"]:
    values = inputs.on_host(name, given)
    if values.ndim < 2 or values.shape[-1] != 2:
        raise ValueError(f"{name} has shape {values.shape}; it must be [..., user, 2], x and y")
    v.require(name, values, v.FINITE)
    return inputs.one_channel(name, values, 2, channel)


def _is_active(
    power: Solution | ArrayLike, count: int, channel: inputs.Channel, threshold: float
) -> Bool[np.ndarray, " K"]:
    values = inputs.power_in(power)
    if values.shape[-1:] != (count,):
        raise ValueError(f"power has shape {values.shape}; it must be [..., tone, {count}]")
    if values.ndim == 2 and len(values) > 1 and channel is not None:
        raise ValueError(
            f"power has shape {values.shape}, which is one channel's [tone, user], but channel is "
            "given; for a batch on one tone, pass power[:, None]"
        )
    v.require("power", values, v.FINITE)
    spent = inputs.one_channel("power", np.atleast_2d(values), 2, channel).sum(0)
    return spent > threshold * max(spent.max(), 0)
