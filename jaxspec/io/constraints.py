"""Targets, caps and stations as people write them: `1Mbit/s`, `15` bits, `30dB`, `0,0,1`."""

import dataclasses
import math
import re
from collections.abc import Container, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxspec.io import units
from jaxspec.io.units import Quantity
from jaxspec.model import validation as v
from jaxspec.model.constraints import constraints_of
from jaxspec.model.describing import BITS_PER_NAT, counted, spread
from jaxspec.model.problem import Problem
from jaxspec.scenarios.dsl_binder import sinr_of_bits

#: The keywords of `load` that set a constraint, and the part of a problem that each replaces.
SETTINGS = {
    "min_rate": "min_rate",
    "max_bits": "max_sinr",
    "max_sinr": "max_sinr",
    "station": "station",
    "station_budget": "station_budget",
}
_RATE = re.compile(r"(k|m|g|)(bit|nat|b)s?(/s/hz|ps/hz|/s|ps|/symbol|)", re.I)
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}


class Parsed(NamedTuple):
    """Arguments of `Problem`, and the symbols a second if a target needed them."""

    arrays: dict[str, Any]
    symbol_rate: float | None


def lifted(given: Mapping[str, Any]) -> set[str]:
    """The parts of a problem that the word "none" removes. Stations go with their budgets."""
    parts = {SETTINGS[name] for name in given if name in SETTINGS and _is_none(given[name])}
    return parts | {"station", "station_budget"} if parts & {"station", "station_budget"} else parts


def replaced(given: Mapping[str, Any]) -> frozenset[str]:
    """The stored arrays in whose place `given` stands."""
    return frozenset({SETTINGS.get(name, name) for name in given} | lifted(given))


def in_force(given: Mapping[str, Any]) -> dict[str, Any]:
    """`given` without the settings that only lift a constraint."""
    if {"max_bits", "max_sinr"} <= given.keys():
        raise ValueError("--max-bits and --max-sinr both set the cap; pass one")
    kept = {n: x for n, x in given.items() if not (n in SETTINGS and _is_none(x))}
    if "station" in lifted(given) and kept.keys() & {"station", "station_budget"}:
        raise ValueError("'none' removes the stations; leave out the other station flag")
    return kept


def require_both_or_neither(present: Container[str]) -> None:
    if "station" in present and "station_budget" not in present:
        raise ValueError(
            "station is given without station_budget; pass --station-budget, the most that each "
            "station may spend"
        )
    if "station_budget" in present and "station" not in present:
        raise ValueError(
            "station_budget is given without station; pass --station, each link's station, such "
            "as 0,0,1"
        )


def parse_constraints(
    given: Mapping[str, Any], users: int, tones: int, symbol_rate: float | None
) -> Parsed:
    """All but `station_budget`, which is a power. Numbers pass as they are, also traced ones."""
    arrays: dict[str, Any] = {}
    used = None
    if "min_rate" in given:
        arrays["min_rate"], used = _parse_rates(given["min_rate"], users, tones, symbol_rate)
    if "max_sinr" in given:
        arrays["max_sinr"] = units.parse_ratio("--max-sinr", given["max_sinr"], users, "30dB")
    if "max_bits" in given:
        bits = units.parse_numbers("--max-bits", given["max_bits"], users)
        arrays["max_sinr"] = sinr_of_bits("--max-bits", bits)
    if "station" in given:
        station = units.parse_numbers("--station", given["station"], users)
        is_one_word = isinstance(given["station"], str) and not station.ndim
        arrays["station"] = np.full(users, station) if is_one_word else station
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
    arrays, used = parse_constraints(kept, problem.users, problem.tones, symbol_rate)
    if (shared := kept.get("station_budget")) is not None:
        if units.is_written(shared):
            fixed = {"the channels' own power": power_unit}
            parsed = units.parse_powers({"station_budget": shared}, fixed, 0, problem.tones, None)
            shared = parsed.values["station_budget"]
        arrays["station_budget"] = shared
    changes: dict[str, Any] = dict.fromkeys(lifted(given)) | arrays
    require_both_or_neither([n for n, x in (vars(problem) | changes).items() if x is not None])
    return dataclasses.replace(problem, **changes), used


def describe_constraints(
    problem: Problem, power_unit: str | None, symbol_rate: float | None
) -> list[str]:
    """A line that shows how the constraints were understood, if there are any."""
    parts = []
    if problem.min_rate is not None:
        targets = np.asarray(problem.min_rate)
        users = counted((targets > 0).reshape(-1, problem.users).any(0).sum(), "user")
        wanted = targets[targets > 0] if targets.any() else targets
        rates = spread(wanted, "bits a symbol", BITS_PER_NAT)
        if symbol_rate is not None:
            per_second = spread(wanted, "Mbit/s", BITS_PER_NAT * symbol_rate / 1e6)
            rates += f" ({per_second} at {symbol_rate:,.10g} symbols a second)"
        parts.append(f"targets of {rates} for {users}")
    if problem.max_sinr is not None:
        ends = np.array([np.min(problem.max_sinr), np.max(problem.max_sinr)])
        decibels, bits = spread(10 * np.log10(ends), "dB"), spread(np.log2(1 + ends), "bits")
        parts.append(f"SINR cap {decibels} ({bits} a tone)")
    if problem.station_budget is not None:
        stations = counted(problem.station_budget.shape[-1], "station")
        parts.append(f"{stations} with {spread(problem.station_budget, power_unit or '')} each")
    return [f"Constraints: {'; '.join(parts)}"] if constraints_of(problem) else []


def _is_none(value: object) -> bool:
    return isinstance(value, str) and value.strip().lower() == "none"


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
