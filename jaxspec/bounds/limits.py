"""The constraints that tie the tones together, and that prices take the place of.

Each says that its `usage`, summed over the tones, is at most its `allowance`. They are the links'
budgets, then the stations', then the targets. A target's usage is minus the share of it that a tone
delivers, so its price adds to its user's weight.
"""

import contextlib
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxspec.bounds.boxes import ROUNDING
from jaxspec.bounds.tones import Points, Tones

Prices = Float[np.ndarray, " K+S+T"]


class Limits(NamedTuple):
    """Stations and targets. A problem without them has S = 0 and T = 0."""

    shares: Float[np.ndarray, "S K"]  # of each station's budget, in a unit of each link's power
    targeted: Int[np.ndarray, " T"]
    targets: Float[np.ndarray, " T"]

    @property
    def allowance(self) -> Prices:
        return np.append(np.ones(sum(self.shares.shape)), -np.ones(len(self.targets)))

    def split(self, prices: np.ndarray) -> list[np.ndarray]:
        """The links' part, the stations', and the targets'."""
        return np.split(prices, [self.shares.shape[1], sum(self.shares.shape)])

    def usage(self, tones: Tones, power: Points) -> Float[np.ndarray, "K+S+T columns"]:
        if not self.shares.size + self.targets.size:
            return power
        delivered = tones.rates(power)[self.targeted] / self.targets[:, None]
        return np.vstack([power, self.shares @ power, -delivered])

    def priced(self, tones: Tones, prices: Prices) -> Tones:
        """The tone problems at these prices."""
        links, stations, targets = self.split(prices)
        added = np.bincount(self.targeted, targets / self.targets, tones.users)
        weights = tones.weights + added[:, None] * (tones.cap > 0)
        return tones._replace(weights=weights).at(links + stations @ self.shares)

    def scarce(self, tones: Tones) -> Bool[np.ndarray, " K+S+T"]:
        """Which need a price. One that is kept anyway, as on one tone, is best left free."""
        most = tones.cap.sum(1)
        links = (most > 1) & (self.shares < 1).all(0)
        stations = self.shares @ np.where(links, 1, most) > 1
        kept = tones.columns == 1 and tones.min_sinr is not None
        return np.concatenate([links, stations, np.full(len(self.targets), not kept)])

    def among(self, users: Int[np.ndarray, " chosen"]) -> tuple["Limits", Int[np.ndarray, " part"]]:
        """The limits as if only `users` existed, and where their prices belong among these."""
        _, stations, targets = self.split(np.arange(len(self.allowance)))
        places, chosen = np.nonzero(users[:, None] == self.targeted)
        serving = self.shares[:, users].any(1)
        part = Limits(self.shares[serving][:, users], places, self.targets[chosen])
        return part, np.concatenate([users, stations[serving], targets[chosen]])


def with_least_sinr(tones: Tones, limits: Limits, power: Points) -> tuple[Tones, Points]:
    """Require of each tone what a target needs of it, even if the other tones give their utmost.

    Prices reach only the convex hull of the rates. On one tone this is the target itself. The
    search must start from a power that is allowed: `power`, or else the least that is. If neither
    will do, nothing is required.
    """
    most = tones.rate_of(tones.cap / tones.noise)[limits.targeted]
    others = np.maximum(most.sum(1, keepdims=True) - most, 0) * (1 + ROUNDING)
    least = np.zeros_like(tones.cap)
    least[limits.targeted] = np.expm1(np.maximum(limits.targets[:, None] - others, 0))
    if not least.any():
        return tones, power
    required = tones._replace(min_sinr=least)
    if (required.profit(power) > -np.inf).all():
        return required, power
    aim = least * (1 + 10 * ROUNDING)
    system = np.eye(tones.users) - (tones.crosstalk * aim).T
    with contextlib.suppress(np.linalg.LinAlgError):
        start = np.linalg.solve(system, (aim * tones.noise).T[..., None])[..., 0].T
        start = np.clip(start, 0, tones.cap * (least > 0))
        below_cap = tones.max_sinr is None or (least <= tones.max_sinr).all()
        if below_cap and (required.profit(start) > -np.inf).all():
            return required, start
    return tones, power
