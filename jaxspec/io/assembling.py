"""A source's arrays and the user's settings become a `Problem`, with an account of it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxspec.io import constraints
from jaxspec.io.archive import Limit, declared_size
from jaxspec.io.gains import Source
from jaxspec.io.plausibility import direct_snr_db
from jaxspec.io.unused import listing
from jaxspec.model import doubts, units
from jaxspec.model import validation as v
from jaxspec.model.arguments import as_switch
from jaxspec.model.axes import STANDARD, Shape, with_tone_and_user
from jaxspec.model.fields import ARRAYS, BY_TONE, FIELDS, as_flag, require_whole_constraints
from jaxspec.model.problem import Problem
from jaxspec.model.stations import as_stations
from jaxspec.model.units import Quantity
from jaxspec.model.words import counted

_POWERS = [name for name, field in FIELDS.items() if field.is_power]


class Reading(NamedTuple):
    """A problem, where it came from in words, and its unit of power ("W") if it has one.

    Attributes:
        tone_numbers: the file's own numbers for the tones, unless they count from 0.
        doubts: warnings that the file may have been misread.
        symbol_rate: the symbols a second, if they were given or a target needed them.
        unused: the columns, variables and sheets of the file that are no part of the problem.
    """

    problem: Problem
    origin: str
    power_unit: str | None = None
    gap: np.ndarray | None = None
    tone_numbers: np.ndarray | None = None
    doubts: tuple[str, ...] = ()
    symbol_rate: float | None = None
    unused: tuple[str, ...] = ()

    def summary(self) -> list[str]:
        """What to show, so that a wrong axis or unit is noticed."""
        problem = self.problem
        sizes = {"user": problem.users, "tone": problem.tones}
        sizes["channel"] = math.prod(problem.batch_shape)
        facts = ", ".join(counted(n, noun) for noun, n in sizes.items())
        if self.power_unit:
            facts += "; powers in watts"
        if self.gap is not None:
            facts += f"; gap {_span(10 * np.log10(self.gap))} dB"
        snr = direct_snr_db(problem)
        heard = snr[snr > -np.inf]
        line = f"Direct SNR {_span(heard)} dB" if heard.size else "No direct SNR"
        line += " with each budget spread evenly" + ", after the gap" * (self.gap is not None)
        if heard.size < snr.size:
            line += f"; no signal on {snr.size - heard.size:,} of {snr.size:,} entries"
        limits = constraints.describe_constraints(problem, self.power_unit, self.symbol_rate)
        unused = [f"Not used: {listing(self.unused)}"] if self.unused else []
        return [self.origin, *unused, facts, line, *limits]


@doubts.held(doubts.Doubt.SNR)  # `doubts_about` knows the file, and gives better advice.
def apply_settings(
    source: Source,
    given: Mapping[str, Quantity],
    tone_spacing: float | str | None,
    limit: Limit | None = None,
) -> Reading:
    """Build the problem from `source` and `given`, which holds keywords of `load`."""
    stored = {n: x for n, x in source.stored.items() if n not in constraints.replaced(given)}
    given = constraints.in_force(given)
    if source.normalised and "noise" in given:
        raise ValueError("the noise is already part of this problem; leave out --noise")
    present = {*given, *stored}
    if not as_switch("orthogonal", given.get("orthogonal", stored.get("orthogonal"))):
        present.discard("orthogonal")
        if "station" in stored and "station_budget" not in present and not source.normalised:
            del stored["station"]  # It was read only for the sake of `orthogonal`.
            present.remove("station")
    _require_enough(present, source.unused)
    tones, users = source.links.shape[-3:-1]
    fixed = dict(_stored_unit(source, x) for x in _POWERS if units.needs_unit(stored.get(x, 0)))
    powers = units.parse_powers(
        {name: given.get(name) for name in _POWERS}, fixed, users, tones, tone_spacing
    )
    stated = _hertz("--symbol-rate", given.get("symbol_rate"))
    known = stated or _hertz("--tone-spacing", tone_spacing) or source.bandwidth
    others, needed = constraints.parse_fields(given, users, tones, known)
    for name in stored.keys() & {name for name, unit in source.column_units.items() if unit}:
        scale, used = _one(name, source, tone_spacing, known)
        stored[name], needed = stored[name] * scale, needed or used
    arrays: dict[str, Any] = stored | powers.values | others
    arrays = {name: with_every_axis(name, x, source.links.shape) for name, x in arrays.items()}
    constraints.require_gains_of_each_limit(arrays)
    if source.is_drawn and "self_interference" in others:
        v.require("self_interference", others["self_interference"], v.NON_NEGATIVE)
        direct = np.diagonal(source.links, axis1=-2, axis2=-1)
        arrays["self_interference"] = arrays["self_interference"] * direct
    if "budget" not in arrays:
        arrays["budget"] = _whole_of_station(arrays["station"], arrays["station_budget"], users)
    gap = units.parse_gap(given["gap"], users) if "gap" in given else None
    if limit is not None:
        # Small arrays can broadcast to a huge one.
        batches = {n: x.shape[: -len(ARRAYS[n].axes)] for n, x in arrays.items() if n in ARRAYS}
        shape = v.common_batch(gains=source.links.shape[:-3], **batches) + (tones, users, users)
        limit.require(f"a problem of shape {shape}", declared_size(shape))

    if not source.normalised:
        ratio = 1.0 if gap is None else gap
        problem = Problem.from_gains(source.links, gap=ratio, axes=STANDARD, **arrays)
    else:
        problem = Problem(crosstalk=source.links, **arrays)
        if gap is not None:
            # With its diagonal of 1, the crosstalk is itself a set of gains.
            arrays["noise"] = np.asarray(problem.noise)
            problem = Problem.from_gains(problem.crosstalk, gap=gap, axes=STANDARD, **arrays)
    numbers = source.tone_numbers
    return Reading(problem, source.how, powers.unit, gap, numbers, symbol_rate=stated or needed)


def with_every_axis(name: str, values: np.ndarray, links: Shape) -> np.ndarray:
    """A field, with the axis of the one tone or the one user if it was left out."""
    axes, sizes = FIELDS[name].axes, (len(links) - 3, *links[-3:-1])
    if axes == BY_TONE:
        return with_tone_and_user(values, *sizes)
    if axes[:-1] == BY_TONE and values.ndim > 1 and values.size:
        return values.reshape(*with_tone_and_user(values[..., 0], *sizes).shape, -1)
    return values


def _stored_unit(source: Source, name: str) -> tuple[str, str | None]:
    """A stored power in words, with how to state its unit if it has none, and that unit."""
    if name not in source.column_units:
        hint = " (a variable power_unit of 'W' would make it watts)" * (not source.unit)
        return f"the stored {name}{hint}", source.unit
    if source.column_units[name]:
        return f"the column of {name}", "W"
    return f"the column {name} (name it {name}_w for watts, or {name}_mw)", None


def _one(
    name: str, source: Source, tone_spacing: float | str | None, symbol_rate: float | None
) -> tuple[np.ndarray, float | None]:
    """The unit of a column in watts or nats, and the symbol rate if that was needed."""
    one, (tones, users) = {name: f"1{source.column_units[name]}"}, source.links.shape[-3:-1]
    try:
        if FIELDS[name].is_power:
            return units.parse_powers(one, {}, users, tones, tone_spacing).values[name], None
        arrays, used = constraints.parse_fields(one, users, tones, symbol_rate)
    except ValueError as error:  # It speaks of a flag.
        said = str(error).replace(f"{as_flag(name)} {one[name]}", f"the column of {name}")
        raise ValueError(said) from None
    return arrays[name], used


def _require_enough(present: set[str], unused: Sequence[str]) -> None:
    needed = ["noise", *["budget"] * ("station_budget" not in present)]
    if missing := [f"--{name}" for name in needed if name not in present]:
        raise ValueError(
            f"pass {' and '.join(missing)}: bare numbers in one unit, or such as --noise -100dBm "
            "--budget 23dBm" + f" (not used: {listing(unused)})" * bool(unused)
        )
    require_whole_constraints(present, as_flags=True)


def _whole_of_station(station: np.ndarray, shared: np.ndarray, users: int) -> np.ndarray:
    """For each link, its station's budget."""
    numbers, count = as_stations(station, shared, users)
    finite = v.Rule(v.NON_NEGATIVE.accepts, "use a finite power, or give each link a --budget")
    v.require("station_budget", shared, finite)
    return np.broadcast_to(shared, (*shared.shape[:-1], count))[..., numbers]


def _hertz(flag: str, value: Any) -> float | None:
    return None if value is None else units.parse_hertz(flag, value)


def _span(values: np.ndarray) -> str:
    low, high = f"{values.min():.1f}", f"{values.max():.1f}"
    return low if low == high else f"{low} to {high}"
