"""A raw array as power gains `[..., tone, tx, rx]`, by its axes and its kind."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxspec.io import names
from jaxspec.io.unused import listing
from jaxspec.model import axes as ax
from jaxspec.model import kinds
from jaxspec.model import validation as v


class Request(NamedTuple):
    """How to read the file, and which of its fields the user gave instead.

    Attributes:
        titles: the file's name, its sheet's and any lines above a table. Some gains have no other.
    """

    variable: str | None
    axes: ax.Axes | None
    kind: str | None
    header: bool | None
    index_column: bool | None
    ignore: frozenset[str]
    overridden: frozenset[str]
    titles: tuple[str, ...] = ()

    @property
    def by_station(self) -> bool:
        return "station" in str(self.axes).lower()

    def under(self, lines: Iterable[str]) -> "Request":
        """With the `lines` above a table that speak of decibels."""
        telling = [x for x in lines if names.kind_in_name(x.replace("/", " ")) in ("db", "loss-db")]
        return self._replace(titles=(*self.titles, *(x.replace("/", " ") for x in telling)))

    def ignores(self, name: str) -> bool:
        """A struct or a group takes its members with it."""
        return bool(self.ignore & set(map(names.plain_name, [name, *name.split("/")])))


class Source(NamedTuple):
    """The arrays of a file or a scenario.

    Attributes:
        links: `[..., N, K, K]`: power gains, or if `normalised`, a `Problem`'s crosstalk.
        how: the way it was read, in words.
        stored: the fields that it holds.
        unit: their unit of power, if it states one.
        named: the file's name for each of them, which may state a unit of its own.
        kind: what the file's values were taken for.
        station_end: "tx" or "rx", if that axis of `links` counts stations.
        tone_numbers: the file's own numbers for the tones, unless they count from 0.
        bandwidth: one tone's width in hertz, if the source knows it.
        unused: the file's other columns, variables and sheets.
        is_drawn: whether the gains are a scenario's. The user cannot know their scale, so states
            self-interference over the direct gain.
    """

    links: np.ndarray
    how: str
    stored: dict[str, np.ndarray]
    unit: str | None = None
    normalised: bool = False
    named: Mapping[str, names.FieldName] = {}
    kind: str = "power"
    station_end: str | None = None
    tone_numbers: np.ndarray | None = None
    bandwidth: float | None = None
    unused: tuple[str, ...] = ()
    is_drawn: bool = False

    @property
    def shape(self) -> ax.Shape:
        """`(..., N, K, K)`."""
        users = self.links.shape[-1 if self.station_end == "tx" else -2]
        return (*self.links.shape[:-2], users, users)


def as_request(options: dict[str, Any], overridden: frozenset[str], title: str) -> Request:
    """Take the keywords of `load` that say how to read a file out of `options`."""
    taken = {name: options.pop(name, None) for name in Request._fields[:-2]}
    for name in ("header", "index_column"):
        if not isinstance(taken[name], bool | None):
            raise ValueError(f"{name} is {taken[name]!r}; use True or False, or leave it out")
    listed = x.split(",") if isinstance(x := taken["ignore"] or (), str) else map(str, x)
    taken["ignore"] = frozenset(filter(None, map(names.plain_name, listed)))
    taken["kind"] = kinds.parse_kind(taken["kind"])
    return Request(**taken, overridden=overridden, titles=(title,))


def raw_gains(name: str, values: np.ndarray, request: Request, is_matlab: bool) -> Source:
    axes, shape = require_axes(name, values.shape, request.axes, is_matlab)
    kind, values = choose_kind(name, values, request), values.reshape(shape)
    v.require(name, values, kinds.RULES[kind])
    how = f"{name} {values.shape} as [{', '.join(axes)}], {kinds.KINDS[kind]}"
    links = ax.in_standard_order(kinds.as_power_gains(values, kind), axes)
    return Source(links, how, {}, kind=kind, station_end=ax.station_end(axes))


def require_axes(
    name: str, shape: ax.Shape, axes: ax.Axes | None, is_matlab: bool
) -> tuple[list[str], ax.Shape]:
    """The axes' names, and `shape` with the last axes of length 1 that MATLAB drops or adds."""
    if axes is None:
        raise ValueError(
            f"{name} has shape {shape}, and the order of its axes is never guessed, because "
            f"swapping tx and rx is silently wrong; {ax.suggest_axes(shape, '--axes')}"
        )
    order, full = ax.parse_axes(axes, len(shape), "--axes"), shape
    if len(order) == 1 and sum(n > 1 for n in shape) <= 1:  # A row or a column.
        full = (math.prod(shape),)
    elif is_matlab and all(n == 1 for n in shape[len(order) :]):
        full = (shape + (1,) * len(order))[: len(order)]
    ax.standard_shape(name, full, order, "--axes")
    if 0 in shape:
        raise ValueError(f"{name} has shape {shape}, which is empty")
    return order, full


def choose_kind(name: str, values: np.ndarray, request: Request) -> str:
    """The kind that the user states, or else the name. A name that only hints at one is refused."""
    named, stated = names.kind_in_name(name), request.kind
    if values.dtype.kind == "c":
        return kinds.kind_of(name, values, stated)
    finite = values[np.isfinite(values)] if named or names.names_a_loss(name) else np.zeros(0)
    # A direct gain is at least as large as most others, so this looks at the largest.
    amplifies = (finite > 0 if named == "db" else finite < 0).any()
    if stated:
        is_flipped = stated.endswith("db") and amplifies
        if names.names_gains(name) and named not in (None, "?", stated) and not is_flipped:
            raise ValueError(f"{name} holds {kinds.KINDS[str(named)]}; leave out --kind {stated}")
        return stated
    if named == "loss-db" and amplifies and finite.max() <= 0:
        raise ValueError(
            f"{name} is negative, so as a loss it would amplify; if the values are gains in dB, "
            "pass --kind db, or else confirm them with --kind loss-db"
        )
    if not named and finite.max(initial=0) > 1:
        raise ValueError(f"{name} has no unit; pass --kind loss-db if it is in dB, or --kind power")
    is_nameless = not named and (name in ("array", "table", "arr_0") or names.names_gains(name))
    hints = [name] * (named == "?") + [*filter(names.kind_in_name, request.titles * is_nameless)]
    if hints:
        raise ValueError(
            f"by the name {listing(hints[:1])}, these may not be linear power gains; pass "
            "--kind db, --kind loss-db, --kind amplitude or --kind power"
        )
    return named or "power"
