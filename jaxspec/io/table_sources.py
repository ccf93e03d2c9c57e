"""The gains in a table of text, with a row for each entry or as a plain matrix."""

import contextlib

import numpy as np

from jaxspec.io import gains as g
from jaxspec.io.archive import Limit
from jaxspec.io.gains import Request, Source
from jaxspec.io.matrices import read_matrix
from jaxspec.io.tables import (
    Header,
    check_version,
    find_header,
    own_numbers,
    plain_name,
    read_entries,
)
from jaxspec.model.axes import AXES, parse_axes, suggest_axes

# A table with a gain may list the path loss in it as well, so the gain comes first.
_GAIN_COLUMNS = ("gain", "gain_db")
_UNITLESS_LOSSES = ("pathloss", "loss")
_COLUMNS = tuple(dict.fromkeys([*_GAIN_COLUMNS, *g.NAMED_KINDS, *_UNITLESS_LOSSES]))


def from_text(lines: list[str], request: Request, limit: Limit) -> Source:
    if check_version(lines):
        raise ValueError("it holds a result, not a problem; pass the file of channels")
    try:
        header = find_header(lines, [["tx"], ["rx"], _COLUMNS], ["batch", "tone"])
    except ValueError:
        # One link needs no columns for the users.
        header = find_header(lines, [["tone"], _COLUMNS], ["batch", "tx", "rx"], strict=False)
        if header is None or header.columns.keys() & {"tx", "rx"}:
            raise
    if header is not None:
        return _from_labelled_table(lines, header, request, limit)
    if request.variable is not None:
        raise ValueError("a table with no header has no variables; leave out --variable")
    return _from_matrix(lines, request)


def _from_matrix(lines: list[str], request: Request) -> Source:
    axes = parse_axes(request.axes, 2, "--axes") if request.axes is not None else []
    square = not axes or "tx" in axes
    matrix = read_matrix(lines, square)
    rows, columns = shape = matrix.values.shape
    if square and rows != columns:
        other = f"; {suggest_axes(shape, '--axes')}" * (not axes or min(shape) > 1)
        raise ValueError(
            f"the table from line {matrix.line} is {rows} by {columns}, so it is no matrix of tx "
            f"and rx, and it lacks the header tone,tx,rx,gain{other}"
        )
    if axes and (corner := matrix.corner.lower()) in ("tx", "rx") and axes[0] != corner:
        raise ValueError(f"its rows are labelled {corner}, but --axes begins with {axes[0]}")
    # A single column may state its kind in its name.
    name = matrix.header[0] if columns == 1 and matrix.header else "table"
    source = g.raw_gains(name if g.kind_in_name(name) else "table", matrix.values, request, False)
    if matrix.row_labels:
        source = source._replace(how=f"{source.how}; the first column is labels")
    if axes[0] == "tone" and len(matrix.row_labels) == source.links.shape[-3]:
        with contextlib.suppress(ValueError):  # The labels may be names.
            return source._replace(tone_numbers=own_numbers(np.array(matrix.row_labels, int)))
    return source


def _from_labelled_table(
    lines: list[str], header: Header, request: Request, limit: Limit
) -> Source:
    one_link = "tx" not in header.columns
    if request.axes is not None and not (one_link and parse_axes(request.axes) == ["tone"]):
        raise ValueError(f"the header on line {header.line} names the axes; leave out --axes")
    column = _choose_column(header, request.variable)
    stated = g.kind_in_name(column)
    if stated and request.kind not in (None, stated):
        raise ValueError(
            f"the column {column} holds {g.KINDS[stated]}; leave out --kind {request.kind}"
        )
    if column in _UNITLESS_LOSSES and request.kind is None:
        raise ValueError(f"the column {column} has no unit; for a loss in dB, pass --kind loss-db")
    entries = read_entries(lines, header, AXES, [column], limit)
    values = entries.values[column]
    kind = g.choose_kind(column, values, stated or request.kind)
    rule = g.power_gain_rule(kind)
    if (bad := ~rule.accepts(values)).any():
        line = entries.lines[bad].min()
        value = values[entries.lines == line][0]
        raise ValueError(f"line {line}: {column} is {value:g}; {rule.fix}")
    counted = ", ".join(_counting(axis, labels) for axis, labels in entries.labels.items())
    gains = g.as_power_gains(values if "batch" in header.columns else values[0], kind)
    how, tones = f"column {column}, {g.KINDS[kind]}; {counted}", entries.labels.get("tone")
    return Source(gains, how, {}, kind=kind, tone_numbers=own_numbers(tones))


def _choose_column(header: Header, variable: str | None) -> str:
    columns = [name for name in _COLUMNS if name in header.columns]
    if variable is None:
        chosen = [name for name in columns if name in _GAIN_COLUMNS] or columns
    else:
        chosen = [name for name in columns if plain_name(name) == plain_name(variable)]
    if len(chosen) != 1:
        raise ValueError(f"pick the column with --variable {' or --variable '.join(columns)}")
    return chosen[0]


def _counting(axis: str, labels: np.ndarray) -> str:
    """Gaps are shown, since a tone that was lost looks like the end of a band."""
    bands = 1 + int((np.diff(labels) > 1).sum())
    return f"{axis} from {labels[0]}" + f" to {labels[-1]} in {bands:,} bands" * (bands > 1)
