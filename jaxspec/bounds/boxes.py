"""What can be proved about a tone's profit on a box of powers, `low <= s <= high`."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxspec.bounds.tones import PerColumn, Points, Tones, water_level

# Every result is moved outward by this share of the terms that formed it. They are sums of K
# products, with logarithms below 1500 as factors, so float64 errs far less.
ROUNDING = 1e-10
_SHRINK_PASSES = 2
_TANGENT_STEPS = 2


class Boxes(NamedTuple):
    """Boxes side by side. `point` is a good power in each, and `bound` is above its profits."""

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
    quiet, loud = tones.floor(low), tones.floor(high)
    best_rates = tones.rate_of(high / quiet)
    # No user does better than against the least interference.
    monotone, alone = _best_reply(tones, tones.prices, quiet, low, high)
    concave, point = _concave_bound(tones, low, high, quiet, loud, best_rates, boxes.point)
    margin = ROUNDING * (tones.weights * best_rates + tones.prices * high).sum(0)
    bound = np.fmin(monotone.sum(0), np.where(np.isfinite(concave), concave, np.inf)) + margin
    bound = np.where(empty, -np.inf, np.fmin(bound, boxes.bound))
    return Boxes(boxes.tone, low, high, np.where(np.isfinite(point), point, alone), bound)


def split(tones: Tones, boxes: Boxes) -> Boxes:
    """Halve each box across the power that matters most, on a logarithmic scale."""
    tone, low, high, point, bound = boxes
    quiet = tones.floor(low)
    if tones.min_sinr is not None:  # A user that must be served matters, whatever its weight.
        served = np.where(tones.min_sinr > 0, tones.weights.max(0), tones.weights)
        tones = tones._replace(weights=served)
    # Below `knee`, a user's power changes neither its own rate nor the others' by much.
    slope = tones.weights / (quiet + low) + tones.charged(tones.tolls(high, quiet))
    knee = water_level(tones.weights, slope)
    width = np.log1p((high - low) / knee)
    user = np.argmax(np.where(high > low, tones.weights * width, -1.0), axis=0)
    at = user, np.arange(len(tone))
    middle = low[at] + knee[at] * np.expm1(width[at] / 2)
    middle = np.fmin(np.fmax(middle, low[at]), high[at])
    below, above = high.copy(), low.copy()
    below[at] = above[at] = middle
    return join([Boxes(tone, low, below, point, bound), Boxes(tone, above, high, point, bound)])


def _shrink(tones: Tones, low: Points, high: Points) -> tuple[Points, Points]:
    """Cut off the powers that cannot meet the tone's KKT conditions.

    At a maximum each power is weight / (price + harm to others) - X, cut to [0, cap]. The box's
    corners bound the harm and X from both sides. Some maximum has no power above `max_sinr`, and
    that is the one kept.
    """
    quiet, loud = tones.floor(low), tones.floor(high)
    tolls = tones.tolls(low, loud)
    if tones.max_sinr is not None:  # With less crosstalk, a user on its cap only saves power.
        saving = np.fmin(tolls, tones.prices * tones.max_sinr)
        tolls = np.where(high * (1 + ROUNDING) < tones.max_sinr * quiet, tolls, saving)
    most = water_level(tones.weights, tones.prices + tones.charged(tolls))
    least = water_level(tones.weights, tones.prices + tones.charged(tones.tolls(high, quiet)))
    most = np.maximum(most * (1 + ROUNDING) - quiet, 0)
    least = np.minimum(least * (1 - ROUNDING) - loud, tones.cap)
    if tones.min_sinr is not None:
        # On its least SINR a user cannot lower its power, nor those that it hears raise theirs.
        needed = tones.min_sinr * loud * (1 + ROUNDING)
        most = np.maximum(most, needed)
        least = np.where(tones.charged(1.0 * (low < needed)) > 0, 0, least)
        least = np.fmax(least, tones.min_sinr * quiet * (1 - ROUNDING))
    if tones.max_sinr is not None:
        most = np.fmin(most, tones.max_sinr * loud * (1 + ROUNDING))
        least = np.minimum(least, tones.max_sinr * quiet * (1 - ROUNDING))
    return np.fmax(low, least), np.fmin(high, most)


def _best_reply(
    tones: Tones, cost: Points, floor: Points, low: Points, high: Points
) -> tuple[Points, Points]:
    """Each user's largest profit against a fixed floor, and the power that earns it."""
    power = water_level(tones.weights, cost) - floor
    if tones.max_sinr is not None:
        power = np.minimum(power, tones.max_sinr * floor)
    power = np.clip(power, low, high)
    return tones.weights * tones.rate_of(power / floor) - cost * power, power


def _concave_bound(
    tones: Tones,
    low: Points,
    high: Points,
    quiet: Points,
    loud: Points,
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
    least_sinr, most_sinr = np.where(on, low / loud, 1.0), high / quiet
    if tones.min_sinr is not None:
        least_sinr = np.where(on, np.maximum(least_sinr, tones.min_sinr), 1.0)
    if tones.max_sinr is not None:
        least_sinr, most_sinr = (np.minimum(x, tones.max_sinr) for x in (least_sinr, most_sinr))
    least_rates = np.log1p(least_sinr)
    span = np.log(most_sinr) - np.log(least_sinr)
    # The true slope lies between those at the ends, which limits cancellation in a thin box.
    chord = np.fmax((best_rates - least_rates) / span, low / (low + loud))
    slope = chord = np.where(on, tones.weights * np.fmin(chord, high / (high + quiet)), 0.0)

    point = np.where(on, np.clip(start, low, high), 0.0)
    for _ in range(_TANGENT_STEPS):  # The best tangent is at the maximum of the concave function.
        floor = tones.floor(point)
        cost = tones.prices + tones.charged(slope / floor)
        wanted = water_level(chord, cost)
        allowed = tones.within_sinr(wanted, floor)
        point = np.clip(allowed, low, high) * on
        if allowed is not wanted:
            held = np.where(
                allowed < wanted, allowed <= high, (allowed > wanted) & (allowed >= low)
            )
            slope = np.where(held & on, point * cost, chord)
    floor = tones.floor(point)
    gain = slope - tones.charged(slope / floor) * point
    best = np.clip(water_level(gain, tones.prices), low, high)
    certain = tones.weights * least_rates + slope * np.log(point / floor / least_sinr)
    certain += gain * np.log(best / point) - tones.prices * best
    if slope is not chord:
        certain += np.maximum(chord - slope, 0) * span + ROUNDING * abs(slope - chord)

    # log(X) >= log(X without them) + their crosstalk * (the chord's slope at the loudest X).
    # That slope rises with their share of X, so the upper clip, against cancellation, is safe.
    share = np.clip(tones.received(np.where(on, 0.0, high)) / loud, 1e-300, 0.999)
    cost = tones.prices + tones.charged(slope * (-np.log1p(-share) / share) / loud)
    maybe_silent, reply = _best_reply(tones, cost, quiet, low, high)
    return np.where(on, certain, maybe_silent).sum(0), np.where(on, point, reply)
