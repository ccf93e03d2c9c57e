"""Legends and named ticks, in the room that the axes have."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.legend import Legend
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox, offset_copy

from jaxspec.plot.text import wrapped

# A legend that needs more than these shares of the axes goes below them.
_MOST_AREA, _MOST_WIDTH = 0.2, 0.6
# There it is cut short rather than take more than this share of their height.
_MOST_HEIGHT_BELOW = 0.45
# In characters: the narrowest column of text, the widest beside the y axis, and an inch.
_NARROWEST, _BESIDE_AXIS, _PER_INCH = 8, 24, 11


def add_legend(ax: Axes, **row: Any) -> None:
    """Inside the axes if it is small, and else below them.

    Args:
        row: keywords of a legend that spans the top, where the plot has left room for it.
    """
    if not (count := len(ax.get_legend_handles_labels()[1])):
        return
    crowded: dict[str, Any] = {"ncols": 2, "fontsize": "small"} if count > 6 else {}
    size = ax.legend(**crowded | row).get_window_extent()
    width, height = size.width / ax.bbox.width, size.height / ax.bbox.height
    if width > (1 if row else _MOST_WIDTH) or width * height > _MOST_AREA:
        _make_room(ax, _legend_below(ax))


def name_ticks(axis: Axis, names: Sequence[str], most: int = 12) -> None:
    """Put `names` at the places 0, 1, 2, ...: all of them, or if more than `most`, a few."""
    places = MaxNLocator(integer=True, steps=(1, 2, 5, 10)).tick_values(0, len(names) - 1)
    chosen = range(len(names)) if len(names) <= most else map(int, places)
    shown = [place for place in chosen if 0 <= place < len(names)]
    width, lines = _BESIDE_AXIS, 1
    if axis is axis.axes.xaxis:
        width, lines = max(_characters(axis.axes, "width") // len(shown), _NARROWEST), 3
    axis.set_ticks(shown, wrapped([names[place] for place in shown], width, lines))


def name_axes(ax: Axes, xlabel: str, ylabel: str) -> None:
    """Titles that hold a user's text, wrapped to the length of their axis."""
    ax.set_xlabel(wrapped([xlabel], _characters(ax, "width"), 3)[0])
    ax.set_ylabel(wrapped([ylabel], _characters(ax, "height"), 3)[0])


def _characters(ax: Axes, side: str) -> int:
    return max(int(getattr(ax.bbox, side) / ax.figure.dpi * _PER_INCH), _BESIDE_AXIS)


def _legend_below(ax: Axes) -> Legend:
    handles, labels = ax.get_legend_handles_labels()
    # The drop is in inches, so that it stays clear of the x axis when the axes are resized.
    axis = ax.xaxis.get_tightbbox() or ax.bbox
    drop = max(ax.bbox.y0 - axis.y0, 0) / ax.figure.dpi
    anchor = offset_copy(ax.transAxes, ax.figure, y=-drop)  # type: ignore[arg-type]
    style: dict[str, Any] = {"loc": "upper center", "fontsize": "small", "frameon": False}
    style |= {"bbox_to_anchor": (0.5, 0), "bbox_transform": anchor, "borderaxespad": 0.2}

    def drawn(columns: int, width: int, lines: int) -> tuple[Legend, Bbox]:
        legend = ax.legend(handles, wrapped(labels, width, lines), ncols=columns, **style)
        return legend, legend.get_window_extent()

    columns, width, lines = 1, max(map(len, labels)), 6
    legend, size = drawn(columns, width, lines)
    if (columns := min(int(ax.bbox.width / size.width), len(labels))) > 1:
        return drawn(columns, width, lines)[0]
    while size.width > ax.bbox.width and width > _NARROWEST:
        width = max(min(int(width * ax.bbox.width / size.width), width - 1), _NARROWEST)
        legend, size = drawn(1, width, lines)
    while size.height > _MOST_HEIGHT_BELOW * ax.bbox.height and lines > 1:
        legend, size = drawn(1, width, lines := lines - 1)
    return legend


def _make_room(ax: Axes, legend: Legend) -> None:
    """Raise the foot of the axes by the legend's height, unless a layout engine does that."""
    figure, cell = ax.figure.figure, ax.get_subplotspec()
    if figure.get_layout_engine() is None and cell is not None:
        left, _, right, top = ax.get_position(original=True).extents
        height = legend.get_window_extent().height / ax.figure.bbox.height
        foot = cell.get_position(figure).y0
        ax.set_position(Bbox.from_extents(left, foot + min(height, 0.7 * (top - foot)), right, top))
        ax.set_in_layout(True)  # `set_position` turns it off.
