"""A problem's fields as people write them: `-100dBm`, `1Mbit/s`, `30dB`, `0,0,1`."""

import contextlib
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxspec.model import units
from jaxspec.model import validation as v
from jaxspec.model.describing import BITS_PER_NAT
from jaxspec.model.fields import FIELDS, Unit, as_flag
from jaxspec.model.units import Quantity

_RATE = re.compile(r"(k|m|g|)(bit|nat|b)s?(/s/hz|ps/hz|/s|ps|/symbol|)", re.I)
_FLAG = re.compile(r"(?<!\S)--(?:kind (power|amplitude|db|loss-db)\b|([a-z][a-z-]*))")
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}


class Parsed(NamedTuple):
    """Arguments of `Problem`, and the symbols a second if a target needed them."""

    arrays: dict[str, Any]
    symbol_rate: float | None


@contextlib.contextmanager
def naming_keywords() -> Iterator[None]:
    """The parsers' errors name flags, and in `from_gains` those are keywords."""

    def keyword(flag: re.Match[str]) -> str:
        return f"kind={flag[1]!r}" if flag[1] else flag[2].replace("-", "_")

    try:
        yield
    except ValueError as error:
        raise ValueError(_FLAG.sub(keyword, str(error))) from None


def as_numbers(
    given: Mapping[str, Any],
    users: int,
    tones: int,
    tone_spacing: float | str | None,
    symbol_rate: float | str | None,
) -> dict[str, Any]:
    """The fields and the gap that `from_gains` is `given`, with numbers for any text."""
    written = {name: x for name, x in given.items() if units.is_written(x)}
    powers = {name: x for name, x in given.items() if name in FIELDS and FIELDS[name].is_power}
    spacing, symbols = (
        None if x is None else units.parse_hertz(flag, x)
        for flag, x in (("--tone-spacing", tone_spacing), ("--symbol-rate", symbol_rate))
    )
    numbers = parse_fields(written, users, tones, symbols or spacing).arrays
    if written.keys() & powers.keys():
        numbers |= units.parse_powers(powers, {}, users, tones, spacing).values
    if "gap" in written:
        numbers["gap"] = units.parse_gap(written["gap"], users)
    return {**given, **numbers}


def parse_fields(
    given: Mapping[str, Any], users: int, tones: int, symbol_rate: float | None
) -> Parsed:
    """All but the powers, which must share a unit. Numbers pass as they are, also traced ones."""
    arrays: dict[str, Any] = {}
    used = None
    for name, field in FIELDS.items():
        if name not in given or field.is_power:
            continue
        flag, quantity, count = as_flag(name), given[name], units.count_of(field, users)
        values: Any
        if field.is_switch:
            values = quantity  # It has no written form, and `Problem` checks it.
        elif field.unit is Unit.RATE:
            values, used = _parse_rates(quantity, users, tones, symbol_rate)
        elif field.axes[-2:-1] == ("user",) and isinstance(quantity, str):
            rows = [units.parse_ratio(flag, x, users, "-90dB") for x in quantity.split(";")]
            values = np.stack([np.broadcast_to(row, users) for row in rows], -1)
        elif field.unit is Unit.RATIO:
            values = units.parse_ratio(flag, quantity, count, "30dB")
        else:
            values = units.parse_numbers(flag, quantity, count)
        if field.static and count and isinstance(quantity, str):  # `Problem` does not broadcast it.
            values = np.broadcast_to(values, count)
        arrays[name] = values
    return Parsed(arrays, used)


def _parse_rates(
    quantity: Quantity, users: int, tones: int, symbol_rate: float | None
) -> tuple[v.Values, float | None]:
    """Nats a symbol. Text must state its unit, since commands show bits and Python takes nats."""
    if (words := units.words_of("--min-rate", quantity, users)) is None:
        return v.as_values("min_rate", quantity), None  # type: ignore[arg-type]
    nats, used = [], None
    for word in words:
        number, unit = units.split_unit("--min-rate", word, "2bit or 1Mbit/s")
        if not 0 <= number < math.inf:
            raise ValueError(f"--min-rate has {word}; use a finite rate, or 0 for no target")
        if number == 0 and not unit:
            nats.append(0.0)
            continue
        if not (match := _RATE.fullmatch(unit)) or match[2] == "B":  # B is a byte.
            raise ValueError(
                f"--min-rate {word} has {f'the unknown unit {unit!r}' if unit else 'no unit'}; "
                f"write {number:g}bit or {number:g}nat for each symbol, summed over the tones, or "
                "use bit/s, kbit/s, Mbit/s or Gbit/s"
            )
        prefix, kind, per = match[1].lower(), match[2].lower(), match[3].lower()
        if per.endswith("hz") and tones > 1:
            raise ValueError(
                f"--min-rate {word} could be a mean or a sum over the {tones} tones; write the "
                f"sum in bits a symbol, such as {number * tones:g}bit for that mean"
            )
        if per in ("/s", "ps"):
            if (used := symbol_rate) is None:
                raise ValueError(
                    f"--min-rate {word} is a rate a second, and the symbols a second are unknown; "
                    "pass --symbol-rate, which is a tone's bandwidth in hertz, or write bits a "
                    "symbol, such as 2bit"
                )
            number /= used
        nats.append(number * _PREFIXES[prefix] / (1 if kind == "nat" else BITS_PER_NAT))
    return np.squeeze(nats), used
