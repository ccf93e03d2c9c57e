"""Which cells of a grid are gains. Text labels them, and numbers may too.

Each reading of the first row and of an outer column is tried. If the names, the shape and the flags
leave more than one, the table is refused.
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxspec.io import names
from jaxspec.io.gains import Request
from jaxspec.io.matrix_cells import Grid
from jaxspec.io.numbering import are_whole, as_whole, counts, may_be_labels, surely_count
from jaxspec.io.text import Cells, is_missing, is_number
from jaxspec.io.unused import listing

# A value with a unit, a bracket or a slip in it is an error, not a note.
_NEARLY_NUMBER = re.compile(r"[^\w.,]*[\d.,]++(e[-+]?\d+)? ?[a-z%]{0,3}\W*", re.I)


class Column(NamedTuple):
    """`place` counts from 1. `is_corner` is whether a header has an empty cell above it."""

    name: str
    place: int
    cells: Cells
    is_corner: bool = False


class Matrix(NamedTuple):
    """One reading of a grid.

    Attributes:
        aside: the columns of labels, notes and fields.
        on_top: whether the grid's first row is the header.
        counter: the one of `aside` whose numbers could have been gains.
    """

    gains: list[Column]
    aside: list[Column]
    lines: list[int]
    on_top: bool
    counter: Column | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.lines), len(self.gains)

    @property
    def header(self) -> Cells:
        return [x.name for x in self.gains] if all(x.name for x in self.gains) else []


def read_matrix(grid: Grid, axes: Sequence[str], request: Request) -> Matrix:
    plain = _with_counters(_columns(grid, False, request), request)
    headed = _with_counters(_columns(grid, True, request), request) if grid.rows[1:] else []
    has_names = len(set(grid.above)) == len(grid.rows[0]) > 1
    likely = [*filter(_may_be_headed, headed)]
    if request.header:  # Or else the line above is the header that was meant.
        readings = plain if has_names or (plain[0].header and not likely) else likely or headed
    else:
        readings = plain + likely * (request.header is None and not has_names)
    if not readings:
        raise ValueError(f"there are no rows under the header on line {grid.lines[0]}")
    whole = [x for x in readings if x.on_top or all(is_number(y.cells[0]) for y in x.gains)]
    fitting = [x for x in whole if _fits(axes, *x.shape)]
    left = fitting or whole or readings
    for is_sure in (_is_surely_headed, _is_surely_counted):
        left = [x for x in left if is_sure(x)] or left
    if fitting and left[0].on_top != left[-1].on_top:
        raise ValueError(
            f"line {grid.lines[0]} ({listing(grid.rows[0][:4])}) may be a header or gains; pass "
            "--header or --no-header"
        )
    if fitting and not left[0].counter and (counter := left[-1].counter):
        raise ValueError(
            f"column {counter.place} ({listing(counter.cells[:4])}) may be labels or gains; pass "
            "--index-column or --no-index-column"
        )
    return left[0]  # If it does not fit, the caller names the fault.


def _columns(grid: Grid, on_top: bool, request: Request) -> Matrix:
    """Set aside the columns that hold text, or whose names say that they hold no gains."""
    top = list(grid.rows[0] if on_top else grid.above if request.header is not False else [])
    while top and not top[-1]:
        top.pop()
    cells = [list(column) for column in zip(*grid.rows[on_top:], strict=True)]
    has_numbers = [any(map(is_number, column)) for column in cells]
    width = max((i + 1 for i, has in enumerate(has_numbers) if has), default=0)
    named = len(cells) if any(map(names.names_notes, top[-1:])) else width
    corners = [not name for name in top]
    if len(top) == named - 1 and (not has_numbers[0] or are_whole(cells[0])):
        top, corners = ["", *top], [False, *corners]  # R leaves out the corner.
    if not width - are_whole(cells[width - 1]) <= len(top) <= len(cells) + 1:
        top = []  # It is a title.
    matrix = Matrix([], [], grid.lines[on_top:], on_top)
    for i, own in enumerate(cells):
        name, is_corner = (top[i], corners[i]) if i < len(top) else ("", False)
        words = [] if has_numbers[i] else [x for x in own if not is_missing(x)]
        is_text = not all(map(_NEARLY_NUMBER.fullmatch, words)) and (own[1:] or top)
        is_index = names.names_an_index(name) and are_whole([*map(as_whole, own)])
        is_aside = is_text or _is_other(name) or (is_index and request.index_column is not False)
        if not request.ignores(name) and (i < width or any(own)):
            column = Column(name, grid.margin + i + 1, own, is_corner)
            (matrix.aside if is_aside else matrix.gains).append(column)
    return matrix


def _is_other(name: str) -> bool:
    return bool(name and (names.field_in_name(name) or names.names_notes(name)))


def _with_counters(matrix: Matrix, request: Request) -> list[Matrix]:
    """`matrix` as it is, and without each outer column that may only count the rows."""
    gains, found = matrix.gains, []
    for at in (0, -1) if len(gains) > 1 and request.index_column is not False else ():
        rest, aside = gains[1:] if at == 0 else gains[:-1], [gains[at], *matrix.aside]
        found.append(matrix._replace(gains=rest, aside=aside, counter=gains[at]))
    likely = sorted(filter(_may_be_counted, found), key=lambda x: not counts(x.aside[0].cells))
    if request.index_column:
        return [*likely, *found * (not matrix.aside), matrix][:1]
    is_labelled = any(
        x.place < gains[0].place and not _is_other(x.name) for x in matrix.aside if gains
    )
    return [matrix, *likely * (not is_labelled)]


def _may_be_headed(matrix: Matrix) -> bool:
    labels, rows = matrix.header, [*zip(*(x.cells[:200] for x in matrix.gains), strict=True)]
    if not labels or not all(map(is_number, labels)):
        return False
    # Beside labelled rows, a header may have been given the format of the numbers.
    whole = [*map(as_whole, labels)]
    sides = [x for x in matrix.aside if not is_number(x.name)]
    if len(labels) < 2 and not sides and matrix.aside:
        return False
    is_alike = any(counts(whole) or {*whole} == {*map(as_whole, x.cells)} for x in sides)
    return is_alike or _is_surely_headed(matrix) or may_be_labels(labels, rows)


def _may_be_counted(matrix: Matrix) -> bool:
    name, _, cells, _ = matrix.aside[0]
    whole = [*map(as_whole, cells)]
    is_alike = matrix.header and cells[1:] and (counts(whole) or {*whole} == {*matrix.header})
    is_like = (is_alike and not is_number(name)) or may_be_labels(
        cells, [x.cells for x in matrix.gains]
    )
    return not names.names_gains(name) and (is_like or _is_surely_counted(matrix))


def _is_surely_headed(matrix: Matrix) -> bool:
    """pandas counts its columns from 0. A name or a gap among the numbers shows a header too."""
    return matrix.on_top and (
        surely_count(matrix.header, [x.cells for x in matrix.gains])
        or any(
            names.names_an_index(x.name)
            or _is_other(x.name)
            or (x.is_corner and not is_number(x.cells[0]) and all(x.cells))
            for x in matrix.aside
        )
    )


def _is_surely_counted(matrix: Matrix) -> bool:
    if (counter := matrix.counter) is None:
        return False
    others, header = [x.cells for x in matrix.gains], matrix.header
    if header:
        return counter.is_corner or (counts(counter.cells) and len(counter.cells) > 2)
    return surely_count(counter.cells, others)


def _fits(axes: Sequence[str], *shape: int) -> bool:
    if not axes or {*axes} == {"tx", "rx"}:
        return shape[0] == shape[1]
    if len(axes) == 1:
        return min(shape) == 1
    return all(math.isqrt(n) ** 2 == n for axis, n in zip(axes, shape, strict=False) if "*" in axis)
