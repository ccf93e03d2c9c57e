"""`jaxspec compare`: a table of methods on the same channels."""

import functools
import itertools
from typing import Annotated

import typer

from jaxspec.cli.channels import File, ScenarioOptions, get_channels
from jaxspec.cli.display import complain, say, show_table
from jaxspec.cli.goals import GoalOptions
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
    from jaxspec.methods.stages import takes
    from jaxspec.studies.comparison import label_methods, run_methods
    from jaxspec.studies.figures import mean_and_margin, rate_unit, score_unit, show_figure
    from jaxspec.studies.scoring import measure_for
    from jaxspec.studies.table import Comparison, Run, cells

    names = [] if methods is None else [name.strip() for name in methods.split(",")]
    goal.require_fit(names)
    reading = get_channels(file, source, scenario).reading
    problem, aim = running.flatten(reading.problem), goal.chosen(reading.power_unit)
    chosen = label_methods(problem, list(dict.fromkeys(names)) or None, aim)
    numbers = itertools.count(1)
    unit = rate_unit(reading.symbol_rate)
    own = score_unit(measure_for(problem, aim), unit, reading.power_unit)

    def show_row(name: str, run: Run) -> None:
        # The other columns wait for the last method: for its rates, and for a quiet machine.
        score = mean_and_margin(run.score[run.met])[0] * own.scale
        mean = f"{show_figure(score, score)} {own.name}".rstrip()
        if missed := (~run.met).sum():
            mean += f" where the targets are met, {missed:,} missed"
        complain("ready", f"{name} {mean} ({next(numbers)} of {len(chosen)})")

    watch = functools.partial(running.watched, channels=problem.batch_shape[0])
    runs = run_methods(problem, chosen, aim, watch, show_row)
    table = Comparison(runs, problem.weights is not None, aim)
    header, *rows = cells(table, unit, reading.power_unit)
    say()
    show_table(header, rows)
    say()
    say("Best: the share of channels on which no other method did better; ties count for each.")
    if any(row.missed for row in table.values()):
        say("A method's means leave out the channels on which it missed its targets.")
    if baselines := [name for name in table if aim and not takes(chosen[name], aim)]:
        say(f"Scored on this goal, but not solved for it: {', '.join(baselines)}.")
    report.warn_of_status({name: row.solution for name, row in table.items()})
