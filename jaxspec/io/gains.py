"""A raw array as power gains `[..., tone, tx, rx]`, by the axes and kind that the user states."""

import math
from typing import NamedTuple

import numpy as np

from jaxspec.io.tables import plain_name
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
#: The names of a column or variable that state its kind.
NAMED_KINDS = {"gain_db": "db", "path_gain_db": "db"}
NAMED_KINDS |= dict.fromkeys(("pathloss_db", "loss_db", "pl_db", "attenuation_db"), "loss-db")


class Request(NamedTuple):
    """How to read the file, and which companions the user gave instead."""

    variable: str | None
    axes: Axes | None
    kind: str | None
    overridden: frozenset[str]


class Source(NamedTuple):
    """The arrays of a file or a scenario.

    Attributes:
        links: `[..., N, K, K]`: power gains, or if `normalised`, a `Problem`'s crosstalk.
        how: the way it was read, in words.
        stored: the companions that the file holds.
        unit: their unit of power, if the file states one.
        kind: what the file's values were taken for, one of `KINDS`.
        tone_numbers: the file's own numbers for the tones, unless they count from 0.
        bandwidth: one tone's width in hertz, if the source knows it.
    """

    links: np.ndarray
    how: str
    stored: dict[str, np.ndarray]
    unit: str | None = None
    normalised: bool = False
    kind: str | None = None
    tone_numbers: np.ndarray | None = None
    bandwidth: float | None = None


def raw_gains(name: str, values: np.ndarray, request: Request, is_matlab: bool) -> Source:
    axes, shape = require_axes(name, values.shape, request.axes, is_matlab)
    kind, values = choose_kind(name, values, request.kind), values.reshape(shape)
    v.require(name, values, power_gain_rule(kind))
    how = f"{name} {values.shape} as [{', '.join(axes)}], {KINDS[kind]}"
    return Source(in_standard_order(as_power_gains(values, kind), axes), how, {}, kind=kind)


def require_axes(
    name: str, shape: Shape, axes: Axes | None, is_matlab: bool
) -> tuple[list[str], Shape]:
    """The axes' names, and `shape` with the last axes of length 1 that MATLAB drops or adds."""
    if axes is None:
        raise ValueError(
            f"{name} has shape {shape}, and the order of its axes is never guessed, because "
            f"swapping tx and rx is silently wrong; {suggest_axes(shape, '--axes')}"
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


def parse_kind(kind: str | None) -> str | None:
    if kind is not None:
        v.require_choice("--kind", kind := str(kind).lower().replace("_", "-"), tuple(KINDS))
    return kind


def kind_in_name(name: str) -> str | None:
    last = plain_name(name.rpartition("/")[2])
    return next((kind for known, kind in NAMED_KINDS.items() if plain_name(known) == last), None)


def choose_kind(name: str, values: np.ndarray, kind: str | None) -> str:
    is_complex = values.dtype.kind == "c"
    if kind is None:
        return "amplitude" if is_complex else kind_in_name(name) or "power"
    if is_complex and kind != "amplitude":
        raise ValueError(f"{name} is complex, so it holds amplitudes; leave out --kind {kind}")
    return kind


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
