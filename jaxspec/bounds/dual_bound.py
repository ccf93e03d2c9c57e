"""The Lagrangian dual bound of one channel:

    optimum <= min over prices >= 0 of  prices . allowance + sum over tones of max lagrangian(s).

Cutting planes choose the prices, branch and bound proves the value there, and the two take turns.
That the dual gives only an upper bound on a finite number of tones, and that each of its values
takes a non-concave maximisation, is in Section I of Hayashi and Luo, "Spectrum Management for
Interference-limited Multiuser Communication Systems".
"""

import enum
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxspec.bounds.branching import Work, bound_tones
from jaxspec.bounds.limits import Limits, Prices
from jaxspec.bounds.prices import CuttingPlanes
from jaxspec.bounds.tones import Points, Tones

# These trade time against tightness. The bound is true for any of their values.
_MAX_ROUNDS = 30  # A backstop: the work limit or the gap normally ends the rounds.
_PRICING_SHARE = 1 / 3  # Most work is kept for the proof, without which prices are of no use.
_FIRST_PRECISION = 1 / 4  # Of `rel_gap`: the errors of pricing and of proof must both fit in it.
_REFINEMENT = 3  # The precision is divided by this when it is too coarse to decide.
_FEW_USERS = 8  # Up to here the full search is quick, and needs nothing to fall back on.
_MANY_USERS = 26  # Beyond, the full search succeeds only under weak crosstalk, and then soon.
_GROUPS_SHARE, _GROUPS_SHARE_OF_MANY = 1 / 3, 5 / 6  # So the groups then get most of the work.
_GROUP_SIZES = (4, 8, 10, 13)  # The cost is exponential in the size, so the cheap ones go first.
_LEAST_BOXES = 4  # Each group takes about this many a tone, however little work it is given.
_GROUP_GAP = 0.02  # Dropping crosstalk costs more than this anyway.
_PAIR_NUMBERS = 2**21  # In one NumPy call, which Ctrl-C has to wait for.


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
            "the problem has a duality gap, or max_tones or orthogonal costs more than that; the "
            "bound is within rel_gap of the best dual bound",
            Outcome.TARGETS_MISSED: "the power misses a min_rate, so it has no gap; the bound "
            "holds for the powers that meet every target",
        }[self]


class Bound(NamedTuple):
    """The dual function at `prices` is at most `value`, and so is the optimum."""

    value: float
    prices: Prices
    outcome: Outcome


def bound_channel(
    tones: Tones, limits: Limits, power: Points, threshold: float, rel_gap: float, work: Work
) -> Bound:
    """Try to prove that the optimum is at most `threshold`, starting from `power`.

    That must keep the budgets, the caps and `min_sinr`.
    """
    best = Bound(np.inf, np.zeros_like(limits.allowance), Outcome.WORK_LIMIT)
    if tones.users > _FEW_USERS:
        share = _GROUPS_SHARE if tones.users <= _MANY_USERS else _GROUPS_SHARE_OF_MANY
        with work.share(share) as spare:
            for size in _GROUP_SIZES:
                if size < tones.users and spare.left > _LEAST_BOXES * tones.cap.size:
                    grouped = _bound_groups(tones, limits, power, size, spare)
                    best = grouped if grouped.value < best.value else best
    return _tighten(tones, limits, power, threshold, rel_gap, work, best)


def _tighten(
    tones: Tones,
    limits: Limits,
    power: Points,
    threshold: float,
    rel_gap: float,
    work: Work,
    known: Bound | None = None,
) -> Bound:
    planes = CuttingPlanes(tones, limits, power)
    bound, prices = (np.inf, planes.prices) if known is None else known[:2]
    precision = rel_gap * _FIRST_PRECISION
    for _ in range(_MAX_ROUNDS):
        with work.share(_PRICING_SHARE) as spare:
            planes.improve(threshold * (1 - 2 * precision), precision, spare)
        tried = planes.prices
        constant = tried @ limits.allowance
        maxima = bound_tones(
            limits.priced(tones, tried), planes.point, constant, threshold, precision, work
        )
        value = constant + maxima.bound.sum()
        if value < bound:
            bound, prices = value, tried
        planes.add(tried, maxima.point)
        if bound <= threshold:
            return Bound(bound, prices, Outcome.REACHED)
        if planes.least > threshold and bound * (1 - rel_gap) <= planes.least:
            return Bound(bound, prices, Outcome.DUAL_LIMIT)
        if work.left <= 0:
            break
        # The threshold lies between the two, which are as close as this precision brings them.
        if bound - planes.least <= _REFINEMENT * precision * bound:
            precision /= _REFINEMENT
    return Bound(bound, prices, Outcome.WORK_LIMIT)


def _bound_groups(tones: Tones, limits: Limits, power: Points, size: int, work: Work) -> Bound:
    """Ignore the crosstalk between groups of users, which can only raise the optimum.

    Branch and bound takes time exponential in the users, so with many of them the sum of the
    groups' bounds is far below what a search of the whole can prove. Each group may use
    all of a shared limit.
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
    # A shared limit binds only within a group, so its links belong together.
    shared = limits.shares[limits.split(limits.may_bind(tones))[1]].any(2)
    if len(shared):
        rates = (tones.weights * tones.rate_of(even / tones.noise)).sum(1)
        loss += (1.0 * shared.T @ shared) * np.minimum(rates, rates[:, None])
    # Each group starts from the user who is most coupled to those still free.
    free, coupling, groups = np.ones(tones.users, bool), loss.sum(1), []
    for places in np.array_split(free, -(-tones.users // size)):
        group: list[int] = []
        for _ in places:
            scores = loss[group].sum(0) if group else coupling
            user = int(np.argmax(np.where(free, scores, -np.inf)))
            group.append(user)
            free[user] = False
            coupling -= loss[user]
        groups.append(np.array(group))
    return groups


def _pair_losses(tones: Tones, power: Points) -> Float[np.ndarray, "K K"]:
    """A pair loses what its crosstalk costs, or the weaker one's rate if silence is cheaper."""
    alone = tones.weights * np.log1p(power / tones.noise)
    disturbed = tones.weights * np.log1p(power / (tones.noise + tones.crosstalk * power[:, None]))
    together = disturbed + disturbed.swapaxes(0, 1)
    return np.minimum(alone + alone[:, None] - together, np.minimum(alone, alone[:, None])).sum(-1)
