"""Best-first branch and bound, on all tones at once. For each tone it bounds

    max of lagrangian(s) over 0 <= s <= cap

from above by the largest bound of its boxes, and from below by the incumbent: the best value found.
For this method on interference networks, see Matthiesen, Hellings, Jorswieck and Utschick, "Mixed
Monotonic Programming for Fast Global Optimization".
"""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxspec.bounds.boxes import Boxes, join, split, tighten
from jaxspec.bounds.tones import PerColumn, Points, Tones

_ROUND = 512  # Fewer boxes a round than this, and NumPy's overhead is most of the time.
# A round splits one in this many open boxes, so that copying the rest costs in proportion.
_SPLIT_ONE_IN = 4
_SLICE_NUMBERS = 2**14  # Powers in one vectorised call, few enough to stay in the cache.
_LEAST_SLICE = 64  # Boxes in one call however many the users, again for NumPy's overhead.
_COPIED_NUMBERS = 2**21  # Crosstalk entries copied for one call: 16 MB.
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
    """Each tone's maximum lies between the Lagrangian at `point` and `bound`."""

    point: Points
    bound: PerColumn


def bound_tones(
    tones: Tones, start: Points, constant: float, threshold: float, precision: float, work: Work
) -> Maxima:
    """Split boxes until the dual function is below `threshold`, or known to the share `precision`.

    That function is `constant` plus the tones' maxima. The bounds are true whenever the search
    stops, and each tone gets one however little `work` is left.
    """
    point, incumbent = start.copy(), tones.lagrangian(start)
    closed = np.full(tones.columns, -np.inf)  # the largest bound of the boxes that were dropped

    def examine(boxes: Boxes, *, halve: bool) -> list[Boxes]:
        parts = []
        size = max(_LEAST_SLICE, _SLICE_NUMBERS // tones.users)
        if tones.columns > 1:  # Each box then gets a copy of its tone's crosstalk.
            size = min(size, max(1, _COPIED_NUMBERS // tones.users**2))
        for first in range(0, len(boxes.tone), size):
            part = Boxes(*(x[..., first : first + size] for x in boxes))
            part = split(tones.take(part.tone), part) if halve else part
            own = tones.take(part.tone)
            part = tighten(own, part)
            found = own.lagrangian(part.point)
            better = np.flatnonzero(found > incumbent[part.tone])
            tone, value = part.tone[better], found[better]
            np.maximum.at(incumbent, tone, value)
            is_best = value == incumbent[tone]
            winners = better[is_best]
            point[:, part.tone[winners]] = part.point[:, winners]
            work.left -= len(part.tone) * tones.box_work
            parts.append(part.take(np.flatnonzero(part.bound > incumbent[part.tone])))
        return parts

    whole = Boxes(
        tone=np.arange(tones.columns),
        low=np.zeros_like(start),
        high=tones.cap,
        point=start,
        bound=np.full(tones.columns, np.inf),
    )
    boxes = join(examine(whole, halve=False))
    while True:
        bound = np.maximum(closed, incumbent)
        np.maximum.at(bound, boxes.tone, boxes.bound)
        tolerance = precision * abs(constant + incumbent.sum())
        allowed = max(threshold - constant - incumbent.sum(), tolerance)
        excess = boxes.bound - incumbent[boxes.tone]
        promising = np.flatnonzero(excess > allowed / tones.columns)
        if (bound - incumbent).sum() <= allowed or work.left <= 0 or not len(promising):
            return Maxima(point, bound)

        affordable = int(work.left / (2 * tones.box_work)) + 1
        count = min(max(_ROUND, len(excess) // _SPLIT_ONE_IN), affordable)
        chosen = promising[_largest(excess[promising], count)]
        waiting = excess > tolerance / tones.columns
        waiting[chosen] = False
        kept = np.flatnonzero(waiting)
        kept = kept[_largest(excess[kept], _OPEN_NUMBERS // tones.users)]
        dropped = np.ones(len(excess), bool)
        dropped[chosen] = dropped[kept] = False
        np.maximum.at(closed, boxes.tone[dropped], boxes.bound[dropped])
        boxes = join([boxes.take(kept), *examine(boxes.take(chosen), halve=True)])


def _largest(values: PerColumn, count: int) -> np.ndarray:
    if count >= len(values):
        return np.arange(len(values))
    return np.sort(np.argpartition(values, -count)[-count:])
