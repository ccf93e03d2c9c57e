"""One channel, from the caller's units to a bound and back. The optimum that is bounded is

    maximise    sum over k of weights[k] * rate[k](power)
    subject to  0 <= power <= mask,  A . power <= bound for each limit,  rate >= min_rate,

which is problem (4) of Hayashi and Luo, "Spectrum Management for Interference-limited Multiuser
Communication Systems", with more constraints. The limits are those that `kernels.constraints`
lists. They are only relaxed here, and relaxing a constraint never lowers the optimum. For
that reason `min_power`, `max_tones` and `orthogonal` can be left out altogether.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxspec.bounds.boxes import ROUNDING
from jaxspec.bounds.branching import Work
from jaxspec.bounds.dual_bound import Outcome, bound_channel
from jaxspec.bounds.limits import Limits, with_least_sinr
from jaxspec.bounds.tones import as_tones
from jaxspec.kernels.block import Block, host_block, own_weights, to_lanes
from jaxspec.kernels.constraints import (
    limit_matrix,
    misses_target,
    power_limits,
    shared_limits,
    tolerance,
)
from jaxspec.kernels.limits import most_power
from jaxspec.kernels.projection import projecting_call, require_assignment, require_floors
from jaxspec.model import validation as v
from jaxspec.model.fields import FIELDS
from jaxspec.model.problem import Problem

# A limit exceeded by this share is rounding: it leaves room for a long sum in float32.
_OVER_BY = 1e-5
# A rate that the caller computes is taken to err by at most this many rounding errors.
_RATE_ROUNDINGS = 64
# Targets are lowered by this many margins, so that the given power meets them with room to spare.
_TARGET_MARGINS = 10


class Settings(NamedTuple):
    """What `certify` was asked, and the precision in which the problem was stored."""

    rel_gap: float
    max_work: float
    dtype: np.dtype


def certify_channel(
    channel: Problem,
    given: Float[np.ndarray, "N K"],
    feasible: Float[np.ndarray, "N K"],
    settings: Settings,
    name: str,
) -> dict[str, Any]:
    """The fields of a `Certificate`, for a `channel` of NumPy arrays in float64.

    Args:
        feasible: `given` without what rounding added.
        name: what an error calls this channel.
    """
    block = host_block(channel)
    most, shares, bounds = _shared_rows(block)
    unit = np.where(most > 0, most, 1.0)
    min_rate = np.zeros(block.users) if channel.min_rate is None else np.asarray(channel.min_rate)
    tones = as_tones(
        noise=np.asarray(channel.noise),
        crosstalk=np.moveaxis(np.asarray(block.crosstalk), 2, 0),
        budget=most,
        weights=np.asarray(own_weights(block)),
        mask=np.minimum(most_power(block), np.inf if block.mask is None else block.mask).T,
        max_sinr=None if channel.max_sinr is None else np.asarray(channel.max_sinr),
        min_rate=min_rate,
    )
    if not np.isfinite(tones.interference(tones.cap) + tones.cap / tones.noise).all():
        raise ValueError(
            f"{name} has an SNR or crosstalk beyond float64; check the units of its noise "
            "and budgets"
        )
    power = (feasible / unit).T
    objective, usable = tones.rate(power).sum(), tones.cap > 0
    rates, as_given = ((tones.rates(x) * usable).sum(1) for x in (power, (given / unit).T))
    met = not misses_target(as_given, min_rate, tolerance(settings.dtype)).any()

    # Rates that the caller computes in the problem's precision must stay below the bound too.
    margin = ROUNDING + _RATE_ROUNDINGS * float(np.finfo(settings.dtype).eps)
    # Lower targets can only raise the bound. It must cover a power that only just misses them.
    targets = (np.minimum(min_rate, rates) if met else min_rate) * (1 - _TARGET_MARGINS * margin)
    targeted = np.flatnonzero(targets)
    limits = Limits(shares=shares, targeted=targeted, targets=targets[targeted])
    # Any bound below this proves `rel_gap`, even once the margin is added.
    threshold = objective / (1 - settings.rel_gap) / (1 + 2 * margin) if met else 0.0
    tones, start = with_least_sinr(tones, limits, np.minimum(power, tones.cap))
    work = Work(settings.max_work)
    bound, prices, outcome = bound_channel(tones, limits, start, threshold, settings.rel_gap, work)
    bound = max(bound, 0.0) * (1 + margin)
    gap = 1 - objective / bound if bound > 0 else 0.0
    if not met:
        gap, outcome = np.inf, Outcome.TARGETS_MISSED
    elif gap <= settings.rel_gap:
        outcome = Outcome.REACHED

    of_links, of_shared, of_targets = limits.split(prices)
    found: dict[str, Any] = {"upper_bound": bound, "objective": objective, "rel_gap": gap}
    found |= {"outcome": np.int32(outcome), "prices": of_links / unit}
    if channel.min_rate is not None:
        found["min_rate_prices"] = np.zeros(block.users)
        found["min_rate_prices"][targeted] = of_targets / limits.targets
    of_shared = np.where(bounds > 0, of_shared / bounds, 0.0)
    for limit in shared_limits(block):
        own, of_shared = np.split(of_shared, [len(limit.bound)])
        found[f"{FIELDS[limit.name].constraint}_prices"] = own
    return found


def require_feasible(
    problem: Problem, power: Float[np.ndarray, "*batch N K"]
) -> Float[np.ndarray, "*batch N K"]:
    """Refuse a power that breaks a mask, a limit or a rule, and remove what rounding added.

    The arrays of `problem` are NumPy's, in float64.
    """
    fix = f"certify needs a power within every limit, such as {projecting_call(problem)}"
    mask = np.inf if problem.mask is None else problem.mask
    most = mask + _OVER_BY * problem.budget[..., None, :]
    v.require("power", power, v.Rule(lambda x: x <= most, f"that is over its mask: {fix}"))
    fitted = to_lanes(np.clip(power, 0, mask), 2, np)
    for limit in power_limits(host_block(problem)):
        load, bound = (np.moveaxis(x, 0, -1) for x in (limit.load(fitted), limit.bound))
        is_within = partial(np.greater_equal, bound * (1 + _OVER_BY))
        within = v.Rule(is_within, f"that is over its {limit.name}: {fix}")
        row = FIELDS[limit.name].axes[-1]
        v.require("power.sum(-2)" if row == "user" else f"power by {row}", load, within)
        fitted = limit.scaled_to_fit(fitted)
    require_floors(problem, "power", power)
    require_assignment(problem, "power", power)
    return np.moveaxis(fitted, (0, 1), (-1, -2))


def _shared_rows(
    block: Block,
) -> tuple[Float[np.ndarray, " K"], Float[np.ndarray, "S K #N"], Float[np.ndarray, " S"]]:
    """The most that each link can spend, the share of each row that this takes, and the bounds.

    A bound of zero gets no shares: the caps on the powers keep it.
    """
    limits = shared_limits(block)
    rows = np.asarray(limit_matrix(limits)).T if limits else np.zeros((0, block.users, 1))
    bounds = np.concatenate([np.zeros(0), *(x.bound for x in limits)])
    alone = np.where(rows > 0, bounds[:, None, None] / rows, np.inf)
    most = np.minimum(block.budget, alone.max(2).min(0, initial=np.inf))
    return most, np.where(alone > 0, most[:, None] / alone, 0.0), bounds
