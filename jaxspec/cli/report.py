"""The words and figures that `solve` and `compare` print about a solution."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

import jaxspec as js
from jaxspec.cli.display import complain, counted
from jaxspec.io.saving import BITS_PER_NAT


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
    return RateUnit("Mbit/s", float(js.scenarios.mbit_per_second(1.0, symbol_rate)))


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


def show_share(chosen: np.ndarray) -> str:
    """A percentage that says 0% and 100% only when they are exact."""
    share = chosen.mean()
    return f"{share:.0%}" if share in (0, 1) else f"{min(max(share, 0.001), 0.999):.1%}"


def warn_of_status(solutions: Mapping[str, js.Solution]) -> None:
    """One line for each way in which the named methods failed to converge."""
    for outcome in (status for status in js.Status if status != js.Status.CONVERGED):
        counts = {name: int((s.status == outcome).sum()) for name, s in solutions.items()}
        if listed := ", ".join(f"{name} on {n:,}" for name, n in counts.items() if n):
            size = len(next(iter(solutions.values())).status)
            complain("warning", f"{listed} of {counted(size, 'channel')}: {outcome.message}")
