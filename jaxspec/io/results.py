"""`load_result`: an allocation from a file, ours or another solver's."""

import json
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxspec.io.archive import MAX_SIZE, NUMBERS, Archive, Limit, declared_size, naming
from jaxspec.io.atomic import PathLike
from jaxspec.io.binary import open_archive, read_table
from jaxspec.io.names import field_in_name
from jaxspec.io.tables import check_version, headers, own_numbers, read_entries
from jaxspec.io.text import split_rows
from jaxspec.model import fields as problem_fields
from jaxspec.model.describing import BITS_PER_NAT
from jaxspec.model.problem import Problem
from jaxspec.model.stations import as_stations


class Field(NamedTuple):
    """A variable that a result may hold beside `power`, and the first version that has it."""

    kind: type
    axes: tuple[str, ...] = ("batch",)
    version: int = 1


POWER_AXES = ("batch", "tone", "user")
#: The numbers that the problem's file gave its tones.
TONE_NUMBER = "tone_number"
FIELDS = {
    "rates_bits": Field(float, ("batch", "user")),
    "sum_rate_bits": Field(float),
    "objective": Field(float),
    "status": Field(int),
    "steps": Field(int),
    "weighted_sum_rate_bits": Field(float),
    "sum_rate_mbit_per_s": Field(float),
    "fdma_bound_bits": Field(float),
    "proven_optimal": Field(bool),
    "upper_bound_bits": Field(float),
    "rel_gap": Field(float),
    "certificate_outcome": Field(int),
    TONE_NUMBER: Field(int, ("tone",)),
    "efficiency_bits": Field(float, version=2),
    "bits": Field(int, POWER_AXES, 2),
}
#: The fields of a problem that are saved with its result, by their names there.
CONSTRAINT_FIELDS = {x.result_name: x for x in problem_fields.FIELDS.values() if x.constraint}
FIELDS |= {
    name: Field(bool if x.is_switch else int, x.axes, x.version)
    if x.static
    else Field(float, ("batch", *x.axes), x.version)
    for name, x in CONSTRAINT_FIELDS.items()
}
#: A table has a row for each power, and a link stands for its station. These fields have another
#: last axis, and a column for each of its entries: `limit_0`, `limit_1` and so on.
NUMBERED = {name for name, x in FIELDS.items() if set(x.axes) - {*POWER_AXES, "station"}}
_BAD_SETTINGS = "settings is not the JSON object that jaxspec writes; clear it"


class Result(NamedTuple):
    """The contents of a result file, with the batch as one axis.

    Attributes:
        power: `[batch, tone, user]`, in float32 if it was saved so, and else in float64.
        values: whatever else it holds, by name: such as "sum_rate_bits" and "status", `[batch]`;
            "bits", like `power`; the constraints; and "tone_number", `[tone]`.
        settings: how it was made.
        batch_shape: the problem's batch shape, to which the first axis can be reshaped.
    """

    power: np.ndarray
    values: dict[str, np.ndarray]
    settings: dict[str, Any]
    batch_shape: tuple[int, ...]


def load_result(
    path: PathLike, *, variable: str | None = None, max_size: float | str = MAX_SIZE
) -> Result:
    """Read what `save` or `jaxspec solve` wrote, or any file with powers `[..., tone, user]`.

    Args:
        variable: the array of powers, if it is not named "power" and the file has several. In a
            table it is the column, and in a workbook the sheet, or "Sheet/column".
        max_size: refuse a file that declares more than this many bytes.
    """
    path, limit = Path(path), Limit(max_size)
    with naming(path), open_archive(path, limit) as archive:
        if archive is None:
            table = read_table(path, variable, limit)
            return _from_text(table.lines, table.variable or "power", limit)
        return _from_archive(archive, variable)


def constraint_values(problem: Problem) -> dict[str, np.ndarray]:
    """The problem's constraints, in a result's names and units, and in the order of its columns."""
    values = {}
    for name, field in sorted(CONSTRAINT_FIELDS.items(), key=lambda item: item[1].static):
        if problem_fields.is_set(x := getattr(problem, field.name)):
            is_rate = field.unit is problem_fields.Unit.RATE
            values[name] = np.asarray(x, float) * BITS_PER_NAT if is_rate else np.asarray(x)
    return values


def as_tone_numbers(name: str, numbers: Any, tones: int) -> np.ndarray:
    values = np.ravel(numbers)
    is_whole = values.dtype.kind in "iuf" and (abs(values) < 2**53).all() and not (values % 1).any()
    if not (is_whole and len(values) == len(set(values.tolist())) == tones):
        raise ValueError(f"{name} must hold a different whole number for each of the {tones} tones")
    return values.astype(np.int64)


def require_same_tones(tone_numbers: np.ndarray | None, result: Result) -> None:
    """Refuse a result for other tones. Counting from 1 says nothing about which they are."""
    both = tone_numbers, result.values.get(TONE_NUMBER)
    named = [set(x.tolist()) for x in both if x is not None and (x[0], x[-1]) != (1, len(x))]
    if len(named) == 2 and (other := named[1] - named[0]):
        raise ValueError(f"it has tone {min(other)}, which the problem lacks; pass its own result")


def _from_archive(archive: Archive, variable: str | None) -> Result:
    own = archive.own_format()
    if variable is None and own == "schedule":
        raise ValueError(
            "it holds a schedule, not a result; read it with jaxspec.io.load_schedule, or go on "
            "from it with jaxspec schedule --state"
        )
    if variable is None and "power" in archive.variables:
        variable = "power"
    if variable is None and own == "problem":
        raise ValueError("it holds a problem, not a result; pass a file with the array power")
    arrays = [name for name, x in archive.variables.items() if x.holds == NUMBERS]
    name = archive.choose(variable, arrays)
    power = archive.array(name, keep_float32=True)  # `check` takes its tolerances from that.
    if own == "result" and archive.is_matlab and power.ndim == 2:  # MATLAB dropped the one user.
        power = power[..., None]
    if power.ndim < 2 or power.size == 0 or power.dtype.kind == "c":
        raise ValueError(f"{name} {power.shape} must be real powers, as [..., tone, user]")
    flat = power.reshape(-1, *power.shape[-2:])
    if own != "result":
        return Result(flat, {}, {}, power.shape[:-2])
    values, sizes = {}, dict(zip(POWER_AXES, flat.shape, strict=True))
    stated = "format_version" in archive.variables
    version = max(archive.whole_numbers("format_version")) if stated else None
    for field in (field for field in _fields_of(version) if field in archive.variables):
        stored = archive.array(field)
        axes = FIELDS[field].axes
        rest = stored.size // math.prod(sizes.get(axis, 1) for axis in axes)  # such as stations
        shape = [sizes.get(axis, rest) for axis in axes]
        if stored.size != math.prod(shape):
            raise ValueError(f"{field} {stored.shape} does not fit {name} {power.shape}")
        values[field] = stored.reshape(shape)
    return _result(flat, values, archive.text("settings"), power.shape[:-2])


def _from_text(lines: list[str], name: str, limit: Limit) -> Result:
    known = [x for x in _fields_of(check_version(lines)) if x != name]
    fields = [x for x in known if x not in NUMBERED]
    wanted = [*POWER_AXES, name, "settings", *fields]
    placed = (x._replace(columns=x.placed(wanted)) for x in headers(lines))
    # With spaces between the cells, a title has words too.
    whole = (x for x in placed if x.delimiter != " " or all(map(field_in_name, x.others)))
    if (header := next((x for x in whole if {"user", name} <= x.columns.keys()), None)) is None:
        raise ValueError(f"found no header; it must name the columns tone, user and {name}")
    numbered = {x: _numbered_columns(x, header.cells) for x in known if x in NUMBERED}
    places = {cell: place for each in numbered.values() for cell, place in each.items()}
    header, fields = header._replace(columns=header.columns | places), [*fields, *places]
    columns, settings = header.columns, None
    numeric = [x for x in (name, *fields) if x in columns]
    unbounded = set(fields) - {TONE_NUMBER, "bits", "station"}
    entries = read_entries(lines, header, POWER_AXES, numeric, limit, unbounded)
    arrays = entries.values
    if "settings" in columns:
        rows = (cells for _, cells in split_rows(lines, header.delimiter, header.line))
        cells = (cell for row in rows for cell in row[columns["settings"] :][:1])
        settings = next(filter(None, cells), None)
    power = arrays.pop(name)
    if power.dtype.kind == "c":
        raise ValueError("it holds complex numbers; powers are real")
    if np.isinf(power).any():
        raise ValueError(f"line {entries.lines[np.isinf(power)].min()}: power is not finite")
    tones = (
        arrays.pop(TONE_NUMBER)[0, :, 0] if TONE_NUMBER in arrays else entries.labels.get("tone")
    )
    by_link = arrays.pop("station_budget", None)
    arrays |= {x: np.stack([*map(arrays.pop, each)], -1) for x, each in numbered.items() if each}
    values = {
        name: x[tuple(slice(None) if axis in FIELDS[name].axes else 0 for axis in POWER_AXES)]
        for name, x in arrays.items()
    }
    if by_link is not None:
        values["station_budget"] = _by_station(by_link[:, 0], values.get("station"), limit)
    if (numbers := own_numbers(tones)) is not None:
        values[TONE_NUMBER] = numbers
    return _result(power, values, settings, power.shape[:1] if "batch" in columns else ())


def _numbered_columns(name: str, cells: Sequence[str]) -> dict[str, int]:
    """The places of the columns `name_0`, `name_1` and so on."""
    places = {cell: i for i, cell in enumerate(cells) if re.fullmatch(rf"{name}_\d+", cell)}
    wanted = [f"{name}_{i}" for i in range(len(places))]
    if missing := [cell for cell in wanted if cell not in places]:
        raise ValueError(f"it lacks the column {missing[0]}; number them from 0, with no gaps")
    return {cell: places[cell] for cell in wanted}


def _fields_of(version: int | None) -> list[str]:
    """In another solver's file, or an earlier version's, a newer field's name is the user's own."""
    names = [name for name, field in FIELDS.items() if field.version <= (version or 1)]
    return names if version else [name for name in names if name != "objective"]


def _by_station(by_link: np.ndarray, station: np.ndarray | None, limit: Limit) -> np.ndarray:
    """A table gives each link its station's budget. A station with no link gets no limit."""
    if station is None:
        raise ValueError("it has the column station_budget, but not station; add that")
    numbers, count = as_stations(station, np.zeros(()), len(station))
    limit.require(f"{count:,} stations", declared_size((len(by_link), count)))
    budgets = np.full((len(by_link), count), np.inf)
    budgets[:, numbers] = by_link
    return budgets


def parse_settings(written: str | None) -> dict[str, Any]:
    try:
        return dict(json.loads(written or "{}"))
    except (TypeError, ValueError, RecursionError):
        raise ValueError(_BAD_SETTINGS) from None


def _result(
    power: np.ndarray, values: dict[str, np.ndarray], written: str | None, batch: tuple[int, ...]
) -> Result:
    settings = parse_settings(written)
    try:
        stated = tuple(int(n) for n in settings.pop("batch_shape", batch))
    except (TypeError, ValueError):
        raise ValueError(_BAD_SETTINGS) from None
    # Someone may have cut channels out since.
    batch = stated if math.prod(stated) == len(power) else batch
    return Result(power, {n: x.astype(FIELDS[n].kind) for n, x in values.items()}, settings, batch)
