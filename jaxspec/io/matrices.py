"""A table in text that is a plain matrix, with or without labels for its rows and columns."""

import contextlib
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxspec.io.text import (
    DELIMITERS,
    TITLE_LINES,
    NumberReader,
    is_comment,
    is_number,
    split_line,
    split_rows,
)

Cells = list[str]

_MISSING = re.compile(r"|-|nan|n/?a|null|none|#[A-Z/0]+[!?]?", re.I)


class Matrix(NamedTuple):
    """The numbers from `line` on. Where there are no labels, their lists are empty."""

    values: np.ndarray
    line: int
    header: Cells
    row_labels: Cells
    corner: str


def read_matrix(lines: Sequence[str], square: bool) -> Matrix:
    """Read the numbers after any title, without a header row and an index column such as pandas'.

    Labels may be numbers too, so `square`, whether tx and rx are the axes, helps to tell them.
    """
    first, delimiter = _find_numbers(lines)
    rows = [row for row in split_rows(lines, delimiter, first) if not is_comment(row[1])]
    # A sheet may leave its first columns empty.
    margin = min(next(i for i, cell in enumerate(cells) if cell) for _, cells in rows)
    table = [cells[margin:] for _, cells in rows]
    above = next((i for i in reversed(range(first)) if _is_filled(lines[i], delimiter)), None)
    header = [] if above is None else split_line(lines[above], delimiter)[margin:]
    if not table[0][0]:
        # Under an empty corner, labels may have been given the format of the numbers.
        table = [list(map(_as_whole, table[0])), *([_as_whole(x[0]), *x[1:]] for x in table[1:])]
    if _is_header(table, header, square, rows[0][0]):
        header, table, rows = table[0], table[1:], rows[1:]
    elif not table[0][0]:
        raise ValueError(
            f"line {rows[0][0]}: cell {margin + 1} is empty; write a number there, or if this is a "
            "header, label the rows and columns with names, or count them from 0 or 1"
        )
    elif not square:
        _require_no_lost_row(lines, above, header, [line for line, _ in rows], len(table[0]))
    indexed = _has_index(table, header, square)

    reader, width, values = NumberReader(delimiter), len(table[0]) - indexed, []
    for (line, _), cells in zip(rows, table, strict=True):
        numbered = enumerate(cells[indexed:], margin + indexed + 1)
        values.append([reader.read(cell, line, f"cell {i}") for i, cell in numbered])
        if len(values[-1]) != width:
            raise ValueError(
                f"line {line} has {len(values[-1])} numbers and line {rows[0][0]} has {width}; "
                "every row needs as many"
            )
    reader.finish()
    corner = header[0] if indexed and len(header) == width + 1 else ""
    header = header[-width:] if len(header) in (width, width + indexed) else []
    index = [cells[0] for cells in table] if indexed else []
    array = np.array(values)
    if square and sorted(header) == sorted(index) and len(set(index)) == width:
        # The same users label both, so their direct gains go on the diagonal.
        array, header = array[:, [header.index(label) for label in index]], index
    return Matrix(array, rows[0][0], header, index, corner)


def _is_filled(line: str, delimiter: str) -> bool:
    return bool(line.strip(f" \t{delimiter}"))


def _require_no_lost_row(
    lines: Sequence[str], above: int | None, header: Cells, numbers: list[int], width: int
) -> None:
    """Without a square shape to miss it, a bad row could pass for a title or a blank line."""
    if above is not None and not (header and is_comment(header)):
        missing = all(_MISSING.fullmatch(cell) for cell in header)
        if missing or (width == len(header) == 1 and re.search(r"(^|\s)-?\d+[.,]\d+$", header[0])):
            raise ValueError(
                f"line {above + 1} is {lines[above].strip()[:40]!r}, which is no number; write one "
                "there, or begin the line with # if it is a title"
            )
        if width == 1 and len(header) == 1 and re.fullmatch(r"gain(\W*_?db\W*)?", header[0], re.I):
            numbers = [above + 1, *numbers]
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


def _is_header(table: list[Cells], above: Cells, square: bool, line: int) -> bool:
    """Whether the first row with numbers only numbers the columns."""
    top, body = table[0], table[1:]
    if not body:
        return False
    index = [cells[0] for cells in body]
    cornerless = len(top) == len(body[0]) - 1
    named_corner = not is_number(top[0]) and len(above) != len(top)
    if cornerless or not top[0] or named_corner:
        labels = top if cornerless else top[1:]
        if not _are_whole(labels):
            return False
        if not top[0] and _counts(labels, (0,)) and (len(labels) > 1 or not square):
            return True  # pandas' own header, above an index of any kind
        # A row of whole numbers with one bad cell must not pass for a header.
        if _are_names(index):
            return not top[0] or (len(labels) == len(index) if square else _counts(labels, (0,)))
        if not square:
            return _are_whole(index) and (_counts(labels) or (not top[0] and _counts(index)))
        return sorted(labels) == sorted(index) or (_counts(labels) and _counts(index))
    if not _counts(top, starts=(0,)):
        return False
    if square:
        return len(body) == len(top) > 1
    if len(top) < 3 and not any(_are_whole([cell]) for cells in body for cell in cells):
        raise ValueError(
            f"line {line} may be a header or gains; remove it if it is a header, or else write 0.0"
        )
    return len(top) >= 3


def _has_index(table: list[Cells], header: Cells, square: bool) -> bool:
    """Whether the first column only labels the rows."""
    first, width = [cells[0] for cells in table], len(table[0])
    has_corner = len(header) == width and not header[0] and all(header[1:])
    if has_corner and (not square or _are_whole(first) or _are_names(first)):
        return True
    if width < 2 or (square and width != len(table) + 1):
        return False
    if _are_names(first):
        return len(first) > 1 or len(header) == width
    if not _are_whole(first):
        return False
    if len(header) == width - 1 and _are_whole(header):
        return True
    # A few gains may count up by chance. In a square table the extra column settles it.
    is_long = len(first) >= (2 if square else 3)
    if len(header) == width:
        return square or header[0].lower() in ("tone", "batch") or (is_long and _counts(first))
    return is_long and _counts(first, starts=(0,))


def _as_whole(cell: str) -> str:
    """3 for 3.0 or 3.00E+00. Any other cell stays as it is."""
    with contextlib.suppress(ValueError):
        if is_number(cell) and float(cell).is_integer():
            return str(int(float(cell)))
    return cell


def _are_whole(cells: Cells) -> bool:
    """Whether the cells are distinct whole numbers, as labels are."""
    return len(set(cells)) == len(cells) and all(re.fullmatch("-?[0-9]{1,15}", x) for x in cells)


def _counts(cells: Cells, starts: tuple[int, ...] = (0, 1)) -> bool:
    runs = (list(range(start, start + len(cells))) for start in starts)
    return _are_whole(cells) and sorted(map(int, cells)) in runs


def _are_names(cells: Cells) -> bool:
    return not any(is_number(cell) or _MISSING.fullmatch(cell) for cell in cells)


def _find_numbers(lines: Sequence[str]) -> tuple[int, str]:
    """The index of the first line that holds a number, and what separates its cells."""
    head = [(i, x) for i, x in enumerate(lines[:TITLE_LINES]) if not is_comment([x.strip()])]
    for index, line in head:
        splits = {d: [cell for cell in split_line(line, d) if cell] for d in DELIMITERS}
        for delimiter, cells in splits.items():
            if len(cells) > 1 and all(map(is_number, cells)):
                return index, delimiter
        # A row with a bad cell must be reported, not passed over as a title.
        for delimiter, cells in splits.items():
            if delimiter != " " and len(cells) > 1 and 2 * sum(map(is_number, cells)) >= len(cells):
                return index, delimiter
        for delimiter in (",", ";", "\t"):
            if len(splits[delimiter]) == 1 and is_number(splits[delimiter][0]):
                return index, delimiter
    raise ValueError("found neither the header tone,tx,rx,gain nor a table of numbers")
