"""What `jaxspec check` says about the constraints."""

from pathlib import Path
from typing import Any

import numpy as np

import jaxspec as js
from jaxspec.checks.verdicts import broken_in_words
from jaxspec.cli.display import complain, counted, say, show_table
from jaxspec.cli.report import MOST_LISTED, loads_in_words
from jaxspec.io.assembling import Reading
from jaxspec.io.results import CONSTRAINT_FIELDS, Result, constraint_values
from jaxspec.model.describing import BITS_PER_NAT
from jaxspec.model.fields import Unit


def warn_of_another_problem(problem: js.Problem, saved: Result, path: Path) -> None:
    """The verdict is on this problem, which may not be what the result was made for."""
    values = constraint_values(problem)
    for name, field in CONSTRAINT_FIELDS.items():
        stated, own = saved.values.get(name), values.get(name)
        if stated is not None and (own is None or not _agree(stated, own)):
            complain(
                "warning",
                f"{path} was solved with {'a' if own is None else 'another'} {field.name}, which "
                "this problem lacks; pass the flags that it was solved with",
            )
    if "bits" in saved.values:
        complain(
            "warning",
            f"{path} is from whole-bits, which keeps to whole bits; the verdict allows any rate, "
            "so only 'infeasible' is a fault",
        )


def show_constraints(
    problem: js.Problem, power: Any, report: Any, reading: Reading, has_goal: bool
) -> None:
    """What is broken, how many channels miss their targets, and what each constraint costs."""
    for name, words in broken_in_words(report).items():
        say(f"The {name} is taken {words}." if name == "assignment" else f"{name} is {words}.")
    if (missed := report.violations.get("min_rate")) is not None:
        say(f"Targets are missed on {(missed > 0).sum():,} of {counted(len(missed), 'channel')}.")
    if loads := loads_in_words(problem, power):
        say(f"{loads}.")
    scale, gain = (1.0, "objective") if has_goal else (BITS_PER_NAT, "bits")
    unit, prices = reading.power_unit or "unit of power", {}
    if report.min_rate_multipliers is not None:
        title = f"min_rate, by user: {gain} lost for a bit more"
        prices[title] = report.min_rate_multipliers * scale / BITS_PER_NAT
    if report.max_sinr_multipliers is not None:
        cap = np.asarray(problem.max_sinr)
        per_nat = report.max_sinr_multipliers * np.where(cap < np.inf, 1 + cap, 0)
        title = f"max_sinr, by user: {gain} gained for a bit more on every tone"
        prices[title] = per_nat.sum(1) * scale / BITS_PER_NAT
    if report.min_power_multipliers is not None:
        title = f"min_power, by user: {gain} lost per {unit} more on every tone"
        prices[title] = report.min_power_multipliers.sum(1) * scale
    for field in CONSTRAINT_FIELDS.values():
        if field.unit is Unit.TOTAL_POWER and getattr(problem, field.name) is not None:
            by = f", by {field.axes[-1]}" * (field.name != field.axes[-1])
            title = f"{field.name}{by}: {gain} gained per {unit}"
            prices[title] = getattr(report, f"{field.constraint}_multipliers") * scale
    stationary = ~np.isnan(report.curvature)
    if prices and stationary.any():
        channels = counted(int(stationary.sum()), "stationary channel")
        say()
        header = ["Multipliers", f"Mean over {channels}" if len(stationary) > 1 else "Value"]
        show_table(header, ([title, _listed(x[stationary].mean(0))] for title, x in prices.items()))


def _agree(stated: np.ndarray, own: np.ndarray) -> bool:
    fits = own.ndim == 0 or stated.shape[-1] == own.shape[-1]
    return fits and np.allclose(stated, own, rtol=1e-5, atol=0)


def _listed(values: np.ndarray) -> str:
    if len(values) > MOST_LISTED:
        return f"{values.min():.3g} to {values.max():.3g}, {(values > 0).sum():,} above 0"
    return ", ".join(f"{value:.3g}" for value in values)
