"""The downlink of a hexagonal grid of cells, each with one base station at its centre."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxspec.model import validation as v
from jaxspec.model.arguments import as_switch
from jaxspec.model.problem import Problem
from jaxspec.model.public import public
from jaxspec.scenarios import drawing
from jaxspec.scenarios.positions import LENGTH

# From a hexagon's centre to the middle of a side, as a share of the way to a corner.
_APOTHEM = math.sqrt(3) / 2
_LEVEL = v.Rule(lambda x: abs(x) <= 200, "use a number of decibels from -200 to 200")
_SPREAD = v.Rule(lambda x: (x >= 0) & (x <= 100), "use a number of decibels from 0 to 100")
_CAP = v.Rule(lambda x: _LEVEL.accepts(x) | (x == np.inf), f"{_LEVEL.fix}, or inf for no cap")


@public
def cellular(
    key: PRNGKeyArray,
    trials: int = 1000,
    cells: int = 7,
    users_per_cell: int = 2,
    tones: int = 1,
    *,
    radius: ArrayLike = 400.0,
    min_distance: ArrayLike = 35.0,
    loss_db: ArrayLike = 128.1,
    loss_slope_db: ArrayLike = 37.6,
    shadowing_db: ArrayLike = 10.0,
    fading: bool = True,
    budget_dbm: ArrayLike = 38.0,
    noise_dbm: ArrayLike = -114.0,
    max_sinr_db: ArrayLike | None = 30.0,
    orthogonal: bool = False,
    first_trial: int | Int[Array, ""] = 0,
) -> Problem:
    """Draw `trials` downlinks, with `station`, `station_budget` and `max_sinr`. Powers are watts.

    Link `c * users_per_cell + u` goes from station `c` to a user who is uniform in that cell. A
    station has one antenna, so a user hears all of its links through the same gain: within a cell
    the crosstalk is 1. A trial depends only on `key` and its index, which counts from
    `first_trial`.

    Args:
        cells: the centre cell, then the nearest others: 7, 19 and 37 are full rings. The grid does
            not wrap around.
        radius: from a station to a corner of its cell, in metres.
        min_distance: the least distance from a user to its station, in metres.
        loss_db, loss_slope_db: the path loss is `loss_db + loss_slope_db * log10(km)`.
        shadowing_db: the standard deviation of log-normal shadowing, which is drawn for each
            station and user, and is the same on every tone.
        fading: Rayleigh fading, drawn for each station, user and tone.
        budget_dbm: each station's power over all its links and tones. One link may take it all.
        noise_dbm: the noise on each tone.
        max_sinr_db: the cap on the SINR, or `None` for none.
        orthogonal: whether the users of a cell never share a tone, as in OFDMA. The channels are
            the same either way.
    """
    key = drawing.one_key(key)
    first, lengths = _checked(first_trial, trials, cells, users_per_cell, radius, min_distance)
    v.require_count("tones", tones)
    drawing.require_room(trials, tones, cells * users_per_cell)
    if not isinstance(fading, bool | np.bool_):
        raise ValueError(f"fading is {fading!r}; use True for Rayleigh fading, or False for none")
    decibels = {
        name: drawing.one_number(name, value, rule)
        for name, value, rule in [
            ("loss_db", loss_db, _LEVEL),
            ("loss_slope_db", loss_slope_db, _SPREAD),
            ("shadowing_db", shadowing_db, _SPREAD),
            ("budget_dbm", budget_dbm, _LEVEL),
            ("noise_dbm", noise_dbm, _LEVEL),
        ]
    }
    if max_sinr_db is not None:
        decibels["max_sinr_db"] = drawing.one_number("max_sinr_db", max_sinr_db, _CAP)
    shape = trials, cells, users_per_cell, tones
    orthogonal = as_switch("orthogonal", orthogonal)
    return _draw(key, first, lengths, decibels, shape, bool(fading), orthogonal)


@public
def cellular_layout(
    key: PRNGKeyArray,
    trials: int = 1000,
    cells: int = 7,
    users_per_cell: int = 2,
    *,
    radius: ArrayLike = 400.0,
    min_distance: ArrayLike = 35.0,
    first_trial: int | Int[Array, ""] = 0,
) -> tuple[Float[Array, "trials K 2"], Float[Array, "trials K 2"]]:
    """Each link's station and its user, in metres, where `cellular` puts them."""
    key = drawing.one_key(key)
    first, lengths = _checked(first_trial, trials, cells, users_per_cell, radius, min_distance)
    drawing.require_room(trials, 1, cells * users_per_cell)
    return _draw_positions(key, first, lengths, trials, cells, users_per_cell)


def _checked(
    first_trial: int | Int[Array, ""],
    trials: int,
    cells: int,
    users_per_cell: int,
    radius: object,
    min_distance: object,
) -> tuple[Int[Array, ""], tuple[v.Values, v.Values]]:
    first = drawing.first_index(first_trial, trials)
    v.require_count("cells", cells)
    v.require_count("users_per_cell", users_per_cell)
    outer = drawing.one_number("radius", radius, LENGTH)
    inner = drawing.one_number("min_distance", min_distance, LENGTH)
    if not v.is_traced(outer, inner) and inner >= _APOTHEM * outer:
        raise ValueError(
            f"min_distance is {inner:g} m, but a cell of radius {outer:g} m has its sides "
            f"{_APOTHEM * outer:.4g} m from the station; use a smaller min_distance or a larger "
            "radius, both in metres"
        )
    return first, (outer, inner)


@functools.partial(jax.jit, static_argnums=(4, 5, 6))
def _draw(
    key: PRNGKeyArray,
    first: Int[Array, ""],
    lengths: tuple[Float[Array, ""], Float[Array, ""]],
    decibels: dict[str, Float[Array, ""]],
    shape: tuple[int, int, int, int],
    fading: bool,
    orthogonal: bool,
) -> Problem:
    trials, cells, users_per_cell, tones = shape
    station = np.repeat(np.arange(cells), users_per_cell)
    centres = _centres(cells)

    def gains(key: PRNGKeyArray) -> Float[Array, "N K K"]:
        offsets = _offsets(key, *lengths, len(station))
        apart = (centres[station] - centres[:, None]) * lengths[0] + offsets
        loss = decibels["loss_db"] + decibels["loss_slope_db"] / 2 * jnp.log10(
            (apart**2).sum(-1) / 1e6
        )
        shadow = jax.scipy.special.ndtri(drawing.uniform(jax.random.fold_in(key, 1), loss.shape))
        draws = drawing.uniform(jax.random.fold_in(key, 2), (tones, *loss.shape))
        fade = -jnp.log(draws) if fading else jnp.ones_like(draws)
        return (fade * 10 ** ((decibels["shadowing_db"] * shadow - loss) / 10))[:, station]

    linear = {name: 10 ** (value / 10) for name, value in decibels.items()}
    return Problem.from_gains(
        jax.vmap(gains)(drawing.trial_keys(key, first, trials)),
        linear["noise_dbm"] / 1000,
        linear["budget_dbm"] / 1000,
        kind="power",
        max_sinr=linear.get("max_sinr_db"),
        station=station,
        station_budget=linear["budget_dbm"] / 1000,
        orthogonal=orthogonal,
    )


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def _draw_positions(
    key: PRNGKeyArray,
    first: Int[Array, ""],
    lengths: tuple[Float[Array, ""], Float[Array, ""]],
    trials: int,
    cells: int,
    users_per_cell: int,
) -> tuple[Float[Array, "trials K 2"], Float[Array, "trials K 2"]]:
    stations = np.repeat(_centres(cells), users_per_cell, 0) * lengths[0]
    keys = drawing.trial_keys(key, first, trials)
    offsets = jax.vmap(lambda key: _offsets(key, *lengths, len(stations)))(keys)
    return jnp.broadcast_to(stations, offsets.shape), stations + offsets


def _centres(cells: int) -> Float[np.ndarray, "S 2"]:
    """The grid's points, in radii: by their distance from the origin, and then by their angle."""
    steps = range(-math.isqrt(cells), math.isqrt(cells) + 1)
    i, j = np.array(list(itertools.product(steps, steps))).T
    points = 2 * _APOTHEM * np.stack([i + j / 2, j * _APOTHEM], -1)
    angles = np.arctan2(points[:, 1], points[:, 0]) % (2 * np.pi)
    return points[np.lexsort([angles, i * i + i * j + j * j])[:cells]]


def _offsets(
    key: PRNGKeyArray, radius: Float[Array, ""], least: Float[Array, ""], users: int
) -> Float[Array, "K 2"]:
    """Points that are uniform in a hexagon, outside a circle about its centre."""
    side, along, out = drawing.uniform(jax.random.fold_in(key, 0), (3, users))
    apothem = _APOTHEM * radius
    hole = jnp.where((least > 0) & (least < apothem), (least / apothem) ** 2, jnp.nan)

    # The area within an angle of a side's normal goes as tan(angle) - hole * angle. That is convex,
    # so Newton's method inverts it from the corner.
    area = abs(2 * along - 1) * (math.tan(math.pi / 6) - hole * math.pi / 6)

    def improve(_: int, angle: Float[Array, " K"]) -> Float[Array, " K"]:
        slope = jnp.tan(angle)
        return angle - (slope - hole * angle - area) / (1 + slope**2 - hole)

    angle = jax.lax.fori_loop(0, 16, improve, jnp.full(users, math.pi / 6))
    distance = apothem * jnp.sqrt(hole + out * (1 / jnp.cos(angle) ** 2 - hole))
    heading = jnp.floor(6 * side) * math.pi / 3 + jnp.sign(along - 0.5) * angle
    return distance[:, None] * jnp.stack([jnp.cos(heading), jnp.sin(heading)], -1)
