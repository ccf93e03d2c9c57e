"""How rates are distributed."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes

from jaxspec.model import validation as v
from jaxspec.model.schedule import Schedule
from jaxspec.model.solution import Solution
from jaxspec.plot import inputs
from jaxspec.plot.labels import add_legend
from jaxspec.plot.looks import axes_or_new, dashes_for, looks_for
from jaxspec.studies.figures import rate_unit

# No page resolves more steps of a distribution than this, and a million would swell the file.
MOST_STEPS = 4000


def rate_distribution(
    results: Mapping[str, Any] | Solution | Schedule | ArrayLike,
    *,
    of: Literal["rates", "sum_rate", "least_rate"] = "rates",
    symbol_rate: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the cumulative distribution of the rates, with a curve for each method.

    Args:
        results: what `compare` returns; a `Solution`, a `Schedule` for its mean rates, or rates
            `[..., K]` in nats; or a dict of those by their labels. The legend counts channels that
            missed targets or were invalid.
        of: every user's rate, or each channel's sum-rate, or each channel's least rate. A plain
            vector is taken to hold these already.
        symbol_rate: symbols a second, to draw Mbit/s in place of bits.
    """
    kinds: dict[str, tuple[str, str, Callable[..., np.ndarray]]] = {
        "rates": ("User's rate", "users", np.ravel),
        "sum_rate": ("Sum-rate", "channels", lambda rates: rates.sum(-1)),
        "least_rate": ("Least rate", "channels", lambda rates: rates.min(-1)),
    }
    v.require_choice("of", of, tuple(kinds))
    (title, whom, reduce), unit, samples = kinds[of], rate_unit(symbol_rate), {}
    given = {x: _over_all_slots(y) for x, y in inputs.by_label("results", results).items()}
    solutions = [result for result in given.values() if isinstance(result, Solution)]
    for label, result in given.items():
        rates = inputs.rates_in(name := f"results[{label!r}]" if label else "results", result)
        if not isinstance(result, Solution) and not _has_user_axis(rates, solutions):
            rates = rates[..., None]
        valid = inputs.valid_channels(name, rates)
        note = inputs.caveats(result, valid)
        samples[label] = np.sort(reduce(rates[valid])) * unit.per_nat, note
    ax = axes_or_new(ax)
    dashes = dashes_for(ax)
    for label, style in looks_for(samples, ax).items():
        values, note = samples[label]
        kept = np.unique(np.linspace(0, len(values) - 1, MOST_STEPS).round().astype(int))
        style |= {"marker": "", "linestyle": next(dashes), "label": style["label"] + note}
        shares = np.r_[0, (kept + 1) / len(values)]
        ax.step(values[np.r_[0, kept]], shares, where="post", **style)
    ax.set(xlabel=f"{title} ({unit.name})", ylabel=f"Cumulative share of {whom}", ylim=(0, 1.02))
    add_legend(ax)
    return ax


def _over_all_slots(result: Any) -> Any:
    """An `unwrapped` result. A schedule reads as one solution with its mean powers and rates."""
    if not isinstance(result, Schedule):
        return inputs.unwrapped(result)
    power, rates = np.asarray(result.power).mean(-3), np.asarray(result.mean_rates)
    fields: Any = power, rates, rates.sum(-1), result.objective, result.status, result.state.slots
    return Solution(*fields)


def _has_user_axis(rates: Float[np.ndarray, "..."], beside: list[Solution]) -> bool:
    """Whether the last axis is the users'. The solutions that are drawn `beside` it show that."""
    if any(rates.shape == np.shape(solution.rates) for solution in beside):
        return True
    return rates.ndim > 1 and all(rates.shape != np.shape(x.sum_rate) for x in beside)
