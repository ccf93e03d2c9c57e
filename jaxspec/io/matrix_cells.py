"""Where a plain matrix stands in a text: after any title, and under any line of names."""

import itertools
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxspec.io import names
from jaxspec.io.text import (
    DELIMITERS,
    NOT_READ,
    TITLE_LINES,
    Cells,
    is_comment,
    is_missing,
    is_number,
    split_line,
    split_rows,
)

_UNIT = re.compile(r"[(\[].*[)\]]|-*|%|units?|lin(ear)?|dB\w?|[kMGmu]?(W|Hz|m|s)", re.I)
_MOST_PADDING = 100


class Grid(NamedTuple):
    """The rows from the first with a number, all of one length, and the filled line `above` them.

    Attributes:
        lines: the number of each row's line.
        margin: how many empty columns stand before them.
    """

    rows: list[Cells]
    lines: list[int]
    margin: int
    delimiter: str
    above: Cells
    above_line: int


def find_grid(lines: Sequence[str], is_vector: bool, ignores: Callable[[str], bool]) -> Grid:
    """`ignores` tells by its label whether a row is left out."""
    first, delimiter = _find_numbers(lines)
    if is_vector and "," not in "".join(lines[:first][-1:]) and _has_decimal_commas(lines[first:]):
        delimiter = ";"
    before = [*split_rows(lines[:first], delimiter)]
    # With its notes, a row may have too few numbers to be found.
    while before and before[-1][0] == first and _is_like(before[-1][1], lines[first], delimiter):
        first = before.pop()[0] - 1
    rest = split_rows(lines, delimiter, first)
    if not (found := {n: row for n, row in rest if not (is_comment(row) or ignores(row[0]))}):
        raise ValueError(f"no row from line {first + 1} on holds gains; look at its first cell")
    margin = min(next(i for i, cell in enumerate(row) if cell) for row in found.values())
    width, widest = max((len(row), n) for n, row in found.items())
    if len(found) * width > _MOST_PADDING * sum(map(len, found.values())):
        raise ValueError(f"line {widest} has {width:,} cells, and most lines have far fewer")
    rows = [(row + [""] * (width - len(row)))[margin:] for row in found.values()]
    line, above = _last_names(before)
    # A title may have a comma, but then a blank line sets it apart.
    if line < first and first + 2 in found and ", " in lines[line - 1] and ", " not in lines[first]:
        above = []
    if delimiter == " ":  # Here any title has cells, and so has the sign of a remark.
        above = list(filter(None, above))
        has_index = rows[-1][0] in above or any(map(names.names_an_index, above[:1]))
        above = above if has_index or 2 * sum(map(_is_label, above)) > len(above) else []
    return Grid(rows, [*found], margin, delimiter, above[margin:], line)


def _last_names(before: Sequence[tuple[int, Cells]]) -> tuple[int, Cells]:
    """The last row before the numbers. A row of units joins the names above it."""
    (higher, top), (line, cells) = [(0, [""]), (0, [""]), *before][-2:]
    if len(top) >= len(cells) > 1 and all(map(_UNIT.fullmatch, cells)):
        units = (f" ({x.strip('()[]')})" * bool(re.search("(?i)db|w", x)) for x in cells)
        line, cells = higher, [*map("".join, itertools.zip_longest(top, units, fillvalue=""))]
    return line, [cells[0] if is_missing(cells[0]) else cells[0].lstrip("#% "), *cells[1:]]


def require_no_lost_row(lines: Sequence[str], grid: Grid, width: int) -> None:
    """Without a square shape to miss it, a bad row could pass for a title or a blank line."""
    numbers, written = grid.lines, lines[grid.above_line - 1].strip() if grid.above_line else "#"
    if not is_comment([written]):
        over = [x for x, cell in zip(grid.above, grid.rows[0], strict=False) if is_number(cell)]
        is_lost = any(over) and all(map(is_missing, over))
        if is_lost or (width == 1 and re.search(r"(^|\s)-?\d+[.,]\d+$", written)):
            raise ValueError(
                f"line {grid.above_line} is {written[:40]!r}, which is no number; write one there, "
                "or begin the line with # if it is a title"
            )
        numbers = [grid.above_line] * names.names_gains(written) + numbers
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


def _has_decimal_commas(lines: Sequence[str]) -> bool:
    """In a single column nothing else shows them, but an index before a comma would rise."""
    cells = filter(None, map(str.strip, lines))
    parts = [re.fullmatch(r"(-?\d{1,15})(,\d+)?(e[-+]?\d+)?", x, re.I | re.A) for x in cells]
    before = [int(x[1]) for x in parts if x and x[2]]
    is_fraction = any(x and re.match(r",(0\d|\d{10})", x[2] or "") for x in parts)
    return all(parts) and (is_fraction or any(a >= b for a, b in itertools.pairwise(before)))


def _is_label(word: str) -> bool:
    is_known = names.names_gains(word) or names.field_in_name(word) or names.names_notes(word)
    return bool(is_known or len(word) == 1 or re.search("[0-9_]", word))


def _is_like(cells: Cells, line: str, delimiter: str) -> bool:
    """Whether `cells` have their numbers just where `line` has, or after a label some of them."""
    rows = cells, split_line(line, delimiter)
    own, others = ({i for i, cell in enumerate(x) if is_number(cell)} for x in rows)
    has_bad_cells = own < others and 0 not in others and len(cells) >= max(others)
    return bool(own and (own == others or has_bad_cells)) and not is_comment(cells)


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
            cells = split_line(line, delimiter)
            is_row = sum(map(is_number, cells)) > (delimiter == " ")
            if is_row and _is_like(cells, following, delimiter):
                return index, delimiter
    raise ValueError(f"found neither the header tone,tx,rx,gain nor a table of numbers; {NOT_READ}")
