"""The words and figures that `solve` and `compare` print about a solution."""

from collections.abc import Mapping

import numpy as np

import jaxspec as js
from jaxspec.bounds.certificate import summarised
from jaxspec.cli.display import complain, counted
from jaxspec.model.solution import Status
from jaxspec.studies.figures import RateUnit

MOST_LISTED = 12


def targets_in_words(status: np.ndarray, noun: str = "channel") -> str:
    """How many channels missed their targets. This is a result, so it is not only a warning."""
    channels = counted(status.size, noun)
    if (status <= Status.MAX_STEPS).all():
        return f"Targets are met on {status.size:,} of {channels}"
    proved, unproved = ((status == x).sum() for x in (Status.INFEASIBLE, Status.TARGETS_MISSED))
    return (
        f"Targets are missed on {proved + unproved:,} of {channels}; {proved:,} proved infeasible"
    )


def loads_in_words(problem: js.Problem, power: np.ndarray) -> str | None:
    """Each limit's sum as a share of the limit, on a flat batch. A mean may hide an excess."""
    if problem.limit is None:
        return None
    load = np.einsum("bnkl,bnk->bl", np.asarray(problem.limit_gains), np.asarray(power))
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where(load == 0, 0, load / np.asarray(problem.limit))
    means = share.mean(0)
    listed = ", ".join(f"{x:.1%}" for x in means)
    if len(means) > MOST_LISTED:
        listed = f"{means.min():.1%} to {means.max():.1%}"
    if len(share) == 1:
        return f"Each limit's load: {listed} of the limit"
    return f"Each limit's mean load: {listed} of the limit; the largest is {share.max():.1%}"


def bound_in_words(certificate: js.Certificate, unit: RateUnit, weighted: bool) -> str:
    """The figures that a `Certificate` prints, in `unit`."""
    shown, where = summarised(certificate)
    mean = "mean " * (shown["upper_bound"].size > 1)
    line = f"Upper bound on the {'weighted ' * weighted}optimum{where and ', '}{where}: "
    line += f"{mean}{unit.show(shown['upper_bound'].mean())} {unit.name}"
    if (gaps := shown.get("rel_gap")) is not None:
        line += f"; {mean}gap {gaps.mean():.2%}" + f", largest {gaps.max():.2%}" * bool(mean)
    return line


def warn_of_status(
    solutions: Mapping[str, js.Solution | js.Schedule],
    noun: str = "channel",
    messages: Mapping[Status, str] | None = None,
) -> None:
    """One line for each way in which the named methods failed: in `messages`, or the usual one."""
    for outcome in (status for status in Status if status != Status.CONVERGED):
        counts = {
            name: int((np.asarray(s.status) == outcome).sum()) for name, s in solutions.items()
        }
        if outcome == Status.MAX_STEPS:
            counts.pop("fp", None)  # Its fixed number of steps is no failure.
        if listed := ", ".join(f"{name} on {n:,}" for name, n in counts.items() if n):
            size = len(next(iter(solutions.values())).status)
            message = (messages or {}).get(outcome, outcome.message)
            complain("warning", f"{listed} of {counted(size, noun)}: {message}")
