"""The bounding, reducing and branching steps, on a box of one tone's powers.

Each box gets a number that is at least

    max of lagrangian(s) over low <= s <= high,

with the Lagrangian of `tones.py`. `x_low` and `x_high` are the interference plus noise at the two
corners. The number is the lesser of two bounds. A rate rises with its own power and falls with the
others', so none does better than against `x_low`: the monotonicity that Matthiesen, Hellings,
Jorswieck and Utschick exploit in "Mixed Monotonic Programming for Fast Global Optimization". The
other is a concave relaxation in the logarithms of the powers, which `_concave_bound` derives.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxspec.bounds.tones import PerColumn, Points, Tones, water_level

# Every result is moved outward by this share of the terms that formed it. They are sums of K
# products, with logarithms below 1500 as factors, so float64 errs far less.
ROUNDING = 1e-10
# A smaller box has tighter corners, which shrink it again. Any count gives a true bound.
_SHRINK_PASSES = 2
# Fixed-point steps towards the best tangent. Every tangent is a bound, so a few will do.
_TANGENT_STEPS = 2
# These keep -log(1 - share) / share finite, and clear of cancellation.
_LEAST_SHARE, _MOST_SHARE = 1e-300, 0.999


class Boxes(NamedTuple):
    """Boxes side by side. `point` is a good power in each, and `bound` is above its values."""

    tone: Int[np.ndarray, " columns"]
    low: Points
    high: Points
    point: Points
    bound: PerColumn

    def take(self, columns: Int[np.ndarray, " chosen"]) -> "Boxes":
        return Boxes(*(x.take(columns, axis=-1) for x in self))


def join(parts: list[Boxes]) -> Boxes:
    return Boxes(*(np.concatenate(x, axis=-1) for x in zip(*parts, strict=True)))


def tighten(tones: Tones, boxes: Boxes) -> Boxes:
    """Shrink and bound each box. One that cannot hold its tone's maximum gets the bound -inf.

    `tones` has a column for each box. `fmin` and `fmax` skip NaN, so an overflow proves nothing.
    """
    low, high = boxes.low, boxes.high
    empty = np.zeros(len(boxes.tone), bool)
    for _ in range(_SHRINK_PASSES):
        low, high = _shrink(tones, low, high)
        empty |= (low > high).any(0)
        low = np.minimum(low, high)
    x_low, x_high = tones.interference(low), tones.interference(high)
    best_rates = tones.rate_of(high / x_low)
    # No user does better than against the least interference.
    monotone, best_response = _best_response(tones, tones.prices, x_low, low, high)
    concave, point = _concave_bound(tones, low, high, x_low, x_high, best_rates, boxes.point)
    margin = ROUNDING * (tones.weights * best_rates + tones.prices * high).sum(0)
    bound = np.fmin(monotone.sum(0), np.where(np.isfinite(concave), concave, np.inf)) + margin
    bound = np.where(empty, -np.inf, np.fmin(bound, boxes.bound))
    point = np.where(np.isfinite(point), point, best_response)
    return Boxes(tone=boxes.tone, low=low, high=high, point=point, bound=bound)


def split(tones: Tones, boxes: Boxes) -> Boxes:
    """Halve each box across the power that matters most, on a logarithmic scale."""
    low, high = boxes.low, boxes.high
    x_low = tones.interference(low)
    if tones.min_sinr is not None:  # A user that must be served matters, whatever its weight.
        served = np.where(tones.min_sinr > 0, tones.weights.max(0), tones.weights)
        tones = tones._replace(weights=served)
    # Below `scale`, a user's power changes neither its own rate nor the others' by much.
    cost = tones.crosstalk_cost(tones.interference_prices(high, x_low))
    slope = tones.weights / (x_low + low) + cost
    scale = water_level(tones.weights, slope)
    width = np.log1p((high - low) / scale)
    user = np.argmax(np.where(high > low, tones.weights * width, -1.0), axis=0)
    at = user, np.arange(len(boxes.tone))
    least, most = low[at], high[at]  # Named, or mypy takes minutes over NumPy's overloads.
    middle = np.fmax(least + scale[at] * np.expm1(width[at] / 2), least)
    middle = np.fmin(middle, most)
    below, above = high.copy(), low.copy()
    below[at] = above[at] = middle
    return join([boxes._replace(high=below), boxes._replace(low=above)])


def _shrink(tones: Tones, low: Points, high: Points) -> tuple[Points, Points]:
    """Cut off the powers that cannot meet the tone's KKT conditions.

    At a maximum each power is weight / (price + crosstalk cost) - X, cut to [0, cap]. The box's
    corners bound that cost and X from both sides. Some maximum has no power above `max_sinr`, and
    that is the one kept.
    """
    x_low, x_high = tones.interference(low), tones.interference(high)
    least_prices = tones.interference_prices(low, x_high)
    if tones.max_sinr is not None:  # With less crosstalk, a user on its cap only saves power.
        saving = np.fmin(least_prices, tones.prices * tones.max_sinr)
        below_cap = high * (1 + ROUNDING) < tones.max_sinr * x_low
        least_prices = np.where(below_cap, least_prices, saving)
    most_prices = tones.interference_prices(high, x_low)
    most = water_level(tones.weights, tones.prices + tones.crosstalk_cost(least_prices))
    least = water_level(tones.weights, tones.prices + tones.crosstalk_cost(most_prices))
    most = np.maximum(most * (1 + ROUNDING) - x_low, 0)
    least = np.minimum(least * (1 - ROUNDING) - x_high, tones.cap)
    if tones.min_sinr is not None:
        # On its least SINR a user cannot lower its power, nor those that it hears raise theirs.
        needed = tones.min_sinr * x_high * (1 + ROUNDING)
        most = np.maximum(most, needed)
        least = np.where(tones.crosstalk_cost(1.0 * (low < needed)) > 0, 0, least)
        least = np.fmax(least, tones.min_sinr * x_low * (1 - ROUNDING))
    if tones.max_sinr is not None:
        most = np.fmin(most, tones.max_sinr * x_high * (1 + ROUNDING))
        least = np.minimum(least, tones.max_sinr * x_low * (1 - ROUNDING))
    return np.fmax(low, least), np.fmin(high, most)


def _best_response(
    tones: Tones, cost: Points, interference: Points, low: Points, high: Points
) -> tuple[Points, Points]:
    """Each user's largest term of the Lagrangian at a fixed interference, and its power."""
    power = water_level(tones.weights, cost) - interference
    if tones.max_sinr is not None:
        power = np.minimum(power, tones.max_sinr * interference)
    power = np.clip(power, low, high)
    return tones.weights * tones.rate_of(power / interference) - cost * power, power


def _concave_bound(
    tones: Tones,
    low: Points,
    high: Points,
    x_low: Points,
    x_high: Points,
    best_rates: Points,
    start: Points,
) -> tuple[PerColumn, Points]:
    """A bound whose error is of second order in the box's width, and small at any high SINR.

    A rate is convex in log SINR, so it lies below its chord. Log SINR is concave in the log
    powers, so it lies below its tangent at any point. What remains is a sum of terms
    a * log(s) - b * s, one for each user. Users who may be silent have no log power: they keep
    the monotone bound, and pay for their crosstalk by a chord of log X.

    Any flatter line through the chord's upper end is a bound too, and so is any steeper one through
    its lower end. For a user held by `max_sinr` or `min_sinr`, that tilt is the multiplier.
    """
    on = low > 0
    least_sinr, most_sinr = np.where(on, low / x_high, 1.0), high / x_low
    if tones.min_sinr is not None:
        least_sinr = np.where(on, np.maximum(least_sinr, tones.min_sinr), 1.0)
    if tones.max_sinr is not None:
        least_sinr, most_sinr = (np.minimum(x, tones.max_sinr) for x in (least_sinr, most_sinr))
    least_rates = np.log1p(least_sinr)
    span = np.log(most_sinr) - np.log(least_sinr)
    # The true slope lies between those at the ends, which limits cancellation in a thin box.
    chord = np.fmax((best_rates - least_rates) / span, low / (low + x_high))
    slope = chord = np.where(on, tones.weights * np.fmin(chord, high / (high + x_low)), 0.0)

    point = np.where(on, np.clip(start, low, high), 0.0)
    for _ in range(_TANGENT_STEPS):  # The best tangent is at the maximum of the concave function.
        interference = tones.interference(point)
        cost = tones.prices + tones.crosstalk_cost(slope / interference)
        wanted = water_level(chord, cost)
        allowed = tones.within_sinr(wanted, interference)
        point = np.clip(allowed, low, high) * on
        if allowed is not wanted:
            held = np.where(
                allowed < wanted, allowed <= high, (allowed > wanted) & (allowed >= low)
            )
            slope = np.where(held & on, point * cost, chord)
    interference = tones.interference(point)
    net_slope = slope - tones.crosstalk_cost(slope / interference) * point
    best = np.clip(water_level(net_slope, tones.prices), low, high)
    active = tones.weights * least_rates + slope * np.log(point / interference / least_sinr)
    active += net_slope * np.log(best / point) - tones.prices * best
    if slope is not chord:
        active += np.maximum(chord - slope, 0) * span + ROUNDING * abs(slope - chord)

    # log(X) >= log(X without them) + their crosstalk * (the chord's slope at the largest X).
    # That slope rises with their share of X, so the upper clip, against cancellation, is safe.
    share = np.clip(tones.received(np.where(on, 0.0, high)) / x_high, _LEAST_SHARE, _MOST_SHARE)
    cost = tones.prices + tones.crosstalk_cost(slope * (-np.log1p(-share) / share) / x_high)
    maybe_silent, response = _best_response(tones, cost, x_low, low, high)
    return np.where(on, active, maybe_silent).sum(0), np.where(on, point, response)
