"""`jaxspec check`: each channel's verdict, and what the paper's theorems say about it."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxspec.cli.display import complain, counted, say, show_table
from jaxspec.cli.goals import GoalOptions, saved_goal
from jaxspec.cli.options import FileOptions

if TYPE_CHECKING:
    import numpy as np

    import jaxspec as js
    from jaxspec.cli.findings import Finding
    from jaxspec.io.assembling import Reading
    from jaxspec.io.results import Result

# A saved sum-rate further than this from the recomputed one belongs to another problem.
SAME_RATE = 1e-4


def check(
    problem: Annotated[Path, typer.Argument(help="The file of channels.", show_default=False)],
    result: Annotated[
        Path,
        typer.Argument(
            help="Powers by channel, tone and user, from any solver.", show_default=False
        ),
    ],
    *,
    tol: Annotated[
        float | None,
        typer.Option(metavar="SHARE", help="The KKT residual that is stationary. Default: 1e-6."),
    ] = None,
    zero_tol: Annotated[
        float | None,
        typer.Option(
            metavar="SHARE",
            help="Treat powers below this share of a budget as 0, if that changes no rate. "
            "Default: 1e-10.",
        ),
    ] = None,
    power_variable: Annotated[
        str | None, typer.Option(metavar="NAME", help="The array of powers, if there are several.")
    ] = None,
    summary: Annotated[
        bool, typer.Option("--summary", help="Print the totals, without a row for each channel.")
    ] = False,
    source: FileOptions,
    goal: GoalOptions,
) -> None:
    """Say whether each allocation is a local maximum, and which theorems apply.

    The goal is the one that the result names, or else the sum-rate.
    """
    if tol is not None and not 0 < tol < 1:
        raise ValueError(f"--tol is {tol:g}; use a number between 0 and 1, such as 1e-6")
    if zero_tol is not None and not 0 <= zero_tol < 1:
        raise ValueError(f"--zero-tol is {zero_tol:g}; use a share from 0 to below 1")
    from jaxspec.runtime import configure

    configure()
    import jax

    import jaxspec as js
    from jaxspec import theory
    from jaxspec.checks.report import ZERO_TOL
    from jaxspec.cli import check_limits
    from jaxspec.cli.findings import paper_findings, show_findings
    from jaxspec.cli.running import watched
    from jaxspec.goals.names import name_of
    from jaxspec.model.problem import without_constraints

    goal.require_fit([])
    reading = source.read(problem)
    saved = _read_result(result, power_variable, source.max_size)
    channels, power = _paired(reading, saved, result)
    check_limits.warn_of_another_problem(channels, saved, result)
    zero_tol = ZERO_TOL if zero_tol is None else zero_tol
    bits = _sum_rate_bits(channels, power, saved, result)
    aim = goal.chosen(reading.power_unit) or _goal_of_result(channels, power, saved, result)
    if has_goal := not aim.is_linear:
        say(f"Goal: {name_of(aim)}")
    with watched("check", len(power)):
        report = jax.device_get(js.check(channels, power, goal=aim, tol=tol, zero_tol=zero_tol))
    # Who shares a tone depends on neither the constraints nor self-interference.
    plain = without_constraints(channels)
    is_fdma = theory.is_fdma(plain, power, zero_tol=zero_tol).holds.tolist()
    # The paper's theorems are about the sum-rate.
    findings = [] if has_goal else paper_findings(channels, power, is_fdma, zero_tol)

    score = _scores(aim, channels, power, bits, reading)
    if not summary:
        say()
        _show_channels(report, score, is_fdma, findings, channels.weights is not None, has_goal)
    say()
    _show_verdicts(report, is_fdma, has_goal)
    if has_goal:
        say(f"{'Mean ' + score[0].lower() if len(power) > 1 else score[0]}: {score[1].mean():.5g}")
    check_limits.show_constraints(channels, power, report, reading, has_goal)
    if not has_goal:
        say()
        show_findings(findings)


def _read_result(path: Path, variable: str | None, max_size: str | None) -> "Result":
    from jaxspec.io.archive import MAX_SIZE
    from jaxspec.io.results import load_result

    try:
        return load_result(path, variable=variable, max_size=max_size or MAX_SIZE)
    except ValueError as error:
        # Here --variable belongs to the file of channels.
        raise ValueError(str(error).replace("--variable", "--power-variable")) from None


def _paired(reading: "Reading", saved: "Result", path: Path) -> tuple["js.Problem", Any]:
    """The channels and their powers, with one batch axis each."""
    from jaxspec.cli.running import flatten
    from jaxspec.io.archive import naming
    from jaxspec.io.results import require_same_tones
    from jaxspec.model.problem import with_power
    from jaxspec.model.validation import FINITE

    problem = reading.problem
    size, shape = math.prod(problem.batch_shape), (problem.tones, problem.users)
    power = saved.power
    if problem.tones == 1 and not saved.batch_shape and power.shape[2] == problem.users:
        power = power.swapaxes(0, 1)  # A matrix is [batch, user].
    with naming(path):
        if power.shape[1:] != shape:
            swapped = "; swap its last two axes" * (power.shape[:0:-1] == shape)
            raise ValueError(
                f"it has {counted(power.shape[1], 'tone')} and {counted(power.shape[2], 'user')}, "
                f"but the problem has {shape[0]:,} and {shape[1]:,}{swapped}"
            )
        if 1 != len(power) != size != 1:
            raise ValueError(
                f"it has {counted(len(power), 'channel')}, but the problem has {size:,}; "
                "pass the result of this problem"
            )
        require_same_tones(reading.tone_numbers, saved)
        return with_power(flatten(problem), power, rule=FINITE, residue=0)


def _sum_rate_bits(problem: "js.Problem", power: Any, saved: "Result", path: Path) -> "np.ndarray":
    import numpy as np

    import jaxspec as js
    from jaxspec.io.saving import BITS_PER_NAT

    bits = np.asarray(js.sum_rate(problem, np.maximum(power, 0))) * BITS_PER_NAT
    stated = saved.values.get("sum_rate_bits", bits)
    if differing := int((~np.isclose(stated, bits, SAME_RATE, 0)).sum()):
        complain(
            "warning",
            f"the sum-rate saved in {path} differs from this problem's on "
            f"{counted(differing, 'channel')}; pass the file and the flags that it was solved with",
        )
    return bits


def _goal_of_result(problem: "js.Problem", power: Any, saved: "Result", path: Path) -> "js.Goal":
    """The goal that the result names. A doubt about its value only warns, as tools write files."""
    import numpy as np

    import jaxspec as js
    from jaxspec.driver.baselines import goal_values
    from jaxspec.goals.names import as_goal, name_of

    goal = as_goal("sum-rate")
    if (name := saved_goal(saved.settings)) is not None:
        try:
            goal = as_goal(str(name))
        except ValueError:
            raise ValueError(
                f"{path} was solved for {str(name)[:80]!r}, which only Python can pass; call "
                "jaxspec.check with that goal, or test another with --goal"
            ) from None
    if (stated := saved.values.get("objective")) is not None:
        power = np.maximum(power, 0)
        value = goal_values(goal, problem, js.rates(problem, power), power)
        if not np.allclose(stated, value, SAME_RATE, 0, equal_nan=True):
            complain(
                "warning",
                f"the objective saved in {path} is not that of {name_of(goal)} on this problem; "
                "pass the --goal and the flags that it was solved with",
            )
    return goal


def _scores(
    goal: "js.Goal", problem: "js.Problem", power: Any, bits: "np.ndarray", reading: "Reading"
) -> tuple[str, "np.ndarray"]:
    """What the goal measures, such as "Least rate, bits", and its value on each channel."""
    import numpy as np

    import jaxspec as js
    from jaxspec.driver.baselines import goal_values
    from jaxspec.io.saving import BITS_PER_NAT
    from jaxspec.studies.figures import rate_unit, score_unit
    from jaxspec.studies.scoring import measure_for

    rate = rate_unit(reading.symbol_rate)
    if goal.is_linear:
        return f"Sum-rate, {rate.name}", bits / BITS_PER_NAT * rate.per_nat
    power, measure = np.maximum(power, 0), measure_for(problem, goal)
    unit = score_unit(measure, rate, reading.power_unit)
    values = np.asarray(goal_values(goal, problem, js.rates(problem, power), power))
    title = ", ".join(filter(None, [measure.name[0].upper() + measure.name[1:], unit.name]))
    return title, measure.score(values, problem) * unit.scale


def _words(verdict: "js.Verdict") -> str:
    return verdict.name.lower().replace("_", " ")


def _show_channels(
    report: Any,
    score: tuple[str, "np.ndarray"],
    is_fdma: list[bool],
    findings: list["Finding"],
    weighted: bool,
    has_goal: bool,
) -> None:
    from jaxspec import Verdict
    from jaxspec.io.saving import BITS_PER_NAT

    def row(index: int) -> list[str]:
        rise = report.improvement[index] * (1 if has_goal else BITS_PER_NAT)
        return [
            str(index),
            _words(Verdict(report.verdict[index])),
            f"{score[1][index]:.5g}",
            f"{report.kkt_residual[index]:.1e}",
            f"{rise:.2g}" if rise else "-",
            "yes" if is_fdma[index] else "no",
            ", ".join(finding.label for finding in findings if finding.holds[index]) or "none",
        ]

    rise = "Weighted rise, bits" if weighted else "Rise found, bits"
    rise = "Rise in the objective" if has_goal else rise
    header = ["Channel", "Verdict", score[0], "KKT residual", rise, "FDMA"]
    header += ["Holds"] * bool(findings)
    show_table(header, (row(index)[: len(header)] for index in range(len(is_fdma))))


def _show_verdicts(report: Any, is_fdma: list[bool], has_goal: bool) -> None:
    import numpy as np

    from jaxspec import Verdict
    from jaxspec.checks.verdicts import RISING, STATIONARY, passing_tol_in_words
    from jaxspec.model.describing import BITS_PER_NAT, spread

    channels = counted(len(is_fdma), "channel")
    for verdict in Verdict:
        if count := int((report.verdict == verdict).sum()):
            say(f"{_words(verdict).capitalize()} on {count:,} of {channels}: {verdict.message}.")
    rises = report.improvement[np.isin(report.verdict, RISING)]
    if words := spread(rises) if has_goal else spread(rises, "bits", BITS_PER_NAT):
        say(f"The rise found is {words}.")
    if words := passing_tol_in_words(report):
        say(f"The KKT conditions hold on {words.replace('tol=', '--tol ')}.")
    if words := spread(report.curvature[np.isin(report.verdict, STATIONARY)]):
        say(f"The largest curvature on the critical cone is {words}.")
    say(f"The result is FDMA (no tone has two users) on {sum(is_fdma):,} of {channels}.")
