"""`load`: a file and the user's powers become a `Problem`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxspec.io import constraints
from jaxspec.io.archive import MAX_SIZE, Limit, naming
from jaxspec.io.assembling import Reading, apply_settings, require_plausible
from jaxspec.io.atomic import PathLike
from jaxspec.io.gains import as_request
from jaxspec.io.names import STORED
from jaxspec.io.sources import read_source
from jaxspec.io.unused import require_no_look_alike
from jaxspec.model.problem import Problem
from jaxspec.model.units import Quantity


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
    header: bool | None = None,
    index_column: bool | None = None,
    self_interference: Quantity | None = None,
    limit_gains: Quantity | None = None,
    limit: Quantity | None = None,
    max_tones: Quantity | None = None,
    orthogonal: bool | None = None,
    min_power: Quantity | None = None,
    ignore: str | Sequence[str] | None = None,
) -> Problem:
    """Read channels from a .npy, .npz, .mat, HDF5, CSV, TSV or .xlsx file. Nothing is unpickled.

    The keywords are the command line's flags, and errors name them as flags. A column or variable
    that is not used is refused if its name suggests a part of the problem. With `signal`
    beside `interference`, the first holds the direct gains, and the second's diagonal is the
    self-interference.

    Args:
        variable: the array, column or sheet to read, if the file has several.
        axes: the order of a raw array, such as "batch,tx,rx,tone". It is never guessed. Saved
            problems and tables with a header need none. "tx*rx" is a flattened matrix, and
            "tone" alone is one link. "rx,station,tone" is a downlink by user and base station.
        kind: "power", "amplitude", "db" or "loss-db". By default complex values are amplitudes,
            and real ones power gains, or decibels under a name such as `H_dB`. Without it, an SNR
            that no link has is refused.
        noise, budget, mask: numbers as in `Problem.from_gains`, or text such as "23dBm",
            "110mW,90mW" or "-140dBm/Hz". With units, the problem is in watts. They and `weights`
            default to the file's variables or columns of the same name.
        gap: the SNR gap: a linear ratio, or text such as "12.8dB". By default the file's own.
        tone_spacing: in hertz, or text such as "15kHz", for powers per hertz.
        max_size: refuse a file that declares more than this many bytes.
        min_rate: numbers in nats, as in `Problem`, or text with a unit: "2bit", "1Mbit/s,0".
        max_bits, max_sinr: one cap, as the bits on a tone, or as a linear ratio or "30dB".
        station, station_budget: as in `Problem`, or text such as "0,0,1" and "38dBm". With no
            `budget`, a link may take all of its station's. Like `min_rate` and `max_sinr`, they
            default to the file's own, and the word "none" leaves those out.
        symbol_rate: symbols a second, for a target in bit/s. By default, `tone_spacing`.
        header, index_column: whether a plain matrix has a row, and a column, of labels. They are
            needed only where labels are numbers that could be gains, and an error says so.
        self_interference: numbers, or text such as "-20dB". Beside raw gains it is a power gain,
            as in `Problem.from_gains`. For a saved problem it is over the direct gain, as in
            `Problem`. Either way, `gap` then multiplies it.
        limit_gains, limit: as in `Problem`, or text such as "-90dB,-95dB;0dB,0dB" and
            "-100dBm,1W": a gain for each link, and a semicolon between limits. These three also
            default to the file's own, and take "none".
        max_tones: as in `Problem`, or text such as "1,2,inf". By default it is the file's own, and
            "none" leaves that out.
        orthogonal: as in `Problem`. By default it is the file's own, and `False` leaves that out.
        min_power: the least power on a tone, given as `mask` is. "none" leaves out the file's own.
        ignore: the columns, variables, sheets and labelled rows to leave out, such as "psd,Total".
    """
    return read_problem(**locals()).problem


def load_tone_numbers(
    path: PathLike,
    *,
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    kind: str | None = None,
    max_size: float | str = MAX_SIZE,
    header: bool | None = None,
    index_column: bool | None = None,
    ignore: str | Sequence[str] | None = None,
) -> np.ndarray:
    """The file's number for each tone that `load` gives, or 0, 1, 2 and so on if it has none.

    A `Problem` holds no labels, so pass these to `save` as `tone_numbers`.
    """
    request, path = as_request(dict(locals()), frozenset(STORED), ""), Path(path)
    with naming(path):
        source = read_source(path, request, Limit(max_size))
    return np.arange(source.links.shape[-3]) if source.tone_numbers is None else source.tone_numbers


def read_problem(
    path: PathLike,
    *,
    max_size: float | str = MAX_SIZE,
    tone_spacing: float | str | None = None,
    **options: Any,
) -> Reading:
    """`load`, with an account of how the file was read."""
    path, limit = Path(path), Limit(max_size)
    given = {name: value for name, value in options.items() if value is not None}
    request = as_request(given, constraints.replaced(given), path.stem)
    with naming(path):
        source = read_source(path, request, limit)
        require_no_look_alike(source.unused, {*request.overridden, *source.stored, *source.named})
        reading = apply_settings(source, given, tone_spacing, limit)
        require_plausible(reading.problem, source, request.kind)
    stored = (
        ""
        if source.normalised
        else ", ".join(source.named[x].name if x in source.named else x for x in source.stored)
    )
    origin = f"Read {path}: {source.how}" + (f"; {stored} from the file" if stored else "")
    return reading._replace(origin=origin)
