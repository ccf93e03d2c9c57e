"""Choose the prices by Kelley's cutting-plane method. The dual function is convex, and at least

    model(prices) = prices . allowance + sum over bands of max over i of
                    (rate[i, band] - prices . usage[i, band]),

where i counts the powers seen so far. A linear program minimises the model, and a local search of
each tone at the new prices adds a plane.

Nothing here has to be exact. Any prices give a true bound; good ones give a tight one.
"""

import numpy as np
import scipy
from jaxtyping import Float

from jaxspec.bounds.branching import Work
from jaxspec.bounds.limits import Limits, Prices
from jaxspec.bounds.tones import Points, Tones, water_level

_BANDS = 32  # Neighbouring tones share their planes, so that the linear program stays small.
_SWITCHED_USERS = 4  # Each adds two starts to a step's local search, so the users take turns.
_SWEEPS = 3  # Of water-filling from a start. Branch and bound finds what they miss.
_SWEEP_WORK = 0.1  # What a sweep of one tone counts against the work limit, in boxes.
_PROGRAM_WORK = 20  # What each plane of a linear program counts, in units of work.
_MAX_STEPS = 60  # Then the prices go to the proof, whose points improve the model too.
# Until some point meets the targets, the model falls without end as their prices rise.
_MOST_FOR_A_TARGET = 100  # times the estimate
_ACTIVE = 0.999  # From this share of a limit on, the first prices take it as binding.
_FEASIBLE_WITHIN = 1e-12  # Rounding in a sum of shares that should be 1.


class CuttingPlanes:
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
        self._may_bind = limits.may_bind(tones)
        # Silence is one more allocation, where it is allowed.
        self._least_value = 0.0 if tones.min_sinr is None else -np.inf
        self._rates: list[Float[np.ndarray, " bands"]] = []
        self._usage: list[Float[np.ndarray, "K+S+T bands"]] = []
        self._tried: list[tuple[Prices, Points]] = []
        self._turn = 0
        used = limits.usage(tones, power).sum(1)
        self._feasible = (used <= limits.allowance + _FEASIBLE_WITHIN).all()
        self.least = float(tones.rate(power).sum()) if self._feasible else 0.0
        self.add(self._marginal_prices(power), power)

    def add(self, prices: Prices, point: Points) -> None:
        """Learn from `point`, which is good at `prices`."""
        self._rates.append(np.add.reduceat(self._tones.rate(point), self._band_starts))
        usage = self._limits.usage(self._tones, point)
        self._usage.append(np.add.reduceat(usage, self._band_starts, axis=1))
        self._tried = [pair for pair in self._tried if pair[0] is not prices] + [(prices, point)]
        rates, usage = np.array(self._rates), np.array(self._usage)
        allowance = self._limits.allowance
        values = [
            p @ allowance + (rates - p @ usage).max(0, initial=self._least_value).sum()
            for p, _ in self._tried
        ]
        best = int(np.argmin(values))
        self.prices, self.point = self._tried[best]
        self.estimate = float(values[best])
        if not self._may_bind.any():
            self.least = self.estimate

    def improve(self, threshold: float, rel_tolerance: float, work: Work) -> None:
        """Move the prices until the estimate is at most `threshold`, or near its minimum."""
        if work.left < self._tones.columns * self._tones.box_work:
            return
        self.add(self.prices, self._local_maxima(self.prices, work))
        for _ in range(_MAX_STEPS):
            if self._is_settled(threshold, rel_tolerance) or work.left <= 0:
                return
            lowest = self._minimise_model(work)
            if lowest is None or self._is_settled(threshold, rel_tolerance):
                return
            # The model's own minimum jumps about; half-way there converges much sooner.
            prices = (self.prices + lowest) / 2
            self.add(prices, self._local_maxima(prices, work))

    def _is_settled(self, threshold: float, rel_tolerance: float) -> bool:
        is_near_minimum = self.estimate - self.least <= rel_tolerance * self.estimate
        return self.estimate <= threshold or is_near_minimum

    def _marginal_prices(self, power: Points) -> Prices:
        """The mean slope of the sum-rate in each user's powers: a KKT point's multipliers."""
        tones = self._tones
        interference = tones.interference(power)
        cost = tones.crosstalk_cost(tones.interference_prices(power, interference))
        slope = tones.weights / (interference + power) - cost
        free = np.where((power < tones.cap) | (tones.cap == 1), power, 0.0)
        if tones.max_sinr is not None:
            free = np.where(power < _ACTIVE * tones.max_sinr * interference, free, 0.0)
        limits, (_, may_bind, targets) = self._limits, self._limits.split(self._may_bind)
        earned = ((limits.shares > 0) * free * slope).sum((1, 2))
        shared = _price(earned / limits.loads(free).sum(1)) * may_bind
        shared *= limits.loads(power).sum(1) > _ACTIVE
        links = _price((free * (slope - limits.price(shared))).sum(1) / free.sum(1))
        return np.concatenate([links, shared, 0 * targets]) * self._may_bind

    def _minimise_model(self, work: Work) -> Prices | None:
        count, bands = self._usage[0].shape
        planes = np.column_stack(
            [
                np.tile(np.arange(bands), len(self._rates)),
                # Scaled, because the solver's tolerances are absolute.
                np.concatenate(self._rates) / self.estimate,
                np.concatenate(self._usage, axis=1).T,
            ]
        )
        planes = np.unique(planes, axis=0)
        work.left -= _PROGRAM_WORK * len(planes)
        if not np.isfinite(planes).all():
            return None
        band = scipy.sparse.eye_array(bands, format="csr")[planes[:, 0].astype(int)]
        allowance = self._limits.allowance
        most = np.where(self._feasible | (allowance > 0), np.inf, _MOST_FOR_A_TARGET)
        ranges = [(0.0, x) for x in np.where(self._may_bind, most, 0)]
        result = scipy.optimize.linprog(
            np.append(allowance, np.ones(bands)),
            A_ub=-scipy.sparse.hstack([scipy.sparse.csr_array(planes[:, 2:]), band]),
            b_ub=-planes[:, 1],
            bounds=ranges + [(self._least_value, np.inf)] * bands,
        )
        if not result.success:
            return None
        self.least = max(self.least, result.fun * self.estimate)
        return np.maximum(result.x[:count], 0) * self.estimate

    def _local_maxima(self, prices: Prices, work: Work) -> Points:
        """Water-fill from the best point, from it with one user switched, and from that alone."""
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
        found = np.concatenate([self.point[None], _priced_water_filling(tones, starts)])
        best = np.nan_to_num([tones.lagrangian(x) for x in found], nan=-np.inf).argmax(0)
        return np.take_along_axis(found, best[None, None], axis=0)[0]


def _price(slope: np.ndarray) -> np.ndarray:
    return np.where((slope > 0) & (slope < np.inf), slope, 0.0)


def _priced_water_filling(
    tones: Tones, starts: Float[np.ndarray, "starts K N"]
) -> Float[np.ndarray, "starts K N"]:
    """Let each user in turn water-fill against its price plus what its crosstalk costs."""
    power = starts.copy()
    # Crosstalk costs a user on its cap no more than the power that makes up for it.
    price_caps = None if tones.max_sinr is None else np.full_like(power, np.inf)
    for _ in range(_SWEEPS):
        interference = np.array([tones.interference(x) for x in power])
        for user, crosstalk in enumerate(tones.crosstalk):
            interference_prices = tones.interference_prices(power, interference)
            if price_caps is not None:
                interference_prices = np.minimum(interference_prices, price_caps)
            cost = tones.prices[user] + (crosstalk * interference_prices).sum(1)
            own = interference[:, user]
            wanted = water_level(tones.weights[user], cost) - own
            allowed = tones.within_sinr(wanted, own, user)
            response = np.clip(allowed, 0, tones.cap[user])
            if price_caps is not None:
                on_cap = (allowed < wanted) & (response == allowed)
                price_caps[:, user] = np.where(on_cap, cost * response / own, np.inf)
            change = crosstalk * (response - power[:, user])[:, None]
            interference = np.maximum(interference + change, tones.noise)
            power[:, user] = response
    return power
