"""What `compare` returns: a row for each method, as numbers, text, HTML or a DataFrame."""

import dataclasses
import html
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxspec.model.solution import Solution, Status
from jaxspec.studies.figures import BITS, RateUnit, mean_and_margin, show_seconds, show_share

# Objectives this close, relatively, are tied for best.
TIE = 1e-6
MOST_USER_COLUMNS = 4


class Run(NamedTuple):
    """A solution, and its weighted sum-rate in nats on a flat batch. Given powers have no times."""

    solution: Solution
    value: np.ndarray
    seconds: float = math.nan
    compile_seconds: float = math.nan

    @property
    def is_given(self) -> bool:
        return math.isnan(self.seconds)


@dataclasses.dataclass(frozen=True)
class Row:
    """One row of a `Comparison`. For powers that were given, the last three numbers are NaN.

    Attributes:
        bits: the mean sum-rate over the channels; with weights, of the weighted sum-rate.
        margin: half the width of that mean's 95% confidence interval; NaN for one channel.
        best: the share of channels on which no row is better by a millionth.
        converged: the share of channels on which the method met its stopping rule.
        seconds_per_channel: after compilation.
        compile_seconds: while other methods compiled beside it.
        solution: the whole answer, in nats.
    """

    bits: float
    margin: float
    best: float
    converged: float
    seconds_per_channel: float
    compile_seconds: float
    solution: Solution = dataclasses.field(repr=False)


class Comparison(Mapping[str, Row]):
    """Each label's `Row`, in the order asked for. It prints as a table, also in a notebook."""

    def __init__(self, runs: Mapping[str, Run], weighted: bool) -> None:
        self._weighted = weighted
        top = np.fmax.reduce([run.value for run in runs.values()])
        self._rows = {label: _row(run, top) for label, run in runs.items()}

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
        numbers = [[getattr(row, name) for name in names] for row in self.values()]
        return pandas.DataFrame(numbers, pandas.Index(list(self), name="method"), names)

    def __repr__(self) -> str:
        lines = [
            [repr(cell)[1:-1] if not cell.isprintable() else cell for cell in line]
            for line in cells(self)
        ]
        first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
        return "\n".join(
            "  ".join([line[0].ljust(first), *map(str.rjust, line[1:], widths)]) for line in lines
        )

    def _repr_html_(self) -> str:
        def as_html(line: list[str], tag: str) -> str:
            # Without the span, a notebook would typeset what stands between dollar signs.
            texts = (html.escape(cell).replace("$", "<span>$</span>") for cell in line)
            return "<tr>" + "".join(f"<{tag}>{text}</{tag}>" for text in texts) + "</tr>"

        header, *lines = cells(self)
        body = "".join(as_html(line, "td") for line in lines)
        return f"<table><thead>{as_html(header, 'th')}</thead><tbody>{body}</tbody></table>"


def cells(table: Comparison, unit: RateUnit = BITS) -> list[list[str]]:
    """The header and the rows, as text."""
    title, lines = f"{'Weighted' if table._weighted else 'Sum-rate'} ({unit.name})", []
    for label, row in table.items():
        mean, rates = row.bits / BITS.per_nat, np.asarray(row.solution.rates)
        line = {"Method": label, title: unit.show(mean)}
        if rates.size > rates.shape[-1]:
            line["95% CI"] = f"+/-{unit.show(row.margin / BITS.per_nat, beside=mean)}"
        elif rates.size <= MOST_USER_COLUMNS:
            line |= {f"User {k}": unit.show(rate, beside=mean) for k, rate in enumerate(rates.flat)}
        ran = not math.isnan(row.converged)
        line["Best"] = show_share(row.best)
        line["Converged"] = show_share(row.converged) if ran else "-"
        line["Time/channel"] = show_seconds(row.seconds_per_channel) if ran else "-"
        line["Compile"] = f"{row.compile_seconds:.1f} s" if ran else "-"
        lines.append(line)
    return [list(lines[0]), *(list(line.values()) for line in lines)]


def _row(run: Run, top: np.ndarray) -> Row:
    mean, margin = mean_and_margin(run.value * BITS.per_nat)
    converged = np.mean(np.asarray(run.solution.status) == Status.CONVERGED)
    return Row(
        mean,
        margin,
        float(np.mean(run.value >= top * (1 - TIE))),
        math.nan if run.is_given else float(converged),
        run.seconds / len(run.value),
        run.compile_seconds,
        run.solution,
    )
