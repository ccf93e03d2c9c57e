"""`load`: a file and the user's powers become a `Problem`."""

import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxspec.io import constraints, units
from jaxspec.io.archive import MAX_SIZE, Limit, declared_size, naming
from jaxspec.io.atomic import PathLike
from jaxspec.io.gains import Request, Source, parse_kind
from jaxspec.io.plausibility import direct_snr_db, doubt_about
from jaxspec.io.sources import COMPANIONS, read_source
from jaxspec.io.units import Quantity
from jaxspec.model import validation as v
from jaxspec.model.axes import STANDARD, with_tone_and_user
from jaxspec.model.constraints import as_stations
from jaxspec.model.problem import Problem

_POWERS = ("noise", "budget", "mask", "station_budget")


class Reading(NamedTuple):
    """A problem, where it came from in words, and its unit of power ("W") if it has one.

    Attributes:
        tone_numbers: the file's own numbers for the tones, unless they count from 0.
        doubt: a warning, if the file was probably misread.
        symbol_rate: the symbols a second, if they were given or a target needed them.
    """

    problem: Problem
    origin: str
    power_unit: str | None = None
    gap: np.ndarray | None = None
    tone_numbers: np.ndarray | None = None
    doubt: str | None = None
    symbol_rate: float | None = None

    def summary(self) -> list[str]:
        """What to show, so that a wrong axis or unit is noticed."""
        problem = self.problem
        sizes = {"user": problem.users, "tone": problem.tones}
        sizes["channel"] = math.prod(problem.batch_shape)
        facts = ", ".join(f"{n:,} {noun}{'s' * (n != 1)}" for noun, n in sizes.items())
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
        return [self.origin, facts, line, *limits]


def load(
    path: PathLike,
    *,
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    kind: str | None = None,
    noise: Quantity | None = None,
    budget: Quantity | None = None,
    mask: Quantity | None = None,
    weights: Quantity | None = None,
    gap: Quantity | None = None,
    tone_spacing: float | str | None = None,
    max_size: float | str = MAX_SIZE,
    min_rate: Quantity | None = None,
    max_bits: Quantity | None = None,
    max_sinr: Quantity | None = None,
    station: Quantity | None = None,
    station_budget: Quantity | None = None,
    symbol_rate: float | str | None = None,
) -> Problem:
    """Read channels from a .npy, .npz, .mat, HDF5, CSV or TSV file. Nothing is unpickled.

    The keywords are the command line's flags, and errors name them as flags.

    Args:
        variable: the array to read, if the file has several.
        axes: the order of a raw array, such as "batch,tx,rx,tone". It is never guessed. Saved
            problems and tables with a header need none. "tx*rx" is a flattened matrix, and
            "tone" alone is one link.
        kind: "power", "amplitude", "db" or "loss-db". By default real values are power gains, and
            complex ones amplitudes. An absurd SNR, the sign of a wrong kind, gives a warning.
        noise, budget, mask: numbers as in `Problem.from_gains`, or text such as "23dBm",
            "110mW,90mW" or "-140dBm/Hz". With units, the problem is in watts. They and `weights`
            default to the file's variables of the same name.
        gap: the SNR gap: a linear ratio, or text such as "12.8dB".
        tone_spacing: in hertz, or text such as "15kHz", for powers per hertz.
        max_size: refuse a file that declares more than this many bytes.
        min_rate: numbers in nats, as in `Problem`, or text with a unit: "2bit", "1Mbit/s,0".
        max_bits, max_sinr: one cap, as the bits on a tone, or as a linear ratio or "30dB".
        station, station_budget: as in `Problem`, or text such as "0,0,1" and "38dBm". With no
            `budget`, a link may take all of its station's. Like `min_rate` and `max_sinr`, they
            default to the file's variables of the same name, and the word "none" leaves those out.
        symbol_rate: symbols a second, for a target in bit/s. By default, `tone_spacing`.
    """
    reading = read_problem(**locals())
    if reading.doubt:
        warnings.warn(f"{path}: {reading.doubt}", stacklevel=2)
    return reading.problem


def load_tone_numbers(
    path: PathLike,
    *,
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    kind: str | None = None,
    max_size: float | str = MAX_SIZE,
) -> np.ndarray:
    """The file's number for each tone that `load` gives, or 0, 1, 2 and so on if it has none.

    A `Problem` holds no labels, so pass these to `save` as `tone_numbers`.
    """
    path, request = Path(path), Request(variable, axes, parse_kind(kind), frozenset(COMPANIONS))
    with naming(path):
        source = read_source(path, request, Limit(max_size))
    return np.arange(source.links.shape[-3]) if source.tone_numbers is None else source.tone_numbers


def read_problem(
    path: PathLike,
    *,
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    kind: str | None = None,
    max_size: float | str = MAX_SIZE,
    tone_spacing: float | str | None = None,
    **settings: Quantity | None,
) -> Reading:
    """`load`, with an account of how the file was read."""
    kind = parse_kind(kind)
    path, limit = Path(path), Limit(max_size)
    given = {name: value for name, value in settings.items() if value is not None}
    with naming(path):
        request = Request(variable, axes, kind, constraints.replaced(given))
        source = read_source(path, request, limit)
        reading = apply_settings(source, given, tone_spacing, limit)
    stored = "" if source.normalised else ", ".join(source.stored)
    origin = f"Read {path}: {source.how}" + (f"; {stored} from the file" if stored else "")
    return reading._replace(origin=origin, doubt=doubt_about(reading.problem, source))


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
    _require_enough({*given, *stored})
    tones, users = source.links.shape[-3:-1]
    fixed = {f"the stored {name}": source.unit for name in _POWERS if name in stored}
    powers = units.parse_powers(
        {name: given.get(name) for name in _POWERS}, fixed, users, tones, tone_spacing
    )
    stated = _hertz("--symbol-rate", given.get("symbol_rate"))
    known = stated or _hertz("--tone-spacing", tone_spacing) or source.bandwidth
    limits, needed = constraints.parse_constraints(given, users, tones, known)
    arrays = stored | powers.values | limits
    for name in arrays.keys() & {"noise", "mask", "max_sinr"}:
        arrays[name] = with_tone_and_user(arrays[name], source.links.ndim - 3, tones, users)
    if "budget" not in arrays:
        arrays["budget"] = _whole_of_station(arrays["station"], arrays["station_budget"], users)
    if "weights" in given:
        arrays["weights"] = units.parse_numbers("--weights", given["weights"], users)
    gap = units.parse_gap(given["gap"], users) if "gap" in given else None
    if limit is not None:
        # Small arrays can broadcast to a huge one.
        batches = {name: x.shape[: -COMPANIONS[name]] for name, x in arrays.items()}
        batches.pop("station", None)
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


def _require_enough(present: set[str]) -> None:
    needed = ["noise", *["budget"] * ("station_budget" not in present)]
    if missing := [f"--{name}" for name in needed if name not in present]:
        raise ValueError(
            f"pass {' and '.join(missing)}: bare numbers in one unit, or such as --noise -100dBm "
            "--budget 23dBm"
        )
    constraints.require_both_or_neither(present)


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
