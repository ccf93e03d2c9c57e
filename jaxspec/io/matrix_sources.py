"""The gains in a table that is a plain matrix, by the stated axes and by its own labels."""

import contextlib
import itertools
import re
from collections.abc import Sequence

import numpy as np

from jaxspec.io import gains as g
from jaxspec.io import names
from jaxspec.io.matrices import Column, Matrix, read_matrix
from jaxspec.io.matrix_cells import find_grid, require_no_lost_row
from jaxspec.io.matrix_labels import labelled_axes, order_along, pair_users, parse_labels
from jaxspec.io.numbering import form_a_grid
from jaxspec.io.table_fields import with_fields
from jaxspec.io.tables import own_numbers
from jaxspec.io.text import NumberReader, is_missing
from jaxspec.io.unused import IMAGINARY, as_ignored, keyword_like, listing
from jaxspec.model.axes import in_standard_order, parse_axes, suggest_axes

_TOTAL = re.compile(
    r"((grand|row|col(umn)?) ?)?(total|sum(me)?|gesamt|σ|all|mean|average|avg|median|std|min|max)s?"
    r"\W*([(\[].*)?",
    re.I,
)


def from_matrix(lines: Sequence[str], request: g.Request) -> g.Source:
    axes = parse_axes(request.axes, 2, "--axes") if request.axes is not None else []
    is_square = not axes or {*axes} == {"tx", "rx"}
    grid = find_grid(lines, len(axes) == 1 and not request.index_column, request.ignores)
    matrix = read_matrix(grid, axes, request)
    if not (is_square or matrix.on_top):
        require_no_lost_row(lines, grid, len(matrix.gains))
    _require_no_entries(matrix, request)
    if len(axes) == 1:
        matrix = _named_column(matrix, request.variable)
    elif request.variable is not None:
        raise ValueError("a plain matrix has no variables; leave out --variable")
    labels, header = _row_labels(matrix), matrix.header
    _require_only_gains(matrix, labels, has_axes=bool(axes))
    if not (header or matrix.gains[0].cells[0]):
        raise ValueError(
            f"line {grid.lines[0]}: cell {matrix.gains[0].place} is empty; write a number there, "
            "or if this is a header, pass --header"
        )
    reader = NumberReader(grid.delimiter)
    cells = [[(cell, f"cell {x.place}") for cell in x.cells] for x in matrix.gains]
    by_line = zip(matrix.lines, *cells, strict=True)
    values = np.array([[reader.read(x, line, name) for x, name in row] for line, *row in by_line])
    axes = _require_axes(matrix, labels, axes, is_square)
    if is_square:
        down = labels.cells if request.header is not False else []
        rows, columns = pair_users(down, header, len(values))
    else:
        rows = order_along(labels.cells, axes[0]) or list(range(len(values)))
        columns = order_along(header, axes[-1]) or list(range(len(matrix.gains)))
    values = values[np.ix_(rows, columns)]

    # The corner, or every column alike, may state the kind.
    name = next((x for x in (*header[:1], labels.name) if _tells_kind(x)), "table")
    titles = lines[: grid.above_line - 1 if header and not matrix.on_top else grid.lines[0] - 1]
    source = g.raw_gains(name, values, request.under(titles)._replace(axes=axes), False)
    shape = g.require_axes(name, values.shape, axes, False)[1]

    def like_gains(by_row: Sequence[float | complex]) -> np.ndarray:
        spread = np.broadcast_to(np.array(by_row)[rows, None], values.shape)
        spread = spread.reshape(shape)[tuple(slice(1 if x == "station" else None) for x in axes)]
        return np.broadcast_to(in_standard_order(spread, axes), source.shape)

    def field(column: Column) -> np.ndarray:
        cells, name = zip(column.cells, matrix.lines, strict=True), column.name
        return like_gains([np.nan if is_missing(x) else reader.read(x, n, name) for x, n in cells])

    others = {x.name or f"column {x.place}": x for x in matrix.aside if x is not labels}
    named = names.fields_among(others, overridden=request.overridden, station=request.by_station)
    if named and axes[0] == "station":
        raise ValueError(f"its rows are stations, so it cannot hold {min(named)}; pass its flag")
    read = {x.name: field(others.pop(x.name)) for x in named.values()}
    reader.finish()
    remarks = [source.how, *[f"line {grid.lines[0]} is a header"] * matrix.on_top]
    remarks += [f"column {labels.place} labels the rows"] * bool(labels.cells)
    if rows != sorted(rows) or columns != sorted(columns):
        order = f" ({listing([labels.cells[i] for i in rows])})" if is_square else ""
        remarks.append(f"put in order by the labels{order}")
    source = source._replace(how="; ".join(remarks), unused=tuple(others))
    if axes[0] == "tone" and len(labels.cells) == source.shape[-3]:
        with contextlib.suppress(ValueError, OverflowError):  # The labels may be names.
            source = source._replace(tone_numbers=own_numbers(np.array(labels.cells, int)))
    return with_fields(source, named, read, like_gains(matrix.lines))


def _tells_kind(name: str) -> bool:
    return bool(names.kind_in_name(name) or names.names_gains(name))


def _row_labels(matrix: Matrix) -> Column:
    """They name an axis or the columns' users, or else have an index's name, or stand first."""
    across = sorted(parse_labels(matrix.header, [])[1])

    def merit(column: Column) -> int:
        axis, keys = parse_labels(column.cells, matrix.header)
        is_index = column is matrix.counter or names.names_an_index(column.name)
        is_first = column.place < matrix.gains[0].place and not names.field_in_name(column.name)
        return 3 if axis or sorted(keys) == across else 2 if is_index else is_first

    found = [x for x in matrix.aside if merit(x)]
    return max(found, key=merit, default=Column("", 0, []))


def _require_no_entries(matrix: Matrix, request: g.Request) -> None:
    """Two of the columns may count what the others hold, as tx and rx do."""
    if not matrix.gains:
        raise ValueError(f"no column of the table from line {matrix.lines[0]} holds gains")
    columns = [*matrix.aside, *matrix.gains[:-1][:4]]
    is_named = {"tx", "rx"} <= {names.axis_in_name(x.name) for x in columns}
    is_grid = any(form_a_grid(x.cells, y.cells) for x, y in itertools.combinations(columns[:9], 2))
    if (is_named or is_grid) and len(set(matrix.shape)) > 1 and request.index_column is not False:
        raise ValueError(
            "it looks like a row for each entry, so give it a header that names the index columns "
            "tx and rx, or tone and batch, and the values gain, and leave out --axes; if every "
            "column holds gains, pass --no-index-column"
        )


def _named_column(matrix: Matrix, variable: str | None) -> Matrix:
    """For one link: only the column that `variable` names, or else the one named as gains."""
    if variable is None:
        chosen = [x for x in matrix.gains if names.names_gains(x.name) and x.cells[1:]]
    else:
        wanted = names.plain_name(variable)
        chosen = [x for x in matrix.gains if names.plain_name(x.name) == wanted]
        if len(chosen) != 1:
            header = listing(matrix.header)
            known = f"its columns are {header}" if header else "leave out --variable"
            raise ValueError(f"it has no one column {variable!r}; {known}")
    aside = [*matrix.aside, *(x for x in matrix.gains if x not in chosen[:1])]
    return matrix._replace(gains=chosen, aside=aside) if len(chosen) == 1 else matrix


def _require_only_gains(matrix: Matrix, labels: Column, has_axes: bool) -> None:
    """Refuse a row or a column whose label says that it holds something else."""
    if matrix.header and labels.cells[-1:] == [""] and all(labels.cells[:-1]):
        raise ValueError(f"line {matrix.lines[-1]} has no label; if it holds totals, remove it")
    odd = [
        (f"line {line}", label)
        for line, label in zip(matrix.lines, labels.cells, strict=False)
        if _TOTAL.fullmatch(label) or names.field_in_name(label)
    ]
    for x in matrix.gains if len(matrix.header) > 1 else ():
        is_unlike = any(
            f(x.name) != f(matrix.gains[0].name) for f in (names.kind_in_name, names.names_gains)
        )
        is_other = keyword_like(x.name) or IMAGINARY.intersection(names.words_in(x.name))
        if _TOTAL.fullmatch(x.name) or is_other or (is_unlike and has_axes):
            odd.append((f"column {x.place}", x.name))
    for place, label in odd:
        raise ValueError(
            f"{place} is labelled {listing([label])}, unlike gains; remove it, or pass "
            + as_ignored(label)
        )


def _require_axes(matrix: Matrix, labels: Column, axes: list[str], is_square: bool) -> list[str]:
    """The stated axes, which the labels must not contradict, or else those of the labels."""
    (rows, columns), header = matrix.shape, matrix.header
    labelled = labelled_axes(labels.cells, header, labels.name, "station" in axes)
    if not axes and columns > 1 and (named := list(filter(names.names_gains, header))):
        raise ValueError(
            f"it has the column {named[0]}, but none named tone, tx or rx; name those, or if each "
            "row is a tone of one link, pass --axes tone"
        )
    if is_square and rows != columns:
        advice = ["so it is no matrix of tx and rx, and it lacks the header tone,tx,rx,gain"]
        if rows == columns + 1:
            totals = f"if line {matrix.lines[-1]} holds totals, remove it"
            advice.append(totals if header else "if its first row is a header, pass --header")
        advice += ["if a column counts the rows, pass --index-column"] * (columns == rows + 1)
        advice += [suggest_axes(matrix.shape, "--axes")] * (not axes or min(rows, columns) > 1)
        where = f"lines {matrix.lines[0]} to {matrix.lines[-1]}"
        raise ValueError(f"the table on {where} is {rows} by {columns}, {'; '.join(advice)}")
    if is_square and (other := {"tone", "batch"}.intersection(labelled)):
        raise ValueError(
            f"it is labelled by {min(other)}, so it is no matrix of tx and rx; pass --axes in its "
            "order, such as batch,tone, or for the users of one cell, rx,tone"
        )
    if not axes and set(labelled) == {"tx", "rx"}:
        return list(map(str, labelled))
    for side, stated, own in zip(("rows", "columns"), axes, labelled, strict=False):
        is_flipped = {stated, own} == {"tx*rx", "rx*tx"}
        if is_flipped or (own != stated and own in axes and len(set(labelled)) == 2):
            right = [own if x == stated else x for x in axes] if is_flipped else axes[::-1]
            raise ValueError(
                f"its {side} are labelled {own}, but --axes makes them {stated}; pass --axes "
                f"{','.join(map(str, right))}, or correct the labels"
            )
    return axes or g.require_axes("table", matrix.shape, None, False)[0]
