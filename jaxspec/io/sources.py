"""What a problem file holds, before the user's powers are applied to it."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxspec.io import gains as g
from jaxspec.io.archive import NUMBERS, Archive, Limit
from jaxspec.io.binary import open_archive
from jaxspec.io.tables import Header, check_version, find_header, read_entries, read_square
from jaxspec.io.text import read_lines
from jaxspec.model import validation as v

#: The variables beside the gains that stand in for flags, and the axes of each after its batch.
COMPANIONS = {"noise": 2, "budget": 1, "mask": 2, "weights": 1}
_NOT_GAINS = {*COMPANIONS, "format_version"}


class Request(NamedTuple):
    """How to read the file, and which companions the user gave instead."""

    variable: str | None
    axes: str | Sequence[str] | None
    kind: str | None
    overridden: frozenset[str]


class Source(NamedTuple):
    """The arrays of a file or a scenario.

    Attributes:
        links: `[..., N, K, K]`: power gains, or if `normalised`, a `Problem`'s crosstalk.
        how: the way it was read, in words.
        stored: the companions that the file holds.
        unit: their unit of power, if the file states one.
    """

    links: np.ndarray
    how: str
    stored: dict[str, np.ndarray]
    unit: str | None = None
    normalised: bool = False


def read_source(path: Path, request: Request, limit: Limit) -> Source:
    with open_archive(path, limit) as archive:
        if archive is None:
            return _from_text(read_lines(path, limit), request, limit)
        own = archive.own_format()
        if own == "problem" and request.variable in (None, "crosstalk"):
            return _from_saved_problem(archive, request)
        if own not in (None, "problem") and request.variable is None:
            raise ValueError(f"it holds a {own}, not a problem; pass the file of channels")
        return _from_raw_array(archive, request)


def _from_raw_array(archive: Archive, request: Request) -> Source:
    shapes = {n: x.shape for n, x in archive.variables.items() if x.holds == NUMBERS}
    arrays = [name for name in shapes if name not in _NOT_GAINS]
    # Numbers and vectors beside a matrix are settings, such as the tones' frequencies.
    matrices = [name for name in arrays if sum(n > 1 for n in shapes[name]) > 1]
    name = archive.choose(request.variable, matrices or arrays)
    values = archive.array(name)
    axes, shape = g.require_axes(name, values.shape, request.axes, archive.is_matlab)
    gains, how = _raw_gains(name, values.reshape(shape), axes, request.kind)
    stored = _companions(archive, request.overridden | {name}, gains.shape)
    return Source(gains, how, stored, _stated_unit(archive))


def _raw_gains(
    name: str, values: np.ndarray, axes: list[str], kind: str | None
) -> tuple[np.ndarray, str]:
    kind = g.choose_kind(name, values, kind)
    v.require(name, values, g.power_gain_rule(kind))
    how = f"{name} {values.shape} as [{', '.join(axes)}], {g.KINDS[kind]}"
    return g.in_standard_order(g.as_power_gains(values, kind), axes), how


def _from_saved_problem(archive: Archive, request: Request) -> Source:
    axes = g.parse_axes(request.axes or "tone,tx,rx")
    if axes[-3:] != ["tone", "tx", "rx"] or request.kind not in (None, "power"):
        raise ValueError(
            "it holds a problem (noise, crosstalk, budget), whose order and kind are fixed; leave "
            "out --axes and --kind"
        )
    crosstalk, noise = archive.array("crosstalk"), archive.array("noise")
    if archive.is_matlab and crosstalk.shape == noise.shape:
        # One user, and MATLAB dropped both of its axes.
        rank = noise.ndim - (noise.ndim == 2 and noise.shape[1] == 1)
        if "batch_rank" in archive.variables:
            rank = max(archive.whole_numbers("batch_rank"), default=0) + 1
        if not all(n == 1 for n in noise.shape[rank:]) or rank > 32:
            raise ValueError(f"batch_rank does not fit noise, whose shape is {noise.shape}")
        shape = (noise.shape + (1,) * rank)[:rank]
        crosstalk, noise = crosstalk.reshape(*shape, 1, 1), noise.reshape(*shape, 1)
    if crosstalk.ndim < 3:
        raise ValueError(f"crosstalk has shape {crosstalk.shape}; it must be [..., tone, tx, rx]")
    stored = _companions(archive, request.overridden | {"noise"}, crosstalk.shape)
    how = "a saved problem (noise and crosstalk over the direct gain)"
    return Source(crosstalk, how, {"noise": noise} | stored, _stated_unit(archive), True)


def _companions(
    archive: Archive, skipped: frozenset[str], links: tuple[int, ...]
) -> dict[str, np.ndarray]:
    stored = {}
    for name, own_axes in COMPANIONS.items():
        if name in archive.variables and name not in skipped:
            values = archive.array(name)
            if archive.is_matlab:
                values = _from_matlab(name, values, links[:-3], links[-3:-1][-own_axes:])
            stored[name] = values
    return stored


def _from_matlab(
    name: str, values: np.ndarray, batch: tuple[int, ...], own: tuple[int, ...]
) -> np.ndarray:
    """Undo MATLAB's rule that an array has two axes at least, and no later last axis of 1."""
    full, users = batch + own, own[-1]
    if values.size == 1:
        return values.reshape(())
    if _trimmed(values.shape) == _trimmed(full):
        return values.reshape(full)
    if values.shape == (users, 1) and own == (users, users):
        raise ValueError(
            f"{name} has shape {values.shape}, which may be by tone or by user; save a row for "
            "the users, or a full [tone, user] array"
        )
    return values.ravel() if values.shape in ((1, users), (users, 1)) else values


def _trimmed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return _trimmed(shape[:-1]) if shape[-1:] == (1,) else shape


def _stated_unit(archive: Archive) -> str | None:
    if (unit := archive.text("power_unit") or None) not in (None, "W"):
        raise ValueError(f"power_unit is {unit!r}; store watts and 'W', or leave it out")
    return unit


def _from_text(lines: list[str], request: Request, limit: Limit) -> Source:
    if check_version(lines):
        raise ValueError("it holds a result, not a problem; pass the file of channels")
    header = find_header(lines, [["tx"], ["rx"], ["gain", "gain_db"]], ["batch", "tone"])
    if header is not None:
        return _from_labelled_table(lines, header, request, limit)
    if request.variable is not None:
        raise ValueError("a table with no header has no variables; leave out --variable")
    values = read_square(lines)
    axes, _ = g.require_axes("the table", values.shape, request.axes, is_matlab=False)
    gains, how = _raw_gains("table", values, axes, request.kind)
    return Source(gains, how, {})


def _from_labelled_table(
    lines: list[str], header: Header, request: Request, limit: Limit
) -> Source:
    if request.axes is not None:
        raise ValueError(f"the header on line {header.line} names the axes; leave out --axes")
    columns = [name for name in ("gain", "gain_db") if name in header.columns]
    column = request.variable or columns[0]
    if column not in columns or (request.variable is None and len(columns) > 1):
        raise ValueError(f"pick the column with --variable {' or --variable '.join(columns)}")
    if column == "gain_db" and request.kind not in (None, "db"):
        raise ValueError(f"the column gain_db is in dB; leave out --kind {request.kind}")
    entries = read_entries(lines, header, g.AXES, [column], limit)
    values = entries.values[column]
    kind = g.choose_kind(column, values, "db" if column == "gain_db" else request.kind)
    rule = g.power_gain_rule(kind)
    if (bad := ~rule.accepts(values)).any():
        line = entries.lines[bad].min()
        value = values[entries.lines == line][0]
        raise ValueError(f"line {line}: {column} is {value:g}; {rule.fix}")
    counted = ", ".join(f"{axis} from {base}" for axis, base in entries.bases.items())
    gains = g.as_power_gains(values if "batch" in header.columns else values[0], kind)
    return Source(gains, f"column {column}, {g.KINDS[kind]}; {counted}", {})
