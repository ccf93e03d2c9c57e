"""`jaxspec check`: each channel's verdict, and what the paper's theorems say about it."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxspec.cli.display import complain, counted, say
from jaxspec.cli.goals import GoalOptions, saved_goal
from jaxspec.cli.options import FileOptions

if TYPE_CHECKING:
    import numpy as np

    import jaxspec as js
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
        typer.Option(
            metavar="SHARE",
            help="The KKT residual that is stationary. Default: 1e-6, or 1e-3 for float32 powers.",
        ),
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
    from jaxspec.cli import check_limits, check_verdicts
    from jaxspec.cli.findings import paper_findings, show_findings
    from jaxspec.cli.running import watched
    from jaxspec.goals.names import name_of
    from jaxspec.model.problem import without_constraints
    from jaxspec.model.tensors import precision_of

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
        as_saved = power.astype(precision_of(saved.power))  # The tolerances follow it.
        report = jax.device_get(js.check(channels, as_saved, goal=aim, tol=tol, zero_tol=zero_tol))
    # Who shares a tone depends on neither the constraints nor self-interference.
    plain = without_constraints(channels)
    is_fdma = theory.is_fdma(plain, power, zero_tol=zero_tol).holds.tolist()
    # The paper's theorems are about the sum-rate.
    findings = [] if has_goal else paper_findings(channels, power, is_fdma, zero_tol)

    scores = check_verdicts.scores_of(aim, channels, power, report, bits, reading)
    if not summary:
        say()
        check_verdicts.show_channels(report, scores, is_fdma, findings)
    say()
    check_verdicts.show_verdicts(report, scores, is_fdma)
    if has_goal:
        check_verdicts.show_mean(scores, report)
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
