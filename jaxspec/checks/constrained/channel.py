"""One channel on the host, and what a step does to its rates."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxspec.checks.constrained.normals import Entries, PerUser


class Channel(NamedTuple):
    """A problem with every constraint filled in, and its objective near the power under test."""

    noise: Entries
    crosstalk: Float[np.ndarray, "N K K"]  # [tone, tx, rx], with a zero diagonal
    budget: PerUser
    mask: Entries
    min_rate: PerUser
    max_sinr: Entries
    station: Int[np.ndarray, " K"]
    station_budget: Float[np.ndarray, " S"]
    spendable: PerUser
    counted: Bool[np.ndarray, " K"]  # whose rate the objective depends on
    worth: PerUser  # the objective's derivative by each rate
    bend: Float[np.ndarray, "K K"] | None  # a utility's second derivatives
    tol: float
    eps: float  # of the precision in which all this was given

    @property
    def top(self) -> Entries:
        """The most that each power may be. On one tone a link's budget is just such a bound."""
        if len(self.noise) == 1:
            return np.where(self.has_power, np.minimum(self.mask, self.budget), 0.0)
        return np.where(self.has_power, self.mask, 0.0)

    @property
    def has_power(self) -> Bool[np.ndarray, " K"]:
        return (self.budget > 0) & (self.station_budget[self.station] > 0)

    @property
    def is_monotone(self) -> bool:
        """Whether more rate never lowers the objective, near this point."""
        return self.bend is None or bool((self.worth[self.counted] > 0).all())

    def received(self, power: Entries) -> Entries:
        return (power[:, None] @ self.crosstalk)[:, 0]

    def rates(self, power: Entries) -> PerUser:
        sinr = power / (self.noise + self.received(power))
        return np.log1p(np.minimum(sinr, self.max_sinr)).sum(0)

    def totals(self, power: Entries) -> Float[np.ndarray, " K+S"]:
        """What each link spends, and then each station."""
        spent = power.sum(0)
        return np.append(spent, np.bincount(self.station, spent, len(self.station_budget)))

    def rate_change(self, power: Entries, step: Entries) -> tuple[PerUser, PerUser]:
        """What `step` adds to each rate, free of cancellation, and a bound on its error."""
        floor = self.noise + self.received(power)
        new_floor = self.noise + self.received(power + step)
        sinr, new_sinr = power / floor, (power + step) / new_floor
        # (1 + new SINR) / (1 + old SINR) - 1
        growth = (step - sinr * self.received(step)) / (new_floor * (1 + sinr))
        gross = (abs(step) + sinr * self.received(abs(step))) / (new_floor * (1 + sinr))
        small, before, after = gross < 0.5, np.log1p(sinr), np.log1p(new_sinr)
        change = np.where(small, np.log1p(growth), after - before)
        doubt = np.where(small, 2 * gross, after + before)
        room = np.log1p((self.max_sinr - sinr) / (1 + sinr))
        doubt = np.where(np.maximum(room, room - change) < -1e-9, 0, doubt)  # above the cap
        change = np.minimum(change - np.minimum(room, 0), np.maximum(room, 0))
        return change.sum(0), (8 + power.shape[1]) * np.finfo(float).eps * doubt.sum(0)
