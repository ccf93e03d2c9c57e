"""Tables in text with one row for each entry, under a header that names the columns."""

import array
import math
import re
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxspec.io.archive import Limit, declared_size, require_known_version
from jaxspec.io.names import plain_name
from jaxspec.io.text import (
    DELIMITERS,
    TITLE_LINES,
    NumberReader,
    is_comment,
    is_missing,
    split_line,
    split_rows,
)

# From here on a float cannot tell one whole number from the next.
_LARGEST_TONE = 2**53


class RepeatedEntry(ValueError):
    """Two rows have the same indices."""


class Header(NamedTuple):
    """A line of names, and the places of the `columns` that are read."""

    line: int
    delimiter: str
    cells: list[str]
    columns: dict[str, int] = {}

    @property
    def others(self) -> list[str]:
        return [cell for i, cell in enumerate(self.cells) if i not in self.columns.values()]

    def placed(self, wanted: Iterable[str]) -> dict[str, int]:
        """The place of each of the names `wanted` that it has. Case and punctuation are free."""
        plain = [plain_name(cell) for cell in self.cells]
        places = {name: plain.index(x) for name in wanted if (x := plain_name(name)) in plain}
        if len(places) > 1 and (
            twice := [x for x, i in places.items() if plain[i] in plain[i + 1 :]]
        ):
            raise ValueError(f"line {self.line} has two columns named {twice[0]}; keep one")
        return places


class TableColumns(NamedTuple):
    """Value columns and line numbers as arrays over the indices, and each index's own numbers."""

    values: dict[str, np.ndarray]
    lines: np.ndarray
    labels: dict[str, np.ndarray]


def headers(lines: Sequence[str]) -> Iterator[Header]:
    """Each way to split each of the first lines into names."""
    for number, line in enumerate(lines[:TITLE_LINES], 1):
        for delimiter in DELIMITERS if re.search("[a-zA-Z]{2}", line) else ():
            if len(cells := split_line(line.lstrip("#% "), delimiter)) > 1:
                yield Header(number, delimiter, cells)


def check_version(lines: Sequence[str]) -> int | None:
    """Refuse a table of a newer version, whatever its columns. Returns the version, if any."""
    for header in headers(lines):
        for place in header.placed(["format_version"]).values():
            row, cells = next(split_rows(lines, header.delimiter, header.line), (header.line, []))
            cell = "".join(cells[place:][:1])
            version = NumberReader(header.delimiter).read(cell, row, "format_version").real
            require_known_version(version)
            return int(version)
    return None


def read_entries(
    lines: Sequence[str],
    header: Header,
    axes: Sequence[str],
    wanted: Sequence[str],
    limit: Limit,
    may_be_nan: Container[str] = (),
) -> TableColumns:
    """Read the columns `wanted` into arrays over `axes`. An axis with no column has length 1.

    Tones have any whole numbers, since bands leave gaps. The other indices count from 0 or 1.
    In the columns `may_be_nan`, a cell with no value is NaN.
    """
    present = [axis for axis in axes if axis in header.columns]
    numbers, columns = _read_columns(lines, header, [*present, *wanted], may_be_nan)
    for axis in present:
        index, counted = columns[axis], axis != "tone"
        bad = (index.imag != 0) | (index.real != index.real.round()) | counted & (index.real < 0)
        if bad.any():
            raise ValueError(
                f"line {numbers[bad.argmax()]}: {axis} is {index[bad.argmax()]:g}; use a whole "
                "number" + ", counted from 0 or 1" * counted
            )
    indices = {axis: columns.get(axis, np.zeros(len(numbers))).real for axis in axes}
    tones, places, bases, shape = np.unique(indices["tone"]), {}, {}, []
    for axis in axes:
        if axis == "tone" and abs(tones).max() < _LARGEST_TONE:
            places[axis] = np.searchsorted(tones, indices[axis])
            shape.append(len(tones))
            continue
        # Transmitters and receivers are the same users, so they are counted alike.
        alike = np.abs([indices[a] for a in (("tx", "rx") if axis in ("tx", "rx") else (axis,))])
        bases[axis] = int(min(1, alike.min()))
        places[axis] = abs(indices[axis]) - bases[axis]
        shape.append(int(min(alike.max(), 1e30)) + 1 - bases[axis])
    longest = max(present, key=lambda axis: places[axis].max())
    row = places[longest].argmax()
    limit.require(
        f"line {numbers[row]}: a table that reaches {longest} {indices[longest][row]:.15g}",
        declared_size(tuple(shape)),
    )
    flat = np.ravel_multi_index([places[axis].astype(int) for axis in axes], shape)
    order, sizes = np.argsort(flat, kind="stable"), dict(zip(axes, shape, strict=True))
    labels = {
        a: bases[a] + np.arange(sizes[a]) if a in bases else tones.astype(int) for a in present
    }
    _require_each_once(flat[order], numbers[order], sizes, labels)
    values = {name: columns[name][order].reshape(shape) for name in wanted}
    return TableColumns(values, numbers[order].reshape(shape), labels)


def own_numbers(tones: np.ndarray | None) -> np.ndarray | None:
    """The tones' numbers, unless they only count from 0."""
    return None if tones is None or np.array_equal(tones, np.arange(len(tones))) else tones


def _read_columns(
    lines: Sequence[str], header: Header, names: Sequence[str], may_be_nan: Container[str]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Each row's line number, and the named columns."""
    reader, numbers = NumberReader(header.delimiter), array.array("q")
    real, imaginary = array.array("d"), {}
    repeated = split_line(lines[header.line - 1].lstrip("#% "), header.delimiter)
    for line, cells in split_rows(lines, header.delimiter, header.line):
        if is_comment(cells) or cells == repeated:  # Joined files repeat their header.
            continue
        if len(cells) > len(header.cells):
            raise ValueError(
                f"line {line} has {len(cells)} cells under a header of {len(header.cells)}; "
                "name every column, and with decimal commas, separate the cells by semicolons"
            )
        cells += [""] * (len(header.cells) - len(cells))
        numbers.append(line)
        for name in names:
            cell = cells[header.columns[name]]
            is_nan = name in may_be_nan and is_missing(cell) and not cell.startswith("#")
            value = math.nan if is_nan else reader.read(cell, line, name)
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
    flat: np.ndarray, lines: np.ndarray, sizes: Mapping[str, int], labels: Mapping[str, np.ndarray]
) -> None:
    """`flat` is each row's place in the array, sorted."""

    def entry(place: int) -> str:
        index = dict(zip(sizes, np.unravel_index(place, tuple(sizes.values())), strict=True))
        return ", ".join(f"{axis} {own[index[axis]]}" for axis, own in labels.items())

    if (repeats := np.flatnonzero(flat[1:] == flat[:-1])).size:
        i = repeats[lines[repeats + 1].argmin()]
        absent = " or ".join(axis for axis in sizes if axis not in labels)
        raise RepeatedEntry(
            f"line {lines[i + 1]} is a duplicate of line {lines[i]} ({entry(flat[i])}); keep one"
            + (f", or tell them apart by a column named {absent}" if absent else "")
        )
    if (count := math.prod(sizes.values()) - len(flat)) > 0:
        place = int(np.argmax(np.append(flat != np.arange(len(flat)), True)))
        near = f"after line {lines[place - 1]}" if place else f"before line {lines[0]}"
        others = f", and {count - 1:,} more" if count > 1 else ""
        raise ValueError(
            f"the entry {entry(place)} is missing ({near}){others}; give every entry a row, even "
            "a zero, and count users and channels from 0 or 1"
        )
