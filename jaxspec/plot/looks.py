"""Colours, markers, dashes and new axes. Nothing here touches Matplotlib's settings."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import to_rgb
from matplotlib.ticker import MaxNLocator

from jaxspec.model import validation as v
from jaxspec.plot.text import plain

# Colours that colour-blind readers can tell apart, and markers and dashes for print.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#882255", "#777777")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "<", ">", "p", "*", "h", "d", "x", "+", "1", "3", "|")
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
    "fplinq": ("FPLinQ", "#22DDDD", "p"),
    "greedy": ("Greedy", "#885522", "X"),
    "on-off": ("On-off", "#8855EE", "+"),
    "priced": ("Priced", "#999933", ">"),
    "gradient": ("Gradient", "#CC22AA", "h"),
    "whole-bits": ("Whole bits", "#EE3355", "3"),
    "itlinq": ("ITLinQ", "#22AA22", "2"),
    "equal-power": ("Equal power", "#224400", "1"),
    "auto": ("Auto", None, "*"),  # in the colour of the text
}
_NAMES = {word.casefold(): name for name, (title, *_) in _METHODS.items() for word in (name, title)}
PALETTE = tuple(dict.fromkeys([*COLOURS, *(x for _, x, _ in _METHODS.values() if x)]))
# Colours nearer than this in red, green and blue pass for one. Those of `PALETTE` are further.
_ALIKE = 0.2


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
    """Each label's colour and marker: a method's own, or else those that `ax` shows least."""
    named = {label: _NAMES.get(label.casefold()) for label in labels}
    # Of two spellings of one method, such as "fp" and "FP", only the first gets its look.
    first = {name: label for label, name in reversed(named.items()) if name}
    looks = {label: look(name) for name, label in first.items()}
    taken: list[tuple[Any, Any]] = [(line.get_color(), line.get_marker()) for line in ax.lines]
    taken += [(style["color"], style["marker"]) for style in looks.values()]
    for label in (label for label in named if label not in looks):
        colour = min(PALETTE, key=lambda x: sum(_is_alike(x, other) for other, _ in taken))
        marker = min(MARKERS, key=lambda x: sum(str(other) == x for _, other in taken))
        looks[label] = {"color": colour, "marker": marker}
        taken.append((colour, marker))
    return {label: looks[label] | {"label": plain(label)} for label in named}


def dash(index: int) -> Any:
    """A line style for each index. Past `DASHES`, a dash and ever more dots."""
    return DASHES[index] if index < len(DASHES) else (0, (5, 1.5) + (1, 1.5) * (index - 2))


def dashes_for(ax: Axes) -> Iterator[str]:
    """Line styles for curves that differ in colour too, after those that `ax` has."""
    # The order shifts each time that the colours run out, so that no pair of the two comes again.
    places = (sum(divmod(i, len(PALETTE))) for i in itertools.count(len(ax.lines)))
    return (DASHES[place % len(DASHES)] for place in places)


def _is_alike(colour: Any, other: Any) -> bool:
    return math.dist(to_rgb(colour), to_rgb(other)) < _ALIKE


def axes_or_new(ax: Axes | None, size: tuple[float, float] | None = None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt  # It picks a backend, which given axes do not need.

        return plt.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(
            f"ax is a {type(ax).__name__}; pass one Matplotlib Axes, such as plt.subplots()[1]"
        )
    return ax


def whole_ticks(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator("auto", integer=True, steps=(1, 2, 5, 10), min_n_ticks=1))
