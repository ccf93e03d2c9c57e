"""`jaxspec compare`: a table of methods on the same channels."""

import functools
import itertools
from typing import Annotated

import typer

from jaxspec.cli.channels import File, ScenarioOptions, get_channels
from jaxspec.cli.display import complain, say, show_table
from jaxspec.cli.goals import GoalOptions, objective_in_words
from jaxspec.cli.options import FileOptions


def compare(
    file: File = None,
    *,
    methods: Annotated[
        str | None,
        typer.Option(
            "--methods",
            "--method",
            metavar="NAMES",
            help="With commas between. Default: auto, and the baselines that suit the tones.",
            show_default=False,
        ),
    ] = None,
    scenario: ScenarioOptions,
    source: FileOptions,
    goal: GoalOptions,
) -> None:
    """Compare methods on a file, or else on the paper's wireless scenario."""
    from jaxspec.runtime import configure

    configure()
    from jaxspec.cli import report, running
    from jaxspec.studies.comparison import label_methods, run_methods
    from jaxspec.studies.figures import rate_unit
    from jaxspec.studies.table import Comparison, Run, cells

    names = [] if methods is None else [name.strip() for name in methods.split(",")]
    goal.require_fit(names)
    channels = get_channels(file, source, scenario)
    named = {name: goal.method(name, channels.reading.power_unit) for name in names} or None
    problem = running.flatten(channels.reading.problem)
    unit = rate_unit(channels.reading.symbol_rate)
    chosen, numbers = label_methods(problem, named), itertools.count(1)

    def show_row(name: str, run: Run) -> None:
        # The other columns wait for the last method: for its rates, and for a quiet machine.
        mean = f"{unit.show(run.value.mean())} {unit.name}"
        complain("ready", f"{name} {mean} ({next(numbers)} of {len(chosen)})")

    watch = functools.partial(running.watched, channels=problem.batch_shape[0])
    table = Comparison(run_methods(problem, chosen, watch, show_row), problem.weights is not None)
    header, *rows = cells(table, unit)
    say()
    show_table(header, rows)
    say()
    say("Best: the share of channels on which no other method did better; ties count for each.")
    solutions = {name: row.solution for name, row in table.items()}
    for name in (name for name in table if not chosen[name].is_linear()):
        value, weighted = float(solutions[name].objective.mean()), problem.weights is not None
        words = objective_in_words(name, value, unit, channels.reading.power_unit, weighted)
        say(f"{name} has another goal: {'mean ' * (problem.batch_shape[0] > 1)}{words}")
    report.warn_of_status(solutions)
