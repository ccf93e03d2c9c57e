"""Tables in text: one row for each entry under a header, or a bare square of numbers."""

import array
import math
import re
from collections.abc import Container, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxspec.io.archive import Limit, declared_size, require_known_version
from jaxspec.io.text import DELIMITERS, NumberReader, is_number, split_line, split_rows

# The table must begin within this many lines.
_TITLE_LINES = 200


class Header(NamedTuple):
    line: int
    delimiter: str
    columns: dict[str, int]
    cells: list[str]


class Entries(NamedTuple):
    """Value columns and line numbers as arrays over the indices, and where each index starts."""

    values: dict[str, np.ndarray]
    lines: np.ndarray
    bases: dict[str, int]


def find_header(
    lines: Sequence[str], required: Sequence[Sequence[str]], optional: Sequence[str]
) -> Header | None:
    """The first line with one name from each group in `required`. Case and punctuation are free."""
    known = {_plain(name): name for group in (*required, optional) for name in group}
    nearest = None
    for number, line in enumerate(lines[:_TITLE_LINES], 1):
        for delimiter in DELIMITERS:
            cells = split_line(line.lstrip("#% "), delimiter)
            names = [known.get(_plain(cell)) for cell in cells]
            columns = {name: i for i, name in enumerate(names) if name}
            if len(columns) < 2 or (delimiter == " " and None in names):  # The words of a title.
                continue
            missing = [group for group in required if not columns.keys() & group]
            if missing:
                nearest = nearest or f"line {number} has no column {' or '.join(missing[0])}"
                continue
            if twice := [name for name in columns if names.count(name) > 1]:
                raise ValueError(f"line {number} has two columns named {twice[0]}; keep one")
            return Header(number, delimiter, columns, cells)
    if nearest:
        wanted = ", ".join(" or ".join(group) for group in required)
        raise ValueError(f"{nearest}; the header must name {wanted}")
    return None


def check_version(lines: Sequence[str]) -> bool:
    """Refuse a table of a newer version, whatever its columns. Returns whether it has one."""
    for number, line in enumerate(lines[:_TITLE_LINES], 1):
        for delimiter in DELIMITERS:
            names = [_plain(cell) for cell in split_line(line, delimiter)]
            if "formatversion" in names:
                row, cells = next(split_rows(lines, delimiter, number), (number, []))
                cell = "".join(cells[names.index("formatversion") :][:1])
                require_known_version(
                    NumberReader(delimiter).read(cell, row, "format_version").real
                )
                return True
    return False


def read_entries(
    lines: Sequence[str],
    header: Header,
    axes: Sequence[str],
    wanted: Sequence[str],
    limit: Limit,
    may_be_nan: Container[str] = (),
) -> Entries:
    """Read the columns `wanted` into arrays over `axes`. An axis with no column has length 1."""
    present = [axis for axis in axes if axis in header.columns]
    numbers, columns = _read_columns(lines, header, [*present, *wanted], may_be_nan)
    for axis in present:
        index = columns[axis]
        if (bad := (index.imag != 0) | (index.real < 0) | (index.real != index.real.round())).any():
            raise ValueError(
                f"line {numbers[bad.argmax()]}: {axis} is {index[bad.argmax()]:g}; use a whole "
                "number, counted from 0 or 1"
            )
    indices = {axis: columns.get(axis, np.zeros(len(numbers))).real for axis in axes}
    bases, shape = {}, []
    for axis in axes:
        # Transmitters and receivers are the same users, so they are counted alike.
        alike = [indices[a] for a in (("tx", "rx") if axis in ("tx", "rx") else (axis,))]
        bases[axis] = int(min(1, *(x.min() for x in alike)))
        shape.append(int(min(max(x.max() for x in alike), 1e30)) + 1 - bases[axis])
    longest = max(present, key=lambda axis: indices[axis].max())
    row = indices[longest].argmax()
    limit.require(
        f"line {numbers[row]}: a table that reaches {longest} {indices[longest][row]:.15g}",
        declared_size(tuple(shape)),
    )
    flat = np.ravel_multi_index([indices[a].astype(int) - bases[a] for a in axes], shape)
    order = np.argsort(flat, kind="stable")
    starts = {axis: bases[axis] for axis in present}
    _require_each_once(flat[order], numbers[order], dict(zip(axes, shape, strict=True)), starts)
    values = {name: columns[name][order].reshape(shape) for name in wanted}
    return Entries(values, numbers[order].reshape(shape), starts)


def read_square(lines: Sequence[str]) -> np.ndarray:
    """A bare table of K rows of K numbers, after any lines of title."""
    first, delimiter = _find_numbers(lines)
    reader, rows = NumberReader(delimiter), list(split_rows(lines, delimiter, first))
    rows = [(line, cells) for line, cells in rows if not _is_comment(cells)]
    # A sheet may leave its first columns empty.
    margin = min(next(i for i, cell in enumerate(cells) if cell) for _, cells in rows)
    width, table = len(rows[0][1]) - margin, []
    for line, cells in rows:
        row = [reader.read(c, line, f"cell {i}") for i, c in enumerate(cells[margin:], margin + 1)]
        if len(row) != width:
            raise ValueError(
                f"line {line} has {len(row)} numbers and line {rows[0][0]} has {width}; "
                "every row needs one for each user"
            )
        table.append(row)
    reader.finish()
    if len(rows) != width:
        raise ValueError(
            f"the table from line {rows[0][0]} is {len(rows)} by {width}; a bare table must be "
            "square, and any other needs the header tone,tx,rx,gain"
        )
    return np.array(table)


def _find_numbers(lines: Sequence[str]) -> tuple[int, str]:
    """The index of the first line that holds a number, and what separates its cells."""
    head = [(i, x) for i, x in enumerate(lines[:_TITLE_LINES]) if not _is_comment([x.strip()])]
    for index, line in head:
        splits = {d: [cell for cell in split_line(line, d) if cell] for d in DELIMITERS}
        for delimiter, cells in splits.items():
            if len(cells) > 1 and all(map(is_number, cells)):
                return index, delimiter
        # A row with a bad cell must be reported, not passed over as a title.
        for delimiter, cells in splits.items():
            if delimiter != " " and len(cells) > 1 and 2 * sum(map(is_number, cells)) >= len(cells):
                return index, delimiter
        if len(splits[","]) == 1 and is_number(splits[","][0]):
            return index, ","
    raise ValueError("found neither the header tone,tx,rx,gain nor a square table of numbers")


def _read_columns(
    lines: Sequence[str], header: Header, names: Sequence[str], may_be_nan: Container[str]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Each row's line number, and the named columns."""
    reader, numbers = NumberReader(header.delimiter), array.array("q")
    real, imaginary = array.array("d"), {}
    for line, cells in split_rows(lines, header.delimiter, header.line):
        if _is_comment(cells) or cells == header.cells:  # Joined files repeat their header.
            continue
        if len(cells) > len(header.cells):
            raise ValueError(
                f"line {line} has {len(cells)} cells under a header of {len(header.cells)}; "
                "with decimal commas, separate the cells by semicolons"
            )
        cells += [""] * (len(header.cells) - len(cells))
        numbers.append(line)
        for name in names:
            cell = cells[header.columns[name]]
            unbounded = name in may_be_nan and cell.lower() in ("nan", "inf")
            value = float(cell) if unbounded else reader.read(cell, line, name)
            if isinstance(value, complex):
                imaginary[len(real)] = value.imag
            real.append(value.real)
    reader.finish()
    if not numbers:
        raise ValueError(f"there are no rows under the header on line {header.line}")
    table = np.array(real, complex if imaginary else float)
    if imaginary:
        table.imag[list(imaginary)] = list(imaginary.values())
    return np.array(numbers), dict(zip(names, table.reshape(-1, len(names)).T, strict=True))


def _require_each_once(
    flat: np.ndarray, lines: np.ndarray, sizes: Mapping[str, int], bases: Mapping[str, int]
) -> None:
    """`flat` is each row's place in the array, sorted."""

    def entry(place: int) -> str:
        index = dict(zip(sizes, np.unravel_index(place, tuple(sizes.values())), strict=True))
        return ", ".join(f"{axis} {index[axis] + base}" for axis, base in bases.items())

    if (repeats := np.flatnonzero(flat[1:] == flat[:-1])).size:
        i = repeats[lines[repeats + 1].argmin()]
        absent = " or ".join(axis for axis in sizes if axis not in bases)
        raise ValueError(
            f"line {lines[i + 1]} is a duplicate of line {lines[i]} ({entry(flat[i])}); keep one"
            + (f", or tell them apart by a column named {absent}" if absent else "")
        )
    if (count := math.prod(sizes.values()) - len(flat)) > 0:
        place = int(np.argmax(np.append(flat != np.arange(len(flat)), True)))
        near = f"after line {lines[place - 1]}" if place else f"before line {lines[0]}"
        others = f", and {count - 1:,} more" if count > 1 else ""
        raise ValueError(
            f"the entry {entry(place)} is missing ({near}){others}; give every entry a row, even "
            "a zero, and count from 0 or 1"
        )


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _is_comment(cells: Sequence[str]) -> bool:
    """Whether a row is a remark. A spreadsheet's #N/A or #REF! is a bad cell instead."""
    return cells[0].startswith(("#", "%", "```")) and not re.match(
        r"#(N/A|[A-Z/0]+[!?]|#+$)", cells[0]
    )
