"""Read a sweep's folder, finished or not."""

import csv
import dataclasses
import functools
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxspec.io.atomic import PathLike, atomic_write
from jaxspec.model import validation as v
from jaxspec.sweeps.chunks import NATS_PER_BIT, Chunk, Trials
from jaxspec.sweeps.folder import Folder
from jaxspec.sweeps.moments import Moments
from jaxspec.sweeps.settings import Point, grid_points


@dataclasses.dataclass(frozen=True, eq=False)
class Sweep:
    """The summary of the trials that a folder held when it was read. Rates are in nats.

    Attributes:
        points: the scenario's settings at each point of the grid.
        methods: the methods' labels.
        trials: how many trials each point is to have.
        finished: how many it has. The statistics are NaN where they are too few.
        mean: the mean sum-rate.
        margin: half the width of its 95% confidence interval.
        std: the standard deviation of one trial's sum-rate.
        converged: the share of trials with `Status.CONVERGED`.
        steps: the mean number of steps.
    """

    folder: Path
    points: list[Point]
    methods: list[str]
    trials: int
    finished: Int[np.ndarray, " points"]
    mean: Float[np.ndarray, "points methods"]
    margin: Float[np.ndarray, "points methods"]
    std: Float[np.ndarray, "points methods"]
    converged: Float[np.ndarray, "points methods"]
    steps: Float[np.ndarray, "points methods"]

    @property
    def complete(self) -> bool:
        return bool((self.finished == self.trials).all())

    def chunks(self, method: str, point: int = 0) -> Iterator[Trials]:
        """Each finished trial of one method at `points[point]`, in order, a file at a time."""
        v.require_choice("method", method, tuple(self.methods))
        v.require_count("point", point, least=0)
        if point >= len(self.points):
            raise ValueError(f"point is {point}; use an index from 0 to {len(self.points) - 1}")
        index = self.methods.index(method)
        return (chunk.read(index) for chunk in Folder.open(self.folder).chunks(point))

    def results(self, method: str, point: int = 0) -> Trials:
        """All of `chunks` in one set of arrays."""
        parts = list(self.chunks(method, point))
        if not parts:
            raise ValueError(f"point {point} has no finished trial; run the sweep again to resume")
        return Trials(*map(np.concatenate, zip(*parts, strict=True)))


def read(folder: PathLike) -> Sweep:
    """Summarise what `sweep` has written to `folder` so far. It may still be running."""
    store = Folder.open(folder)
    points, methods = grid_points(store.settings["grid"]), list(store.settings["methods"])
    nothing = Moments(*np.zeros((len(Moments._fields), len(methods))))
    each = [
        functools.reduce(Moments.merge, map(Chunk.moments, store.chunks(point)), nothing)
        for point in range(len(points))
    ]
    total = Moments(*np.stack(each, axis=1))
    count = np.where(total.trials > 0, total.trials, np.nan)
    return Sweep(
        store.path,
        points,
        methods,
        store.settings["trials"],
        total.trials[:, 0].astype(int),
        np.where(total.trials > 0, total.mean, np.nan) * NATS_PER_BIT,
        total.margin * NATS_PER_BIT,
        total.std * NATS_PER_BIT,
        total.converged / count,
        total.steps / count,
    )


def write_summary(sweep: Sweep) -> None:
    """summary.csv, with a row for each point and method."""
    columns = {
        "mean_sum_rate_bits": sweep.mean / NATS_PER_BIT,
        "ci95_low_bits": (sweep.mean - sweep.margin) / NATS_PER_BIT,
        "ci95_high_bits": (sweep.mean + sweep.margin) / NATS_PER_BIT,
        "std_bits": sweep.std / NATS_PER_BIT,
        "converged_share": sweep.converged,
        "mean_steps": sweep.steps,
    }
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, ["point", *sweep.points[0], "method", "trials", *columns]))
    for p, m in np.ndindex(sweep.mean.shape):
        labels = [p, *sweep.points[p].values(), sweep.methods[m], sweep.finished[p]]
        writer.writerow([*map(_cell, labels), *(float(x[p, m]) for x in columns.values())])
    with atomic_write(sweep.folder / "summary.csv") as file:
        file.write(text.getvalue().encode())


def _cell(value: Any) -> Any:
    """Keep a spreadsheet from taking a label for a formula."""
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value
