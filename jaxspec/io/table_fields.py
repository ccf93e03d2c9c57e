"""A table's columns beside the gains, such as `noise` or `mask_dbm`, as a problem's fields."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int

from jaxspec.io.gains import Source
from jaxspec.io.names import FieldName
from jaxspec.model.fields import Field

# A row names a link, and through it a station. Of any other axis, a column holds one entry.
_BY_ROW = ("user", "station")


class _Cells(NamedTuple):
    """A column's values, NaN where a cell is empty, and the line of each."""

    values: Float[np.ndarray, "..."]
    lines: Int[np.ndarray, "..."]


def with_fields(
    source: Source,
    fields: Mapping[str, FieldName],
    columns: Mapping[str, Inexact[np.ndarray, "*batch N K K"]],
    lines: Int[np.ndarray, "*batch N K K"],
) -> Source:
    """`source` with the `fields`, whose `columns` have a value for each gain. An empty column is
    left out."""
    cells = {}
    for sets, named in fields.items():
        if np.isnan(columns[named.name]).all():
            source = source._replace(unused=(*source.unused, named.name))
            continue
        cells[sets] = _by_link(named.name, named.field, _Cells(columns[named.name], lines))
        _require_valid(named, cells[sets])
    stored = {
        name: x.values[..., None] if set(fields[name].field.axes[-1:]) - {*_BY_ROW} else x.values
        for name, x in cells.items()
    }
    if "station_budget" in stored:
        stored |= _by_station(fields["station_budget"].name, cells["station_budget"], stored)
    return source._replace(stored=stored, named=fields)


def _by_link(name: str, field: Field, cells: _Cells) -> _Cells:
    """From `[..., N, K, K]` to the field's own axes, with a link in place of its station."""
    if (imaginary := cells.values.imag != 0).any():
        raise ValueError(f"line {cells.lines[imaginary].min()}: {name} is complex; use a real one")
    cells = cells._replace(values=cells.values.real)
    if field.is_switch:
        every = tuple(range(cells.values.ndim))
        return _filled(name, field, _shared(name, cells, every, "all channels"))
    if set(field.axes).isdisjoint(_BY_ROW):
        return _filled(name, field, _shared(name, cells, (-3, -2, -1), "one channel"))
    others = tuple(range(cells.values.ndim - 2)) if field.static else (-3,)
    others = () if "tone" in field.axes else others
    # On a cross gain's row people repeat the transmitter's value or the receiver's.
    ways = [(*others, -1), (*others, -2)]
    ways.sort(key=lambda axes: _differing(cells, axes).sum())
    shared = _shared(name, cells, ways[0], "one link")
    if not _differing(cells, ways[1]).any():
        other = _shared(name, cells, ways[1], "one link")
        shared, other = sorted((shared, other), key=lambda x: np.isnan(x.values).sum())
        if not np.isnan(other.values).any() and (differs := shared.values != other.values).any():
            raise ValueError(
                f"line {shared.lines[differs].min()}: {name} may be the transmitter's or the "
                "receiver's; write it on the row where tx and rx are the same"
            )
    return _filled(name, field, shared)


def _filled(name: str, field: Field, shared: _Cells) -> _Cells:
    if (empty := np.isnan(shared.values)).any():
        takes_inf = field.rule.accepts(np.array(np.inf)) and field.name != "noise"
        none = "; inf is no limit" if takes_inf else ""
        raise ValueError(
            f"line {shared.lines[empty].min()}: {name} is empty, and no other row gives it; "
            f"write a number there{none}"
        )
    return shared


def _differing(cells: _Cells, axes: tuple[int, ...]) -> np.ndarray:
    return cells.values > np.fmin.reduce(cells.values, axes, keepdims=True)


def _shared(name: str, cells: _Cells, axes: tuple[int, ...], owner: str) -> _Cells:
    """The one value along `axes`, with the first line that has it."""
    values, lines = cells
    least = np.fmin.reduce(values, axes, keepdims=True)
    first = np.where((values == least) | np.isnan(least), lines, lines.max())
    first = first.min(axes, keepdims=True)
    if (differs := _differing(cells, axes)).any():
        at = np.unravel_index(np.where(differs, lines, math.inf).argmin(), lines.shape)
        other, line = (np.broadcast_to(x, lines.shape)[at] for x in (least, first))
        raise ValueError(
            f"line {lines[at]} has {name} {values[at]:.15g} and line {line} has {other:.15g}, but "
            f"it is one value for {owner}; repeat that value, or leave the other cells empty"
        )
    return _Cells(least.squeeze(axes), first.squeeze(axes))


def _require_valid(named: FieldName, cells: _Cells) -> None:
    own = named.field
    if (bad := ~own.rule.accepts(named.linear(cells.values))).any():
        at = np.where(bad, cells.lines, math.inf).argmin()
        in_dbm = f"; for dBm, name the column {own.name}_dbm" * (own.is_power and not named.unit)
        raise ValueError(
            f"line {cells.lines.flat[at]}: {named.name} is {cells.values.flat[at]:g}; "
            f"{own.rule.fix}{in_dbm}"
        )


def _by_station(
    name: str, budgets: _Cells, stored: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Each link's row gives its station's budget. The stations keep the order of their numbers."""
    if "station" not in stored:
        owner = "all links, as there is no column station"
        return {"station_budget": _shared(name, budgets, (-1,), owner).values[..., None]}
    numbers, station = np.unique(stored["station"], return_inverse=True)
    each = [
        _shared(name, _Cells(*(x[..., station == i] for x in budgets)), (-1,), f"station {n:g}")
        for i, n in enumerate(numbers)
    ]
    return {"station": station, "station_budget": np.stack([x.values for x in each], -1)}
