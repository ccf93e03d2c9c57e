"""What a problem file holds, before the user's powers are applied to it."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from jaxspec.io.archive import NUMBERS, Archive, Limit, naming
from jaxspec.io.binary import open_archive, read_table
from jaxspec.io.coefficients import read_coefficients, signal_beside, with_links_once
from jaxspec.io.gains import Request, Source, raw_gains
from jaxspec.io.matlab_shapes import axis_lengths, from_matlab
from jaxspec.io.results import TONE_NUMBER, as_tone_numbers
from jaxspec.io.table_sources import from_text
from jaxspec.model import validation as v
from jaxspec.model.axes import Shape, parse_axes
from jaxspec.model.fields import FIELDS, KEYWORDS, as_flag, is_read_with

#: The variables beside the gains that stand in for flags, and the axes of each after its batch.
COMPANIONS = {field.name: field.axes for field in KEYWORDS.values()}
_NOT_GAINS = {*COMPANIONS, "format_version"}


def read_source(path: Path, request: Request, limit: Limit) -> Source:
    with open_archive(path, limit) as archive:
        if archive is None:
            return _from_table(path, request, limit)
        require_no_table_flags(request)
        own = archive.own_format()
        if own == "problem" and request.variable in (None, "crosstalk"):
            return _from_saved_problem(archive, request)
        if own not in (None, "problem") and request.variable is None:
            raise ValueError(f"it holds a {own}, not a problem; pass the file of channels")
        return _from_raw_array(archive, request)


def require_no_table_flags(request: Request) -> None:
    if request.header is not None or request.index_column is not None:
        raise ValueError("it holds arrays, not a table; leave out --header and --index-column")


def unused_variables(archive: Archive, gains: str, companions: Iterable[str]) -> tuple[str, ...]:
    """All but `gains`, the paths of the `companions`, and what describes them."""
    used = {gains, *companions, beside(archive, gains, "power_unit")}
    if archive.own_format() == "problem" and gains == "crosstalk":
        used |= {"noise", "format", "format_version", "batch_rank", TONE_NUMBER}
    return tuple(name for name in archive.variables if name not in used)


def _from_table(path: Path, request: Request, limit: Limit) -> Source:
    table = read_table(path, request.variable, limit)
    if table.sheet is None:
        return from_text(table.lines, request, limit)
    with naming(f"sheet {table.sheet}"):
        source = from_text(table.lines, request._replace(variable=table.variable), limit)
    unused = (*source.unused, *(f"sheet {name}" for name in table.other_sheets))
    return source._replace(how=f"sheet {table.sheet}, {source.how}", unused=unused)


def choose_gains(archive: Archive, request: Request) -> str:
    """The name of the array of gains."""
    shapes = {n: x.shape for n, x in archive.variables.items() if x.holds == NUMBERS}
    arrays = [name for name in shapes if name.rpartition("/")[2] not in _NOT_GAINS]
    long_axes = {name: sum(n > 1 for n in shapes[name]) for name in arrays}
    if (
        request.axes is not None
        and len(parse_axes(with_links_once(request.axes), 2, "--axes")) == 1
    ):
        likely = [name for name in arrays if long_axes[name] == 1]
    else:
        # Numbers and vectors beside a matrix are settings, such as the tones' frequencies.
        likely = [name for name in arrays if long_axes[name] > 1]
    signals = {signal_beside(archive, name) for name in likely or arrays}
    return archive.choose(request.variable, [x for x in likely or arrays if x not in signals])


def _from_raw_array(archive: Archive, request: Request) -> Source:
    name = choose_gains(archive, request)
    used = [*companion_paths(archive, request, name).values()]
    if signal := signal_beside(archive, name):
        source = read_coefficients(archive, name, signal, request)
        used.append(signal)
    else:
        source = raw_gains(name, archive.array(name), request, archive.is_matlab)
    stored = _companions(archive, request, source.links.shape, name)
    if twice := stored.keys() & source.stored.keys():
        raise ValueError(f"the diagonal of {name} and a variable both set {min(twice)}; keep one")
    stored, unused = source.stored | stored, unused_variables(archive, name, used)
    return source._replace(stored=stored, unit=stated_unit(archive, name), unused=unused)


def _from_saved_problem(archive: Archive, request: Request) -> Source:
    axes = parse_axes(request.axes or "tone,tx,rx", argument="--axes")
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
    rest = request._replace(overridden=request.overridden | {"noise"})
    stored = _companions(archive, rest, crosstalk.shape)
    how = "a saved problem (noise and crosstalk over the direct gain)"
    source = Source(crosstalk, how, {"noise": noise} | stored, stated_unit(archive), True)
    paths = companion_paths(archive, rest).values()
    source = source._replace(unused=unused_variables(archive, "crosstalk", paths))
    if TONE_NUMBER not in archive.variables:
        return source
    numbers = as_tone_numbers(TONE_NUMBER, archive.array(TONE_NUMBER), crosstalk.shape[-3])
    return source._replace(tone_numbers=numbers)


def beside(archive: Archive, gains: str, name: str) -> str:
    """The variable `name` in the struct or group of `gains`, or else in the nearest one above."""
    groups = gains.split("/")[:-1]
    paths = ("/".join([*groups[:depth], name]) for depth in range(len(groups), 0, -1))
    return next((path for path in paths if path in archive.variables), name)


def companion_paths(archive: Archive, request: Request, gains: str = "") -> dict[str, str]:
    """The variable of each companion that the file holds and the user did not replace."""
    paths = {name: beside(archive, gains, name) for name in COMPANIONS}
    paths = {name: x for name, x in paths.items() if x in archive.variables and x != gains}
    present = {*paths, *request.overridden}
    if archive.own_format() == "problem":  # There, a `station` is never anything else.
        present.add("station_budget")
    paths = {name: x for name, x in paths.items() if is_read_with(name, present)}
    return {name: path for name, path in paths.items() if name not in request.overridden}


def read_statics(archive: Archive, paths: Mapping[str, str]) -> dict[str, np.ndarray]:
    """The companions that have no batch, without the axes of length 1 that MATLAB adds."""
    statics = {}
    for name in (name for name in paths if FIELDS[name].static):
        values = archive.array(paths[name])
        if not FIELDS[name].is_switch:
            is_vector = values.size in values.shape or not values.ndim
            statics[name] = values.ravel() if is_vector else values
        elif values.size == 1:
            statics[name] = values.reshape(())
            v.require(name, statics[name], FIELDS[name].rule)
        else:
            raise ValueError(
                f"{paths[name]} has shape {values.shape}; store one value for all channels, 1 or "
                f"0, or pass {as_flag(name)} or {as_flag(f'no_{name}')} in its place"
            )
    return statics


def last_lengths(archive: Archive, request: Request, links: Shape, gains: str) -> dict[str, int]:
    """How many stations and limits a MATLAB file has, as far as its variables show."""
    paths = companion_paths(archive, request, gains)
    found = {name: archive.variables.get(beside(archive, gains, name)) for name in COMPANIONS}
    shapes = {name: variable.shape for name, variable in found.items() if variable}
    return axis_lengths(paths, shapes, read_statics(archive, paths).get("station"), links)


def _companions(
    archive: Archive, request: Request, links: Shape, gains: str = ""
) -> dict[str, np.ndarray]:
    paths, stored = companion_paths(archive, request, gains), {}
    counts = last_lengths(archive, request, links, gains) if archive.is_matlab else {}
    statics = read_statics(archive, paths)
    for name, path in paths.items():
        if name in statics:
            stored[name] = statics[name]
        elif archive.is_matlab:
            count = counts.get(COMPANIONS[name][-1])
            stored[name] = from_matlab(name, archive.array(path), links, count)
        else:
            stored[name] = archive.array(path)
    return stored


def stated_unit(archive: Archive, gains: str = "") -> str | None:
    if (unit := archive.text(beside(archive, gains, "power_unit")) or None) not in (None, "W"):
        raise ValueError(f"power_unit is {unit!r}; store watts and 'W', or leave it out")
    return unit
