"""The active constraints at one allocation, and the slopes of the rates.

A cap is a kink in the rate. But power above it earns nothing, so nothing is lost by requiring
SINR <= max_sinr, which is linear in the powers. A *move* has a coordinate for each power. For an
entry on its cap, it is the change beyond what keeps its SINR as it is: that power follows its
interference. The cap is then a plain bound on the move, and what a capped link passes on of its
neighbours' interference is a sum of positive terms, in which nothing cancels.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxspec.checks.constrained.channel import Channel
from jaxspec.checks.constrained.normals import (
    Entries,
    Flags,
    Normals,
    PerConstraint,
    PerUser,
    divide,
)

PerMove = Float[np.ndarray, "N move K"]


class Slopes(NamedTuple):
    """The problem to first order. A move is feasible if `side * move <= 0`, and if its slope
    along each of `normals` is at most zero.

    The local constraints are the masks of capped entries. The shared ones are those of the budgets,
    stations and targets, in that order, which are `active`.
    """

    channel: Channel
    power: Entries
    floor: Entries
    rates: PerUser
    capped: Flags
    earning: Flags  # whether the entry's rate depends on its power
    frozen: Flags
    side: Entries  # 1 on a mask or a cap, -1 at zero, and 0 between
    powers: PerMove  # the change in each power, for a unit of each coordinate
    floors: PerMove  # the relative change in each floor
    jacobian: PerMove  # the change in each rate
    gross_jacobian: PerMove  # the terms of that, added up
    normals: Normals
    gross_normals: Normals
    masked: Int[np.ndarray, "N L"]  # the user of each local constraint
    active: Bool[np.ndarray, " K+S+K"]
    shared_slack: Float[np.ndarray, " K+S+K"]
    slack: PerConstraint  # of the active constraints, which are active only within `tol`

    def shared(self, values: PerConstraint) -> tuple[PerUser, Float[np.ndarray, " S"], PerUser]:
        """The values of the budgets, the stations and the targets; zero where not active."""
        spread, users = np.zeros(len(self.active)), len(self.rates)
        spread[self.active] = self.normals.split(values)[1]
        return spread[:users], spread[users:-users], spread[-users:]


def linearise(channel: Channel, power: Entries, residue: Flags) -> Slopes:
    """The slopes at `power`, where the entries in `residue` count as being at zero."""
    (tones, users), tol, top = power.shape, channel.tol, channel.top
    floor = channel.noise + channel.received(power)
    sinr, own = power / floor, 1 / (floor + power)
    capped = abs(sinr / channel.max_sinr - 1) <= tol
    earning = (floor < np.inf) & (capped | (sinr < channel.max_sinr))
    powers = _following(channel, power, sinr, capped)
    floors = (powers @ channel.crosstalk if capped.any() else channel.crosstalk) / floor[:, None]
    benefit = np.eye(users) * (own * earning)[:, None]
    harm = floors * (power * own * (earning & ~capped))[:, None]
    jacobian, gross_jacobian = benefit - harm, benefit + harm

    # A power is on a bound if no receiver could tell the difference, and nor could the budget.
    noticed = np.maximum(own, (channel.crosstalk * ((power > 0) / floor)[:, None]).max(2))
    near = tol * np.minimum(np.minimum(1 / noticed, channel.spendable / tones), top)
    near_top = np.where((tones == 1) & (channel.budget <= channel.mask), tol * top, near)
    at_top, at_zero = top - power <= near_top, ((power <= near) | residue) & ~capped

    rates = channel.rates(power)
    limits = np.concatenate([channel.budget, channel.station_budget, channel.min_rate])
    slack = np.append(limits[:-users] - channel.totals(power), rates - channel.min_rate)
    active = (limits > 0) & (limits < np.inf) & (slack <= tol * limits)
    active[:users] &= tones > 1
    serves = channel.station[:, None] == np.arange(len(channel.station_budget))
    members = np.column_stack([np.eye(users), serves])[:, active[:-users]]
    spending, targeted = powers @ members, active[-users:]

    both = capped & at_top
    order = np.argsort(~both, axis=1, kind="stable")[:, : both.sum(1).max()]
    masks = np.take_along_axis(powers * both[:, None], order[:, None], 2)
    mask_slack = np.take_along_axis(np.where(both, top - power, 0), order, 1)
    return Slopes(
        channel, power, floor, rates, capped, earning, at_top & at_zero,
        np.where(at_zero, -1.0, at_top | capped), powers, floors, jacobian, gross_jacobian,
        Normals(masks, np.concatenate([spending, -jacobian[..., targeted]], 2)),
        Normals(masks, np.concatenate([spending, gross_jacobian[..., targeted]], 2)),
        order, active, slack, np.maximum(np.append(mask_slack, slack[active]), 0),
    )  # fmt: skip


def _following(channel: Channel, power: Entries, sinr: Entries, capped: Flags) -> PerMove:
    """How every power changes with each coordinate of a move."""
    identity = np.eye(power.shape[1])
    if not capped.any():
        return np.broadcast_to(identity, channel.crosstalk.shape)
    passed_on = channel.crosstalk * (sinr * capped)[:, None]
    # In units of the powers, each column holds shares of a floor. They sum to less than 1, so
    # elimination needs no pivots, and keeps every sign and every zero.
    unit = np.where(capped, power, 1.0)
    ratio = divide(unit[:, :, None], unit[:, None])
    echoes = np.linalg.inv(identity - passed_on * capped[..., None] * ratio) / ratio
    return (identity + passed_on * ~capped[..., None]) @ np.maximum(echoes, 0)
