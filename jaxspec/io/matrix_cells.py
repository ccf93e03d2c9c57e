"""Where a plain matrix stands in a text: after any title, and beside any columns of notes."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxspec.io.names import field_in_name, gain_in_name, names_an_index, names_notes
from jaxspec.io.numbering import (
    SAMPLE,
    Cells,
    are_labels,
    are_names,
    as_whole,
    counts,
    may_be_labels,
)
from jaxspec.io.text import (
    DELIMITERS,
    TITLE_LINES,
    is_comment,
    is_missing,
    is_number,
    split_line,
    split_rows,
)

# A value with a unit or a slip in it is an error, not a note.
_NEARLY_NUMBER = re.compile(r"[-+<>~]?[\d.,]+(e[-+]?\d+)? ?[a-z%]{0,3}", re.I)
_UNIT = re.compile(r"[(\[].*[)\]]|-*|%|units?|lin(ear)?|dB\w?|[kMGmu]?(W|Hz|m|s)", re.I)
_MOST_PADDING = 100


class Aside(NamedTuple):
    """A column that holds no gains. Its `name` may be empty, and `place` counts from 1."""

    name: str
    place: int
    cells: Cells


class Grid(NamedTuple):
    """The rows from the first with a number, which may still have a header and an index column.

    Attributes:
        lines, places: the number of each row's line, and of each column's cell, from 1.
        above, above_line: the filled line before them, which is a header or a title.
        names_on_top: whether the first row names a column, and so is a header.
    """

    rows: list[Cells]
    lines: list[int]
    places: list[int]
    delimiter: str
    above: Cells
    above_line: int | None
    aside: list[Aside]
    names_on_top: bool = False


def find_grid(lines: Sequence[str], has_header: bool) -> Grid:
    """`has_header` is whether any line may name the columns."""
    first, delimiter = _find_numbers(lines)
    above = _filled_before(lines, first, delimiter)
    # With its notes, a row may have too few numbers to be found.
    while above == first - 1 and _is_like(*(_cells(lines[i], delimiter) for i in (above, first))):
        first, above = first - 1, _filled_before(lines, first - 1, delimiter)
    above = above if above is None else _above_units(lines, above, delimiter)
    found = [row for row in split_rows(lines, delimiter, first) if not is_comment(row[1])]
    # A sheet may leave its first columns empty.
    margin = min(next(i for i, cell in enumerate(cells) if cell) for _, cells in found)
    rows = [cells[margin:] for _, cells in found]
    places = list(range(margin + 1, margin + 1 + max(map(len, rows))))
    header = [] if above is None else _cells(lines[above], delimiter)[margin:]
    numbers, line = [line for line, _ in found], None if above is None else above + 1
    if delimiter == " " and len(header) > 1:
        # Here any title has cells, and so has the sign of a remark.
        header = [cell for cell in header if cell.strip("#%")]
        has_index = are_names(column(rows, 0)) or any(map(names_an_index, header[:1]))
        if 2 * sum(map(_is_label, header)) <= len(header) and not has_index:
            header, line = [], None
    return _set_aside(Grid(rows, numbers, places, delimiter, header, line, []), has_header)


def column(rows: Sequence[Cells], at: int) -> Cells:
    return [cells[at] if at < len(cells) else "" for cells in rows]


def require_no_lost_row(lines: Sequence[str], grid: Grid) -> None:
    """Without a square shape to miss it, a bad row could pass for a title or a blank line."""
    header, numbers, width = grid.above, grid.lines, len(grid.rows[0])
    if grid.above_line is not None and not (header and is_comment(header)):
        over = [x for x, cell in zip(header, grid.rows[0], strict=False) if is_number(cell)]
        missing = all(map(is_missing, header)) and bool(header or not grid.aside)
        missing = missing or (len(header) == width and any(over) and all(map(is_missing, over)))
        if missing or (width == len(header) == 1 and re.search(r"(^|\s)-?\d+[.,]\d+$", header[0])):
            raise ValueError(
                f"line {grid.above_line} is {lines[grid.above_line - 1].strip()[:40]!r}, which is "
                "no number; write one there, or begin the line with # if it is a title"
            )
        if width == 1 and len(header) == 1 and re.fullmatch(r"gain(\W*_?db\W*)?", header[0], re.I):
            numbers = [grid.above_line, *numbers]
    blanks = [
        next((n for n in range(a + 1, b) if not lines[n - 1].strip(' \t",;')), None)
        for a, b in itertools.pairwise(numbers)
    ]
    # Some programs put a blank line after every row.
    if width == 1 and any(blanks) and not all(blanks):
        raise ValueError(
            f"line {next(filter(None, blanks))} is empty, which in a single column may be a lost "
            "value; write a number there, or remove the line"
        )


def _set_aside(grid: Grid, has_header: bool) -> Grid:
    """Take out notes, fields such as `noise`, and an index column that is not the first."""
    if len(grid.rows) * len(grid.places) > _MOST_PADDING * sum(map(len, grid.rows)):
        return grid  # It will be refused, and filling its short rows could exhaust the memory.
    columns = [column(grid.rows, i) for i in range(len(grid.places))]
    names = _names_above(grid.above, columns) if has_header else []
    columns += [[""] * len(grid.rows)] * (len(names) - len(columns))
    numbers = [cell for cell in grid.rows[0] if is_number(cell)]
    below = [list(filter(is_number, cells[:SAMPLE])) for cells in grid.rows[1:SAMPLE]]
    may_be_header = (
        has_header and bool(below) and (counts(numbers) or may_be_labels(numbers, below))
    )
    taken, names_on_top = {}, False
    for i, cells in enumerate(columns):
        name = names[i] if i < len(names) else ""
        if may_be_header and not name and _holds_no_gains(cells[0], i, columns, 1):
            taken[i], names_on_top = cells[0], True
        elif _holds_no_gains(name, i, columns, 0) or (
            _are_notes(cells) and (i > 0 or "" in cells[1:])
        ):
            taken[i] = name
    top, *last = columns[-1]
    is_index = len(last) > 1 and counts(last) and not are_labels(columns[0][1:])
    if may_be_header and not top and is_index:  # The header's empty corner is at its end.
        taken[len(columns) - 1], names_on_top = "", True
    kept = [i for i in range(len(columns)) if i not in taken]
    if not taken or not any(is_number(cell) for i in kept for cell in columns[i]):
        return grid
    while not any(columns[kept[-1]]):  # Room between the numbers and their notes.
        kept.pop()
    rows = [list(row) for row in zip(*(columns[i] for i in kept), strict=True)]
    if len(rows) > 1 and len(kept) > 1 and not rows[0][-1]:  # A header may lack its corner.
        rows[0].pop()
    return grid._replace(
        rows=rows,
        places=[grid.places[0] + i for i in kept],
        above=[names[i] for i in kept if i < len(names)],
        aside=[Aside(name, grid.places[0] + i, columns[i]) for i, name in taken.items()],
        names_on_top=names_on_top,
    )


def _names_above(above: Cells, columns: Sequence[Cells]) -> Cells:
    """The line above as a name for each of the first columns, or nothing if it is a title."""
    width = numeric = len(columns)
    while numeric > 1 and not any(map(is_number, columns[numeric - 1])):
        numeric -= 1
    is_short = 0 < len(above) == width - 1 and (numeric == width or names_notes(above[-1]))
    if is_short and are_labels(columns[0]):  # R leaves out the corner.
        return ["", *above]
    fits = len(above) >= numeric and all(_names_no_gains(name) for name in above[width:])
    return [above[0].lstrip("#% "), *above[1:]] if fits else []


def _names_no_gains(name: str) -> bool:
    return bool(field_in_name(name) or names_notes(name) or names_an_index(name))


def _holds_no_gains(name: str, at: int, columns: Sequence[Cells], first_row: int) -> bool:
    if not names_an_index(name):
        return _names_no_gains(name)
    # A word such as "source" or "victim" may also be a link's name.
    is_whole = all(are_labels([as_whole(cell)]) for cell in columns[at][first_row:])
    return at > 0 and is_whole and name not in columns[0]


def _is_label(word: str) -> bool:
    is_known = gain_in_name(word) or _names_no_gains(word)
    return bool(is_known or len(word) == 1 or re.search("[0-9_]", word))


def _are_notes(cells: Cells) -> bool:
    """In one row alone, text may as well be a bad value."""
    if len(cells) < 2 or any(map(is_number, cells)):
        return False
    return any(not (is_missing(cell) or _NEARLY_NUMBER.fullmatch(cell)) for cell in cells)


def _cells(line: str, delimiter: str) -> Cells:
    return next((cells for _, cells in split_rows([line], delimiter)), [])


def _filled_before(lines: Sequence[str], end: int, delimiter: str) -> int | None:
    return next((i for i in reversed(range(end)) if lines[i].strip(f" \t{delimiter}")), None)


def _above_units(lines: Sequence[str], at: int, delimiter: str) -> int:
    """A row of units may stand between the header and the numbers."""
    cells, higher = _cells(lines[at], delimiter), _filled_before(lines, at, delimiter)
    if higher is None or not all(map(_UNIT.fullmatch, cells)):
        return at
    return higher if len(_cells(lines[higher], delimiter)) >= len(cells) > 1 else at


def _is_like(cells: Cells, row: Cells) -> bool:
    """Whether `cells` have their numbers just where `row` has, or after a label some of them."""
    own, others = ({i for i, cell in enumerate(x) if is_number(cell)} for x in (cells, row))
    has_bad_cells = own and own < others and 0 not in others and len(cells) >= max(others)
    return bool(own == others or has_bad_cells) and not is_comment(cells)


def _find_numbers(lines: Sequence[str]) -> tuple[int, str]:
    """The index of the first line that holds a number, and what separates its cells."""
    head = [(i, x) for i, x in enumerate(lines[:TITLE_LINES]) if not is_comment([x.strip()])]
    for index, line in head:
        splits = {d: [cell for cell in split_line(line, d) if cell] for d in DELIMITERS}
        for delimiter, cells in splits.items():
            if len(cells) > 1 and all(map(is_number, cells)):
                return index, delimiter
        # A row with a bad cell must be reported, not passed over as a title.
        for delimiter, cells in sorted(splits.items(), key=lambda x: -sum(map(is_number, x[1]))):
            if delimiter != " " and len(cells) > 1 and 2 * sum(map(is_number, cells)) >= len(cells):
                return index, delimiter
        for delimiter in ("\t", ",", ";") if "\t" in line else (",", ";"):
            if len(splits[delimiter]) == 1 and is_number(splits[delimiter][0]):
                return index, delimiter
    # Every row has labels or notes, so only two rows that are alike tell the table from a title.
    for (index, line), (_, following) in itertools.pairwise(head):
        for delimiter in DELIMITERS:
            cells, below = split_line(line, delimiter), split_line(following, delimiter)
            if sum(map(is_number, cells)) > (delimiter == " ") and _is_like(cells, below):
                return index, delimiter
    raise ValueError("found neither the header tone,tx,rx,gain nor a table of numbers")
