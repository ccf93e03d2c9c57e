"""What a problem file holds, before the user's powers are applied to it."""

from pathlib import Path

import numpy as np

from jaxspec.io.archive import NUMBERS, Archive, Limit
from jaxspec.io.binary import open_archive
from jaxspec.io.gains import Request, Source, raw_gains
from jaxspec.io.results import TONE_NUMBER, as_tone_numbers
from jaxspec.io.table_sources import from_text
from jaxspec.io.text import read_lines
from jaxspec.model.axes import parse_axes

#: The variables beside the gains that stand in for flags, and the axes of each after its batch.
COMPANIONS = {"noise": 2, "budget": 1, "mask": 2, "weights": 1}
_NOT_GAINS = {*COMPANIONS, "format_version"}


def read_source(path: Path, request: Request, limit: Limit) -> Source:
    with open_archive(path, limit) as archive:
        if archive is None:
            return from_text(read_lines(path, limit), request, limit)
        own = archive.own_format()
        if own == "problem" and request.variable in (None, "crosstalk"):
            return _from_saved_problem(archive, request)
        if own not in (None, "problem") and request.variable is None:
            raise ValueError(f"it holds a {own}, not a problem; pass the file of channels")
        return _from_raw_array(archive, request)


def choose_gains(archive: Archive, request: Request) -> str:
    """The name of the array of gains."""
    shapes = {n: x.shape for n, x in archive.variables.items() if x.holds == NUMBERS}
    arrays = [name for name in shapes if name.rpartition("/")[2] not in _NOT_GAINS]
    long_axes = {name: sum(n > 1 for n in shapes[name]) for name in arrays}
    if request.axes is not None and len(parse_axes(request.axes, 2, "--axes")) == 1:
        likely = [name for name in arrays if long_axes[name] == 1]
    else:
        # Numbers and vectors beside a matrix are settings, such as the tones' frequencies.
        likely = [name for name in arrays if long_axes[name] > 1]
    return archive.choose(request.variable, likely or arrays)


def _from_raw_array(archive: Archive, request: Request) -> Source:
    name = choose_gains(archive, request)
    source = raw_gains(name, archive.array(name), request, archive.is_matlab)
    stored = _companions(archive, request.overridden, source.links.shape, name)
    return source._replace(stored=stored, unit=stated_unit(archive, name))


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
    stored = _companions(archive, request.overridden | {"noise"}, crosstalk.shape)
    how = "a saved problem (noise and crosstalk over the direct gain)"
    source = Source(crosstalk, how, {"noise": noise} | stored, stated_unit(archive), True)
    if TONE_NUMBER not in archive.variables:
        return source
    numbers = as_tone_numbers(TONE_NUMBER, archive.array(TONE_NUMBER), crosstalk.shape[-3])
    return source._replace(tone_numbers=numbers)


def beside(archive: Archive, gains: str, name: str) -> str:
    """The variable `name` in the struct or group of `gains`, or else in the nearest one above."""
    groups = gains.split("/")[:-1]
    paths = ("/".join([*groups[:depth], name]) for depth in range(len(groups), 0, -1))
    return next((path for path in paths if path in archive.variables), name)


def _companions(
    archive: Archive, skipped: frozenset[str], links: tuple[int, ...], gains: str = ""
) -> dict[str, np.ndarray]:
    stored = {}
    for name, own_axes in COMPANIONS.items():
        path = beside(archive, gains, name)
        if path in archive.variables and path != gains and name not in skipped:
            values = archive.array(path)
            if archive.is_matlab:
                values = from_matlab(name, values, links[:-3], links[-3:-1][-own_axes:])
            stored[name] = values
    return stored


def from_matlab(
    name: str, values: np.ndarray, batch: tuple[int, ...], own: tuple[int, ...]
) -> np.ndarray:
    """Undo MATLAB's rule that an array has two axes at least, and no later last axis of 1."""
    full, users = batch + own, own[-1]
    if values.size == 1:
        return values.reshape(())
    if _trimmed(values.shape) == _trimmed(full):
        return values.reshape(full)
    if values.shape == (1, own[0]) and users == 1:  # One link's tones, as a row.
        return values.reshape(own)
    if values.shape == (users, 1) and own == (users, users):
        raise ValueError(
            f"{name} has shape {values.shape}, which may be by tone or by user; save a row for "
            "the users, or a full [tone, user] array"
        )
    return values.ravel() if values.shape in ((1, users), (users, 1)) else values


def _trimmed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return _trimmed(shape[:-1]) if shape[-1:] == (1,) else shape


def stated_unit(archive: Archive, gains: str = "") -> str | None:
    if (unit := archive.text(beside(archive, gains, "power_unit")) or None) not in (None, "W"):
        raise ValueError(f"power_unit is {unit!r}; store watts and 'W', or leave it out")
    return unit
