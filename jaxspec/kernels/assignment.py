"""Exclusive tones: which sets of powers may be on together. Such a set is an *assignment*.

| Rule | Says |
|---|---|
| `max_tones` | a link is on on at most this many tones |
| `orthogonal` | on each tone, at most one link of each *group* is on |

A group is a station's links, or all links if there are no stations. Switching a power off never
breaks either rule. Arrays are `[user, tone, ...]`, in JAX or in NumPy.
"""

import functools
import operator

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxspec.kernels.constraints import Constraints, PerPower
from jaxspec.kernels.lanes import AnyArray, namespace

Assigned = Bool[AnyArray, "K N ..."]


def groups_of(given: Constraints, users: int) -> Int[np.ndarray, " K"]:
    """Each link's group, numbered from 0 with no gaps. Without `orthogonal`, each is alone."""
    if not given.orthogonal:
        return np.arange(users)
    return np.unique(given.station or np.zeros(users), return_inverse=True)[1]


def members_of(given: Constraints, users: int) -> Int[np.ndarray, "S M"]:
    """A row of links for each group, in order. A shorter row repeats its links."""
    group = groups_of(given, users)
    sizes = np.bincount(group)
    return np.stack([np.resize(np.flatnonzero(group == g), sizes.max()) for g in range(len(sizes))])


def over_group(given: Constraints, x: AnyArray, reduce: str) -> AnyArray:
    """For each link, the "sum", "max" or "min" of `x`, `[K, ...]`, over its group."""
    group, members = groups_of(given, len(x)), members_of(given, len(x))
    rows = x[members]
    if reduce == "sum":
        counts = np.arange(members.shape[1]) < np.bincount(group)[:, None]
        rows = namespace(x).where(counts.reshape(members.shape + (1,) * (x.ndim - 1)), rows, 0)
    return getattr(rows, reduce)(1)[group]


def room(given: Constraints, on: Assigned) -> dict[str, Float[AnyArray, "K #N ..."]]:
    """By rule, how many more powers it lets be on beside each. Below zero, it is broken."""
    left = {}
    if given.max_tones is not None:
        left["max_tones"] = (given.max_tones - on.sum(1))[:, None]
    if given.orthogonal:
        left["orthogonal"] = 1 - over_group(given, on.astype(np.int32), "sum")
    return left


def broken_rules(given: Constraints, on: Assigned) -> dict[str, Assigned]:
    """By rule, the powers that are `on` and break it."""
    return {name: on & (left < 0) for name, left in room(given, on).items()}


def vacant(given: Constraints, on: Assigned) -> Assigned:
    """The powers that are off, and of which any one could be switched on, however little."""
    off = ~on if given.min_power is None else ~on & (given.min_power == 0)
    return functools.reduce(operator.and_, (x > 0 for x in room(given, on).values()), off)


def strongest(given: Constraints, score: PerPower) -> Assigned:
    """An assignment that keeps the entries of the highest `score`, and none whose score is zero.

    Each tone goes to its group's best link, and then each link keeps its best tones. Ties go to
    the first. Where the positive scores already keep the rules, it has them all.
    """
    xp, kept = namespace(score), score > 0
    if given.orthogonal:
        links = np.arange(len(score), dtype=np.int32).reshape(-1, *[1] * (score.ndim - 1))
        best = xp.where(score == over_group(given, score, "max"), links, len(score))
        kept &= links == over_group(given, best, "min")
    if given.max_tones is not None:
        order = xp.argsort(xp.where(kept, -score, 0), 1, stable=True)
        kept &= xp.argsort(order, 1) < given.max_tones[:, None]
    return kept
