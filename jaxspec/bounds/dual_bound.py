"""The bound for one channel: choose prices, prove the dual function's value there, and repeat."""

import enum
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxspec.bounds.branching import Work, bound_tones
from jaxspec.bounds.limits import Limits, Prices
from jaxspec.bounds.prices import PriceSearch
from jaxspec.bounds.tones import Points, Tones

_MAX_ROUNDS = 30
_FEW_USERS = 8  # Up to here the full search is quick, and needs nothing to fall back on.
_MANY_USERS = 26  # Beyond, the full search succeeds only under weak crosstalk, and then soon.
_LEAST_BOXES = 4
_GROUP_SIZES = (4, 8, 10, 13)
_PAIR_NUMBERS = 2**21  # In one NumPy call, which Ctrl-C has to wait for.
_GROUP_GAP = 0.02  # Dropping crosstalk costs more than this anyway.


class Outcome(enum.IntEnum):
    """Why a channel's search ended. The numbers are saved in files, and never change."""

    REACHED = 0
    WORK_LIMIT = 1
    DUAL_LIMIT = 2
    TARGETS_MISSED = 3

    @property
    def message(self) -> str:
        """What happened, and what to try next."""
        return {
            Outcome.REACHED: "the power is proven to be within rel_gap of the global optimum",
            Outcome.WORK_LIMIT: "the work limit ran out; the bound is true, and a larger max_work "
            "may tighten it",
            Outcome.DUAL_LIMIT: "no prices can prove rel_gap: either a better power exists, or "
            "the problem has a duality gap; the bound is within rel_gap of the best dual bound",
            Outcome.TARGETS_MISSED: "the power misses a min_rate, so it has no gap; the bound "
            "holds for the powers that meet every target",
        }[self]


class Bound(NamedTuple):
    """The dual function at `prices` is at most `value`, and so is the optimum."""

    value: float
    prices: Prices
    outcome: Outcome


def bound_channel(
    tones: Tones, limits: Limits, power: Points, goal: float, rel_gap: float, work: Work
) -> Bound:
    """Try to prove that the optimum is at most `goal`, starting from `power`.

    That must keep the budgets, the caps and `min_sinr`.
    """
    best = Bound(np.inf, np.zeros_like(limits.allowance), Outcome.WORK_LIMIT)
    if tones.users > _FEW_USERS:
        with work.share(1 / 3 if tones.users <= _MANY_USERS else 5 / 6) as spare:
            for size in _GROUP_SIZES:
                # Each group takes a few boxes a tone, however little work it is given.
                if size < tones.users and spare.left > _LEAST_BOXES * tones.cap.size:
                    grouped = _bound_groups(tones, limits, power, size, spare)
                    best = grouped if grouped.value < best.value else best
    return _tighten(tones, limits, power, goal, rel_gap, work, best)


def _tighten(
    tones: Tones,
    limits: Limits,
    power: Points,
    goal: float,
    rel_gap: float,
    work: Work,
    known: Bound | None = None,
) -> Bound:
    search = PriceSearch(tones, limits, power)
    bound, prices = (np.inf, search.prices) if known is None else known[:2]
    precision = rel_gap / 4
    for _ in range(_MAX_ROUNDS):
        # Most of the work is kept for the proof, without which better prices are of no use.
        with work.share(1 / 3) as spare:
            search.improve(goal * (1 - 2 * precision), precision, spare)
        tried = search.prices
        paid = tried @ limits.allowance
        maxima = bound_tones(limits.priced(tones, tried), search.point, paid, goal, precision, work)
        value = paid + maxima.bound.sum()
        if value < bound:
            bound, prices = value, tried
        search.add(tried, maxima.point)
        if bound <= goal:
            return Bound(bound, prices, Outcome.REACHED)
        if search.least > goal and bound * (1 - rel_gap) <= search.least:
            return Bound(bound, prices, Outcome.DUAL_LIMIT)
        if work.left <= 0:
            break
        if bound - search.least <= 3 * precision * bound:  # The goal lies between the two.
            precision /= 3
    return Bound(bound, prices, Outcome.WORK_LIMIT)


def _bound_groups(tones: Tones, limits: Limits, power: Points, size: int, work: Work) -> Bound:
    """Ignore the crosstalk between groups of users, which can only raise the optimum.

    Branch and bound takes time exponential in the users, so with many of them the sum of the
    groups' bounds is far below what a search of the whole can prove. Each group may use
    all of a station's budget.
    """
    groups = _strongly_coupled(tones, limits, size)
    value, prices = 0.0, np.zeros_like(limits.allowance)
    for done, users in enumerate(groups):
        own, places = limits.among(users)
        with work.share(1 / (len(groups) - done)) as spare:
            part = _tighten(tones.among(users), own, power[users], 0.0, _GROUP_GAP, spare)
        value += part.value
        prices[places] += part.prices
    return Bound(value, prices, Outcome.WORK_LIMIT)


def _strongly_coupled(tones: Tones, limits: Limits, size: int) -> list[Int[np.ndarray, " users"]]:
    """Groups of at most `size`, grown greedily from the users who cost each other the most."""
    even = tones.cap / np.maximum(tones.cap.sum(1, keepdims=True), 1)
    loss = np.zeros((tones.users, tones.users))
    step = max(1, _PAIR_NUMBERS // loss.size)
    for first in range(0, tones.columns, step):
        part = np.arange(first, min(first + step, tones.columns))
        loss += _pair_losses(tones.take(part), even[:, part])
    # A station's budget binds only within a group, so its links belong together.
    shared = limits.shares[limits.split(limits.scarce(tones))[1]] > 0
    if len(shared):
        rates = (tones.weights * tones.rate_of(even / tones.noise)).sum(1)
        loss += (1.0 * shared.T @ shared) * np.minimum(rates, rates[:, None])
    # Each group starts from the user who is most tied to those still free.
    free, ties, groups = np.ones(tones.users, bool), loss.sum(1), []
    for places in np.array_split(free, -(-tones.users // size)):
        group: list[int] = []
        for _ in places:
            user = int(np.argmax(np.where(free, loss[group].sum(0) if group else ties, -np.inf)))
            group.append(user)
            free[user] = False
            ties -= loss[user]
        groups.append(np.array(group))
    return groups


def _pair_losses(tones: Tones, power: Points) -> Float[np.ndarray, "K K"]:
    """A pair loses what its crosstalk costs, or the weaker one's rate if silence is cheaper."""
    alone = tones.weights * np.log1p(power / tones.noise)
    disturbed = tones.weights * np.log1p(power / (tones.noise + tones.crosstalk * power[:, None]))
    together = disturbed + disturbed.swapaxes(0, 1)
    return np.minimum(alone + alone[:, None] - together, np.minimum(alone, alone[:, None])).sum(-1)
