"""Quantities as people write them: `23dBm`, `110mW`, `-140dBm/Hz`, `15kHz`, `12.8dB`, `2GB`."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from jaxspec.model import validation as v
from jaxspec.model.fields import FIELDS, Field, Unit, as_flag

#: Numbers as they are, or text: one value, or one for each user with commas between.
Quantity = ArrayLike | str | Sequence[str | float]

_WRITTEN = re.compile(r"([+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf))\s*([^\d.]*)", re.I)
_WATTS = {"kw": 1e3, "w": 1.0, "mw": 1e-3, "uw": 1e-6, "nw": 1e-9, "pw": 1e-12, "fw": 1e-15}
_DECIBEL_WATTS = {"dbw": 1.0, "dbm": 1e-3}
_HERTZ = {"": 1.0, "hz": 1.0, "khz": 1e3, "mhz": 1e6}
_BYTES = {"": 1, "b": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12}
_BYTES |= {"kib": 2**10, "mib": 2**20, "gib": 2**30, "tib": 2**40}


class Powers(NamedTuple):
    """Noise, budgets and mask in one unit: "W", or `None` for the user's own."""

    values: dict[str, np.ndarray]
    unit: str | None


def parse_powers(
    given: Mapping[str, Quantity | None],
    fixed: Mapping[str, str | None],
    users: int,
    tones: int,
    tone_spacing: float | str | None,
) -> Powers:
    """Convert the powers in `given`, refusing a mix of bare numbers and units.

    Args:
        fixed: the powers that come from elsewhere, each as a description and its unit.
    """
    spacing = None if tone_spacing is None else parse_hertz("--tone-spacing", tone_spacing)
    sources = {unit: description for description, unit in fixed.items()}
    values = {}
    for name, quantity in given.items():
        if quantity is None:
            continue
        # A power that is no field, such as a circuit's, is written as the noise is.
        flag, field = as_flag(name), FIELDS.get(name, FIELDS["noise"])
        if (words := words_of(flag, quantity, count_of(field, users))) is None:
            values[name] = v.as_values(name, quantity)  # type: ignore[arg-type]
            if needs_unit(values[name]):
                sources[None] = flag
            continue
        band = spacing and spacing * (tones if field.unit is Unit.TOTAL_POWER else 1)
        parsed = [_parse_power(flag, word, band) for word in words]
        values[name] = np.squeeze([value for value, _ in parsed])
        for word, (value, unit) in zip(words, parsed, strict=True):
            if needs_unit(value):
                sources[unit] = f"{flag} {word}"
    if len(sources) > 1:
        raise ValueError(
            f"{sources['W']} has a unit and {sources[None]} has none, which is ambiguous; give "
            "noise, budgets and mask all with units (such as W or dBm), or all as bare numbers"
        )
    return Powers(values, next(iter(sources), None))


def parse_gap(gap: Quantity, users: int) -> np.ndarray:
    return parse_ratio("--gap", gap, users, "12.8dB")


def parse_ratio(flag: str, ratio: Quantity, users: int | None, example: str) -> np.ndarray:
    """A linear ratio, from that or from decibels."""
    if (words := words_of(flag, ratio, users)) is None:
        return v.as_values(flag.lstrip("-"), ratio)  # type: ignore[arg-type]
    parsed = [split_unit(flag, word, example) for word in words]
    written = {unit.lower() for number, unit in parsed if unit or number < math.inf}
    if written not in (set(), {""}, {"db"}):
        raise ValueError(
            f"{flag} is {ratio!r}; write each in dB, as {example}, or each as a bare ratio"
        )
    return np.squeeze([from_db(number) if unit else number for number, unit in parsed])


def parse_numbers(flag: str, quantity: Quantity, users: int | None = None) -> np.ndarray:
    """Bare numbers: one, or one for each of `users`."""
    if (words := words_of(flag, quantity, users)) is None:
        return v.as_values(flag.lstrip("-"), quantity)  # type: ignore[arg-type]
    parsed = [split_unit(flag, word, "1,2.5") for word in words]
    if any(unit for _, unit in parsed):
        raise ValueError(f"{flag} is {quantity!r}; use bare numbers with commas between")
    return np.squeeze([number for number, _ in parsed])


def parse_hertz(flag: str, value: float | str) -> float:
    return _scaled(flag, value, _HERTZ, "4312.5 or 15kHz")


def parse_size(value: float | str) -> float:
    """A size limit in bytes."""
    return _scaled("--max-size", value, _BYTES, "500MB or 8GB")


def show_size(size: float) -> str:
    for unit in ("TB", "GB", "MB", "kB"):
        if size >= _BYTES[unit.lower()]:
            return f"{min(size, 1e300) / _BYTES[unit.lower()]:.4g} {unit}"
    return f"{size:g} bytes"


def from_db(decibels: ArrayLike) -> v.Values:
    with np.errstate(over="ignore"):
        return 10 ** (v.namespace(decibels).asarray(decibels) / 10)


def is_written(quantity: Quantity) -> bool:
    items = quantity if isinstance(quantity, list | tuple) else [quantity]
    return any(isinstance(item, str) for item in items)


def count_of(field: Field, users: int) -> int | None:
    """How many values a list for `field` has, if that is known before the problem is built."""
    return users if field.axes[-1:] == ("user",) else None


def words_of(flag: str, quantity: Quantity, users: int | None) -> list[str] | None:
    """The items of a written quantity, or `None` if it is numbers already."""
    if not is_written(quantity):
        return None
    words = quantity.split(",") if isinstance(quantity, str) else [str(x) for x in quantity]  # type: ignore[union-attr]
    if users is not None and len(words) not in (1, users):
        raise ValueError(
            f"{flag} has {len(words)} values, but the number of users is {users}; give one for "
            "all, or one for each"
        )
    return [word.strip() for word in words]


def split_unit(flag: str, word: str, example: str) -> tuple[float, str]:
    if not (match := _WRITTEN.fullmatch(word.strip().replace("\N{MINUS SIGN}", "-"))):
        raise ValueError(f"{flag} has {word!r}, which is no number; write it like {example}")
    return float(match[1]), "".join(match[2].split())


def _parse_power(flag: str, word: str, band: float | None) -> tuple[float, str | None]:
    number, written = split_unit(flag, word, "0.2, 23dBm or 110mW")
    if not written:
        return number, None
    unit, per, hertz = written.casefold().replace("\N{GREEK SMALL LETTER MU}", "u").partition("/")
    mega = written.startswith("M")  # Not to be taken for milli.
    if mega or unit not in _WATTS | _DECIBEL_WATTS or (per and hertz != "hz"):
        raise ValueError(
            f"{flag} {word} has the unknown unit {written!r}; use W, mW, uW, nW, pW, dBm or dBW, "
            "with /Hz for a density"
        )
    watts = number * _WATTS[unit] if unit in _WATTS else from_db(number) * _DECIBEL_WATTS[unit]
    if not per:
        return float(watts), "W"
    if band is None:
        raise ValueError(f"{flag} {word} is per hertz; also pass --tone-spacing, such as 15kHz")
    return float(watts * band), "W"


def _scaled(flag: str, value: float | str, units: Mapping[str, float], example: str) -> float:
    number, unit = split_unit(flag, str(value), example)
    if unit.lower() not in units or not 0 < number < math.inf:
        raise ValueError(f"{flag} is {value!r}; use a positive amount, such as {example}")
    return number * units[unit.lower()]


def needs_unit(values: float | np.ndarray) -> bool:
    """Zero and infinity are the same in every unit."""
    return v.is_traced(values) or bool(np.any((values != 0) & (values != math.inf)))
