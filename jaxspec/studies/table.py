"""What `compare` returns: a row for each method, as numbers, text, HTML or a DataFrame."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxspec.goals.goal import Goal
from jaxspec.goals.measures import measure_of
from jaxspec.goals.standard import SumRate
from jaxspec.model.describing import as_html, printable
from jaxspec.model.solution import Solution, Status
from jaxspec.studies.figures import (
    BITS,
    RateUnit,
    mean_and_margin,
    score_unit,
    show_figure,
    show_seconds,
    show_share,
)
from jaxspec.studies.scoring import Run

MOST_USER_COLUMNS = 4


@dataclasses.dataclass(frozen=True)
class Row:
    """One row of a `Comparison`. For powers that were given, `converged` and the times are NaN.

    Attributes:
        bits: the mean sum-rate; with weights, of the weighted sum-rate. Like `score`, it is over
            the channels that met their targets, and NaN if none did.
        margin: half the width of that mean's 95% confidence interval; NaN for one channel.
        best: the share of channels on which no row's score is better by a millionth. With targets,
            only the rows that meet them on a channel take part there.
        missed: how many channels missed their targets.
        converged: the share of channels on which the method met its stopping rule.
        seconds_per_channel: after compilation.
        compile_seconds: while other methods compiled beside it.
        solution: the whole answer, in nats. With a goal, its `objective` is that goal's value.
        score: the mean of the goal in a unit that people read, which the table's header names. For
            proportional fairness it is the geometric mean rate in bits. With no goal, it is `bits`.
        score_margin: half the width of its 95% confidence interval.
        where_met: the same as `score`.
        where_all_met: the mean score on the channels where every row met its targets, leaving
            aside the rows that never did. Unlike `score`, it cannot gain by missing hard channels.
    """

    bits: float
    margin: float
    best: float
    missed: int
    converged: float
    seconds_per_channel: float
    compile_seconds: float
    solution: Solution = dataclasses.field(repr=False)
    score: float = math.nan
    score_margin: float = math.nan
    where_met: float = math.nan
    where_all_met: float = math.nan


class Comparison(Mapping[str, Row]):
    """Each label's `Row`, in the order asked for. It prints as a table, also in a notebook."""

    def __init__(self, runs: Mapping[str, Run], weighted: bool, goal: Goal | None = None) -> None:
        goal = SumRate() if goal is None else goal
        self._weighted, self._measure = weighted, measure_of(goal, weighted)
        self._has_goal = not goal.is_linear
        self._has_targets = any(run.missed is not None for run in runs.values())
        is_best = self._measure.is_best(np.array([_entry(run) for run in runs.values()]))
        common = np.all([run.met for run in runs.values() if run.met.any()], 0)
        rows = (_row(run, best, common) for run, best in zip(runs.values(), is_best, strict=True))
        self._rows = dict(zip(runs, rows, strict=True))

    def __getitem__(self, label: str) -> Row:
        return self._rows[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def to_pandas(self) -> Any:
        """The numbers of each `Row` as a DataFrame, indexed by the label. It needs pandas."""
        try:
            import pandas
        except ImportError:
            raise ImportError("to_pandas needs pandas; run pip install pandas") from None
        names = [field.name for field in dataclasses.fields(Row) if field.repr]
        names = [name for name in names if self._has_goal or not name.startswith("score")]
        names = [name for name in names if self._has_targets or not name.startswith("where")]
        numbers = [[getattr(row, name) for name in names] for row in self.values()]
        return pandas.DataFrame(numbers, pandas.Index(list(self), name="method"), names)

    def __repr__(self) -> str:
        lines = [list(map(printable, line)) for line in cells(self)]
        first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
        return "\n".join(
            "  ".join([line[0].ljust(first), *map(str.rjust, line[1:], widths)]) for line in lines
        )

    def _repr_html_(self) -> str:
        def row(line: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{as_html(cell)}</{tag}>" for cell in line) + "</tr>"

        header, *lines = cells(self)
        body = "".join(row(line, "td") for line in lines)
        return f"<table><thead>{row(header, 'th')}</thead><tbody>{body}</tbody></table>"


def cells(
    table: Comparison, unit: RateUnit = BITS, power_unit: str | None = None
) -> list[list[str]]:
    """The header and the rows, as text. Another goal's score comes before the sum-rate."""
    measure, lines = table._measure, []
    own = score_unit(measure, unit, power_unit)
    sum_rate = f"{'Weighted' if table._weighted else 'Sum-rate'} ({unit.name})"
    title = measure._replace(name=measure.name[0].upper() + measure.name[1:], unit=own.name).title
    for label, row in table.items():
        score, rates = row.score * own.scale, np.asarray(row.solution.rates)
        line = {"Method": label, title if table._has_goal else sum_rate: show_figure(score, score)}
        if rates.size > rates.shape[-1]:
            margin = show_figure(row.score_margin * own.scale, score)
            line["95% CI"] = "-" if math.isnan(row.score_margin) else f"+/-{margin}"
        if table._has_targets:
            line["Missed targets"] = f"{row.missed:,}"
        if any(other.missed for other in table.values()) and rates.size > rates.shape[-1]:
            line["Where all met"] = show_figure(row.where_all_met * own.scale, score)
        line[sum_rate] = unit.show(mean := row.bits / BITS.per_nat)
        if rates.size == rates.shape[-1] <= MOST_USER_COLUMNS:
            mean = float(rates.sum()) if math.isnan(mean) else mean
            line |= {f"User {k}": unit.show(rate, beside=mean) for k, rate in enumerate(rates.flat)}
        ran = not math.isnan(row.converged)
        line["Best"] = show_share(row.best)
        line["Converged"] = show_share(row.converged) if ran else "-"
        line["Time/channel"] = show_seconds(row.seconds_per_channel) if ran else "-"
        line["Compile"] = f"{row.compile_seconds:.1f} s" if ran else "-"
        lines.append(line)
    return [list(lines[0]), *(list(line.values()) for line in lines)]


def _entry(run: Run) -> np.ndarray:
    """What a run has to show for best. A score that was bought with a missed target is nothing."""
    return np.where(run.met, run.score, np.nan)


def _row(run: Run, is_best: np.ndarray, common: np.ndarray) -> Row:
    bits, margin = mean_and_margin(run.value[run.met] * BITS.per_nat)
    score, score_margin = mean_and_margin(run.score[run.met])
    converged = np.mean(np.asarray(run.solution.status) == Status.CONVERGED)
    return Row(
        bits=bits,
        margin=margin,
        best=float(is_best.mean()),
        missed=int((~run.met).sum()),
        converged=math.nan if run.is_given else float(converged),
        seconds_per_channel=run.seconds / len(run.value),
        compile_seconds=run.compile_seconds,
        solution=run.solution,
        score=score,
        score_margin=score_margin,
        where_met=score,
        where_all_met=mean_and_margin(run.score[run.met & common])[0],
    )
