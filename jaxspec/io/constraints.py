"""Targets, caps and stations as people write them: `1Mbit/s`, `15` bits, `30dB`, `0,0,1`."""

import dataclasses
import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxspec.model import units
from jaxspec.model import validation as v
from jaxspec.model.describing import BITS_PER_NAT, counted, spread
from jaxspec.model.fields import (
    FIELDS,
    KEYWORDS,
    PARTS,
    SETTINGS,
    Field,
    Unit,
    as_flag,
    require_whole_constraints,
)
from jaxspec.model.problem import Problem, arrays_of
from jaxspec.model.units import Quantity
from jaxspec.scenarios.dsl_binder import sinr_of_bits

_RATE = re.compile(r"(k|m|g|)(bit|nat|b)s?(/s/hz|ps/hz|/s|ps|/symbol|)", re.I)
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}


class Parsed(NamedTuple):
    """Arguments of `Problem`, and the symbols a second if a target needed them."""

    arrays: dict[str, Any]
    symbol_rate: float | None


def lifted(given: Mapping[str, Any]) -> set[str]:
    """The fields that the word "none" removes: all those of the constraint that it is given for."""
    named = {SETTINGS[name].constraint for name, x in given.items() if _lifts(name, x)}
    return {name for name, field in FIELDS.items() if field.constraint in named}


def replaced(given: Mapping[str, Any]) -> frozenset[str]:
    """The stored arrays in whose place `given` stands."""
    return frozenset({KEYWORDS[name].name for name in given if name in KEYWORDS} | lifted(given))


def in_force(given: Mapping[str, Any]) -> dict[str, Any]:
    """`given` without the settings that only lift a constraint."""
    if {"max_bits", "max_sinr"} <= given.keys():
        raise ValueError("--max-bits and --max-sinr both set the cap; pass one")
    kept = {name: x for name, x in given.items() if not _lifts(name, x)}
    removed = lifted(given) & kept.keys()
    for constraint, parts in PARTS.items():
        if removed.intersection(parts):
            raise ValueError(
                f"'none' removes the {constraint}s; leave out the other {constraint} flag"
            )
    return kept


def parse_fields(
    given: Mapping[str, Any], users: int, tones: int, symbol_rate: float | None
) -> Parsed:
    """All but the powers, which must share a unit. Numbers pass as they are, also traced ones."""
    arrays: dict[str, Any] = {}
    used = None
    for keyword, field in KEYWORDS.items():
        if keyword not in given or field.is_power:
            continue
        flag, quantity, count = as_flag(keyword), given[keyword], units.count_of(field, users)
        if field.unit is Unit.RATE:
            values, used = _parse_rates(quantity, users, tones, symbol_rate)
        elif field.unit is Unit.RATIO:
            values = units.parse_ratio(flag, quantity, count, "30dB")
        elif field.unit is Unit.BITS:
            values = sinr_of_bits(flag, units.parse_numbers(flag, quantity, count))
        else:
            values = units.parse_numbers(flag, quantity, count)
        if field.static and count and isinstance(quantity, str):  # `Problem` does not broadcast it.
            values = np.broadcast_to(values, count)
        arrays[field.name] = values
    return Parsed(arrays, used)


def constrained(
    problem: Problem,
    settings: Mapping[str, Quantity | None],
    power_unit: str | None = None,
    symbol_rate: float | None = None,
) -> tuple[Problem, float | None]:
    """`problem` with the `SETTINGS` in place of its own, and the symbol rate if it was needed."""
    given = {name: value for name, value in settings.items() if value is not None}
    if not given:
        return problem, None
    kept = in_force(given)
    arrays, used = parse_fields(kept, problem.users, problem.tones, symbol_rate)
    powers = {name: x for name, x in kept.items() if SETTINGS[name].is_power}
    # Bare numbers are in the problem's unit, and may be traced.
    written = {name: x for name, x in powers.items() if units.is_written(x)}
    fixed = {"the channels' own power": power_unit}
    arrays |= powers | units.parse_powers(written, fixed, problem.users, problem.tones, None).values
    changes: dict[str, Any] = dict.fromkeys(lifted(given)) | arrays
    present = [name for name, x in (vars(problem) | changes).items() if x is not None]
    require_whole_constraints(present, as_flags=True)
    return dataclasses.replace(problem, **changes), used


def describe_constraints(
    problem: Problem, power_unit: str | None, symbol_rate: float | None
) -> list[str]:
    """A line that shows how the constraints were understood, if there are any."""
    parts = [
        _describe(FIELDS[name], np.asarray(values), power_unit, symbol_rate)
        for name, values in arrays_of(problem).items()
        if FIELDS[name].constraint
    ]
    return [f"Constraints: {'; '.join(parts)}"] if parts else []


def _describe(
    field: Field, values: np.ndarray, power_unit: str | None, symbol_rate: float | None
) -> str:
    if field.name == "min_rate":
        users = counted((values > 0).reshape(-1, values.shape[-1]).any(0).sum(), "user")
        wanted = values[values > 0] if values.any() else values
        rates = spread(wanted, "bits a symbol", BITS_PER_NAT)
        if symbol_rate is not None:
            per_second = spread(wanted, "Mbit/s", BITS_PER_NAT * symbol_rate / 1e6)
            rates += f" ({per_second} at {symbol_rate:,.10g} symbols a second)"
        return f"targets of {rates} for {users}"
    if field.name == "max_sinr":
        ends = np.array([values.min(), values.max()])
        decibels, bits = spread(10 * np.log10(ends), "dB"), spread(np.log2(1 + ends), "bits")
        return f"SINR cap {decibels} ({bits} a tone)"
    if field.is_power:
        rows = counted(values.shape[-1], field.axes[-1])
        return f"{rows} with {spread(values, power_unit or '')} each"
    return f"{field.name} {spread(values)}"


def _lifts(name: str, value: object) -> bool:
    return name in SETTINGS and isinstance(value, str) and value.strip().lower() == "none"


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
