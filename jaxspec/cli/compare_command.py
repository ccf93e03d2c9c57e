"""`jaxspec compare`: a table of methods on the same channels."""

import sys
from typing import TYPE_CHECKING, Annotated

import typer

from jaxspec.cli.channels import File, ScenarioOptions, SymbolRate, get_channels
from jaxspec.cli.display import complain, say, show_table
from jaxspec.cli.options import FileOptions

if TYPE_CHECKING:
    from jaxspec.cli.report import RateUnit
    from jaxspec.cli.running import Run

DEFAULT_METHODS = "iwfa,dual-a,dual-b,local-a,local-b,hybrid,wmmse,priced,auto"
# Objectives this close, relatively, are tied for best.
TIE = 1e-6
MOST_USER_COLUMNS = 4


def compare(
    file: File = None,
    *,
    methods: Annotated[
        str,
        typer.Option(
            "--methods",
            "--method",
            metavar="NAMES",
            help=f"With commas between. Default: {DEFAULT_METHODS.replace(',', ', ')}.",
            show_default=False,
        ),
    ] = DEFAULT_METHODS,
    symbol_rate: SymbolRate = None,
    scenario: ScenarioOptions,
    source: FileOptions,
) -> None:
    """Compare methods on a file, or else on the paper's wireless scenario."""
    from jaxspec.runtime import configure

    configure()
    from jaxspec.cli import report, running
    from jaxspec.cli.method_settings import configured
    from jaxspec.kernels.method import require_runnable

    names = [name.strip() for name in methods.split(",")]
    chosen = {name: configured(name) for name in names}
    channels = get_channels(file, source, scenario, symbol_rate)
    problem = running.flatten(channels.reading.problem)
    for method in chosen.values():
        require_runnable(method, problem, False)
    runs = {}
    for number, (name, method) in enumerate(chosen.items(), 1):
        if not sys.stderr.isatty():  # A terminal has the bar.
            complain("running", f"{name} ({number} of {len(chosen)})")
        runs[name] = running.solve_in_slices(problem, name, method, timed=True)
    say()
    _show(runs, report.rate_unit(channels.symbol_rate), problem.weights is not None)
    report.warn_of_status({name: run.solution for name, run in runs.items()})


def _show(runs: "dict[str, Run]", unit: "RateUnit", weighted: bool) -> None:
    import numpy as np

    import jaxspec as js
    from jaxspec.cli.report import mean_and_margin, show_seconds, show_share

    best = np.fmax.reduce([run.solution.objective for run in runs.values()])
    title, rows = f"{'Weighted' if weighted else 'Sum-rate'} ({unit.name})", []
    for name, (solution, seconds, compiling) in runs.items():
        mean, margin = mean_and_margin(np.asarray(solution.objective))
        row = {"Method": name, title: unit.show(mean)}
        if len(best) > 1:
            row["95% CI"] = f"+/-{unit.show(margin, beside=mean)}"
        elif solution.rates.shape[1] <= MOST_USER_COLUMNS:
            rates = enumerate(solution.rates[0])
            row |= {f"User {k}": unit.show(float(rate), beside=mean) for k, rate in rates}
        row["Best"] = show_share(np.asarray(solution.objective >= best * (1 - TIE)))
        row["Converged"] = show_share(np.asarray(solution.status == js.Status.CONVERGED))
        row["Time/channel"] = show_seconds(seconds)
        row["Compile"] = f"{compiling:.1f} s"
        rows.append(row)
    show_table(list(rows[0]), [list(row.values()) for row in rows])
    say()
    say("Best: the share of channels on which no other method did better; ties count for each.")
