"""A plain matrix in text, without the header row and the index column that label it."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from jaxspec.io.matrix_cells import Aside, Grid, column, find_grid, require_no_lost_row
from jaxspec.io.names import gain_in_name, names_an_index
from jaxspec.io.numbering import (
    LONG_RUN,
    Cells,
    are_labels,
    are_names,
    are_whole,
    as_whole,
    counts,
    may_be_labels,
)
from jaxspec.io.text import is_comment, is_number
from jaxspec.io.unused import listing


class Matrix(NamedTuple):
    """The cells that hold gains, and their labels. Where there are none, a list is empty.

    Attributes:
        grid: those cells as its rows.
        remarks: which numbers were taken for labels, in words.
        doubts: warnings of numbers that may be labels or gains.
    """

    grid: Grid
    header: Cells
    row_labels: Cells
    corner: str
    remarks: list[str]
    doubts: list[str]


def read_matrix(
    lines: Sequence[str], axes: Sequence[str], header: bool | None, index: bool | None
) -> Matrix:
    """Labels may be numbers too, so the shape that `axes` need helps to tell them.

    Args:
        header, index: whether there is a header and an index column, if the user said so.
    """
    grid, square = find_grid(lines, has_header=header is not False), _is_square(axes)
    if not grid.rows[0][0]:
        # Under an empty corner, labels may have been given the format of the numbers.
        rows = [[as_whole(cells[0]), *cells[1:]] for cells in grid.rows[1:]]
        grid = grid._replace(rows=[list(map(as_whole, grid.rows[0])), *rows])
    top, *body = grid.rows
    on_top = _header_on_top(grid, square, header)
    if not (on_top or square):
        require_no_lost_row(lines, grid)
    if header is False:
        grid = grid._replace(above=[])
    rows, names = (body, top) if on_top else (grid.rows, grid.above)
    at = _index_column(rows, names, square) if index is None else _stated_index(grid, rows, index)

    # What the file leaves open, and the user did not state.
    is_open = header is None and not (on_top or _has_names_above(grid))
    tops = [True] * (is_open and _is_labels(top, body, at))
    ends = [i for i in (0, -1) if not (len(names) == len(top) and gain_in_name(names[i]))]
    below = body if tops else rows
    sides = [i for i in ends if index is None and at is None and _is_index(below, i)]
    others = [
        (first, side)
        for first, side in itertools.product([on_top, *tops], [at, *sides])
        if _fits(axes, len(grid.rows) - first, len(rows[-1]) - (side is not None))
    ]
    if others and (on_top, at) not in others and _are_surely_labels(grid.rows, *others[0]):
        on_top, at = others[0]
        others = [(first, side) for first, side in others if first >= on_top and at in (None, side)]
    if on_top and at is None and index is None and len(top) == len(body[0]) - 1:
        at = _unnamed_column(body, grid.lines[0])
    doubts = _doubts(grid, on_top, at, others, header is None, index is None)
    return _without_labels(grid, on_top, at)._replace(doubts=doubts)


def _is_square(axes: Sequence[str]) -> bool:
    return not axes or "tx" in axes


def _fits(axes: Sequence[str], *shape: int) -> bool:
    if _is_square(axes):
        return shape[0] == shape[1] > 0
    if len(axes) == 1:
        return min(shape) == 1
    flattened = (n for axis, n in zip(axes, shape, strict=False) if "*" in axis)
    return min(shape) > 0 and all(math.isqrt(n) ** 2 == n for n in flattened)


def _has_names_above(grid: Grid) -> bool:
    names, width = grid.above, len(grid.rows[0])
    return len(set(names)) == len(names) == width > 1 and not is_comment(names)


def _header_on_top(grid: Grid, square: bool, stated: bool | None) -> bool:
    """Whether the first row with numbers is a header, as stated or beyond doubt."""
    top, *body = grid.rows
    if stated is None:
        on_top = grid.names_on_top or _is_header(grid, square)
    elif stated and len(grid.above) == len(top) and not grid.names_on_top:
        # Or else the line above is the header that was meant.
        on_top = not _has_names_above(grid) and may_be_labels(top, body)
    else:
        on_top = stated
    if not (on_top or top[0]):
        raise ValueError(
            f"line {grid.lines[0]}: cell {grid.places[0]} is empty; write a number there, or if "
            "this is a header, pass --header"
        )
    if on_top and not body:
        raise ValueError(f"there are no rows under the header on line {grid.lines[0]}")
    return on_top


def _stated_index(grid: Grid, rows: list[Cells], stated: bool) -> int | None:
    """The first column, unless only another one looks like labels."""
    others = [
        x for x in grid.aside if names_an_index(x.name) or not x.name and are_labels(x.cells[1:])
    ]
    if not stated:
        if numbered := [x.place for x in others if is_number(x.cells[-1])]:
            raise ValueError(
                f"its header makes column {numbered[0]} an index; leave out --no-index-column"
            )
        return None
    if _is_index(rows, 0):
        return 0
    return None if others else -1 if _is_index(rows, -1) else 0


def _is_labels(top: Cells, body: list[Cells], at: int | None) -> bool:
    cut = slice(None) if at is None else slice(1, None) if at == 0 else slice(-1)
    return may_be_labels(top[cut], [cells[cut] for cells in body])


def _is_index(rows: list[Cells], at: int) -> bool:
    if (width := len(rows[0])) < 2 or any(len(cells) != width for cells in rows):
        return False
    columns = [list(cells) for cells in zip(*rows, strict=True)]
    labels = columns.pop(at)
    return are_names(labels) or may_be_labels(labels, columns)


def _unnamed_column(rows: list[Cells], line: int) -> int:
    """A header that is one cell short leaves out the index column, at either end."""
    ends = {at: [cells[at] for cells in rows] for at in (0, -1)}
    for are_telling in (counts, are_labels):
        if len(found := [at for at, cells in ends.items() if are_telling(cells)]) == 1:
            return found[0]
    raise ValueError(
        f"the header on line {line} is one cell shorter than the rows; if their first column is "
        "labels, pass --index-column"
    )


def _are_surely_labels(rows: list[Cells], on_top: bool, at: int | None) -> bool:
    """Two values that are not whole differ from the rest by chance."""
    sides = [rows[0]] * on_top + ([] if at is None else [[x[at] for x in rows[on_top:]]])
    return all(len(cells) > 2 or (len(cells) > 1 and are_whole(cells)) for cells in sides)


def _doubts(
    grid: Grid,
    on_top: bool,
    at: int | None,
    others: list[tuple[bool, int | None]],
    header_is_open: bool,
    index_is_open: bool,
) -> list[str]:
    """Warn where the file fits the axes both with a row or column as labels, and as gains."""
    rows, doubts = grid.rows[on_top:], []
    if (on_top, at) not in others:
        return []
    # Among whole numbers, a short run of 0, 1, 2 may be gains.
    all_whole = all(are_whole([cell]) for cells in grid.rows for cell in cells) and not grid.aside
    all_whole = all_whole and len(rows) != len(rows[0]) - (at is not None)
    is_header_doubtful = all_whole and at is None and len(rows[0]) < LONG_RUN
    is_index_doubtful = all_whole and not on_top and len(rows) < LONG_RUN and not grid.above
    if header_is_open and (is_header_doubtful if on_top else any(first for first, _ in others)):
        doubts.append(
            f"line {grid.lines[0]} ({_beginning(grid.rows[0])}) may be a header or gains, and is "
            f"read as {'a header' if on_top else 'gains'}; pass --header or --no-header"
        )
    sides = [side for _, side in others if side != at] + [at] * is_index_doubtful
    if index_is_open and (sides := [side for side in sides if side is not None]):
        cells = [cells[sides[0]] for cells in rows]
        doubts.append(
            f"the {'last' if sides[0] else 'first'} column ({_beginning(cells)}) may be labels or "
            f"gains, and is read as {'gains' if at is None else 'labels'}; pass --index-column or "
            "--no-index-column"
        )
    return doubts


def _beginning(cells: Cells) -> str:
    return listing(cells[:4]) + ", ..." * (len(cells) > 4)


def _without_labels(grid: Grid, on_top: bool, at: int | None) -> Matrix:
    header, remarks = grid.above, []
    if on_top:
        header, remarks = grid.rows[0], [f"line {grid.lines[0]} is a header"]
        aside = [Aside(cells[0], place, cells[1:]) for _, place, cells in grid.aside]
        grid = grid._replace(rows=grid.rows[1:], lines=grid.lines[1:], aside=aside)
    width, labels, corner = len(grid.rows[0]), [], ""
    if at is not None:
        remarks.append(f"the {'last' if at else 'first'} column is labels")
        width, labels = width - 1, [cells[at] for cells in grid.rows]
        cut = slice(-1) if at else slice(1, None)
        grid = grid._replace(rows=[cells[cut] for cells in grid.rows], places=grid.places[cut])
        if len(header) == width + 1:
            corner, header = header[at], header[cut]
    return Matrix(grid, header if len(header) == width else [], labels, corner, remarks, [])


def _is_header(grid: Grid, square: bool) -> bool:
    """Whether the first row with numbers surely only labels the columns."""
    top, *body = grid.rows
    if not body:
        return False
    index = column(body, 0)
    cornerless = len(top) == len(body[0]) - 1
    is_titled = len(grid.above) != len(top) or (grid.delimiter == " " and names_an_index(top[0]))
    named_corner = not is_number(top[0]) and is_titled
    if cornerless or not top[0] or named_corner:
        labels = top if cornerless else top[1:]
        is_corner = cornerless or not top[0] or names_an_index(top[0])
        if names_an_index(top[0]) and are_whole(index) and are_whole(labels):
            return True
        has_index = counts(index) or (is_corner and are_labels(index))
        if has_index and len(index) > 1 and may_be_labels(labels, [x[1:] for x in body]):
            return True
        if not are_whole(labels):
            return False
        if not top[0] and counts(labels, (0,)) and (len(labels) > 1 or not square):
            return True  # pandas' own header, above an index of any kind
        # A row of whole numbers with one bad cell must not pass for a header.
        if are_names(index):
            return not top[0] or (len(labels) == len(index) if square else counts(labels, (0,)))
        if not square:
            return are_whole(index) and (counts(labels) or (not top[0] and counts(index)))
        return sorted(labels) == sorted(index) or (counts(labels) and counts(index))
    if not counts(top, starts=(0,)):
        return False
    if square:
        return len(body) == len(top) > 1
    if len(top) < 3 and not any(are_whole([cell]) for cells in body for cell in cells):
        raise ValueError(
            f"line {grid.lines[0]} may be a header or gains; pass --header or --no-header"
        )
    return len(top) >= 3


def _index_column(rows: list[Cells], header: Cells, square: bool) -> int | None:
    """The column that surely only labels the rows: the first, 0, or the last, -1."""
    first, width = column(rows, 0), len(rows[0])
    has_corner = len(header) == width and not header[0] and all(header[1:])
    if has_corner and (not square or are_labels(first)):
        return 0
    if any(map(gain_in_name, header[:1])):
        return None
    if width < 2 or (square and width != len(rows) + 1):
        return None
    if are_names(first):
        return 0 if len(first) > 1 or len(header) == width else None
    # A few gains may count up by chance. In a square table the extra column settles it.
    is_long = len(first) >= (2 if square else 3)
    last = column(rows, width - 1)
    if are_whole(first):
        is_likelier = counts(first) or not (counts(last) and len(last) > 1)
        if len(header) == width:
            is_named = names_an_index(header[0])
            is_index = (square and is_likelier) or is_named
            is_index = is_index or (is_long and counts(first))
        else:
            is_index = len(header) == width - 1 and are_whole(header)
            is_index = is_index and is_likelier
            is_index = is_index or (is_long and counts(first, starts=(0,)))
        if is_index:
            return 0
    is_long = is_long and not any(map(gain_in_name, header[width - 1 :]))
    return -1 if is_long and counts(last, starts=(0, 1) if square and header else (0,)) else None
