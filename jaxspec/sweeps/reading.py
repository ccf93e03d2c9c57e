"""Read a sweep's folder, finished or not."""

import csv
import dataclasses
import functools
import io
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxspec.io.atomic import PathLike, atomic_write
from jaxspec.model import validation as v
from jaxspec.model.describing import BITS_PER_NAT, counted, printable, spread
from jaxspec.sweeps.chunks import NATS_PER_BIT, Chunk, Trials
from jaxspec.sweeps.folder import SUMMARY, Folder
from jaxspec.sweeps.moments import Moments, Totals
from jaxspec.sweeps.settings import Point

_nothing = functools.partial(np.zeros, (0, 0))


@dataclasses.dataclass(frozen=True, eq=False)
class Sweep:
    """The summary of the trials that a folder held when it was read. Rates are in nats.

    Attributes:
        points: the scenario's settings at each point of the grid.
        methods: the methods' labels.
        trials: how many trials each point is to have.
        finished: how many it has. The statistics are NaN where they are too few.
        mean: the mean sum-rate. Every mean leaves out the `invalid` and the `missed` trials.
        margin: half the width of its 95% confidence interval.
        std: the standard deviation of one trial's sum-rate.
        converged: the share of the finished trials with `Status.CONVERGED`.
        steps: the mean number of steps.
        objective: the mean of the sweep's goal, or with none, of what each method maximised.
        objective_margin: half the width of its 95% confidence interval.
        invalid: how many trials have no usable answer, such as those with `Status.INVALID_INPUT`.
        missed: how many others miss `min_rate`: `Status.INFEASIBLE` or `Status.TARGETS_MISSED`.
        goal: the name of the sweep's goal, or `None`.
        score: the mean of that goal in a unit that people read, as in `compare`; else NaN.
        score_margin: half the width of its 95% confidence interval.
        score_name: such as "geometric mean rate (bits)".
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
    objective: Float[np.ndarray, "points methods"] = dataclasses.field(default_factory=_nothing)
    objective_margin: Float[np.ndarray, "points methods"] = dataclasses.field(
        default_factory=_nothing
    )
    invalid: Int[np.ndarray, "points methods"] = dataclasses.field(default_factory=_nothing)
    missed: Int[np.ndarray, "points methods"] = dataclasses.field(default_factory=_nothing)
    goal: str | None = None
    score: Float[np.ndarray, "points methods"] = dataclasses.field(default_factory=_nothing)
    score_margin: Float[np.ndarray, "points methods"] = dataclasses.field(default_factory=_nothing)
    score_name: str | None = None

    @property
    def complete(self) -> bool:
        return bool((self.finished == self.trials).all())

    def chunks(self, method: str, point: int = 0) -> Iterator[Trials]:
        """Each finished trial of one method at `points[point]`, in order, a file at a time."""
        index, _, chunks = self._find(method, point)
        return (chunk.read(index) for chunk in chunks)

    def results(self, method: str, point: int = 0) -> Trials:
        """All of `chunks` in one set of arrays."""
        parts = _require_some(list(self.chunks(method, point)), point)
        return Trials(*map(np.concatenate, zip(*parts, strict=True)))

    def power_chunks(
        self, method: str, point: int = 0
    ) -> Iterator[Float[np.ndarray, "trials N K"]]:
        """The powers that go with each of `chunks`, if the sweep had `save_powers=True`."""
        index, store, chunks = self._find(method, point)
        if not store.has_powers:
            raise ValueError(
                f"{self.folder} holds no powers; run the sweep in a new folder with "
                "save_powers=True, or --save-powers"
            )
        return (chunk.power(index) for chunk in chunks)

    def powers(self, method: str, point: int = 0) -> Float[np.ndarray, "trials N K"]:
        """All of `power_chunks` in one array, with a row for each row of `results`."""
        return np.concatenate(_require_some(list(self.power_chunks(method, point)), point))

    def _find(self, method: str, point: int) -> tuple[int, Folder, Iterator[Chunk]]:
        v.require_choice("method", method, tuple(self.methods))
        v.require_count("point", point, least=0)
        if point >= len(self.points):
            raise ValueError(f"point is {point}; use an index from 0 to {len(self.points) - 1}")
        store = Folder.open(self.folder)
        return self.methods.index(method), store, store.chunks(point)

    def __repr__(self) -> str:
        sizes = f"{counted(len(self.points), 'point')} of {counted(self.trials, 'trial')}"
        state = "complete" if self.complete else f"{self.finished.sum():,} trials finished"
        lines = [f"Sweep in {printable(str(self.folder))}: {sizes}, {state}"]
        for m, method in enumerate(self.methods if self.finished.any() else ()):
            means = self.mean[:, m][~np.isnan(self.mean[:, m])]
            rate = f"mean sum-rate {spread(means, 'nats')} = {spread(means, 'bits', BITS_PER_NAT)}"
            share = np.nansum(self.converged[:, m] * self.finished) / self.finished.sum()
            parts = [rate if means.size else "no usable trial", f"{share:.2%} converged"]
            if self.goal is not None and means.size:
                parts.insert(
                    0, f"mean {printable(str(self.score_name))} {spread(self.score[:, m])}"
                )
            for counts, words in ((self.missed, "missed their targets"), (self.invalid, "invalid")):
                parts += [f"{count:,} {words}"] if (count := counts[:, m : m + 1].sum()) else []
            lines.append(f"  {printable(method)}: {', '.join(parts)}")
        return "\n".join(lines + note_on_step_caps(self))


def note_on_step_caps(sweep: Sweep) -> list[str]:
    """A line, if one is needed to keep "0% converged" from being read as failure."""
    if not sweep.invalid.size:
        return []
    finished = sweep.finished[:, None]
    capped = ((sweep.converged * finished).round() < finished - sweep.invalid - sweep.missed).any(0)
    line = "Trials that end at the step cap are feasible, and count in the means"
    if "fp" in np.array(sweep.methods)[capped]:
        line += "; fp takes a fixed number of steps, as papers run it"
    return [f"{line}."] if capped.any() else []


def _require_some(parts: list[Any], point: int) -> list[Any]:
    if not parts:
        raise ValueError(f"point {point} has no finished trial; run the sweep again to resume")
    return parts


def read(folder: PathLike) -> Sweep:
    """Summarise what `sweep` has written to `folder` so far. It may still be running.

    Every file is checked, and a damaged one raises `ValueError`. Invalid trials, and those that
    miss their targets, give a warning.
    """
    store = Folder.open(folder)
    store.verify()
    return summarise(store)


def summarise(store: Folder) -> Sweep:
    """`read`, for a folder whose chunks have just been checked or written."""
    methods = list(store.settings["methods"])
    finished = np.zeros(len(store.points), np.int64)
    each = [Totals.empty(len(methods))] * len(finished)
    for point in range(len(finished)):
        for chunk in store.chunks(point):
            finished[point] += chunk.stop - chunk.first - chunk.repeated
            each[point] = each[point].merge(chunk.totals())
    *moments, converged, steps, missed = (np.array(x) for x in zip(*each, strict=True))
    rate, objective, score = (Moments(*x.swapaxes(0, 1)) for x in moments)
    goal = store.settings.get("goal", {})
    invalid, missed = (finished[:, None] - rate.trials - missed).astype(int), missed.astype(int)
    for which, left_out, told in (
        ("invalid trials", invalid, "why, such as NaN in its channel"),
        ("trials that missed their targets", missed, "whether they were proved infeasible"),
    ):
        counts = zip(methods, left_out.sum(0), strict=True)
        if listed := ", ".join(f"{count:,} with {method}" for method, count in counts if count):
            warnings.warn(
                f"the means leave out the {which} among {finished.sum():,}: {listed}; the status "
                f"of each in `results` says {told}",
                RuntimeWarning,
                stacklevel=3,
            )
    return Sweep(
        folder=store.path,
        points=store.points,
        methods=methods,
        trials=store.settings["trials"],
        finished=finished,
        mean=rate.average * NATS_PER_BIT,
        margin=rate.margin * NATS_PER_BIT,
        std=rate.std * NATS_PER_BIT,
        converged=converged / np.where(finished > 0, finished, np.nan)[:, None],
        steps=steps / np.where(rate.trials > 0, rate.trials, np.nan),
        objective=objective.average,
        objective_margin=objective.margin,
        invalid=invalid,
        missed=missed,
        goal=goal.get("name"),
        score=score.average,
        score_margin=score.margin,
        score_name=goal.get("score"),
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
        "invalid_trials": sweep.invalid,
        "mean_objective": sweep.objective,
        "objective_ci95_low": sweep.objective - sweep.objective_margin,
        "objective_ci95_high": sweep.objective + sweep.objective_margin,
        "missed_trials": sweep.missed,
    }
    if sweep.goal is not None:
        columns["mean_score"] = sweep.score
        columns["score_ci95_low"] = sweep.score - sweep.score_margin
        columns["score_ci95_high"] = sweep.score + sweep.score_margin
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, ["point", *sweep.points[0], "method", "trials", *columns]))
    for p, m in np.ndindex(sweep.mean.shape):
        labels = [p, *sweep.points[p].values(), sweep.methods[m], sweep.finished[p]]
        writer.writerow([*map(_cell, labels), *(x[p, m].item() for x in columns.values())])
    with atomic_write(sweep.folder / SUMMARY) as file:
        file.write(text.getvalue().encode())


def _cell(value: Any) -> Any:
    """Keep a spreadsheet from taking a label for a formula."""
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value
