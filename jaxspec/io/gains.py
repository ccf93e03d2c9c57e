"""A raw array as power gains `[..., tone, tx, rx]`, by the axes and kind that the user states."""

import re
from collections.abc import Sequence

import numpy as np

from jaxspec.io.units import from_db
from jaxspec.model import validation as v

AXES = ("batch", "tone", "tx", "rx")
KINDS = {"power": "power gains", "amplitude": "amplitudes", "db": "power gains in dB"}


def parse_axes(axes: str | Sequence[str]) -> list[str]:
    written = axes if isinstance(axes, str) else ",".join(axes)
    names = re.findall(r"[^\s,\[\]()]+", written.lower())
    counts = [names.count(axis) for axis in AXES]
    if sum(counts) < len(names) or counts[1] > 1 or counts[2:] != [1, 1]:
        raise ValueError(
            f"--axes is {written!r}; name tx and rx once each, tone at most once, and every "
            "other axis batch, as in batch,tone,tx,rx"
        )
    return names


def require_axes(
    name: str, shape: tuple[int, ...], axes: str | Sequence[str] | None, is_matlab: bool
) -> tuple[list[str], tuple[int, ...]]:
    """The axes' names, and `shape` with the last axes of length 1 that MATLAB drops or adds."""
    if axes is None:
        raise ValueError(
            f"{name} has shape {shape}, and the order of its axes is never guessed, because "
            f"swapping tx and rx is silently wrong; pass {_examples(shape)}"
        )
    names = parse_axes(axes)
    full = shape
    if is_matlab and all(n == 1 for n in shape[len(names) :]):
        full = (shape + (1,) * len(names))[: len(names)]
    stated = f"{name} has shape {shape}, but --axes {','.join(names)}"
    if len(full) != len(names):
        raise ValueError(f"{stated} names {len(names)} axes; pass {_examples(shape)}")
    if (tx := full[names.index("tx")]) != (rx := full[names.index("rx")]):
        raise ValueError(
            f"{stated} gives {tx} transmitters and {rx} receivers; they must be equal, as with "
            f"{_examples(shape)}"
        )
    if 0 in shape:
        raise ValueError(f"{name} has shape {shape}, which is empty")
    return names, full


def in_standard_order(values: np.ndarray, names: Sequence[str]) -> np.ndarray:
    if "tone" not in names:
        values, names = values[..., None], [*names, "tone"]
    return values.transpose(sorted(range(len(names)), key=lambda i: AXES.index(names[i])))


def choose_kind(name: str, values: np.ndarray, kind: str | None) -> str:
    is_complex = values.dtype.kind == "c"
    if kind is None:
        return "amplitude" if is_complex else "power"
    if is_complex and kind != "amplitude":
        raise ValueError(f"{name} is complex, so it holds amplitudes; leave out --kind {kind}")
    return kind


def power_gain_rule(kind: str) -> v.Rule:
    """The values that a file may hold, so that errors can give the index as the file has it."""
    if kind == "db":
        return v.Rule(lambda x: x < 3000, "use a number of dB, or -inf for no path")
    if kind == "amplitude":
        return v.FINITE
    return v.Rule(
        v.NON_NEGATIVE.accepts,
        "a power gain is finite and zero or more; if these are decibels, pass --kind db, and if "
        "they are signed amplitudes, --kind amplitude",
    )


def as_power_gains(values: np.ndarray, kind: str) -> np.ndarray:
    if kind == "amplitude":
        with np.errstate(over="ignore"):
            return values.real**2 + values.imag**2
    return from_db(values) if kind == "db" else values


def _examples(shape: tuple[int, ...]) -> str:
    """Two orders that fit `shape`, to choose between."""
    pairs = [(i, j) for j in range(len(shape)) for i in range(j) if shape[i] == shape[j]]
    if not pairs:
        return "--axes with a name for each axis, where tx and rx have the same length"
    pair = max(pairs, key=lambda p: (shape[p[0]] > 1, p[1] - p[0] == 1, p))
    others = ["batch"] * (len(shape) - 3) + ["tone"]

    def order(*links: str) -> str:
        named, rest = dict(zip(pair, links, strict=True)), iter(others)
        return ",".join(named.get(i) or next(rest) for i in range(len(shape)))

    return f"--axes {order('tx', 'rx')} or --axes {order('rx', 'tx')}, or the order that yours has"
