"""The gains in a table whose header names the index columns, with a row for each entry."""

from collections.abc import Sequence

import numpy as np

from jaxspec.io import gains as g
from jaxspec.io import names
from jaxspec.io.archive import Limit
from jaxspec.io.gains import Request, Source
from jaxspec.io.matrix_sources import from_matrix
from jaxspec.io.names import GAINS, plain_name
from jaxspec.io.table_fields import wanted_fields, with_fields
from jaxspec.io.tables import (
    Header,
    RepeatedEntry,
    check_version,
    find_header,
    own_numbers,
    read_entries,
)
from jaxspec.io.unused import listing
from jaxspec.model.axes import AXES, parse_axes


def from_text(lines: Sequence[str], request: Request, limit: Limit) -> Source:
    if check_version(lines):
        raise ValueError("it holds a result, not a problem; pass the file of channels")
    # A column such as `sample` or `to` is an index only where the axes' own names do not suffice.
    loose = _find_header(lines, request, loosely=True)
    try:
        header = _find_header(lines, request, loosely=False)
    except ValueError:
        if (header := loose) is None:
            raise
    if header is None and loose and (request.axes is None or len(loose.columns.keys() & AXES) > 1):
        header = loose
    if header is None:
        return from_matrix(lines, request)
    try:
        return _from_entries(lines, header, request, limit)
    except RepeatedEntry:
        if loose in (None, header):
            raise
    assert loose is not None
    return _from_entries(lines, loose, request, limit)


def _find_header(lines: Sequence[str], request: Request, loosely: bool) -> Header | None:
    values = [*GAINS]
    if request.variable is not None and not names.gain_in_name(request.variable):
        values.append(request.variable)
    other_name = names.axis_in_name if loosely else None
    for required, optional in ((["tx", "rx"], ["batch", "tone"]), (["tone"], AXES)):
        groups = [*([axis] for axis in required), values]
        header = find_header(lines, groups, optional, False, other_name)
        # One link needs no columns for the users.
        if header and len(header.columns.keys() & {"tx", "rx"}) != 1:
            return header
    return None if loosely else find_header(lines, [["tx"], ["rx"], values], ["batch", "tone"])


def _from_entries(lines: Sequence[str], header: Header, request: Request, limit: Limit) -> Source:
    _require_no_layout(header, request)
    column = _choose_column(header, request.variable)
    if column in names.UNITLESS_LOSSES and request.kind is None:
        raise ValueError(f"the column {column} has no unit; for a loss in dB, pass --kind loss-db")
    taken = {header.columns[name] for name in (*AXES, column) if name in header.columns}
    rest = {i: cell for i, cell in enumerate(header.cells) if cell and i not in taken}
    fields = wanted_fields(rest.values(), request.overridden)
    if twice := [name for name in fields if header.cells.count(name) > 1]:
        raise ValueError(f"line {header.line} has two columns named {twice[0]}; keep one")
    places = header.columns | {name: header.cells.index(name) for name in fields}
    wanted = [column, *fields]
    entries = read_entries(lines, header._replace(columns=places), AXES, wanted, limit, fields)
    batch = slice(None) if "batch" in header.columns else 0
    columns = {name: x[batch] for name, x in entries.values.items()}
    values, numbers = columns[column], entries.lines[batch]

    kind = g.choose_kind(column, values, _stated_kind(column, values, request.kind))
    rule = g.power_gain_rule(kind)
    if (bad := ~rule.accepts(values)).any():
        line = numbers[bad].min()
        raise ValueError(f"line {line}: {column} is {values[numbers == line][0]:g}; {rule.fix}")
    counted = ", ".join(_counting(header, axis, x) for axis, x in entries.labels.items())
    source = Source(
        g.as_power_gains(values, kind),
        f"column {column}, {g.KINDS[kind]}; {counted}",
        {},
        kind=g.kind_in_question(column, values, kind),
        tone_numbers=own_numbers(entries.labels.get("tone")),
        unused=tuple(cell for cell in rest.values() if cell not in fields),
        doubts=g.doubts_about_loss(column, values, request.kind),
    )
    return with_fields(source, fields, columns, numbers)


def _require_no_layout(header: Header, request: Request) -> None:
    """Refuse the flags that describe a plain matrix, unless they agree with the header."""
    one_link = "tx" not in header.columns
    if request.axes is not None and not (one_link and parse_axes(request.axes) == ["tone"]):
        raise ValueError(f"the header on line {header.line} names the axes; leave out --axes")
    if request.header is False or request.index_column is False:
        flag = "--no-header" if request.header is False else "--no-index-column"
        raise ValueError(f"the header on line {header.line} names the axes; leave out {flag}")


def _choose_column(header: Header, variable: str | None) -> str:
    columns = [name for name in header.columns if name not in AXES]
    if variable is None:
        chosen = [name for name in columns if name in names.FIRST_GAINS] or columns
    else:
        chosen = [name for name in columns if plain_name(name) == plain_name(variable)]
    if len(chosen) != 1:
        absent = f"there is no column {listing([variable])}; " if variable else ""
        raise ValueError(f"{absent}pick one with --variable {' or --variable '.join(columns)}")
    return chosen[0]


def _stated_kind(column: str, values: np.ndarray, kind: str | None) -> str | None:
    """`--kind` may overrule only the sign of a column in dB, and only if that sign is unusual."""
    named = names.kind_in_name(column)
    may_flip = kind in ("db", "loss-db") and g.kind_in_question(column, values, named or kind)
    if named and kind not in (None, named) and not may_flip:
        raise ValueError(f"the column {column} holds {g.KINDS[named]}; leave out --kind {kind}")
    return kind or named


def _counting(header: Header, axis: str, labels: np.ndarray) -> str:
    """Gaps are shown, since a tone that was lost looks like the end of a band."""
    bands, cell = 1 + int((np.diff(labels) > 1).sum()), header.cells[header.columns[axis]]
    name = axis if plain_name(cell) == axis else f"{axis} ({cell})"
    return f"{name} from {labels[0]}" + f" to {labels[-1]} in {bands:,} bands" * (bands > 1)
