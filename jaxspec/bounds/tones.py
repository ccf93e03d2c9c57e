"""Dual decomposition: prices on the budgets split a channel into one problem for each tone.

With a price on each user's power, tone n asks for the largest

    lagrangian(s) = sum over k of weights[k] * log(1 + s[k] / X[k](s)) - prices[k] * s[k]

over 0 <= s <= cap, where X is the interference plus noise. With a `max_sinr`, the rates stop
growing there, and only powers that stay within it need be searched. The sum of these maxima and of
the prices is the dual function, which is at least the optimum for any prices (weak duality).
Hayashi and Luo, "Spectrum Management for Interference-limited Multiuser Communication Systems",
Section V, decompose the FDMA problem in this way.

All of this is NumPy in float64, because the shapes change at every step, and a proof must not
depend on JAX's precision.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

Points = Float[np.ndarray, "K columns"]
PerColumn = Float[np.ndarray, " columns"]

# Beyond this many users, products with the crosstalk are most of a box's time. On one tone the
# boxes share a matrix, whose products are quicker.
_USERS_A_UNIT, _USERS_A_UNIT_SHARED = 32, 400
# A trial point aims this far above `min_sinr`, since the others' responses lower its SINR again.
_HEADROOM = 1 + 1e-4


class Tones(NamedTuple):
    """Tone problems side by side, one a column. Each user's unit of power is its budget.

    `crosstalk` is `[tx, rx, column]`, with the self-interference on its diagonal. That is part of X
    like any crosstalk: no bound assumes that X is free of the user's own power. A user who can gain
    nothing on a tone has zero cap and weight there, so every number but `max_sinr` is finite. A
    power that gives less than `min_sinr` is not allowed.
    """

    noise: Points
    crosstalk: Float[np.ndarray, "K K columns"]
    weights: Points
    cap: Points
    prices: Points
    max_sinr: Points | None = None
    min_sinr: Points | None = None

    @property
    def users(self) -> int:
        return self.noise.shape[0]

    @property
    def columns(self) -> int:
        return self.noise.shape[1]

    @property
    def box_work(self) -> float:
        """What bounding one box costs: a unit for each user, and more with very many."""
        even = _USERS_A_UNIT_SHARED if self.columns == 1 else _USERS_A_UNIT
        return self.users * max(1, self.users / even)

    def take(self, columns: Int[np.ndarray, " chosen"]) -> "Tones":
        if self.columns == 1:  # A view spares copying K * K numbers for each column.
            return self.map(lambda x: np.broadcast_to(x, x.shape[:-1] + columns.shape))
        return self.map(lambda x: x.take(columns, axis=-1))

    def among(self, users: Int[np.ndarray, " chosen"]) -> "Tones":
        """The same tones, as if only `users` existed."""
        crosstalk = self.crosstalk[np.ix_(users, users)]
        return self.map(lambda x: x[users])._replace(crosstalk=crosstalk)

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Tones":
        return Tones._make(None if x is None else function(x) for x in self)

    def at(self, prices: Float[np.ndarray, "K *tones"]) -> "Tones":
        return self._replace(prices=np.broadcast_to(prices.reshape(self.users, -1), self.cap.shape))

    def received(self, power: Points) -> Points:
        """The crosstalk that reaches each receiver."""
        if self.crosstalk.strides[-1] == 0:
            return self.crosstalk[..., 0].T @ power
        return np.einsum("trc,tc->rc", self.crosstalk, power)

    def crosstalk_cost(self, interference_prices: Points) -> Points:
        """What a unit of each user's power costs the others, at these prices."""
        if self.crosstalk.strides[-1] == 0:
            return self.crosstalk[..., 0] @ interference_prices
        return np.einsum("trc,rc->tc", self.crosstalk, interference_prices)

    def interference(self, power: Points) -> Points:
        """Noise plus crosstalk: the paper's X."""
        return self.noise + self.received(power)

    def interference_prices(self, power: Points, interference: Points) -> Points:
        """The weighted rate that each receiver loses to a unit of crosstalk."""
        return self.weights * (power / (power + interference)) / interference

    def rate_of(self, sinr: Points) -> Points:
        return np.log1p(sinr if self.max_sinr is None else np.minimum(sinr, self.max_sinr))

    def rates(self, power: Points) -> Points:
        return self.rate_of(power / self.interference(power))

    def rate(self, power: Points) -> PerColumn:
        return (self.weights * self.rates(power)).sum(0)

    def lagrangian(self, power: Points) -> PerColumn:
        value = self.rate(power) - (self.prices * power).sum(0)
        if self.min_sinr is None:
            return value
        return np.where((power >= self.min_sinr * self.interference(power)).all(0), value, -np.inf)

    def within_sinr(
        self, power: Points, interference: Points, user: int | slice = slice(None)
    ) -> Points:
        """The power nearest to `power` whose SINR is allowed, and not wasted."""
        if self.min_sinr is not None:
            power = np.maximum(power, self.min_sinr[user] * interference * _HEADROOM)
        if self.max_sinr is not None:
            power = np.minimum(power, self.max_sinr[user] * interference)
        return power


def water_level(weights: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """weights / cost, where free power gives infinity and no weight gives zero."""
    return np.where(weights > 0, weights / cost, 0.0)


def as_tones(
    noise: Float[np.ndarray, "N K"],
    crosstalk: Float[np.ndarray, "N K K"],
    budget: Float[np.ndarray, " K"],
    weights: Float[np.ndarray, " K"],
    mask: Float[np.ndarray, "#N K"],
    max_sinr: Float[np.ndarray, "N K"] | None = None,
    min_rate: Float[np.ndarray, " K"] | float = 0.0,
) -> Tones:
    """One channel, from the public layout but with the diagonal of `Tones`, at zero prices."""
    useful = (noise < np.inf) & (budget > 0) & ((weights > 0) | (min_rate > 0)) & (mask > 0)
    unit = np.where(budget > 0, budget, 1.0)
    tones = Tones(
        noise=np.where(useful, noise / unit, 1.0),
        crosstalk=np.where(useful[:, None, :], crosstalk * (unit[:, None] / unit), 0.0),
        weights=np.where(useful, weights, 0.0),
        cap=np.where(useful, np.minimum(mask / unit, 1.0), 0.0),
        prices=np.zeros(noise.shape),
        max_sinr=max_sinr,
    )
    return tones.map(lambda x: np.ascontiguousarray(np.moveaxis(x, 0, -1)))
