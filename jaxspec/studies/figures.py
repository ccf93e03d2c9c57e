"""Rates, times and shares as a table shows them."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from jaxspec.model.describing import BITS_PER_NAT
from jaxspec.scenarios.dsl_binder import mbit_per_second


class RateUnit(NamedTuple):
    name: str
    per_nat: float

    def show(self, nats: float, beside: float | None = None) -> str:
        """Two decimals, or enough for four digits of the figure that it stands `beside`."""
        scale = (nats if beside is None else beside) * self.per_nat
        if 0 < scale < 1e-4:
            return f"{nats * self.per_nat:.3e}"
        decimals = 3 - int(np.floor(np.log10(scale))) if 0 < scale < 10 else 2
        return f"{nats * self.per_nat:.{decimals}f}"


BITS = RateUnit("bits", BITS_PER_NAT)


def rate_unit(symbol_rate: float | None) -> RateUnit:
    if symbol_rate is None:
        return BITS
    return RateUnit("Mbit/s", float(mbit_per_second(1.0, symbol_rate)))


def mean_and_margin(values: np.ndarray) -> tuple[float, float]:
    """The mean, and half the width of its 95% confidence interval: NaN for a single value."""
    count = len(values)
    if count < 2:
        return float(values.mean()), np.nan
    return float(values.mean()), float(stdtrit(count - 1, 0.975) * values.std(ddof=1) / count**0.5)


def show_seconds(seconds: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds / 1e-6:.1f} us"


def show_share(share: float) -> str:
    """A percentage that says 0% and 100% only when they are exact."""
    return f"{share:.0%}" if share in (0, 1) else f"{min(max(share, 0.001), 0.999):.1%}"
