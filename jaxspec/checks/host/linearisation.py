"""The problem to first order at one allocation: for a move d,

    maximise gradient . d  subject to  normals' d <= 0  and  side * d <= 0.

The slopes of the rates are those of the paper's Proposition 3.1.

A cap is a kink in the rate. But power above it earns nothing, so nothing is lost by requiring
SINR <= max_sinr, which is linear in the powers. A *move* has a coordinate for each power. For an
entry on its cap, it is the change beyond what keeps its SINR as it is: that power follows its
interference. The cap is then a plain bound on the move, and what a capped link passes on of its
neighbours' interference is a sum of positive terms, in which nothing cancels.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxspec.checks.host.arrays import (
    ByTone,
    PerConstraint,
    PerLimit,
    PerMove,
    PerUser,
    ToneFlags,
    divide,
)
from jaxspec.checks.host.channel import HostChannel
from jaxspec.checks.host.normals import Normals
from jaxspec.checks.rise import level_margins
from jaxspec.kernels import curve


class Linearisation(NamedTuple):
    """The active constraints, and the slopes of those and of the goal.

    The local constraints are the masks of capped entries. The shared ones are those rows that are
    `active`, among R for the limits on power and then K for the rates. A rate's row is its target
    or, for a user at max-min's least level, that level.
    """

    channel: HostChannel
    power: ByTone
    interference: ByTone
    rates: PerUser
    goal_scale: float  # the change in the goal that counts as large
    gradient: ByTone
    gross_gradient: ByTone
    capped: ToneFlags
    earning: ToneFlags  # whether the entry's rate depends on its power
    fixed: ToneFlags  # at zero and at its upper bound at once
    side: ByTone  # 1 on a mask or a cap, -1 at zero, and 0 between
    power_jacobian: PerMove
    relative_interference: PerMove  # the change in each interference, as a share of it
    rate_jacobian: PerMove
    gross_rate_jacobian: PerMove
    normals: Normals
    gross_normals: Normals
    local_users: Int[np.ndarray, "N L"]  # the user of each local constraint
    active: Bool[np.ndarray, " R+K"]
    row_slack: Float[np.ndarray, " R+K"]  # of the limits and the targets
    slack: PerConstraint  # of the active constraints, which need not hold exactly
    level_margins: PerUser  # how far each rate is above max-min's least level
    level_normal: PerConstraint  # each constraint's slope by that level: a weight, or zero

    def by_row(self, values: PerConstraint) -> tuple[PerLimit, PerUser]:
        """The values of the limits on power, and of the rates' rows; zero where not active."""
        spread, users = np.zeros(len(self.active)), len(self.rates)
        spread[self.active] = self.normals.split(values)[1]
        return spread[:-users], spread[-users:]


def linearise(
    channel: HostChannel, power: ByTone, residue: ToneFlags, all_levels: bool = False
) -> Linearisation:
    """The slopes at `power`, where the entries in `residue` count as being at zero.

    With `all_levels`, a user above max-min's level has a row too, with its margin as the slack.
    """
    (tones, users), tol, goal = power.shape, channel.tol, channel.goal
    interference, rates = channel.interference(power), channel.rates(power)
    sinr, by_power = power / interference, curve.rate_by_power(power, interference)
    capped = abs(sinr / channel.max_sinr - 1) <= tol
    earning = (interference < np.inf) & (capped | (sinr < channel.max_sinr))
    power_jacobian = _power_jacobian(channel, power, sinr, capped)
    added = power_jacobian @ channel.crosstalk if capped.any() else channel.crosstalk
    relative = added / interference[:, None]
    own_gain = np.eye(users) * (by_power * earning)[:, None]
    loss = relative * (curve.signal_share(power, interference) * (earning & ~capped))[:, None]
    jacobian, gross_jacobian = own_gain - loss, own_gain + loss

    weights = goal.level_weights
    level, margins = level_margins(rates, weights)
    at_level = (weights > 0) & (margins <= tol * rates)
    goal_scale = level + abs(goal.gradient) @ goal.arguments(rates, power.sum(0))
    gradient, gross_gradient = jacobian @ goal.by_rate, gross_jacobian @ abs(goal.by_rate)
    at_upper, at_zero = _on_bounds(channel, power, interference, by_power)
    at_zero = (at_zero | residue) & ~capped
    if goal.uses_power:
        gradient += power_jacobian @ goal.by_spent
        gross_gradient += power_jacobian @ abs(goal.by_spent)
        # A power that no receiver notices may yet be much of what the goal pays for.
        at_zero &= tones * power * abs(goal.by_spent) <= tol * goal_scale

    bounds = np.append(channel.limit_bounds, channel.min_rate)
    row_slack = np.append(channel.limit_bounds - channel.loads(power), rates - channel.min_rate)
    active = (bounds > 0) & (bounds < np.inf) & (row_slack <= tol * bounds)
    active[channel.limit_rows["budget"]] &= tones > 1
    if all_levels:
        at_level |= (weights > 0) & ~active[-users:]
    # Raising the least level keeps the targets of the users at it, so one row serves both.
    active[-users:] |= at_level
    slack = np.append(row_slack[:-users], np.where(at_level, margins, row_slack[-users:]))
    loading, held_rates = (
        power_jacobian @ channel.limit_matrix[..., active[:-users]],
        active[-users:],
    )

    both = capped & at_upper
    local_users = np.argsort(~both, axis=1, kind="stable")[:, : both.sum(1).max()]
    masks = np.take_along_axis(power_jacobian * both[:, None], local_users[:, None], 2)
    mask_slack = np.take_along_axis(np.where(both, channel.upper - power, 0), local_users, 1)
    return Linearisation(
        channel=channel,
        power=power,
        interference=interference,
        rates=rates,
        goal_scale=goal_scale,
        gradient=gradient,
        gross_gradient=gross_gradient,
        capped=capped,
        earning=earning,
        fixed=at_upper & at_zero,
        side=np.where(at_zero, -1.0, at_upper | capped),
        power_jacobian=power_jacobian,
        relative_interference=relative,
        rate_jacobian=jacobian,
        gross_rate_jacobian=gross_jacobian,
        normals=Normals(masks, np.concatenate([loading, -jacobian[..., held_rates]], 2)),
        gross_normals=Normals(masks, np.concatenate([loading, gross_jacobian[..., held_rates]], 2)),
        local_users=local_users,
        active=active,
        row_slack=row_slack,
        slack=np.maximum(np.append(mask_slack, slack[active]), 0),
        level_margins=margins,
        level_normal=np.append(
            np.zeros(mask_slack.size + loading.shape[2]), (weights * at_level)[held_rates]
        ),
    )


def _on_bounds(
    channel: HostChannel, power: ByTone, interference: ByTone, by_power: ByTone
) -> tuple[ToneFlags, ToneFlags]:
    """Which powers are at their upper bound, and which at zero.

    A power is on a bound if no receiver could tell the difference, and nor could the budget.
    """
    tones, tol, upper = len(power), channel.tol, channel.upper
    at_others = (channel.crosstalk * ((power > 0) / interference)[:, None]).max(2)
    sensitivity = np.maximum(by_power, at_others)
    reach = np.minimum(1 / sensitivity, channel.spendable / tones)
    near = tol * np.minimum(reach, upper)
    is_budget = (tones == 1) & (np.asarray(channel.block.budget) <= channel.mask)
    return upper - power <= np.where(is_budget, tol * upper, near), power <= near


def _power_jacobian(
    channel: HostChannel, power: ByTone, sinr: ByTone, capped: ToneFlags
) -> PerMove:
    """How every power changes with each coordinate of a move."""
    identity = np.eye(power.shape[1])
    if not capped.any():
        return np.broadcast_to(identity, channel.crosstalk.shape)
    passed_on = channel.crosstalk * (sinr * capped)[:, None]
    # In units of the powers, each column holds shares of an interference. They sum to less than 1,
    # so elimination needs no pivots, and keeps every sign and every zero.
    unit = np.where(capped, power, 1.0)
    ratio = divide(unit[:, :, None], unit[:, None])
    among_capped = np.linalg.inv(identity - passed_on * capped[..., None] * ratio) / ratio
    return (identity + passed_on * ~capped[..., None]) @ np.maximum(among_capped, 0)
