"""The gains in a table whose header names the index columns, with a row for each entry."""

from collections.abc import Sequence

import numpy as np

from jaxspec.io import names
from jaxspec.io.archive import Limit
from jaxspec.io.gains import Request, Source, choose_kind
from jaxspec.io.matrix_sources import from_matrix
from jaxspec.io.names import plain_name
from jaxspec.io.table_fields import with_fields
from jaxspec.io.tables import (
    Header,
    RepeatedEntry,
    check_version,
    headers,
    own_numbers,
    read_entries,
)
from jaxspec.io.unused import listing
from jaxspec.model import kinds
from jaxspec.model.axes import AXES, parse_axes

_BY_USER = (
    "for gains by user, save an array or a plain matrix, for --axes rx,station,tone or rx,tone"
)


def from_text(lines: Sequence[str], request: Request, limit: Limit) -> Source:
    if check_version(lines):
        raise ValueError("it holds a result, not a problem; pass the file of channels")
    fault = None
    for found in headers(lines):
        header = found._replace(cells=["" if request.ignores(x) else x for x in found.cells])
        values = _value_columns(header.cells, request.variable)
        exact = header.placed(AXES)
        if header.delimiter == " " and not all(map(_is_known, {*header.cells} - {*values})):
            continue  # The words of a title.
        # A column such as `sample` or `to` is an index only where the axes' own names fall short.
        loose = {names.axis_in_name(x) or "": i for i, x in enumerate(header.cells)} | exact
        loose.pop("", None)
        is_meant = request.axes is None or len(loose) > 1
        tried = [x for x in (exact, *[loose] * (is_meant and loose != exact)) if _suffice(x)]
        if values and tried:
            _require_no_layout(header, "tx" in tried[0], request)
            request = request.under(lines[: header.line - 1])
            for columns in tried:
                try:
                    return _from_entries(lines, header._replace(columns=columns), request, limit)
                except RepeatedEntry as error:
                    repeated = error
            if "tx" not in loose and {"user", "ue"} & {*map(plain_name, header.cells)}:
                raise ValueError(f"line {header.line} has no columns tx and rx; {_BY_USER}")
            raise repeated
        if {"tx", "rx"} & exact.keys() and len(exact) + bool(values) > 1:
            absent = next((axis for axis in ("tx", "rx") if axis not in exact), "gain")
            fault = fault or f"line {header.line} has no column {absent}"
    if fault:
        advice = "pick it with --variable" if fault.endswith("gain") else _BY_USER
        raise ValueError(f"{fault}; the header must name tx, rx, gain, or else {advice}")
    return from_matrix(lines, request)


def _is_known(word: str) -> bool:
    return bool(not word or names.axis_in_name(word) or names.field_in_name(word) or word == "imag")


def _suffice(axes: dict[str, int]) -> bool:
    """One link needs no columns for the users."""
    return ("tx" in axes) == ("rx" in axes) and ("tx" in axes or "tone" in axes)


def _value_columns(cells: Sequence[str], variable: str | None) -> list[str]:
    return [
        x
        for x in cells
        if names.names_gains(x)
        or names.imaginary_part(x, cells)
        or plain_name(x) == plain_name(variable or "?") != ""
    ]


def _from_entries(lines: Sequence[str], header: Header, request: Request, limit: Limit) -> Source:
    column = _choose_column(_value_columns(header.cells, request.variable), request.variable)
    parts = [column, *filter(None, [names.imaginary_part(column, header.cells)])]
    rest = [x for x in header.others if x and x not in parts]
    if twice := [
        x for x in (*parts, *filter(names.field_in_name, rest)) if header.cells.count(x) > 1
    ]:
        raise ValueError(f"line {header.line} has two columns named {twice[0]}; keep one")
    named = names.fields_among(rest, overridden=request.overridden)
    fields = [x.name for x in named.values()]
    places = header.columns | {name: header.cells.index(name) for name in (*parts, *fields)}
    wanted = [*parts, *fields]
    entries = read_entries(lines, header._replace(columns=places), AXES, wanted, limit, fields)
    batch = slice(None) if "batch" in header.columns else 0
    columns = {name: x[batch] for name, x in entries.values.items()}
    values, numbers = columns[column], entries.lines[batch]
    values = values + 1j * columns[parts[1]] if parts[1:] else values

    rule = kinds.RULES[kind := choose_kind(column, values, request)]
    if (bad := ~rule.accepts(values)).any():
        line = numbers[bad].min()
        raise ValueError(f"line {line}: {column} is {values[numbers == line][0]:g}; {rule.fix}")
    counted = ", ".join(_counting(header, axis, x) for axis, x in entries.labels.items())
    source = Source(
        kinds.as_power_gains(values, kind),
        f"column {' + i '.join(parts)}, {kinds.KINDS[kind]}; {counted}",
        {},
        kind=kind,
        tone_numbers=own_numbers(entries.labels.get("tone")),
        unused=tuple(cell for cell in rest if cell not in fields),
    )
    return with_fields(source, named, columns, numbers)


def _require_no_layout(header: Header, has_users: bool, request: Request) -> None:
    """Refuse the flags that describe a plain matrix, unless they agree with the header."""
    flags = {
        "--axes": request.axes is not None and (has_users or parse_axes(request.axes) != ["tone"]),
        "--no-header": request.header is False,
        "--no-index-column": request.index_column is False,
    }
    for flag in filter(flags.get, flags):
        raise ValueError(f"the header on line {header.line} names the axes; leave out {flag}")


def _choose_column(columns: list[str], variable: str | None) -> str:
    # A table with a gain may list the path loss in it as well, so the gain comes first.
    wanted = ("gain", "gaindb") if variable is None else (plain_name(variable),)
    chosen = {name for name in columns if plain_name(name) in wanted}
    if len(chosen := chosen or ({*columns} if variable is None else chosen)) != 1:
        absent = f"there is no column {listing([variable])}; " if variable else ""
        choices = " or ".join(f"--variable {listing([name])}" for name in columns)
        raise ValueError(f"{absent}pick one with {choices}")
    return chosen.pop()


def _counting(header: Header, axis: str, labels: np.ndarray) -> str:
    """Gaps are shown, since a tone that was lost looks like the end of a band."""
    bands, cell = 1 + int((np.diff(labels) > 1).sum()), header.cells[header.columns[axis]]
    name = axis if plain_name(cell) == axis else f"{axis} ({cell})"
    return f"{name} from {labels[0]}" + f" to {labels[-1]} in {bands:,} bands" * (bands > 1)
