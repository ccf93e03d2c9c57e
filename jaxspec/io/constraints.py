"""The constraints as people write them: `1Mbit/s`, `15` bits, `30dB`, `0,0,1`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxspec.io.names import STORED
from jaxspec.model import quantities, units
from jaxspec.model import validation as v
from jaxspec.model.describing import BITS_PER_NAT, counted, spread
from jaxspec.model.fields import (
    FIELDS,
    PARTS,
    SETTINGS,
    Field,
    is_set,
    require_whole_constraints,
)
from jaxspec.model.problem import Problem, arrays_of
from jaxspec.model.units import Quantity
from jaxspec.scenarios.dsl_binder import sinr_of_bits


def lifted(given: Mapping[str, Any]) -> set[str]:
    """The fields that the word "none" removes: all those of the constraint that it is given for."""
    named = {SETTINGS[name].constraint for name, x in given.items() if _lifts(name, x)}
    return {name for name, field in FIELDS.items() if field.constraint in named}


def replaced(given: Mapping[str, Any]) -> frozenset[str]:
    """The stored arrays in whose place `given` stands."""
    return frozenset({STORED[name].name for name in given if name in STORED} | lifted(given))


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
) -> quantities.Parsed:
    """All keywords of `load` but the powers, which must share a unit."""
    parsed = quantities.parse_fields(given, users, tones, symbol_rate)
    if "max_bits" in given:
        bits = units.parse_numbers("--max-bits", given["max_bits"], users)
        parsed.arrays["max_sinr"] = sinr_of_bits("--max-bits", bits)
    return parsed


def require_gains_of_each_limit(arrays: Mapping[str, Any]) -> None:
    """One row of gains would broadcast, and only the least of several limits would count."""
    gains, limits = ((1, *np.shape(arrays.get(name, 0)))[-1] for name in PARTS["limit"])
    if limits not in (1, gains):
        raise ValueError(
            f"limit has {limits} values, but limit_gains has the gains of {counted(gains, 'limit')}"
            "; give one value for each limit, and in --limit-gains put ; between limits"
        )


def constrained(
    problem: Problem,
    settings: Mapping[str, Quantity | None],
    power_unit: str | None = None,
    symbol_rate: float | None = None,
    gap: Any = 1.0,
) -> tuple[Problem, float | None]:
    """`problem` with the `SETTINGS` in place of its own, and the symbol rate if it was needed.

    Args:
        gap: the SNR gap that is in `problem`, and so multiplies a new self-interference.
    """
    given = {name: value for name, value in settings.items() if value is not None}
    if not given:
        return problem, None
    kept = in_force(given)
    arrays, used = parse_fields(kept, problem.users, problem.tones, symbol_rate)
    powers = {name: x for name, x in kept.items() if SETTINGS[name].is_power}
    # Bare numbers are in the problem's unit, and may be traced.
    written = {name: x for name, x in powers.items() if units.is_written(x)}
    fixed = {"the channels' own power": power_unit}
    arrays |= {name: v.as_values(name, x) for name, x in powers.items() if name not in written}
    arrays |= units.parse_powers(written, fixed, problem.users, problem.tones, None).values
    if (own := arrays.get("self_interference")) is not None:
        v.require("self_interference", own, v.NON_NEGATIVE)
        arrays["self_interference"] = own * gap
    changes: dict[str, Any] = dict.fromkeys(lifted(given)) | arrays
    present = [name for name, x in (vars(problem) | changes).items() if is_set(x)]
    require_whole_constraints(present, as_flags=True)
    require_gains_of_each_limit(vars(problem) | changes)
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
    if problem.orthogonal:
        whose = "links" if problem.station is None else "links of a station"
        parts.append(f"no two {whose} share a tone")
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
    if field.name == "self_interference":
        return f"self-interference {spread(values)} times the direct gain, after any gap"
    if field.name == "limit_gains":
        return f"limit gains {spread(values)}"
    if field.name == "max_tones":
        return f"at most {spread(values, 'tone' if (values == 1).all() else 'tones')} a link"
    if field.name == "min_power":
        return f"at least {spread(values, power_unit or '')} on a tone"
    if field.is_power:
        rows = counted(values.shape[-1], field.axes[-1])
        if np.isinf(values).all():
            return f"{rows} with no limit on the power"
        return f"{rows} with {spread(values, power_unit or '')} each"
    return f"{field.name} {spread(values)}"


def _lifts(name: str, value: object) -> bool:
    return name in SETTINGS and isinstance(value, str) and value.strip().lower() == "none"
