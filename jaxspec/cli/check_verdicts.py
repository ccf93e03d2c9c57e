"""What `jaxspec check` says about each channel's verdict, in the goal's own measure."""

from typing import Any, NamedTuple

import numpy as np

import jaxspec as js
from jaxspec.checks.verdicts import RISING, curvature_in_words, passing_tol_in_words
from jaxspec.cli.display import counted, say, show_table
from jaxspec.cli.findings import Finding
from jaxspec.driver.baselines import goal_values
from jaxspec.io.assembling import Reading
from jaxspec.model.describing import BITS_PER_NAT, spread
from jaxspec.model.solution import where_met
from jaxspec.studies.figures import rate_unit, score_unit
from jaxspec.studies.scoring import measure_for


class Scores(NamedTuple):
    """What the goal measures on each channel, and what the report's direction gains of it."""

    name: str
    unit: str
    values: np.ndarray
    gain_name: str
    gains: np.ndarray


def scores_of(
    goal: js.Goal,
    problem: js.Problem,
    power: Any,
    report: js.Report,
    bits: np.ndarray,
    reading: Reading,
) -> Scores:
    rate = rate_unit(reading.symbol_rate)
    if goal.is_linear:
        name = "rise found" if problem.weights is None else "weighted rise"
        totals, rises = bits / BITS_PER_NAT * rate.per_nat, report.improvement * rate.per_nat
        return Scores("sum-rate", rate.name, totals, name, np.asarray(rises))
    measure = measure_for(problem, goal)
    unit = score_unit(measure, rate, reading.power_unit)
    before, after = (
        measure.score(goal_values(goal, problem, js.rates(problem, x), x), problem) * unit.scale
        for x in (np.maximum(power, 0), np.maximum(power + report.direction, 0))
    )
    gains = abs(np.subtract(after, before, out=np.zeros_like(after), where=after != before))
    return Scores(measure.name, unit.name, before, "improvement", gains)


def _title(name: str, unit: str) -> str:
    return ", ".join(filter(None, [name[0].upper() + name[1:], unit]))


def _words(verdict: js.Verdict) -> str:
    return verdict.name.lower().replace("_", " ")


def show_channels(
    report: js.Report, scores: Scores, is_fdma: list[bool], findings: list[Finding]
) -> None:
    def row(index: int) -> list[str]:
        return [
            str(index),
            _words(js.Verdict(int(report.verdict[index]))),
            f"{scores.values[index]:.5g}",
            f"{report.kkt_residual[index]:.1e}",
            f"{scores.gains[index]:.2g}" if scores.gains[index] else "-",
            "yes" if is_fdma[index] else "no",
            ", ".join(finding.label for finding in findings if finding.holds[index]) or "none",
        ]

    score, gain = (_title(x, scores.unit) for x in (scores.name, scores.gain_name))
    header = ["Channel", "Verdict", score, "KKT residual", gain, "FDMA"]
    header += ["Holds"] * bool(findings)
    show_table(header, (row(index)[: len(header)] for index in range(len(is_fdma))))


def show_verdicts(report: js.Report, scores: Scores, is_fdma: list[bool]) -> None:
    channels = counted(len(is_fdma), "channel")
    for verdict in js.Verdict:
        if count := int((report.verdict == verdict).sum()):
            say(f"{_words(verdict).capitalize()} on {count:,} of {channels}: {verdict.message}.")
    if words := spread(scores.gains[np.isin(report.verdict, RISING)], scores.unit):
        say(f"The {scores.gain_name} is {words}.")
    if words := passing_tol_in_words(report):
        say(f"{words.replace('tol=', '--tol ')}.")
    if words := curvature_in_words(report):
        say(f"The largest curvature on the critical cone is {words}.")
    say(f"The result is FDMA (no tone has two users) on {sum(is_fdma):,} of {channels}.")


def show_mean(scores: Scores, report: js.Report) -> None:
    missed = np.any(np.asarray(report.shortfall) > 0, -1)
    met, where = where_met(missed * js.Status.TARGETS_MISSED)
    name = f"mean {scores.name}" if len(values := met(scores.values)) > 1 else scores.name
    say(f"{_title(name, scores.unit)}{where and ', '}{where}: {values.mean():.5g}")
