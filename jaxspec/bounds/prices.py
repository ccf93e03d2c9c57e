"""Choose the prices: cutting planes on the dual function, from a quick search of each tone.

Nothing here has to be exact. Any prices give a true bound; good ones give a tight one.
"""

import numpy as np
from jaxtyping import Float
from scipy import optimize, sparse

from jaxspec.bounds.branching import Work
from jaxspec.bounds.tones import Points, Tones, water_level

Prices = Float[np.ndarray, " K"]

_BANDS = 32  # Neighbouring tones share their planes, so that the linear program stays small.
_SWITCHED_USERS = 4  # a step; the users take turns
_SWEEPS = 3
_SWEEP_WORK = 0.1  # of a box
_PROGRAM_WORK = 20  # for each plane in a linear program
_MAX_STEPS = 60


class PriceSearch:
    """A model of the dual function from below, made of the allocations seen so far.

    Attributes:
        prices: the best prices tried.
        point: the best powers known at those prices.
        estimate: the model's value there.
        least: the model's minimum. No prices give a bound below it.
    """

    def __init__(self, tones: Tones, power: Points) -> None:
        self._tones = tones
        self._band_starts = np.unique(np.arange(_BANDS) * tones.columns // _BANDS)
        # A budget that the caps already keep, as on one tone, is best left free.
        self._scarce = tones.cap.sum(1) > 1
        self._rates: list[Float[np.ndarray, " bands"]] = []
        self._spending: list[Float[np.ndarray, "K bands"]] = []
        self._tried: list[tuple[Prices, Points]] = []
        self._turn = 0
        self.least = float(tones.rate(power).sum())
        self.add(self._marginal_prices(power), power)

    def add(self, prices: Prices, point: Points) -> None:
        """Learn from `point`, which is good at `prices`."""
        self._rates.append(np.add.reduceat(self._tones.rate(point), self._band_starts))
        self._spending.append(np.add.reduceat(point, self._band_starts, axis=1))
        self._tried = [pair for pair in self._tried if pair[0] is not prices] + [(prices, point)]
        rates, spending = np.array(self._rates), np.array(self._spending)
        values = [
            p.sum() + np.maximum(rates - p @ spending, 0).max(0).sum() for p, _ in self._tried
        ]
        best = int(np.argmin(values))
        self.prices, self.point = self._tried[best]
        self.estimate = float(values[best])
        if not self._scarce.any():
            self.least = self.estimate

    def improve(self, goal: float, rel_tolerance: float, work: Work) -> None:
        """Move the prices until the estimate is at most `goal`, or near the model's minimum."""
        if work.left < self._tones.columns * self._tones.box_work:
            return
        self.add(self.prices, self._search(self.prices, work))
        for _ in range(_MAX_STEPS):
            if self._is_settled(goal, rel_tolerance) or work.left <= 0:
                return
            lowest = self._minimise_model(work)
            if lowest is None or self._is_settled(goal, rel_tolerance):
                return
            # The model's own minimum jumps about; half-way there converges much sooner.
            prices = (self.prices + lowest) / 2
            self.add(prices, self._search(prices, work))

    def _is_settled(self, goal: float, rel_tolerance: float) -> bool:
        return self.estimate <= goal or self.estimate - self.least <= rel_tolerance * self.estimate

    def _marginal_prices(self, power: Points) -> Prices:
        """The mean slope of the sum-rate in each user's powers: a KKT point's multipliers."""
        tones = self._tones
        floor = tones.floor(power)
        slope = tones.weights / (floor + power) - tones.charged(tones.tolls(power, floor))
        free = np.where((power < tones.cap) | (tones.cap == 1), power, 0.0)
        mean = (free * slope).sum(1) / free.sum(1)
        return np.where(self._scarce & (mean > 0) & (mean < np.inf), mean, 0.0)

    def _minimise_model(self, work: Work) -> Prices | None:
        users, bands = self._spending[0].shape
        planes = np.column_stack(
            [
                np.tile(np.arange(bands), len(self._rates)),
                np.concatenate(self._rates)
                / self.estimate,  # The solver's tolerances are absolute.
                np.concatenate(self._spending, axis=1).T,
            ]
        )
        planes = np.unique(planes, axis=0)
        work.left -= _PROGRAM_WORK * len(planes)
        if not np.isfinite(planes).all():
            return None
        band = sparse.eye_array(bands, format="csr")[planes[:, 0].astype(int)]
        result = optimize.linprog(
            np.ones(users + bands),
            A_ub=-sparse.hstack([sparse.csr_array(planes[:, 2:]), band]),
            b_ub=-planes[:, 1],
            bounds=[(0, None if scarce else 0) for scarce in self._scarce] + [(0, None)] * bands,
        )
        if not result.success:
            return None
        self.least = max(self.least, result.fun * self.estimate)
        return np.maximum(result.x[:users], 0) * self.estimate

    def _search(self, prices: Prices, work: Work) -> Points:
        """Climb from the best point, from it with one user switched, and from that user alone."""
        tones = self._tones.at(prices)
        alone = np.clip(water_level(tones.weights, tones.prices) - tones.noise, 0, tones.cap)
        count = min(tones.users, _SWITCHED_USERS)
        starts = np.zeros((1 + 2 * count, *alone.shape))
        starts[: 1 + count] = self.point
        for index in range(count):
            user = (self._turn + index) % tones.users
            starts[1 + index, user] = np.where(self.point[user] > 0, 0.0, alone[user])
            starts[1 + count + index, user] = alone[user]
        self._turn += count
        work.left -= _SWEEP_WORK * _SWEEPS * len(starts) * tones.columns * tones.box_work
        found = np.concatenate([self.point[None], _climb(tones, starts)])
        best = np.nan_to_num([tones.profit(x) for x in found], nan=-np.inf).argmax(0)
        return np.take_along_axis(found, best[None, None], axis=0)[0]


def _climb(tones: Tones, starts: Float[np.ndarray, "S K N"]) -> Float[np.ndarray, "S K N"]:
    """Let each user in turn water-fill against its price plus the harm that it does."""
    power = starts.copy()
    for _ in range(_SWEEPS):
        floor = np.array([tones.floor(x) for x in power])
        for user, reach in enumerate(tones.crosstalk):
            cost = tones.prices[user] + (reach * tones.tolls(power, floor)).sum(1)
            level = water_level(tones.weights[user], cost)
            reply = np.clip(level - floor[:, user], 0, tones.cap[user])
            floor = np.maximum(floor + reach * (reply - power[:, user])[:, None], tones.noise)
            power[:, user] = reply
    return power
