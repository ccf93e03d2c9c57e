"""The multipliers that come nearest to the KKT conditions, from the power alone."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxspec.checks.constrained.least_squares import fit_multipliers
from jaxspec.checks.constrained.normals import (
    Chosen,
    Entries,
    Flags,
    PerConstraint,
    PerUser,
    divide,
)
from jaxspec.checks.constrained.slopes import Slopes

# A residual is relative to terms that hold the multipliers, so each fit sets the next one's scale.
_MAX_FITS = 4
_SAME_SCALE = 3.0


class Direction(NamedTuple):
    """A move, with the constraints and the bounds along which it runs."""

    move: Entries
    held: Chosen
    pinned: Flags
    unit: Entries  # how far each coordinate may go to bring a step back to those constraints


class Balance(NamedTuple):
    """Multipliers, and how well they balance the gradient."""

    multipliers: PerConstraint
    net: Entries  # the Lagrangian's gradient, which only the bounds are left to hold
    size: Entries  # the terms that cancel in it, added up
    residual: float


def balance(slopes: Slopes) -> tuple[Balance, list[Direction]]:
    """The best multipliers found, and for when they fail, directions that should lead up."""
    channel, live = slopes.channel, ~slopes.frozen
    gradient = slopes.jacobian @ channel.worth
    own_size = slopes.gross_jacobian @ abs(channel.worth)
    whole = abs(channel.worth) @ slopes.rates
    gap = np.where(slopes.side < 0, slopes.power, channel.top - slopes.power)
    gap = np.where(slopes.capped, channel.max_sinr * slopes.floor - slopes.power, gap)

    def size_at(multipliers: PerConstraint) -> Entries:
        return own_size + slopes.gross_normals.times(multipliers)

    def judge(multipliers: PerConstraint) -> Balance:
        net, size = gradient - slopes.normals.times(multipliers), size_at(multipliers)
        excused = slopes.frozen | (slopes.side * net > 0)
        violation = np.where(excused, 0, divide(abs(net), size)).max()
        # A constraint that is only nearly active must not hold back more than a sliver.
        at_bounds = np.where(excused & (slopes.side > 0) & live, net * gap, 0).max()
        forgone = max((multipliers * slopes.slack).max(initial=0), at_bounds)
        return Balance(multipliers, net, size, np.maximum(violation, divide(forgone, whole)))

    found, directions = [], []
    scale = size_at(_typical(slopes))
    for _ in range(_MAX_FITS):
        rows, cost = divide(live, scale), divide(slopes.slack, whole)
        unit = divide(1, np.maximum(slopes.gross_normals.scaled(rows).largest(), cost))
        normals = slopes.normals.scaled(rows, unit)
        fit = fit_multipliers(gradient * rows, normals, slopes.side * live, cost * unit)
        directions.append(Direction(fit.residual * rows, fit.held, fit.pinned | ~live, rows))
        # What changes no slope by a share that counts is zero, as the cone has to know.
        for least in (channel.tol / 10, 0):
            found.append(judge(unit * fit.multipliers * (fit.held & (fit.multipliers > least))))
            if found[-1].residual <= channel.tol:
                return found[-1], []
        last, scale = scale, size_at(unit * fit.multipliers)
        if ((scale <= _SAME_SCALE * last) & (last <= _SAME_SCALE * scale)).all():
            break
    return min(found, key=lambda x: x.residual), directions[::-1]


def prices(
    slopes: Slopes, found: Balance
) -> tuple[PerUser, PerUser, Entries, Float[np.ndarray, " S"]]:
    """The multipliers of the budgets, the targets, the caps and the stations."""
    channel, held_back = slopes.channel, np.maximum(found.net, 0)
    budgets, stations, targets = slopes.shared(found.multipliers)
    # A limit of zero holds its powers alone, so its multiplier has to cover every tone.
    wanted = np.where(channel.mask > 0, held_back, 0).max(0)
    budgets = np.where(channel.budget > 0, budgets, wanted)
    shut = (channel.budget > 0) & ~channel.has_power
    np.maximum.at(stations, channel.station[shut], wanted[shut])
    if len(slopes.power) == 1:
        # The budget is a bound here, or for a capped link one of the local constraints.
        at_top = np.where(slopes.side > 0, held_back, 0)[0] * ~slopes.capped[0]
        at_top[slopes.masked[0]] += slopes.normals.split(found.multipliers)[0][0]
        binds = channel.has_power & (channel.budget < channel.mask[0])
        budgets = np.where(binds, at_top, budgets)
    return budgets, targets, np.where(slopes.capped, held_back * slopes.floor, 0), stations


def _typical(slopes: Slopes) -> PerConstraint:
    """A first guess at each multiplier's order of magnitude."""
    channel, power = slopes.channel, slopes.power
    worth = abs(channel.worth)
    worth = np.where(worth > 0, worth, worth.mean() or 1.0)
    benefit = worth / (slopes.floor + power)
    prices = divide(channel.totals(benefit * power), channel.totals(power))
    at_masks = np.take_along_axis(benefit, slopes.masked, 1)
    return np.append(at_masks, np.append(prices, worth)[slopes.active])
