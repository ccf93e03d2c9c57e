"""The gains in a table that is a plain matrix, by the stated axes and by its own labels."""

import contextlib
import itertools
from collections.abc import Sequence

import numpy as np

from jaxspec.io import gains as g
from jaxspec.io.gains import Request, Source
from jaxspec.io.matrices import Matrix, read_matrix
from jaxspec.io.matrix_cells import Aside, Grid, column
from jaxspec.io.matrix_labels import flattened_order, labelled_axes, pair_users, parse_labels
from jaxspec.io.names import axis_in_name, gain_in_name, names_an_index, plain_name
from jaxspec.io.numbering import form_a_grid
from jaxspec.io.table_fields import wanted_fields, with_fields
from jaxspec.io.tables import own_numbers
from jaxspec.io.text import NumberReader, is_missing
from jaxspec.io.unused import keyword_like, listing
from jaxspec.model.axes import in_standard_order, parse_axes

_AS_ENTRIES = (
    "it looks like a row for each entry, so give it a header that names the index columns tx and "
    "rx, or tone and batch, and the values gain"
)


def from_matrix(lines: Sequence[str], request: Request) -> Source:
    axes = parse_axes(request.axes, 2, "--axes") if request.axes is not None else []
    matrix = _with_row_labels(read_matrix(lines, axes, request.header, request.index_column))
    lists_entries = _lists_entries(matrix)
    if len(axes) == 1 and not lists_entries:
        matrix = _named_column(matrix, request.variable)
    elif request.variable is not None:
        raise ValueError("a plain matrix has no variables; leave out --variable")
    grid, reader = matrix.grid, NumberReader(matrix.grid.delimiter)
    values = _numbers(grid, reader)
    axes = _require_axes(matrix, axes, lists_entries)
    rows, columns, doubts = _order(matrix, axes)
    values = values[np.ix_(rows, columns)]

    # A single column may state its kind in its name.
    name = matrix.header[0] if len(columns) == 1 and matrix.header else "table"
    name = name if gain_in_name(name) else "table"
    source = g.raw_gains(name, values, request._replace(axes=axes), False)
    fields = wanted_fields([x.name for x in grid.aside], request.overridden)
    shape = g.require_axes(name, values.shape, axes, False)[1]

    def like_gains(by_row: Sequence[float | complex]) -> np.ndarray:
        spread = np.broadcast_to(np.array(by_row)[rows, None], values.shape)
        return in_standard_order(spread.reshape(shape), axes)

    read = {x.name: like_gains(_field(x, grid, reader)) for x in grid.aside if x.name in fields}
    reader.finish()
    remarks = matrix.remarks
    if rows != sorted(rows) or columns != sorted(columns):
        order = [matrix.row_labels[i] for i in rows] if "tx" in axes else []
        remarks = [*remarks, "put in order by the labels" + f" ({listing(order)})" * bool(order)]
    source = source._replace(
        how="; ".join([source.how, *remarks]),
        unused=tuple(x.name or f"column {x.place}" for x in grid.aside if x.name not in fields),
        doubts=(*source.doubts, *([_AS_ENTRIES] if lists_entries else doubts + matrix.doubts)),
        tone_numbers=_tone_numbers(matrix, axes, source.links.shape[-3]),
    )
    return with_fields(source, fields, read, like_gains(grid.lines))


def _with_row_labels(matrix: Matrix) -> Matrix:
    """Labels need not stand first. They name an axis or the columns' users, or have such a name."""
    across = sorted(parse_labels(matrix.header).keys)

    def are_telling(cells: list[str]) -> bool:
        labels = parse_labels(cells)
        return labels.axis is not None or sorted(labels.keys) == across

    if matrix.row_labels and are_telling(matrix.row_labels):
        return matrix
    for aside in matrix.grid.aside:
        if are_telling(aside.cells) or (names_an_index(aside.name) and not matrix.row_labels):
            grid = matrix.grid._replace(aside=[x for x in matrix.grid.aside if x is not aside])
            remarks = [*matrix.remarks, f"column {aside.place} labels the rows"]
            return Matrix(grid, matrix.header, aside.cells, aside.name, remarks, matrix.doubts)
    return matrix


def _lists_entries(matrix: Matrix) -> bool:
    """Whether two of the columns count what the others hold, as tx and rx do."""
    rows, names = matrix.grid.rows, [matrix.corner, *(x.name for x in matrix.grid.aside)]
    if len(rows) == len(rows[0]):
        return False
    if {"tx", "rx"} <= set(map(axis_in_name, [*names, *matrix.header])):
        return True
    first = [column(rows, i) for i in range(min(len(rows[0]) - 1, 4))]
    first += [x.cells for x in matrix.grid.aside if names_an_index(x.name)]
    return any(form_a_grid(*pair) for pair in itertools.combinations(first, 2))


def _named_column(matrix: Matrix, variable: str | None) -> Matrix:
    """For one link: only the column that `variable` names, or else the one named as gains."""
    grid, header = matrix.grid, matrix.header
    if variable is None:
        chosen = [i for i, name in enumerate(header) if gain_in_name(name) and len(grid.rows) > 1]
    else:
        chosen = [i for i, name in enumerate(header) if plain_name(name) == plain_name(variable)]
        if len(chosen) != 1:
            known = f"its columns are {listing(header)}" if header else "leave out --variable"
            raise ValueError(f"it has no one column named {variable!r}; {known}")
    if len(chosen) != 1 or len(header) == 1:
        return matrix
    (at,), others = chosen, (i for i in range(len(header)) if i not in chosen)
    aside = [*grid.aside, *(Aside(header[i], grid.places[i], column(grid.rows, i)) for i in others)]
    rows = [[cell] for cell in column(grid.rows, at)]
    grid = grid._replace(rows=rows, places=[grid.places[at]], aside=aside)
    return matrix._replace(grid=grid, header=[header[at]], doubts=[])


def _numbers(grid: Grid, reader: NumberReader) -> np.ndarray:
    values, width = [], len(grid.rows[0])
    for line, cells in zip(grid.lines, grid.rows, strict=True):
        numbered = zip(grid.places, cells, strict=False)
        values.append([reader.read(cell, line, f"cell {i}") for i, cell in numbered])
        if len(cells) != width:
            raise ValueError(
                f"line {line} has {len(cells)} numbers and line {grid.lines[0]} has {width}; "
                "every row needs as many"
            )
    return np.array(values)


def _field(aside: Aside, grid: Grid, reader: NumberReader) -> list[float | complex]:
    cells = zip(aside.cells, grid.lines, strict=True)
    return [np.nan if is_missing(x) else reader.read(x, line, aside.name) for x, line in cells]


def _require_axes(matrix: Matrix, axes: list[str], lists_entries: bool) -> list[str]:
    """The stated axes, which the labels must not contradict, or else those of the labels."""
    rows, columns = shape = len(matrix.grid.rows), len(matrix.grid.rows[0])
    labelled = labelled_axes(matrix.row_labels, matrix.header, matrix.corner)
    square = not axes or "tx" in axes
    if lists_entries and (square or len(axes) == 1):
        raise ValueError(f"{_AS_ENTRIES}, and leave out --axes" if axes else _AS_ENTRIES)
    if not axes and columns > 1 and (named := list(filter(gain_in_name, matrix.header))):
        raise ValueError(
            f"it has the column {named[0]}, but none named tone, tx or rx; name those, or if each "
            "row is a tone of one link, pass --axes tone"
        )
    if square and rows != columns:
        advice = [g.advise_axes(shape)] * (not axes or min(shape) > 1)
        advice += ["if its first row is a header, pass --header"] * (rows == columns + 1)
        advice += ["if a column counts the rows, pass --index-column"] * (columns == rows + 1)
        raise ValueError(
            f"the table from line {matrix.grid.lines[0]} is {rows} by {columns}, so it is no "
            + "; ".join(["matrix of tx and rx, and it lacks the header tone,tx,rx,gain", *advice])
        )
    if not axes and set(labelled) == {"tx", "rx"}:
        return list(map(str, labelled))
    for side, stated, own in zip(("rows", "columns"), axes, labelled, strict=False):
        if {stated, own} in ({"tx", "rx"}, {"tx*rx", "rx*tx"}) and len(set(labelled)) == 2:
            right = labelled if own in axes else [own if x == stated else x for x in axes]
            raise ValueError(
                f"its {side} are labelled {own}, but --axes makes them {stated}; pass --axes "
                f"{','.join(map(str, right))}, or correct the labels"
            )
    return axes or g.require_axes("table", shape, None, False)[0]


def _order(matrix: Matrix, axes: list[str]) -> tuple[list[int], list[int], list[str]]:
    """The order of the rows and of the columns by their labels, and warnings about those."""
    down, across = matrix.row_labels, matrix.header
    height, width, doubts = len(matrix.grid.rows), len(matrix.grid.rows[0]), []
    if alike := [x for x in across if keyword_like(x) or (gain_in_name(x) and width > 1)]:
        doubts.append(
            f"every column is read as gains, though one is named {listing(alike[:1])}; remove the "
            "columns that hold no gains, or label all alike"
        )
    if "tx" in axes:
        rows, columns, is_doubtful = pair_users(down, across, height)
        if is_doubtful:
            doubts.append(
                f"the rows ({listing(down[:4]) or 'no labels'}) and the columns "
                f"({listing(across[:4]) or 'no labels'}) may be in different orders, and the "
                "diagonal is read as the direct gains; give a link's row and column one label"
            )
        return rows, columns, doubts
    labelled = labelled_axes(down, across, matrix.corner)
    if len(axes) == 2 and any(
        own == other for own, other in zip(labelled, axes[::-1], strict=True)
    ):
        doubts.append(f"its labels suggest --axes {axes[1]},{axes[0]}; pass that, or correct them")
    rows = flattened_order(down, axes[0]) or list(range(height))
    return rows, flattened_order(across, axes[-1]) or list(range(width)), doubts


def _tone_numbers(matrix: Matrix, axes: list[str], tones: int) -> np.ndarray | None:
    if axes[0] == "tone" and len(matrix.row_labels) == tones:
        with contextlib.suppress(ValueError, OverflowError):  # The labels may be names.
            return own_numbers(np.array(matrix.row_labels, int))
    return None
