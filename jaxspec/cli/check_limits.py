"""What `jaxspec check` says about targets, caps and stations."""

from pathlib import Path
from typing import Any

import numpy as np

import jaxspec as js
from jaxspec.cli.display import complain, counted, say, show_table
from jaxspec.io.assembling import Reading
from jaxspec.io.results import Result
from jaxspec.kernels.targets import target_slack
from jaxspec.model.describing import BITS_PER_NAT

MOST_LISTED = 12
# What `check` does not test of the methods with a goal of their own.
_OTHER_GOALS = {
    "max-min": "maximises the least rate",
    "efficiency": "maximises the rate for the power drawn",
    "whole-bits": "keeps to whole bits",
}


def warn_of_another_problem(problem: js.Problem, saved: Result, path: Path) -> None:
    """The verdict is on this problem's sum-rate, which may not be what the result was made for."""
    parts = {"min_rate_bits": "min_rate", "max_sinr": "max_sinr", "station": "station"}
    for field, name in (parts | {"station_budget": "station_budget"}).items():
        if (stated := saved.values.get(field)) is None:
            continue
        own, scale = getattr(problem, name), BITS_PER_NAT if name == "min_rate" else 1
        if own is None or not _agree(stated, np.asarray(own) * scale):
            complain(
                "warning",
                f"{path} was solved with {'a' if own is None else 'another'} {name}, which this "
                "problem lacks; pass the flags that it was solved with",
            )
    if goal := _OTHER_GOALS.get(method := str(saved.settings.get("method"))):
        complain(
            "warning",
            f"{path} is from {method}, which {goal}; the verdict is on the sum-rate or --utility, "
            "so only 'infeasible' is a fault",
        )


def show_constraints(
    problem: js.Problem, power: Any, report: Any, reading: Reading, has_utility: bool
) -> None:
    """How many channels miss their targets, and what each constraint costs the optimum."""
    if problem.min_rate is not None:
        rates = np.asarray(js.rates(problem, np.maximum(power, 0)))
        missed = (rates < np.asarray(problem.min_rate) * (1 - target_slack(rates.dtype))).any(1)
        say(f"Targets are missed on {missed.sum():,} of {counted(len(rates), 'channel')}.")
    scale, gain = (1.0, "utility") if has_utility else (BITS_PER_NAT, "bits")
    unit, prices = reading.power_unit or "unit of power", {}
    if report.min_rate_multipliers is not None:
        title = f"min_rate, by user: {gain} lost for a bit more"
        prices[title] = report.min_rate_multipliers * scale / BITS_PER_NAT
    if report.max_sinr_multipliers is not None:
        cap = np.asarray(problem.max_sinr)
        per_nat = report.max_sinr_multipliers * np.where(cap < np.inf, 1 + cap, 0)
        title = f"max_sinr, by user: {gain} gained for a bit more on every tone"
        prices[title] = per_nat.sum(1) * scale / BITS_PER_NAT
    if report.station_multipliers is not None:
        title = f"station_budget, by station: {gain} gained per {unit}"
        prices[title] = report.station_multipliers * scale
    stationary = np.isin(report.verdict, (js.Verdict.LOCAL_MAXIMUM, js.Verdict.SADDLE))
    stationary |= (report.verdict == js.Verdict.UNDECIDED) & np.isfinite(report.kkt_residual)
    if prices and stationary.any():
        channels = counted(int(stationary.sum()), "stationary channel")
        say()
        header = ["Multipliers", f"Mean over {channels}" if len(stationary) > 1 else "Value"]
        show_table(header, ([title, _listed(x[stationary].mean(0))] for title, x in prices.items()))


def _agree(stated: np.ndarray, own: np.ndarray) -> bool:
    return stated.shape[-1] == own.shape[-1] and np.allclose(stated, own, rtol=1e-5, atol=0)


def _listed(values: np.ndarray) -> str:
    if len(values) > MOST_LISTED:
        return f"{values.min():.3g} to {values.max():.3g}, {(values > 0).sum():,} above 0"
    return ", ".join(f"{value:.3g}" for value in values)
