"""The order of an array of gains, as the user states it: "batch,rx,tx", "tx*rx,batch", "tone".

In a cellular network, `station` takes the place of `tx` (downlink) or of `rx` (uplink). One cell
may leave it out.
"""

import math
import re
from collections import Counter
from collections.abc import Sequence

from jaxspec.model.validation import Values

AXES = ("batch", "tone", "tx", "rx")
#: For gains that are in the standard order already, with a batch of any rank.
STANDARD = "...,tone,tx,rx"

Axes = str | Sequence[str]
Shape = tuple[int, ...]

# Both links on one axis of length K². As in C order, the second name counts fastest.
_FLATTENED = ("tx*rx", "rx*tx")


def parse_axes(axes: Axes, rank: int = 0, argument: str = "axes") -> list[str]:
    """A name for each axis. "..." becomes as many batch axes as bring the count to `rank`."""
    written = axes if isinstance(axes, str) else repr(axes)
    if isinstance(axes, Sequence) and not isinstance(axes, str):
        written = ",".join(map(str, axes))
    names = re.findall(r"[^\s,\[\]()]+", re.sub(r"\s*\*\s*", "*", written.lower()))
    if names.count("...") == 1:
        at = names.index("...")
        names[at : at + 1] = ["batch"] * (rank - len(names) + 1)
    count = Counter(_unflattened(names))
    ends = count["tx"] + count["rx"] + count["station"]
    is_whole = ends == 2 or (ends < 2 and count["tone"] and not count["station"])
    if not is_whole or any(
        x not in (*AXES, "station") or count[x] > 1 for x in {*count} - {"batch"}
    ):
        raise ValueError(
            f"{argument} is {written!r}; name tx and rx once each, tone at most once, and every "
            "other axis batch, as in batch,tone,tx,rx. A flattened matrix is one axis, tx*rx or "
            f"rx*tx, and one link needs only tone; {_by_user(argument)}"
        )
    return names


def station_end(names: Sequence[str]) -> str | None:
    """The end of the links, "tx" or "rx", at which the gains are by station, if either."""
    absent = {"tx", "rx"}.difference(_unflattened(names))
    return absent.pop() if len(absent) == 1 else None


def standard_shape(name: str, shape: Shape, names: Sequence[str], argument: str = "axes") -> Shape:
    """`[..., N, K, K]`, for gains of this `shape`. Raises where `names` do not fit it."""
    stated = f"{name} has shape {shape}, but {argument} {','.join(names)}"
    if len(shape) != len(names):
        count = f"{len(names)} {'axis' if len(names) == 1 else 'axes'}"
        raise ValueError(f"{stated} names {count}; {suggest_axes(shape, argument)}")
    for axis, length in zip(names, shape, strict=True):
        if axis in _FLATTENED and not _is_square(length):
            raise ValueError(
                f"{stated} gives {length} entries to each matrix, which is not K² for any number "
                f"of users K; {suggest_axes(shape, argument)}"
            )
    lengths, order = _split(shape, names)
    *_, tx, rx = standard = tuple(lengths[i] for i in order)
    if end := station_end(names):
        return (*standard[:-2], *[rx if end == "tx" else tx] * 2)
    if tx != rx:
        raise ValueError(
            f"{stated} gives {tx} transmitters and {rx} receivers, which must be equal; "
            f"{suggest_axes(shape, argument)}"
        )
    return standard


def in_standard_order(values: Values, names: Sequence[str]) -> Values:
    """`values`, a NumPy or JAX array whose axes are `names`, as `[..., tone, tx, rx]`.

    At a `station_end`, that axis still counts stations.
    """
    lengths, order = _split(values.shape, names)
    return values.reshape(lengths).transpose(order)


def with_tone_and_user(values: Values, batch_rank: int, tones: int, users: int) -> Values:
    """`[..., tone, user]`, from `[batch, user]` on one tone or `[batch, tone]` for one user.

    Only a shape that has no meaning as `[..., tone, user]` is changed.
    """
    if 0 < values.ndim <= batch_rank + 1:
        if tones == 1 and values.shape[-1] in (1, users) and values.shape[-2:-1] != (1,):
            return values[..., None, :]
        if users == 1 and values.shape[-1] == tones > 1:
            return values[..., None]
    return values


def suggest_axes(shape: Shape, argument: str) -> str:
    """Advice with the orders that fit `shape`, to choose between."""
    long = [i for i, length in enumerate(shape) if length > 1]
    pairs = [(i, j) for j in range(len(shape)) for i in range(j) if shape[i] == shape[j]]
    squares = [i for i in long if _is_square(shape[i])]

    def both_ways(first: dict[int, str], second: dict[int, str], last: str) -> str:
        def order(named: dict[int, str]) -> str:
            rest = iter(["batch"] * (len(shape) - len(named) - 1) + [last])
            return ",".join(named.get(i) or next(rest) for i in range(len(shape)))

        return f"{argument} {order(first)} or {argument} {order(second)}"

    advice = []
    if pairs:
        i, j = max(pairs, key=lambda p: (shape[p[0]] > 1, p[1] - p[0] == 1, p))
        orders = both_ways({i: "tx", j: "rx"}, {i: "rx", j: "tx"}, "tone")
        advice.append(f"pass {orders}, or the order that yours has")
    elif len(long) == 1:
        advice.append(f"for one link's gains on each tone, pass {argument} tone")
    if squares and not pairs:
        i = min(squares, key=shape.__getitem__)
        users, orders = math.isqrt(shape[i]), both_ways({i: "tx*rx"}, {i: "rx*tx"}, "batch")
        advice.append(
            f"if the axis of {shape[i]} is a {users} by {users} matrix flattened, pass {orders}, "
            "where the second name counts fastest"
        )
    if len(shape) == len(long) == 2 and not pairs:
        advice.append(f"for separate links that never interfere, pass {argument} batch,tone")
    advice += [_by_user(argument)] * (len(long) > 1)
    return "; ".join(advice) or f"pass {argument} with a name for each axis"


def _by_user(argument: str) -> str:
    return (
        "for gains by user and base station, the users are rx in a downlink and tx in an uplink, "
        f"as in {argument} rx,station,tone, or {argument} rx,tone for one cell"
    )


def _unflattened(names: Sequence[str]) -> list[str]:
    return [x for name in names for x in (name.split("*") if name in _FLATTENED else [name])]


def _split(shape: Shape, names: Sequence[str]) -> tuple[list[int], list[int]]:
    """The lengths with tone, tx and rx each on an axis of its own, and the standard order."""
    lengths: list[int] = []
    for name, length in zip(names, shape, strict=True):
        lengths += [math.isqrt(length)] * 2 if name in _FLATTENED else [length]
    single = [str(station_end(names)) if x == "station" else x for x in _unflattened(names)]
    absent = [axis for axis in AXES[1:] if axis not in single]
    ranks = [AXES.index(axis) for axis in single + absent]
    return lengths + [1] * len(absent), sorted(range(len(ranks)), key=ranks.__getitem__)


def _is_square(length: int) -> bool:
    return math.isqrt(length) ** 2 == length
