"""Which cells of a grid are gains. Text labels them, and numbers may too.

Each reading of the first row and of an outer column is tried. If the names, the shape and the flags
leave more than one, the table is refused.
"""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxspec.io import names
from jaxspec.io.gains import Request
from jaxspec.io.matrix_cells import Grid
from jaxspec.io.numbering import are_whole, as_whole, counts, may_be_labels
from jaxspec.io.text import Cells, is_missing, is_number
from jaxspec.io.unused import listing

# A value with a unit, a bracket or a slip in it is an error, not a note.
_NEARLY_NUMBER = re.compile(r"\W*[\d.,]+(e[-+]?\d+)? ?[a-z%]{0,3}\W*", re.I)


class Column(NamedTuple):
    """`name` is `None` without a header, and `place` counts from 1."""

    name: str | None
    place: int
    cells: Cells


class Matrix(NamedTuple):
    """One reading of a grid.

    Attributes:
        aside: the columns of labels, notes and fields.
        on_top: whether the grid's first row is the header.
        counter: the column of numbers that is taken for labels, if there is one.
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
        found = [x.name for x in self.gains if x.name]
        return found if len(found) == len(self.gains) else []


def read_matrix(grid: Grid, axes: Sequence[str], request: Request) -> Matrix:
    tops = [False, True][: len(grid.rows)]
    if request.header and not grid.rows[1:] and not grid.above:
        raise ValueError(f"there are no rows under the header on line {grid.lines[0]}")
    readings = [x for top in tops for x in _with_indices(_columns(grid, top, request), request)]
    if request.header is not None:
        # Or else the line above is the header that was meant.
        is_above = bool(readings[0].header) and not any(map(_may_have_header, readings))
        readings = [
            x for x in readings if x.on_top == (request.header and not is_above)
        ] or readings
    else:
        has_names = len(set(readings[0].header)) > 1
        readings = [x for x in readings if not x.on_top or (_may_have_header(x) and not has_names)]
    whole = [x for x in readings if all(is_number(y.cells[0]) or x.on_top for y in x.gains)]
    left = [x for x in whole if _fits(axes, *x.shape)]
    for is_sure in (_is_surely_header, _is_surely_index):
        left = [x for x in left if is_sure(x)] or left
    if len({x.on_top for x in left}) > 1:
        raise ValueError(
            f"line {grid.lines[0]} ({listing(grid.rows[0][:4])}) may be a header or gains; pass "
            "--header or --no-header"
        )
    if len(left) > 1 and (index := left[-1].counter):
        raise ValueError(
            f"column {index.place} ({listing(index.cells[:4])}) may be labels or gains; pass "
            "--index-column or --no-index-column"
        )
    # Where none fits, the likeliest shows the fault.
    return (
        left or [max(whole or readings, key=lambda x: _is_surely_header(x) + _is_surely_index(x))]
    )[0]


def _columns(grid: Grid, on_top: bool, request: Request) -> Matrix:
    """Set aside the columns that hold text, or whose names say that they hold no gains."""
    top = [*grid.rows[0]] if on_top else grid.above if request.header is not False else []
    while top and not top[-1]:
        top = top[:-1]
    cells = [list(column) for column in zip(*grid.rows[on_top:], strict=True)]
    has_numbers = [any(map(is_number, column)) for column in cells]
    width = max((i + 1 for i, has in enumerate(has_numbers) if has), default=0)
    header: list[str | None] = [*top]
    if len(top) == width - 1 and not (has_numbers[0] and not are_whole(cells[0])):
        header = [None, *top]  # R leaves out the corner.
    if not width - 1 <= len(header) <= len(cells) + 1 or (
        len(header) < width and not on_top and not are_whole(cells[width - 1])
    ):
        header = []  # It is a title.
    matrix = Matrix([], [], grid.lines[on_top:], on_top)
    for i, own in enumerate(cells):
        name = header[i] if i < len(header) else None
        words = [] if has_numbers[i] else [x for x in own if not is_missing(x)]
        is_text = not all(map(_NEARLY_NUMBER.fullmatch, words)) and (own[1:] or header)
        is_index = names.names_an_index(name or "") and are_whole([*map(as_whole, own)])
        if (name and request.ignores(name)) or (i >= width and not any(own)):
            continue
        is_aside = is_text or _is_other(name) or (is_index and request.index_column is not False)
        (matrix.aside if is_aside else matrix.gains).append(Column(name, grid.margin + i + 1, own))
    return matrix


def _is_other(name: str | None) -> bool:
    return bool(name and (names.field_in_name(name) or names.names_notes(name)))


def _with_indices(matrix: Matrix, request: Request) -> Iterator[Matrix]:
    """`matrix` as it is, and with each outer column that may count the rows as its index."""
    has_index = any(
        x.place < matrix.gains[0].place or names.names_an_index(x.name or "")
        for x in matrix.aside
        if matrix.gains
    )
    found = []
    for at in (0, -1) if len(matrix.gains) > 1 and request.index_column is not False else ():
        others = list(matrix.gains)
        found.append(matrix._replace(counter=others.pop(at), gains=others))
    likely = [x for x in found if _may_have_index(x)]
    if request.index_column:
        yield (likely or ([] if matrix.aside else found) or [matrix])[0]
    else:
        yield from [matrix, *(x for x in likely if not has_index or x.counter and x.counter.place == 1)]


def _may_have_header(matrix: Matrix) -> bool:
    labels, rows = matrix.header, [*zip(*(x.cells[:200] for x in matrix.gains), strict=True)]
    if not matrix.on_top or not labels or not all(map(is_number, labels)):
        return False
    sides = [[*map(as_whole, x.cells)] for x in (matrix.counter, *matrix.aside) if x]
    whole = [*map(as_whole, labels)]
    # Beside labelled rows, a header may have been given the format of the numbers.
    is_cornered = bool(sides) and (counts(whole) or sorted(whole) in map(sorted, sides))
    return is_cornered or may_be_labels(labels, rows)


def _may_have_index(matrix: Matrix) -> bool:
    assert matrix.counter
    name, _, cells = matrix.counter
    if name and names.names_gains(name):
        return False
    whole = [*map(as_whole, cells)]
    is_cornered = bool(matrix.header) and (counts(whole) or sorted(whole) == sorted(matrix.header))
    is_like = may_be_labels(cells, [x.cells for x in matrix.gains])
    return is_like or (is_cornered and len(cells) > 1) or _is_surely_index(matrix)


def _is_surely_header(matrix: Matrix) -> bool:
    """pandas counts its columns from 0, and a corner may name the index."""
    is_named = any(names.names_an_index(x.name or "") or _is_other(x.name) for x in matrix.aside)
    return matrix.on_top and (is_named or _counts_among_fractions(matrix.header, matrix, (0,)))


def _is_surely_index(matrix: Matrix) -> bool:
    if matrix.counter is None:
        return False
    name, _, cells = matrix.counter
    if name == "" and matrix.header:  # An empty corner, unless a first row has lost a cell.
        return not matrix.on_top or counts([*map(as_whole, matrix.header)]) or are_whole(cells)
    return _counts_among_fractions(cells, matrix, (0, 1) if matrix.header else (0,))


def _counts_among_fractions(cells: Cells, matrix: Matrix, starts: tuple[int, ...]) -> bool:
    has_fractions = not all(are_whole([cell]) for x in matrix.gains for cell in x.cells)
    return len(cells) > 2 and counts(cells, starts) and has_fractions


def _fits(axes: Sequence[str], *shape: int) -> bool:
    if not axes or {*axes} == {"tx", "rx"}:
        return shape[0] == shape[1]
    if len(axes) == 1:
        return min(shape) == 1
    return all(math.isqrt(n) ** 2 == n for axis, n in zip(axes, shape, strict=False) if "*" in axis)
