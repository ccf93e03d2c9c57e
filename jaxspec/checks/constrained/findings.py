"""Everything that the host finds out about one channel."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxspec.checks.constrained.channel import Channel
from jaxspec.checks.constrained.faces import doubts
from jaxspec.checks.constrained.normals import Entries, Flags, PerUser
from jaxspec.checks.constrained.slopes import Slopes, linearise
from jaxspec.checks.constrained.stationarity import Balance, balance, prices
from jaxspec.checks.constrained.steps import RUNGS, Step, climb

# Residue is cleared up to these shares of the largest.
_RESIDUE_CUTS = (1e-4, 1e-2, 1.0)
_MAX_CLIMBS = 8


class Findings(NamedTuple):
    """The multipliers, and steps that rise if the objective is as its two derivatives say."""

    maximum: Bool[np.ndarray, ""]
    residual: Float[np.ndarray, ""]
    budgets: PerUser
    targets: PerUser
    caps: Entries
    stations: Float[np.ndarray, " S"]
    steps: Float[np.ndarray, "RUNGS N K"]
    changes: Float[np.ndarray, "RUNGS K"]
    doubts: Float[np.ndarray, "RUNGS K"]

    @classmethod
    def none(cls, tones: int, users: int, stations: int) -> "Findings":
        shapes = (), (users,), (users,), (tones, users), (stations,)
        unknown, still = [np.full(x, np.nan) for x in shapes], np.zeros((RUNGS, tones, users))
        return cls._make([np.array(False), *unknown, still, still[:, 0], still[:, 0]])


def examine(channel: Channel, given: Entries, residue: Flags, feasible: bool) -> Findings:
    """Test `given`. If it is not `feasible`, only its multipliers are estimated."""
    findings = Findings.none(len(given), given.shape[1], len(channel.station_budget))
    slopes = linearise(channel, given, residue)
    if not np.isfinite(slopes.gross_jacobian @ abs(channel.worth)).all():
        return findings
    found, directions = balance(slopes)
    if feasible and found.residual > channel.tol:
        slopes, found = _without_residue(slopes, residue) or (slopes, found)

    maximum, steps = False, []
    if feasible:
        stationary = bool(found.residual <= channel.tol)
        maximum = stationary
        for way in itertools.islice(
            doubts(slopes, found) if stationary else directions, _MAX_CLIMBS
        ):
            maximum = False
            if way is not None and (
                steps := climb(slopes, found.multipliers, way, curved=stationary)
            ):
                break
    if steps and (cleared := slopes.power - given).any():
        steps = [
            Step(s.power + cleared, *channel.rate_change(given, s.power + cleared)) for s in steps
        ]
    ladder = map(np.stack, zip(*steps, strict=True)) if steps else findings[-3:]
    return Findings(np.array(maximum), np.array(found.residual), *prices(slopes, found), *ladder)


def _without_residue(slopes: Slopes, residue: Flags) -> tuple[Slopes, Balance] | None:
    """The point with as little of the `residue` set to zero as makes it stationary, if any does."""
    channel, last = slopes.channel, slopes.power
    share = np.where(residue, slopes.power / channel.spendable, 0)
    needed = np.minimum(slopes.rates, channel.min_rate) * (1 - channel.tol)
    for cut in _RESIDUE_CUTS:
        power = np.where(residue & (share <= cut * share.max()), 0, slopes.power)
        if (power != last).any() and (channel.rates(power) >= needed).all():
            cleared = linearise(channel, last := power, residue)
            if (found := balance(cleared)[0]).residual <= channel.tol:
                return cleared, found
    return None
