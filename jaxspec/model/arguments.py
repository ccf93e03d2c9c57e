"""The arguments of `Problem` and of `from_gains`, checked against the table of fields."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxspec.model import floors, kinds, plausibility
from jaxspec.model import validation as v
from jaxspec.model.axes import (
    STANDARD,
    Axes,
    in_standard_order,
    parse_axes,
    standard_shape,
    station_end,
    with_tone_and_user,
)
from jaxspec.model.fields import ARRAYS, BY_TONE, FIELDS, is_set, require_whole_constraints
from jaxspec.model.normalising import tidy_crosstalk
from jaxspec.model.quantities import as_numbers
from jaxspec.model.stations import as_stations, by_link


def given_fields(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The fields among a function's `arguments`, without the optional ones that are not set."""
    arguments = {**arguments, "orthogonal": as_switch("orthogonal", arguments.get("orthogonal"))}
    return {
        name: arguments[name]
        for name, field in FIELDS.items()
        if name in arguments and (field.required or is_set(arguments[name]))
    }


def as_switch(name: str, value: Any) -> bool:
    if v.is_traced(value):
        raise ValueError(
            f"{name} is traced, but it fixes the shape of the problem; pass True or False, from "
            "outside jit or as a static argument"
        )
    if value is not None and not (np.ndim(value) == 0 and value in (True, False)):
        raise ValueError(f"{name} is {value!r}; use True or False, the same for every channel")
    return bool(value)


def checked_fields(given: Mapping[str, Any]) -> dict[str, Any]:
    """The `given` fields as a `Problem` stores them: on the device, with one batch shape."""
    arrays = {name: v.as_values(name, x) for name, x in given.items() if name in ARRAYS}
    tones, users = _link_shape("crosstalk", arrays["crosstalk"])
    require_whole_constraints(given)
    if "station" in given:
        arrays.setdefault("station_budget", np.array(np.inf))
    if "limit" in given:
        rank = max(arrays["crosstalk"].ndim - 3, arrays["noise"].ndim - 2)
        counted = plausibility.with_limit_axis(arrays["limit_gains"], arrays["limit"], users)
        arrays["limit_gains"] = _with_tone(counted, rank, tones)
        if 0 in arrays["limit"].shape[-1:] + arrays["limit_gains"].shape[-1:]:
            raise ValueError("limit has no entries; give at least one, or leave it out")
    sizes = _last_axes(arrays) | {"tone": tones, "user": users, "tx": users, "rx": users}
    stored: dict[str, Any] = {"orthogonal": "orthogonal" in given}
    if "station" in given:
        budgets = arrays["station_budget"]
        stored["station"], sizes["station"] = as_stations(given["station"], budgets, users)
        plausibility.require_no_idle_station(given["station"], stored["station"], budgets)
    shapes, batches = {}, {}
    for name, values in arrays.items():
        axes = FIELDS[name].axes
        shapes[name] = tuple(sizes[axis] for axis in axes)
        batches[name] = v.require_trailing(
            name, values, shapes[name], ", ".join(axes), broadcast=name != "noise"
        )
    batch = plausibility.broadcast_batches(**batches)
    for name, values in arrays.items():
        if name != "crosstalk":  # Its rule has exceptions, which `tidy_crosstalk` knows.
            v.require(name, values, FIELDS[name].rule)
            v.require_no_underflow(name, values)
    if "min_power" in given:
        whole = {
            x: v.namespace(y).broadcast_to(y, batches[x] + shapes[x]) for x, y in arrays.items()
        }
        floors.require_room(whole | stored)
    crosstalk = plausibility.with_plain_diagonal(arrays["crosstalk"])
    arrays["crosstalk"] = tidy_crosstalk(crosstalk, arrays["noise"])
    for name, values in arrays.items():
        stored[name] = jnp.broadcast_to(v.to_device(name, values), batch + shapes[name])
    return stored


class Physical(NamedTuple):
    """The checked arguments of `from_gains`.

    Attributes:
        gains: power gains, in the standard order.
        fields: the other arguments of `Problem`. The noise is not yet over the direct gain.
        kind: what the given gains were taken for.
    """

    gains: v.Values
    gap: v.Values
    fields: dict[str, Any]
    kind: str


def physical_fields(arguments: Mapping[str, Any]) -> Physical:
    """Read the `arguments` of `from_gains`."""
    values = v.as_values("gains", arguments["gains"], complex_ok=True)
    names = _axes_of(values, arguments["axes"])
    tones, users = shape = standard_shape("gains", values.shape, names)[-3:-1]
    kind = kinds.kind_of("gains", values, kinds.parse_kind(arguments["kind"]))
    v.require("gains", values, kinds.RULES[kind])
    links = in_standard_order(kinds.as_power_gains(values, kind), names)
    given = given_fields(arguments) | {"gap": arguments["gap"]}
    given = as_numbers(given, users, tones, arguments["tone_spacing"], arguments["symbol_rate"])
    if end := station_end(names):
        links, given = by_link(links, end, given)
    _link_shape("gains", links)

    def on_tones(name: str, value: ArrayLike, rule: v.Rule) -> v.Values:
        v.require(name, values := v.as_values(name, value), rule)
        return with_tone_and_user(values, links.ndim - 3, *shape)

    gap = on_tones("gap", given.pop("gap"), v.RATIO)
    fields = {
        name: on_tones(name, x, FIELDS[name].rule) if FIELDS[name].axes == BY_TONE else x
        for name, x in given.items()
    }
    plausibility.broadcast_batches(
        gains=links.shape[:-3],
        noise=v.require_trailing("noise", fields["noise"], shape, "tone, user"),
        gap=v.require_trailing("gap", gap, shape, "tone, user"),
        **{
            name: v.require_trailing(name, fields[name], shape, "tone, user")
            for name in fields.keys() & {"self_interference"}
        },
    )
    return Physical(links, gap, fields, kind)


def _with_tone(limit_gains: v.Values, batch_rank: int, tones: int) -> v.Values:
    """`[..., 1, K, L]` from `[*batch, K, L]` on one tone, by the rule of `with_tone_and_user`."""
    if tones == 1 and 2 < limit_gains.ndim <= batch_rank + 2 and limit_gains.shape[-3] != 1:
        return limit_gains[..., None, :, :]
    return limit_gains


def _last_axes(arrays: Mapping[str, v.Values]) -> dict[str, int]:
    """The length of each last axis: the longest given, since 1 broadcasts."""
    sizes: dict[str, int] = {}
    for name, values in arrays.items():
        axis = FIELDS[name].axes[-1]
        sizes[axis] = max((sizes.get(axis, 1), *values.shape[-1:]))
    return sizes


def _axes_of(gains: v.Values, axes: Axes | None) -> list[str]:
    if axes is None:
        other = "'tx,rx', 'tone', or by user and base station 'rx,station,tone' or 'rx,tone'"
        _link_shape("gains", gains, f"; axes= states another order, such as {other}")
        if gains.ndim == 3 and (count := len(gains)) != 1:
            raise ValueError(
                f"gains has shape {gains.shape}, which may be one channel of {count} tones, or "
                f"{count} channels of one tone; pass axes='tone,tx,rx' or axes='batch,tx,rx', with "
                "tx and rx in the order that yours has, or for gains by user and base station, "
                "axes='rx,station,tone'"
            )
    return parse_axes(STANDARD if axes is None else axes, gains.ndim)


def _link_shape(name: str, links: v.Values, advice: str = "") -> tuple[int, int]:
    if links.ndim < 3 or links.shape[-1] != links.shape[-2] or 0 in links.shape[-3:]:
        raise ValueError(
            f"{name} has shape {links.shape}; it must be [..., tone, tx, rx] = (..., N, K, K) "
            f"with N and K at least 1 (for a single tone, pass {name}[None]){advice}"
        )
    return links.shape[-3], links.shape[-1]
