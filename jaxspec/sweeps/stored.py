"""A file of channels, read a chunk at a time where its format allows: .npy and HDF5."""

import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxspec.io import sources
from jaxspec.io.archive import MAX_SIZE, NUMBERS, Archive, Limit, naming, undamaged
from jaxspec.io.assembling import apply_settings, require_plausible, with_every_axis
from jaxspec.io.binary import open_archive
from jaxspec.io.constraints import replaced
from jaxspec.io.gains import Source, as_request, raw_gains, require_axes
from jaxspec.io.loading import read_problem
from jaxspec.io.unused import require_no_look_alike
from jaxspec.model.axes import STANDARD, Shape, standard_shape
from jaxspec.model.problem import Problem
from jaxspec.scenarios.drawing import require_room

Box = tuple[slice, ...]
# If most of this many channels at the start are bad, the fault is in how the file is read.
_SAMPLE = 32


class ChannelFile:
    """`count` channels, numbered as in a flattened batch. `first` is a usable one, and
    `power_unit` is "W" if the powers are watts.

    Args:
        options: keywords of `load`.
    """

    def __init__(self, path: Path, options: dict[str, Any]) -> None:
        self.path, self.whole, self.warned = path, None, False
        self.given = {name: value for name, value in options.items() if value is not None}
        self.limit = Limit(self.given.pop("max_size", MAX_SIZE))
        self.spacing = self.given.pop("tone_spacing", None)
        self.request = as_request(self.given, replaced(self.given), path.stem)
        with naming(path), open_archive(path, self.limit) as archive:
            if archive is not None and self._plan(sources.as_requested(archive, self.request)):
                self.count = math.prod(self.batch)
                self.first = self._sample(archive)
                return
        reading = read_problem(path, **options)
        self.whole, self.power_unit = jax.tree.map(np.asarray, reading.problem), reading.power_unit
        self.count, self.first = math.prod(self.whole.batch_shape), rows_of(self.whole, range(1), 1)

    def read(self, trials: range, size: int) -> Problem:
        """`trials`, padded to `size`. A channel with a bad value becomes an invalid one."""
        if self.whole is not None:
            return rows_of(self.whole, trials, size)
        with naming(self.path), open_archive(self.path, Limit(self.limit.most)) as archive:
            assert archive is not None
            parts = list(self._parts(archive, trials))
        return rows_of(jax.tree.map(lambda *x: np.concatenate(x), *parts), range(len(trials)), size)

    def _plan(self, archive: Archive) -> bool:
        """Find the arrays and their batch axes. False means that `load` must read it whole."""
        request = self.request
        self.normalised = sources.is_saved_problem(archive, request)
        if self.normalised and (archive.is_matlab or request.axes or request.kind):
            return False
        self.name = "crosstalk" if self.normalised else sources.choose_gains(archive, request)
        gains = archive.variables.get(self.name)
        if gains is None or gains.holds != NUMBERS or gains.window is None:
            return False
        if sources.partner_of(archive, self.name):
            return False
        axes = STANDARD if self.normalised else request.axes
        self.axes, full = require_axes(self.name, gains.shape, axes, archive.is_matlab)
        links = standard_shape(self.name, full, self.axes)
        self.batch, self.unit = links[:-3], sources.stated_unit(archive, self.name)
        require_room(1, *links[-3:-1])

        self.named = named = sources.fields_beside(archive, request, self.name)
        self.unused = sources.unused_variables(archive, self.name, named)
        require_no_look_alike(self.unused, {*request.overridden, *named})
        batched = {n: archive.variables[x.name] for n, x in named.items() if not x.field.static}
        if any(x.holds != NUMBERS or x.window is None for x in batched.values()):
            return False
        arrays = {n: archive.array(x.name) for n, x in named.items() if x.field.static}
        arrays |= {n: np.broadcast_to(0.0, x.shape) for n, x in batched.items()}  # in no memory
        self.shared = sources.shaped_fields(archive, named, arrays, links)
        self.shapes = {n: with_every_axis(n, self.shared.pop(n), links).shape for n in batched}
        for name, shape in self.shapes.items():
            lead = shape[: -len(named[name].field.axes)]
            pairs = zip(lead[::-1], self.batch[::-1], strict=False)
            if len(lead) > len(self.batch) or any(n not in (1, full) for n, full in pairs):
                return False
        return bool(self.batch) and all(np.ndim(value) < 2 for value in self.given.values())

    def _sample(self, archive: Archive) -> Problem:
        good, errors = [], []
        for index in range(min(self.count, _SAMPLE)):
            arrays = self._arrays(archive, range(index, index + 1))
            try:
                problem, source = self._convert(*arrays, self.limit)
                require_plausible(problem, source, self.request.kind)
                good.append(problem)
            except ValueError as error:
                errors.append(f"channel {index}: {error}")
        if len(errors) >= len(good):
            raise ValueError(errors[0])
        return good[0]

    def _parts(self, archive: Archive, trials: range) -> Iterator[Problem]:
        """Halve a run that holds a bad value, until the channel with it stands alone."""
        for run in _runs(self.batch, trials):
            arrays = self._arrays(archive, run)
            try:
                yield self._convert(*arrays)[0]
            except ValueError as error:
                if half := len(run) // 2:
                    yield from self._parts(archive, run[:half])
                    yield from self._parts(archive, run[half:])
                    continue
                if not self.warned:
                    self.warned = True
                    message = f"{self.path}: channel {run.start} counts as invalid: {error}"
                    warnings.warn(message, RuntimeWarning, stacklevel=2)
                yield jax.tree.map(lambda x: np.full_like(x, np.nan), self.first)

    def _arrays(self, archive: Archive, run: range) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The gains and companions of one of `_runs`."""
        ends = (np.unravel_index(index, self.batch) for index in (run[0], run[-1]))
        box = tuple(slice(int(low), int(high) + 1) for low, high in zip(*ends, strict=True))
        along = iter(box)
        index = tuple(next(along) if axis == "batch" else slice(None) for axis in self.axes)
        gains = _window(archive, self.name, index)
        stored = dict(self.shared)
        for name, shape in self.shapes.items():
            path, rank = (
                self.named[name].name,
                max(0, len(shape) - len(self.named[name].field.axes)),
            )
            cuts = zip(shape[:rank], box[len(box) - rank :], strict=True)
            index = tuple(slice(0, 1) if length == 1 else cut for length, cut in cuts)
            lengths = tuple(cut.stop - cut.start for cut in index)
            stored[name] = _window(archive, path, index).reshape(lengths + shape[rank:])
        return gains.reshape((gains.shape + (1,) * len(self.axes))[: len(self.axes)]), stored

    def _convert(
        self, gains: np.ndarray, stored: dict[str, np.ndarray], limit: Limit | None = None
    ) -> tuple[Problem, Source]:
        source = Source(gains, "", {}, normalised=True)
        if not self.normalised:
            source = raw_gains(self.name, gains, self.request, is_matlab=False)
        source = source._replace(
            stored=stored, named=self.named, unit=self.unit, unused=self.unused
        )
        reading = apply_settings(source, self.given, self.spacing, limit)
        self.power_unit = reading.power_unit
        return _flat(jax.tree.map(np.asarray, reading.problem)), source


def rows_of(problem: Problem, trials: range, size: int) -> Problem:
    """`trials` of a flattened batch of NumPy arrays, with the last repeated up to `size`."""
    problem = problem if problem.batch_shape else _flat(problem)
    flat = np.minimum(trials.start + np.arange(size), trials.stop - 1)
    index = np.unravel_index(flat, problem.batch_shape)
    return jax.tree.map(lambda x: x[index], problem)


def _flat(problem: Problem) -> Problem:
    rank = len(problem.batch_shape)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[rank:]), problem)


def _runs(batch: Shape, trials: range) -> Iterator[range]:
    """Cut `trials` into a few runs, each of which is a slice along every batch axis."""
    first = trials.start
    while first < trials.stop:
        for axis, length in enumerate(batch):
            step = math.prod(batch[axis + 1 :])
            if first % step == 0 and first + step <= trials.stop:
                steps = min(length - first // step % length, (trials.stop - first) // step)
                yield range(first, first := first + steps * step)
                break


def _window(archive: Archive, name: str, index: Box) -> np.ndarray:
    variable = archive.variables[name]
    assert variable.window is not None
    # MATLAB drops the last axes of length 1, or adds one.
    index = (index + (slice(None),) * len(variable.shape))[: len(variable.shape)]
    with undamaged():
        values = np.asarray(variable.window(index))
    return values.astype(complex if values.dtype.kind == "c" else float, copy=False)
