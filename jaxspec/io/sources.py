"""What a problem file holds, before the user's powers are applied to it."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from jaxspec.io import names
from jaxspec.io.archive import NUMBERS, Archive, Limit, naming
from jaxspec.io.binary import open_archive, read_table
from jaxspec.io.coefficients import read_coefficients, with_links_once
from jaxspec.io.gains import Request, Source, raw_gains
from jaxspec.io.matlab_shapes import count_limits, from_matlab
from jaxspec.io.results import TONE_NUMBER, as_tone_numbers
from jaxspec.io.table_sources import from_text
from jaxspec.model import validation as v
from jaxspec.model.axes import Shape, parse_axes
from jaxspec.model.fields import as_flag

Named = Mapping[str, names.FieldName]
_SCALES: dict[str, list[float]] = {"mw": [1, 1e-3], "bit": [np.log(2)], "bits": [np.log(2)]}
_OF_A_PROBLEM = ("format", "format_version", "batch_rank", TONE_NUMBER)


def read_source(path: Path, request: Request, limit: Limit) -> Source:
    with open_archive(path, limit) as opened:
        if opened is None:
            return _from_table(path, request, limit)
        archive = as_requested(opened, request)
        if is_saved_problem(archive, request):
            return _from_saved_problem(archive, request)
        return _from_raw_array(archive, request)


def as_requested(archive: Archive, request: Request) -> Archive:
    """`archive` without what the user ignores, if it can hold channels."""
    if request.header is not None or request.index_column is not None:
        raise ValueError("it holds arrays, not a table; leave out --header and --index-column")
    if (own := archive.own_format()) not in (None, "problem") and request.variable is None:
        raise ValueError(f"it holds a {own}, not a problem; pass the file of channels")
    kept = {name: x for name, x in archive.variables.items() if not request.ignores(name)}
    return archive._replace(variables=kept)


def is_saved_problem(archive: Archive, request: Request) -> bool:
    return archive.own_format() == "problem" and request.variable in (None, "crosstalk")


def _from_table(path: Path, request: Request, limit: Limit) -> Source:
    table = read_table(path, request.variable, limit)
    if table.sheet is None:
        return from_text(table.lines, request, limit)
    request = request._replace(variable=table.variable, titles=(*request.titles, table.sheet))
    with naming(f"sheet {table.sheet}"):
        source = from_text(table.lines, request, limit)
    others = [f"sheet {name}" for name in table.other_sheets if not request.ignores(name)]
    unused = (*source.unused, *(name for name in others if not request.ignores(name)))
    return source._replace(how=f"sheet {table.sheet}, {source.how}", unused=unused)


def choose_gains(archive: Archive, request: Request) -> str:
    """The name of the array of gains."""
    long_axes = {
        name: sum(n > 1 for n in x.shape)
        for name, x in archive.variables.items()
        if x.holds == NUMBERS and name != "format_version" and not names.field_in_name(name)
    }
    is_vector = request.axes and len(parse_axes(with_links_once(request.axes), 2, "--axes")) == 1
    # Numbers and vectors beside a matrix are settings, such as the tones' frequencies.
    likely = [x for x, n in long_axes.items() if (n == 1 if is_vector else n > 1)] or [*long_axes]
    partners = {partner_of(archive, name) for name in likely}
    return archive.choose(request.variable, [name for name in likely if name not in partners])


def partner_of(archive: Archive, gains: str) -> str | None:
    """The array that completes `gains`: their signal, or their imaginary part."""
    held = archive.variables
    found = names.signal_beside(gains, held) or names.imaginary_part(gains, held)
    return found if found and held[found].holds == NUMBERS else None


def _from_raw_array(archive: Archive, request: Request) -> Source:
    name = choose_gains(archive, request)
    partner, values = partner_of(archive, name), archive.array(name)
    if partner is None:
        source = raw_gains(name, values, request, archive.is_matlab)
    elif names.signal_beside(name, [partner]):
        source = read_coefficients(name, values, partner, archive, request)
    elif (imaginary := archive.array(partner)).shape == values.shape:
        both = f"{name} + i {partner}", values + 1j * imaginary
        source = raw_gains(*both, request, archive.is_matlab)
    else:
        raise ValueError(f"{name} and {partner} differ in shape; save them as one complex array")
    named = fields_beside(archive, request, name)
    if twice := named.keys() & source.stored.keys():
        raise ValueError(f"the diagonal of {name} and a variable both set {min(twice)}; keep one")
    return source._replace(
        stored=source.stored | read_fields(archive, named, source.shape),
        named=named,
        unit=stated_unit(archive, name),
        unused=unused_variables(archive, name, named, partner),
    )


def _from_saved_problem(archive: Archive, request: Request) -> Source:
    axes = parse_axes(request.axes or "tone,tx,rx", argument="--axes")
    if axes[-3:] != ["tone", "tx", "rx"] or request.kind not in (None, "power"):
        raise ValueError(
            "it holds a problem (noise, crosstalk, budget), whose order and kind are fixed; leave "
            "out --axes and --kind"
        )
    crosstalk, noise = archive.array("crosstalk"), archive.array("noise")
    if archive.is_matlab and crosstalk.shape == noise.shape:
        # One user, and MATLAB dropped both of its axes.
        rank = noise.ndim - (noise.ndim == 2 and noise.shape[1] == 1)
        if "batch_rank" in archive.variables:
            rank = max(archive.whole_numbers("batch_rank"), default=0) + 1
        if not all(n == 1 for n in noise.shape[rank:]) or rank > 32:
            raise ValueError(f"batch_rank does not fit noise, whose shape is {noise.shape}")
        shape = (noise.shape + (1,) * rank)[:rank]
        crosstalk, noise = crosstalk.reshape(*shape, 1, 1), noise.reshape(*shape, 1)
    if crosstalk.ndim < 3:
        raise ValueError(f"crosstalk has shape {crosstalk.shape}; it must be [..., tone, tx, rx]")
    named = fields_beside(archive, request, "crosstalk")
    others = {name: x for name, x in named.items() if name != "noise"}
    stored = {"noise": noise} | read_fields(archive, others, crosstalk.shape)
    how = "a saved problem (noise and crosstalk over the direct gain)"
    unused = unused_variables(archive, "crosstalk", named)
    source = Source(crosstalk, how, stored, stated_unit(archive, ""), True, others, unused=unused)
    if TONE_NUMBER not in archive.variables:
        return source
    numbers = as_tone_numbers(TONE_NUMBER, archive.array(TONE_NUMBER), crosstalk.shape[-3])
    return source._replace(tone_numbers=numbers)


def _groups_of(gains: str) -> list[str]:
    """The structs or groups around `gains`, from the outermost, which has no name."""
    parts = gains.split("/")[:-1]
    return ["/".join(parts[:depth]) for depth in range(len(parts) + 1)]


def fields_beside(archive: Archive, request: Request, gains: str) -> Named:
    """The variable of each field that the file holds and the user did not replace."""
    held = [name for name in archive.variables if name != gains]
    scopes = ([x for x in held if names.group_of(x) == group] for group in _groups_of(gains))
    is_saved = is_saved_problem(archive, request)
    # A saved problem's noise may have any gap in it already.
    overridden = request.overridden | ({"gap"} if is_saved else set())

    def agree(bare: names.FieldName, other: names.FieldName) -> bool:
        """A bare power may be in watts or milliwatts, and a density has any bandwidth."""
        if bare.unit or not (other.unit or other.keyword != bare.keyword):
            return False
        first, second = archive.array(bare.name), other.linear(archive.array(other.name))
        scales = _SCALES.get(other.linear_unit, [1.0])
        matches = (np.allclose(first, x * second, 1e-3, 0) for x in scales)
        is_same = first.shape == second.shape and any(matches)
        return is_same or bare.field.required or "/" in other.unit

    station = is_saved or request.by_station
    return names.fields_among(*scopes, overridden=overridden, station=station, agree=agree)


def unused_variables(archive: Archive, gains: str, named: Named, *more: object) -> tuple[str, ...]:
    used = {gains, *more, *(x.name for x in named.values()), _unit_variable(archive, gains)}
    if archive.own_format() == "problem":
        used.update(_OF_A_PROBLEM)
    # A group with gains of its own is another channel.
    twins = (x for x in archive.variables if names.last_part(x) == names.last_part(gains))
    others = set(map(names.group_of, twins)).difference(_groups_of(gains))
    return tuple(x for x in archive.variables if x not in used and names.group_of(x) not in others)


def read_fields(archive: Archive, named: Named, links: Shape) -> dict[str, np.ndarray]:
    arrays = {name: archive.array(x.name) for name, x in named.items()}
    return shaped_fields(archive, named, arrays, links)


def shaped_fields(
    archive: Archive, named: Named, arrays: Mapping[str, np.ndarray], links: Shape
) -> dict[str, np.ndarray]:
    """The fields' `arrays`, without the axes of length 1 that MATLAB adds or drops."""
    shaped = {}
    for name, values in arrays.items():
        if (field := named[name].field).is_switch:
            if values.size != 1:
                raise ValueError(
                    f"{named[name].name} has shape {values.shape}; store one value for all "
                    f"channels, 1 or 0, or pass {as_flag(name)} or {as_flag(f'no_{name}')} in its "
                    "place"
                )
            v.require(name, values := values.reshape(()), field.rule)
        elif field.static:
            values = values.ravel() if values.size in (*values.shape, 1) else values
        elif archive.is_matlab:
            count = None
            if field.axes[-1] == "station" and "station" in arrays:
                count = arrays["station"].max(initial=0) + 1
            elif field.axes[-1] == "limit" and "limit_gains" in arrays:
                # A `limit` that the user replaces still shows how many there are.
                limit = archive.variables.get(named["limit_gains"].name.replace("_gains", ""))
                shape = arrays["limit"].shape if "limit" in arrays else limit and limit.shape
                count = count_limits(arrays["limit_gains"].shape, shape, links)
            values = from_matlab(field, values, links, count)
        shaped[name] = values
    return shaped


def _unit_variable(archive: Archive, gains: str) -> str:
    paths: Iterable[str] = (f"{x}/power_unit" for x in reversed(_groups_of(gains)))
    return next((path for path in paths if path in archive.variables), "power_unit")


def stated_unit(archive: Archive, gains: str) -> str | None:
    if (unit := archive.text(_unit_variable(archive, gains)) or None) not in (None, "W"):
        raise ValueError(f"power_unit is {unit!r}; store watts and 'W', or leave it out")
    return unit
