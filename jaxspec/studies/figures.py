"""Rates, times and shares as a table shows them."""

from typing import NamedTuple

import numpy as np
import scipy

from jaxspec.goals.measures import EFFICIENCY, POWER, RATE, Measure
from jaxspec.model.describing import BITS_PER_NAT
from jaxspec.scenarios.dsl_binder import mbit_per_second


class RateUnit(NamedTuple):
    name: str
    per_nat: float

    def show(self, nats: float, beside: float | None = None) -> str:
        return show_figure(nats * self.per_nat, (nats if beside is None else beside) * self.per_nat)


BITS = RateUnit("bits", BITS_PER_NAT)


def rate_unit(symbol_rate: float | None) -> RateUnit:
    if symbol_rate is None:
        return BITS
    return RateUnit("Mbit/s", float(mbit_per_second(1.0, symbol_rate)))


class ScoreUnit(NamedTuple):
    name: str
    scale: float = 1.0  # from the unit of the `Measure`


def score_unit(measure: Measure, rate: RateUnit, power_unit: str | None) -> ScoreUnit:
    """The measure's unit, in what a command knows of the symbol rate and of the unit of power."""
    per_bit = rate.per_nat / BITS_PER_NAT
    if measure.unit == RATE:
        return ScoreUnit(rate.name, per_bit)
    if measure.unit == EFFICIENCY and power_unit and rate is not BITS:
        return ScoreUnit("Mbit/J", per_bit)
    if measure.unit == EFFICIENCY:
        return ScoreUnit(f"bits a symbol per {power_unit or 'unit of power'}")
    return ScoreUnit(power_unit if measure.unit == POWER and power_unit else measure.unit)


def show_figure(value: float, beside: float) -> str:
    """Two decimals, or enough for four digits of the figure that it stands `beside`."""
    if np.isnan(value):
        return "-"
    if 0 < (size := abs(beside)) < 1e-4:
        return f"{value:.3e}"
    return f"{value:.{3 - int(np.floor(np.log10(size))) if 0 < size < 10 else 2}f}"


def mean_and_margin(values: np.ndarray) -> tuple[float, float]:
    """The mean, and half the width of its 95% confidence interval: NaN if it has none."""
    if not (count := len(values)):
        return np.nan, np.nan
    if count < 2 or np.isinf(values).any():
        return float(values.mean()), np.nan
    return float(values.mean()), float(
        scipy.special.stdtrit(count - 1, 0.975) * values.std(ddof=1) / count**0.5
    )


def show_seconds(seconds: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds / 1e-6:.1f} us"


def show_share(share: float) -> str:
    """A percentage that says 0% and 100% only when they are exact."""
    return f"{share:.0%}" if share in (0, 1) else f"{min(max(share, 0.001), 0.999):.1%}"
