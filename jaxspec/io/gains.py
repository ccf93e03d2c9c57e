"""A raw array as power gains `[..., tone, tx, rx]`, by the axes and kind that the user states."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxspec.io.names import UNITLESS_LOSSES, gain_in_name, kind_in_name
from jaxspec.model import validation as v
from jaxspec.model.axes import (
    Axes,
    Shape,
    in_standard_order,
    parse_axes,
    standard_shape,
    suggest_axes,
)
from jaxspec.model.units import from_db

KINDS = {
    "power": "power gains",
    "amplitude": "amplitudes",
    "db": "power gains in dB",
    "loss-db": "losses in dB",
}


class Request(NamedTuple):
    """How to read the file, and which companions the user gave instead."""

    variable: str | None
    axes: Axes | None
    kind: str | None
    overridden: frozenset[str]
    header: bool | None = None
    index_column: bool | None = None


class Source(NamedTuple):
    """The arrays of a file or a scenario.

    Attributes:
        links: `[..., N, K, K]`: power gains, or if `normalised`, a `Problem`'s crosstalk.
        how: the way it was read, in words.
        stored: the companions that the file holds.
        unit: their unit of power, if the file states one.
        kind: what the file's values were taken for, one of `KINDS`, if `--kind` could change it.
        tone_numbers: the file's own numbers for the tones, unless they count from 0.
        bandwidth: one tone's width in hertz, if the source knows it.
        column_units: for companions from a table, the unit in each column's name, or "".
        unused: the file's other columns, variables and sheets.
        doubts: warnings that the file may have been misread.
        is_drawn: whether the gains are a scenario's. The user cannot know their scale, so states
            self-interference over the direct gain.
    """

    links: np.ndarray
    how: str
    stored: dict[str, np.ndarray]
    unit: str | None = None
    normalised: bool = False
    kind: str | None = None
    tone_numbers: np.ndarray | None = None
    bandwidth: float | None = None
    column_units: Mapping[str, str] = {}
    unused: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    is_drawn: bool = False


def as_request(options: dict[str, Any], overridden: frozenset[str]) -> Request:
    """Take the keywords of `load` that say how to read a file out of `options`."""
    taken = {name: options.pop(name, None) for name in Request._fields if name != "overridden"}
    for name in ("header", "index_column"):
        if not isinstance(taken[name], bool | None):
            raise ValueError(f"{name} is {taken[name]!r}; use True or False, or leave it out")
    taken["kind"] = parse_kind(taken["kind"])
    return Request(overridden=overridden, **taken)


def raw_gains(name: str, values: np.ndarray, request: Request, is_matlab: bool) -> Source:
    axes, shape = require_axes(name, values.shape, request.axes, is_matlab)
    kind, values = choose_kind(name, values, request.kind), values.reshape(shape)
    v.require(name, values, power_gain_rule(kind))
    how = f"{name} {values.shape} as [{', '.join(axes)}], {KINDS[kind]}"
    links = in_standard_order(as_power_gains(values, kind), axes)
    doubts = doubts_about_loss(name, values, request.kind)
    return Source(links, how, {}, kind=kind_in_question(name, values, kind), doubts=doubts)


def require_axes(
    name: str, shape: Shape, axes: Axes | None, is_matlab: bool
) -> tuple[list[str], Shape]:
    """The axes' names, and `shape` with the last axes of length 1 that MATLAB drops or adds."""
    if axes is None:
        raise ValueError(
            f"{name} has shape {shape}, and the order of its axes is never guessed, because "
            f"swapping tx and rx is silently wrong; {advise_axes(shape)}"
        )
    names, full = parse_axes(axes, len(shape), "--axes"), shape
    if len(names) == 1 and sum(n > 1 for n in shape) <= 1:  # A row or a column.
        full = (math.prod(shape),)
    elif is_matlab and all(n == 1 for n in shape[len(names) :]):
        full = (shape + (1,) * len(names))[: len(names)]
    standard_shape(name, full, names, "--axes")
    if 0 in shape:
        raise ValueError(f"{name} has shape {shape}, which is empty")
    return names, full


def advise_axes(shape: Shape) -> str:
    links = "; for many single links, pass --axes batch,tone or --axes tone,batch"
    return suggest_axes(shape, "--axes") + links * (len(shape) == 2 and 1 < min(shape) < max(shape))


def parse_kind(kind: str | None) -> str | None:
    if kind is not None:
        v.require_choice("--kind", kind := str(kind).lower().replace("_", "-"), tuple(KINDS))
    return kind


def choose_kind(name: str, values: np.ndarray, kind: str | None) -> str:
    is_complex = values.dtype.kind == "c"
    if kind is None:
        return "amplitude" if is_complex else kind_in_name(name) or "power"
    if is_complex and kind != "amplitude":
        raise ValueError(f"{name} is complex, so it holds amplitudes; leave out --kind {kind}")
    return kind


def kind_in_question(name: str, values: np.ndarray, kind: str) -> str | None:
    """`kind`, unless the values and their name leave no other, so that no advice offers one."""
    if values.dtype.kind == "c" or (kind == "amplitude" and (values < 0).any()):
        return None
    if (named := kind_in_name(name)) is None:
        return kind
    # A direct gain is at least as large as most others, so this looks at the largest.
    return kind if (values.max() if named == "db" else -values.min()) > 0 else None


def doubts_about_loss(name: str, values: np.ndarray, kind: str | None) -> tuple[str, ...]:
    """A loss may lack its unit, and some write it as a negative number."""
    if kind is not None or values.dtype.kind == "c":
        return ()
    if gain_in_name(name.rpartition("/")[2]) in UNITLESS_LOSSES and values.max() > 1:
        return (
            f"{name} is read as power gains; pass --kind loss-db if it is in dB, or --kind power",
        )
    if kind_in_name(name) != "loss-db":
        return ()
    finite = values[np.isfinite(values)]
    if not finite.size or finite.max() > 0 or finite.min() == 0:
        return ()
    return (
        f"{name} is negative, and is read as a loss that amplifies; if the values are gains in dB, "
        "pass --kind db, or else confirm them with --kind loss-db",
    )


def power_gain_rule(kind: str) -> v.Rule:
    """The values that a file may hold, so that errors can give the index as the file has it."""
    if kind == "db":
        return v.Rule(lambda x: x < 3000, "use a number of dB, or -inf for no path")
    if kind == "loss-db":
        return v.Rule(lambda x: x > -3000, "use a number of dB, or inf for no path")
    if kind == "amplitude":
        return v.FINITE
    return v.Rule(
        v.NON_NEGATIVE.accepts,
        "a power gain is finite and zero or more; if these are decibels, pass --kind db or --kind "
        "loss-db, and if they are signed amplitudes, --kind amplitude",
    )


def as_power_gains(values: np.ndarray, kind: str) -> np.ndarray:
    if kind == "amplitude":
        with np.errstate(over="ignore"):
            return values.real**2 + values.imag**2
    return values if kind == "power" else from_db(-values if kind == "loss-db" else values)
