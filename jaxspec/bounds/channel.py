"""One channel, from the caller's units to a bound and back."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxspec.bounds.boxes import ROUNDING
from jaxspec.bounds.branching import Work
from jaxspec.bounds.dual_bound import Outcome, bound_channel
from jaxspec.bounds.limits import Limits, with_least_sinr
from jaxspec.bounds.tones import as_tones
from jaxspec.model import validation as v

Arrays = dict[str, np.ndarray]

# A budget exceeded by this share is rounding. So is a target missed by as little as `check` allows.
_OVER_BY = 1e-5
_SHORT_BY = {"float64": 1e-6, "float32": 1e-4}


class Search(NamedTuple):
    """What was asked, the problem's precision, and what an error calls this channel."""

    rel_gap: float
    max_work: float
    dtype: np.dtype
    name: str


def certify_channel(
    channel: Arrays,
    station: Int[np.ndarray, " K"] | None,
    given: Float[np.ndarray, "N K"],
    feasible: Float[np.ndarray, "N K"],
    search: Search,
) -> tuple:
    """The fields of a `Certificate`. `feasible` is `given` without what rounding added."""
    noise, budget = channel["noise"], channel["budget"]
    min_rate, shared = (
        channel.get("min_rate", 0 * budget),
        channel.get("station_budget", budget[:0]),
    )
    serves = np.arange(len(shared))[:, None] == (0 * budget if station is None else station)
    most = np.minimum(budget, np.where(serves, shared[:, None], np.inf).min(0, initial=np.inf))
    unit = np.where(most > 0, most, 1.0)
    weights, mask = channel.get("weights", 1 + 0 * budget), channel.get("mask", np.array(np.inf))
    tones = as_tones(
        noise, channel["crosstalk"], most, weights, mask, channel.get("max_sinr"), min_rate
    )
    if not np.isfinite(tones.floor(tones.cap) + tones.cap / tones.noise).all():
        raise ValueError(
            f"{search.name} has an SNR or crosstalk beyond float64; check the units of its noise "
            "and budgets"
        )
    power = (feasible / unit).T
    objective, heard = tones.rate(power).sum(), tones.cap > 0
    rates, as_given = ((tones.rates(x) * heard).sum(1) for x in (power, (given / unit).T))
    met = (as_given >= min_rate * (1 - _SHORT_BY[search.dtype.name])).all()

    # Rates that the caller computes in the problem's precision must stay below the bound too.
    margin = ROUNDING + 64 * float(np.finfo(search.dtype).eps)
    # Lower targets can only raise the bound. It must cover a power that only just misses them.
    targets = (np.minimum(min_rate, rates) if met else min_rate) * (1 - 10 * margin)
    targeted = np.flatnonzero(targets)
    shares = np.where(serves & (most > 0), most / shared[:, None], 0.0)
    limits = Limits(shares, targeted, targets[targeted])
    goal = objective / (1 - search.rel_gap) / (1 + 2 * margin) if met else 0.0
    tones, start = with_least_sinr(tones, limits, np.minimum(power, tones.cap))
    work = Work(search.max_work)
    bound, prices, outcome = bound_channel(tones, limits, start, goal, search.rel_gap, work)
    bound = max(bound, 0.0) * (1 + margin)
    gap = 1 - objective / bound if bound > 0 else 0.0
    if not met:
        gap, outcome = np.inf, Outcome.TARGETS_MISSED
    elif gap <= search.rel_gap:
        outcome = Outcome.REACHED
    of_links, of_stations, of_targets = limits.split(prices)
    of_targets = np.bincount(targeted, of_targets / limits.targets, len(budget))
    of_stations = np.where(shared > 0, of_stations / shared, 0.0)
    return bound, objective, gap, outcome, of_links / unit, of_targets, of_stations


def require_feasible(
    power: Float[np.ndarray, "*batch N K"],
    arrays: Arrays,
    station: Int[np.ndarray, " K"] | None,
) -> Float[np.ndarray, "*batch N K"]:
    """Refuse a power over a mask or a budget, and remove what rounding added to one that is not."""
    budget, mask = arrays["budget"].astype(float), arrays.get("mask", np.inf)
    fix = "certify needs a feasible power, such as jaxspec.project(problem, power)"
    within = v.Rule(
        lambda x: x <= mask + _OVER_BY * budget[..., None, :], f"that is over its mask: {fix}"
    )
    v.require("power", power, within)

    def affordable(name: str, spent: np.ndarray, most: np.ndarray, limit: str) -> np.ndarray:
        within = v.Rule(lambda x: x <= most * (1 + _OVER_BY), f"that is over its {limit}: {fix}")
        v.require(name, spent, within)
        return np.divide(most, spent, np.ones_like(spent), where=spent > most)

    power = np.clip(power, 0, mask)
    power = power * affordable("power.sum(-2)", power.sum(-2), budget, "budget")[..., None, :]
    if station is None:
        return power
    shared = arrays["station_budget"].astype(float)
    spent = power.sum(-2) @ (station[:, None] == np.arange(shared.shape[-1]))
    return (
        power * affordable("power by station", spent, shared, "station_budget")[..., None, station]
    )
