"""Choose the prices: cutting planes on the dual function, from a quick search of each tone.

Nothing here has to be exact. Any prices give a true bound; good ones give a tight one.
"""

import numpy as np
from jaxtyping import Float
from scipy import optimize, sparse

from jaxspec.bounds.branching import Work
from jaxspec.bounds.limits import Limits, Prices
from jaxspec.bounds.tones import Points, Tones, water_level

_BANDS = 32  # Neighbouring tones share their planes, so that the linear program stays small.
_SWITCHED_USERS = 4  # a step; the users take turns
_SWEEPS = 3
_SWEEP_WORK = 0.1  # of a box
_PROGRAM_WORK = 20  # for each plane in a linear program
_MAX_STEPS = 60
# Until some point meets the targets, the model falls without end as their prices rise.
_MOST_FOR_A_TARGET = 100  # times the estimate


class PriceSearch:
    """A model of the dual function from below, made of the allocations seen so far.

    Attributes:
        prices: the best prices tried.
        point: the best powers known at those prices.
        estimate: the model's value there.
        least: the model's minimum. No prices give a bound below it.
    """

    def __init__(self, tones: Tones, limits: Limits, power: Points) -> None:
        self._tones, self._limits = tones, limits
        self._band_starts = np.unique(np.arange(_BANDS) * tones.columns // _BANDS)
        self._scarce = limits.scarce(tones)
        # Silence is one more allocation, where it is allowed.
        self._silence = 0.0 if tones.min_sinr is None else -np.inf
        self._rates: list[Float[np.ndarray, " bands"]] = []
        self._spending: list[Float[np.ndarray, "K+S+T bands"]] = []
        self._tried: list[tuple[Prices, Points]] = []
        self._turn = 0
        self._feasible = (limits.usage(tones, power).sum(1) <= limits.allowance + 1e-12).all()
        self.least = float(tones.rate(power).sum()) if self._feasible else 0.0
        self.add(self._marginal_prices(power), power)

    def add(self, prices: Prices, point: Points) -> None:
        """Learn from `point`, which is good at `prices`."""
        self._rates.append(np.add.reduceat(self._tones.rate(point), self._band_starts))
        usage = self._limits.usage(self._tones, point)
        self._spending.append(np.add.reduceat(usage, self._band_starts, axis=1))
        self._tried = [pair for pair in self._tried if pair[0] is not prices] + [(prices, point)]
        rates, spending = np.array(self._rates), np.array(self._spending)
        allowance = self._limits.allowance
        values = [
            p @ allowance + (rates - p @ spending).max(0, initial=self._silence).sum()
            for p, _ in self._tried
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
        if tones.max_sinr is not None:
            free = np.where(power < 0.999 * tones.max_sinr * floor, free, 0.0)
        shares, (_, scarce, targets) = self._limits.shares, self._limits.split(self._scarce)
        worth, spent = (free * slope).sum(1), free.sum(1)
        stations = _price((shares > 0) @ worth / (shares @ spent)) * scarce
        stations *= shares @ power.sum(1) > 0.999
        links = _price(worth / spent - stations @ shares)
        return np.concatenate([links, stations, 0 * targets]) * self._scarce

    def _minimise_model(self, work: Work) -> Prices | None:
        count, bands = self._spending[0].shape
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
        allowance = self._limits.allowance
        most = np.where(self._feasible | (allowance > 0), np.inf, _MOST_FOR_A_TARGET)
        ranges = [(0.0, x) for x in np.where(self._scarce, most, 0)]
        result = optimize.linprog(
            np.append(allowance, np.ones(bands)),
            A_ub=-sparse.hstack([sparse.csr_array(planes[:, 2:]), band]),
            b_ub=-planes[:, 1],
            bounds=ranges + [(self._silence, np.inf)] * bands,
        )
        if not result.success:
            return None
        self.least = max(self.least, result.fun * self.estimate)
        return np.maximum(result.x[:count], 0) * self.estimate

    def _search(self, prices: Prices, work: Work) -> Points:
        """Climb from the best point, from it with one user switched, and from that user alone."""
        tones = self._limits.priced(self._tones, prices)
        alone = water_level(tones.weights, tones.prices) - tones.noise
        alone = np.clip(tones.within_sinr(alone, tones.noise), 0, tones.cap)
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


def _price(slope: np.ndarray) -> np.ndarray:
    return np.where((slope > 0) & (slope < np.inf), slope, 0.0)


def _climb(tones: Tones, starts: Float[np.ndarray, "S K N"]) -> Float[np.ndarray, "S K N"]:
    """Let each user in turn water-fill against its price plus the harm that it does."""
    power = starts.copy()
    # Crosstalk costs a user on its cap no more than the power that makes up for it.
    dearest = None if tones.max_sinr is None else np.full_like(power, np.inf)
    for _ in range(_SWEEPS):
        floor = np.array([tones.floor(x) for x in power])
        for user, reach in enumerate(tones.crosstalk):
            tolls = tones.tolls(power, floor)
            tolls = tolls if dearest is None else np.minimum(tolls, dearest)
            cost = tones.prices[user] + (reach * tolls).sum(1)
            wanted = water_level(tones.weights[user], cost) - floor[:, user]
            allowed = tones.within_sinr(wanted, floor[:, user], user)
            reply = np.clip(allowed, 0, tones.cap[user])
            if dearest is not None:
                on_cap = (allowed < wanted) & (reply == allowed)
                dearest[:, user] = np.where(on_cap, cost * reply / floor[:, user], np.inf)
            floor = np.maximum(floor + reach * (reply - power[:, user])[:, None], tones.noise)
            power[:, user] = reply
    return power
