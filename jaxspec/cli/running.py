"""Run a method over many channels in slices, so that progress shows and one compilation serves."""

import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxspec as js
from jaxspec.cli.display import progress

# Crosstalk entries in a slice: a second or two of work, and enough to keep every device busy.
QUICK_SLICE, SLOW_SLICE = 2**22, 2**17
QUICK_METHODS = (*js.PAPER_METHODS, "hybrid")
# A run shorter than this is repeated, since one timing of it would be mostly noise.
SHORTEST_TIMING = 0.05


class Run(NamedTuple):
    """A solution as NumPy arrays with one batch axis, and its times if they were measured."""

    solution: js.Solution
    seconds_per_channel: float
    seconds_to_compile: float


def flatten(problem: js.Problem) -> js.Problem:
    """`problem` on the host, with one batch axis."""
    rank = len(problem.batch_shape)
    return jax.tree.map(lambda x: np.asarray(x).reshape(-1, *x.shape[rank:]), problem)


def solve_in_slices(problem: js.Problem, name: str, method: js.Method, timed: bool = False) -> Run:
    """Solve a flat problem. To be `timed`, the first slice is run once more, to compile."""
    size = problem.batch_shape[0]
    entries = QUICK_SLICE if name in QUICK_METHODS else SLOW_SLICE
    most = max(jax.local_device_count(), entries // (problem.users**2 * problem.tones))
    count = math.ceil(size / most)
    width = math.ceil(size / count)

    def run(first: int) -> tuple[js.Solution, float]:
        part = jax.block_until_ready(jax.device_put(problem[first : first + width]))
        began = time.perf_counter()
        solution = jax.block_until_ready(js.solve(part, method))
        return solution, time.perf_counter() - began

    parts, times = [], []
    with progress(name, size) as advance:
        cold = run(0)[1] if timed else math.nan
        for first in range(0, size, width):
            # The last slice overlaps the one before, to keep the shape that is compiled.
            overlap = max(0, first + width - size)
            solution, seconds = run(first - overlap)
            if timed and seconds < SHORTEST_TIMING:
                seconds = min(seconds, run(first - overlap)[1], run(first - overlap)[1])
            parts.append(_rows_from(overlap, solution))
            times.append(seconds)
            advance(width - overlap)
    return Run(_joined(parts), float(np.mean(times)) / width, max(cold - times[0], 0.0))


def certify_each(problem: js.Problem, power: np.ndarray, **limits: float) -> js.Certificate:
    parts = []
    with progress("certify", len(power)) as advance:
        for i in range(len(power)):
            parts.append(js.certify(problem[i : i + 1], power[i : i + 1], **limits))
            advance(1)
    return _joined(parts)


def _rows_from(first: int, tree: Any) -> Any:
    return jax.tree.map(lambda x: np.asarray(x)[first:], tree)


def _joined(parts: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)
