"""Colours, markers, legends and new axes. Nothing here touches Matplotlib's settings."""

import itertools
from collections.abc import Iterable
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

from jaxspec.model import validation as v
from jaxspec.model.describing import printable

# Colours that colour-blind readers can tell apart, and markers and dashes for print.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#882255", "#777777")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "<", ">")
DASHES = ("-", "--", "-.", ":")
_METHODS = {
    "iwfa": ("IWFA", "#D55E00", "o"),
    "dual-a": ("Dual A", "#56B4E9", "v"),
    "dual-b": ("Dual B", "#0072B2", "s"),
    "local-a": ("Local search A", "#E69F00", "^"),
    "local-b": ("Local search B", "#009E73", "D"),
    "fdma-exact": ("Exact FDMA", "#777777", "x"),
    "hybrid": ("Hybrid", "#882255", "P"),
    "wmmse": ("WMMSE", "#CC79A7", "<"),
    "fp": ("FP", "#332288", "d"),
    "fplinq": ("FPLinQ", "#44AA99", "p"),
    "greedy": ("Greedy", "#AA7744", "X"),
    "on-off": ("On-off", "#0072B2", "s"),
    "priced": ("Priced", "#999933", ">"),
    "gradient": ("Gradient", "#AA4499", "h"),
    "max-min": ("Max-min", "#117733", "^"),
    "whole-bits": ("Whole bits", "#CC6677", "8"),
    "auto": ("Auto", None, "*"),  # in the colour of the text
}
_NAMES = {word.casefold(): name for name, (title, *_) in _METHODS.items() for word in (name, title)}


def look(method: str) -> dict[str, Any]:
    """A method's title, colour and marker, as keywords for `Axes.plot`.

    The plots give this colour and marker to a curve that is labelled with the name or the title.

    >>> look("iwfa")
    {'label': 'IWFA', 'color': '#D55E00', 'marker': 'o'}
    """
    v.require_choice("method", method, tuple(_METHODS))
    title, colour, marker = _METHODS[method]
    return {"label": title, "color": colour or matplotlib.rcParams["text.color"], "marker": marker}


def looks_for(labels: Iterable[str], ax: Axes) -> dict[str, dict[str, Any]]:
    """Each label's colour and marker: a method's own, or else one that `ax` does not show yet."""
    named = {label: _NAMES.get(label.casefold()) for label in labels}
    own = {label: look(name) for label, name in named.items() if name}
    taken = [line.get_color() for line in ax.lines] + [style["color"] for style in own.values()]
    free = [colour for colour in COLOURS if colour not in map(str, taken)]
    colours = itertools.chain(free, itertools.cycle(COLOURS))
    markers = itertools.islice(itertools.cycle(MARKERS), len(COLOURS) - len(free), None)
    return {
        label: (own.get(label) or {"color": next(colours), "marker": next(markers)})
        | {"label": plain(label)}
        for label in named
    }


def plain(text: object) -> str:
    """`text` as Matplotlib must be given it to draw it unchanged, also in a legend made later."""
    shown = printable(str(text))
    if matplotlib.rcParams["text.usetex"]:
        return "".join(rf"\symbol{{{ord(c)}}}" if c in r"\{}$&#^_~%" else c for c in shown)
    if matplotlib.rcParams["text.parse_math"]:
        shown = shown.replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown  # A legend would skip it.


def axes_or_new(ax: Axes | None, size: tuple[float, float] | None = None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt  # It picks a backend, which given axes do not need.

        return plt.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(
            f"ax is a {type(ax).__name__}; pass one Matplotlib Axes, such as plt.subplots()[1]"
        )
    return ax


def add_legend(ax: Axes, **placing: Any) -> None:
    if count := len(ax.get_legend_handles_labels()[1]):
        crowded = {"ncols": 2, "fontsize": "small"} if count > 6 else {}
        ax.legend(**crowded | placing)


def whole_ticks(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator("auto", integer=True, steps=(1, 2, 5, 10), min_n_ticks=1))
