"""Branch and bound on all tones at once: a true upper bound on each tone's profit."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxspec.bounds.boxes import Boxes, join, split, tighten
from jaxspec.bounds.tones import PerColumn, Points, Tones

_ROUND = 512  # Fewer boxes a round than this, and NumPy's overhead is most of the time.
_SLICE_NUMBERS = 2**14  # Powers in one vectorised call, few enough to stay in the cache.
_COPIED_NUMBERS = 2**21
_OPEN_NUMBERS = 2**22  # Powers in the open boxes: about 100 MB with both corners and the point.


@dataclasses.dataclass
class Work:
    """What is left of a work limit. Bounding one box costs `Tones.box_work`."""

    left: float

    @contextlib.contextmanager
    def share(self, fraction: float) -> Iterator["Work"]:
        """A part of what is left. What it does not use comes back."""
        part = Work(self.left * fraction)
        self.left -= part.left
        yield part
        self.left += part.left


class Maxima(NamedTuple):
    """Each tone's maximum lies between the profit of `point` and `bound`."""

    point: Points
    bound: PerColumn


def bound_tones(
    tones: Tones, start: Points, paid: float, goal: float, precision: float, work: Work
) -> Maxima:
    """Split boxes until `paid` and the bounds sum to `goal`, or to within the share `precision`.

    The bounds are true whenever the search stops, and each tone gets one however little `work`
    is left.
    """
    point, profit = start.copy(), tones.profit(start)
    closed = np.full(tones.columns, -np.inf)  # the largest bound of the boxes set aside

    def examine(boxes: Boxes, *, halve: bool) -> list[Boxes]:
        parts = []
        size = max(64, _SLICE_NUMBERS // tones.users)
        if tones.columns > 1:  # Each box then gets a copy of its tone's crosstalk.
            size = min(size, max(1, _COPIED_NUMBERS // tones.users**2))
        for first in range(0, len(boxes.tone), size):
            part = Boxes(*(x[..., first : first + size] for x in boxes))
            part = split(tones.take(part.tone), part) if halve else part
            own = tones.take(part.tone)
            part = tighten(own, part)
            found = own.profit(part.point)
            better = np.flatnonzero(found > profit[part.tone])
            np.maximum.at(profit, part.tone[better], found[better])
            winners = better[found[better] == profit[part.tone[better]]]
            point[:, part.tone[winners]] = part.point[:, winners]
            work.left -= len(part.tone) * tones.box_work
            parts.append(part.take(np.flatnonzero(part.bound > profit[part.tone])))
        return parts

    whole = np.arange(tones.columns), np.zeros_like(start), tones.cap, start, -closed
    boxes = join(examine(Boxes(*whole), halve=False))
    while True:
        bound = np.maximum(closed, profit)
        np.maximum.at(bound, boxes.tone, boxes.bound)
        tolerance = precision * abs(paid + profit.sum())
        allowed = max(goal - paid - profit.sum(), tolerance)
        excess = boxes.bound - profit[boxes.tone]
        urgent = np.flatnonzero(excess > allowed / tones.columns)
        if (bound - profit).sum() <= allowed or work.left <= 0 or not len(urgent):
            return Maxima(point, bound)

        # A fixed share of the open boxes each round keeps the cost of copying them in proportion.
        count = min(max(_ROUND, len(excess) // 4), int(work.left / (2 * tones.box_work)) + 1)
        chosen = urgent[_largest(excess[urgent], count)]
        waiting = excess > tolerance / tones.columns
        waiting[chosen] = False
        kept = np.flatnonzero(waiting)
        kept = kept[_largest(excess[kept], _OPEN_NUMBERS // tones.users)]
        aside = np.ones(len(excess), bool)
        aside[chosen] = aside[kept] = False
        np.maximum.at(closed, boxes.tone[aside], boxes.bound[aside])
        boxes = join([boxes.take(kept), *examine(boxes.take(chosen), halve=True)])


def _largest(values: PerColumn, count: int) -> np.ndarray:
    if count >= len(values):
        return np.arange(len(values))
    return np.sort(np.argpartition(values, -count)[-count:])
