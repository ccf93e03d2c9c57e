"""A source's arrays and the user's settings become a `Problem`, with an account of it."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxspec.io import constraints
from jaxspec.io.archive import Limit, declared_size
from jaxspec.io.gains import Source
from jaxspec.io.names import STORED, FieldName
from jaxspec.io.unused import listing
from jaxspec.model import plausibility, units
from jaxspec.model import validation as v
from jaxspec.model.arguments import as_switch
from jaxspec.model.axes import STANDARD, Shape, with_tone_and_user
from jaxspec.model.fields import ARRAYS, BY_TONE, FIELDS, as_flag, require_whole_constraints
from jaxspec.model.problem import Problem
from jaxspec.model.stations import as_stations, by_link
from jaxspec.model.units import Quantity
from jaxspec.model.words import counted

_POWERS = [name for name, field in FIELDS.items() if field.is_power]


class Reading(NamedTuple):
    """A problem, where it came from in words, and its unit of power ("W") if it has one.

    Attributes:
        tone_numbers: the file's own numbers for the tones, unless they count from 0.
        symbol_rate: the symbols a second, if they were given or a target needed them.
        unused: the columns, variables and sheets of the file that are no part of the problem.
    """

    problem: Problem
    origin: str
    power_unit: str | None = None
    gap: np.ndarray | None = None
    tone_numbers: np.ndarray | None = None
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
        with np.errstate(divide="ignore"):
            even = np.asarray(problem.budget, float)[..., None, :] / problem.tones
            snr = 10 * (np.log10(even) - np.log10(np.asarray(problem.noise, float)))
        heard = snr[snr > -np.inf]
        line = f"Direct SNR {_span(heard)} dB" if heard.size else "No direct SNR"
        line += " with each budget spread evenly" + ", after the gap" * (self.gap is not None)
        if heard.size < snr.size:
            line += f"; no signal on {snr.size - heard.size:,} of {snr.size:,} entries"
        limits = constraints.describe_constraints(problem, self.power_unit, self.symbol_rate)
        unused = [f"Not used: {listing(self.unused)}"] if self.unused else []
        return [self.origin, *unused, facts, line, *limits]


def apply_settings(
    source: Source,
    given: Mapping[str, Quantity],
    tone_spacing: float | str | None,
    limit: Limit | None = None,
) -> Reading:
    """Build the problem from `source` and `given`, which holds keywords of `load`."""
    replaced = constraints.replaced(given)
    stored = {n: x for n, x in source.stored.items() if n not in replaced}
    named = {n: x for n, x in source.named.items() if n in stored}
    stored |= {n: x.linear(stored[n]) for n, x in named.items()}
    if "gap" in named:  # A script's `gap` may as well be a duality gap.
        is_ratio = v.Rule(
            lambda x: ~(x < 1), "an SNR gap is 1 or more, so pass --gap or --ignore it"
        )
        v.require(named["gap"].name, stored["gap"], is_ratio, unless=bool(named["gap"].unit))
    given = constraints.in_force(given)
    if source.normalised and "noise" in given:
        raise ValueError("the noise is already part of this problem; leave out --noise")
    present = {*given, *stored}
    if not as_switch("orthogonal", given.get("orthogonal", stored.get("orthogonal"))):
        present.discard("orthogonal")
        is_needed = "station_budget" in present or source.normalised or source.station_end
        if "station" in stored and not is_needed:
            del stored["station"]  # It was read only for the sake of `orthogonal`.
            present.remove("station")
    if source.station_end:  # `by_link` sees to them.
        present = present | {"station"} if "station_budget" in present else present - {"station"}
    _require_enough(present, source.unused)
    tones, users = source.shape[-3:-1]
    fixed = dict(_stored_unit(source, x) for x in _POWERS if units.needs_unit(stored.get(x, 0)))
    powers = units.parse_powers(
        {name: given.get(name) for name in _POWERS}, fixed, users, tones, tone_spacing
    )
    stated = _hertz("--symbol-rate", given.get("symbol_rate"))
    known = stated or _hertz("--tone-spacing", tone_spacing) or source.bandwidth
    others, needed = constraints.parse_fields(given, users, tones, known)
    for name in (name for name, x in named.items() if x.linear_unit):
        scale, used = _one(named[name], tones, users, tone_spacing, known)
        stored[name], needed = stored[name] * scale, needed or used
    arrays: dict[str, Any] = stored | powers.values | others
    arrays = {name: with_every_axis(name, x, source.shape) for name, x in arrays.items()}
    constraints.require_gains_of_each_limit(arrays)
    if source.is_drawn and "self_interference" in others:
        v.require("self_interference", others["self_interference"], v.NON_NEGATIVE)
        direct = np.diagonal(source.links, axis1=-2, axis2=-1)
        arrays["self_interference"] = arrays["self_interference"] * direct
    gap = units.parse_gap(given["gap"], users) if "gap" in given else arrays.get("gap")
    arrays.pop("gap", None)
    if limit is not None:
        # Small arrays can broadcast to a huge one.
        batches = {n: x.shape[: -len(ARRAYS[n].axes)] for n, x in arrays.items() if n in ARRAYS}
        batches["gap"] = () if gap is None else gap.shape[:-2]
        shape = v.common_batch(gains=source.shape[:-3], **batches) + (tones, users, users)
        limit.require(f"a problem of shape {shape}", declared_size(shape))
    links = source.links
    if source.station_end:
        arrays = {n: x for n, x in arrays.items() if n != "orthogonal" or n in present}
        links, arrays = by_link(links, source.station_end, arrays)
    if "budget" not in arrays:
        arrays["budget"] = _whole_of_station(arrays["station"], arrays["station_budget"], users)

    # An earlier release may have saved the budget of a station with no link.
    is_saved = source.normalised and not {"station", "station_budget"} & given.keys()
    with plausibility.trusting("station") if is_saved else contextlib.nullcontext():
        if source.normalised:
            problem = Problem(crosstalk=links, **arrays)
        if source.normalised and gap is not None:
            # With its diagonal of 1, the crosstalk is itself a set of gains.
            links, arrays["noise"] = np.asarray(problem.crosstalk), np.asarray(problem.noise)
        if not source.normalised or gap is not None:
            ratio = 1.0 if gap is None else gap
            problem = Problem.from_gains(links, gap=ratio, axes=STANDARD, kind="power", **arrays)
    numbers = source.tone_numbers
    return Reading(problem, source.how, powers.unit, gap, numbers, stated or needed, source.unused)


def require_plausible(problem: Problem, source: Source, kind: str | None) -> None:
    """Refuse the signs that raw gains were misread. `kind` is the user's word for them."""
    if source.unused and source.links.any() and np.isinf(np.asarray(problem.noise)).all():
        raise ValueError(
            f"every direct gain is zero, and {listing(source.unused)} is not used; put the direct "
            "gains on the diagonal, or if there are none, --ignore the rest"
        )
    if kind is None and not source.normalised:
        plausibility.with_plausible_snr(vars(problem), source.links, source.kind)


def with_every_axis(name: str, values: np.ndarray, links: Shape) -> np.ndarray:
    """A field, with the axis of the one tone or the one user if it was left out."""
    axes, sizes = STORED[name].axes, (len(links) - 3, *links[-3:-1])
    if axes == BY_TONE:
        return with_tone_and_user(values, *sizes)
    if axes[:-1] == BY_TONE and values.ndim > 1 and values.size:
        return values.reshape(*with_tone_and_user(values[..., 0], *sizes).shape, -1)
    return values


def _stored_unit(source: Source, name: str) -> tuple[str, str | None]:
    """A stored power in words, with how to state its unit if it has none, and that unit."""
    if (named := source.named.get(name)) and named.unit:
        return named.name, "W"
    hint = f" (name it {name}_w for watts, or {name}_mw)" * (not source.unit)
    return f"the stored {name}{hint}", source.unit


def _one(
    named: FieldName,
    tones: int,
    users: int,
    tone_spacing: float | str | None,
    symbol_rate: float | None,
) -> tuple[np.ndarray, float | None]:
    """The unit in a name, in watts or nats, and the symbol rate if that was needed."""
    one = {(name := named.field.name): f"1{named.linear_unit}"}
    try:
        if FIELDS[name].is_power:
            return units.parse_powers(one, {}, users, tones, tone_spacing).values[name], None
        arrays, used = constraints.parse_fields(one, users, tones, symbol_rate)
    except ValueError as error:  # It speaks of a flag.
        said = str(error).replace(f"{as_flag(name)} {one[name]}", named.name)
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
