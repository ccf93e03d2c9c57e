"""The coupling constraints, which tie the tones together, and their Lagrangian relaxation.

Each is a row of

    sum over tones of usage(s) <= allowance.

They are the K links' budgets, then the S shared limits, then the T targets, each scaled so that its
allowance is 1 or -1. A target's usage is minus the share of it that a tone delivers, so its price
adds to its user's weight. Hayashi and Luo, "Spectrum Management for Interference-limited Multiuser
Communication Systems", Section V, relax the budgets in this way.
"""

import contextlib
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxspec.bounds.boxes import ROUNDING
from jaxspec.bounds.tones import Points, Tones

Prices = Float[np.ndarray, " K+S+T"]

# A start aims this far above the least SINR, so that a linear solve's error leaves it allowed.
_ABOVE_ROUNDING = 1 + 10 * ROUNDING


class Limits(NamedTuple):
    """Shared limits and targets. A problem without them has S = 0 and T = 0."""

    shares: Float[np.ndarray, "S K #N"]  # of each shared limit, taken by a unit of each power
    targeted: Int[np.ndarray, " T"]
    targets: Float[np.ndarray, " T"]

    @property
    def allowance(self) -> Prices:
        return np.append(np.ones(sum(self.shares.shape[:2])), -np.ones(len(self.targets)))

    def split(self, prices: np.ndarray) -> list[np.ndarray]:
        """The links' part, the shared limits', and the targets'."""
        return np.split(prices, [self.shares.shape[1], sum(self.shares.shape[:2])])

    def loads(self, power: Points) -> Float[np.ndarray, "S columns"]:
        """What each tone takes of each shared limit."""
        return np.einsum("skn,kn->sn", self.shares, power)

    def price(self, shared: Float[np.ndarray, " S"]) -> Float[np.ndarray, "K #N"]:
        """What the shared limits charge for a unit of each power."""
        return np.tensordot(shared, self.shares, 1)

    def usage(self, tones: Tones, power: Points) -> Float[np.ndarray, "K+S+T columns"]:
        if not self.shares.size + self.targets.size:
            return power
        delivered = tones.rates(power)[self.targeted] / self.targets[:, None]
        return np.vstack([power, self.loads(power), -delivered])

    def priced(self, tones: Tones, prices: Prices) -> Tones:
        """The tone problems at these prices."""
        links, shared, targets = self.split(prices)
        added = np.bincount(self.targeted, targets / self.targets, tones.users)
        weights = tones.weights + added[:, None] * (tones.cap > 0)
        return tones._replace(weights=weights).at(links[:, None] + self.price(shared))

    def may_bind(self, tones: Tones) -> Bool[np.ndarray, " K+S+T"]:
        """Which need a price. One that the caps keep anyway, as on one tone, has none."""
        most = tones.cap.sum(1)
        links = (most > 1) & (self.shares.min(2) < 1).all(0)
        shared = self.shares.max(2) @ np.where(links, 1, most) > 1
        kept = tones.columns == 1 and tones.min_sinr is not None
        return np.concatenate([links, shared, np.full(len(self.targets), not kept)])

    def among(self, users: Int[np.ndarray, " chosen"]) -> tuple["Limits", Int[np.ndarray, " part"]]:
        """The limits as if only `users` existed, and where their prices belong among these."""
        _, shared, targets = self.split(np.arange(len(self.allowance)))
        places, chosen = np.nonzero(users[:, None] == self.targeted)
        involved = self.shares[:, users].any((1, 2))
        part = Limits(
            shares=self.shares[involved][:, users], targeted=places, targets=self.targets[chosen]
        )
        return part, np.concatenate([users, shared[involved], targets[chosen]])


def with_least_sinr(tones: Tones, limits: Limits, power: Points) -> tuple[Tones, Points]:
    """Require of each tone what a target needs of it, even if the other tones give their utmost.

    Prices reach only the convex hull of the rates. On one tone this is the target itself. The
    search must start from a power that is allowed: `power`, or else the least that is. If neither
    will do, nothing is required.
    """
    most = tones.rate_of(tones.cap / tones.noise)[limits.targeted]
    others = np.maximum(most.sum(1, keepdims=True) - most, 0) * (1 + ROUNDING)
    least = np.zeros_like(tones.cap)
    owed = limits.targets[:, None] - others
    least[limits.targeted] = np.expm1(np.maximum(owed, 0))
    if not least.any():
        return tones, power
    required = tones._replace(min_sinr=least)
    if (required.lagrangian(power) > -np.inf).all():
        return required, power
    # The least power for given SINRs solves s = sinr * X(s), which is linear.
    aim = least * _ABOVE_ROUNDING
    system = np.eye(tones.users) - (tones.crosstalk * aim).T
    with contextlib.suppress(np.linalg.LinAlgError):
        start = np.linalg.solve(system, (aim * tones.noise).T[..., None])[..., 0].T
        start = np.clip(start, 0, tones.cap * (least > 0))
        below_cap = tones.max_sinr is None or (least <= tones.max_sinr).all()
        if below_cap and (required.lagrangian(start) > -np.inf).all():
            return required, start
    return tones, power
