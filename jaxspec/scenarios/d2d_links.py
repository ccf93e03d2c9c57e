"""Device-to-device links on one tone, as in Cui, Shen and Yu (IEEE JSAC 37(6), 2019)."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxspec.model import validation as v
from jaxspec.model.problem import Problem
from jaxspec.model.public import public
from jaxspec.scenarios import drawing
from jaxspec.scenarios.positions import LENGTH, squared_distances

BUDGET = 10.0  # W: 40 dBm
BANDWIDTH = 5e6  # Hz
NOISE = 10 ** (-169 / 10 - 3) * BANDWIDTH  # W: -169 dBm/Hz
ANTENNA_GAIN = 10 ** (2.5 / 10)  # on a link's own path only
CLEARANCE = 1.0  # m, between a receiver and any transmitter

# ITU-R P.1411 in line of sight, at 2.4 GHz with antennas 1.5 m high. The median loss is 6 dB above
# the lower bound, and grows as distance squared up to the breakpoint and as its fourth power after.
_WAVELENGTH, _HEIGHT = 2.998e8 / 2.4e9, 1.5
_BREAKPOINT = 4 * _HEIGHT**2 / _WAVELENGTH
_GAIN_AT_BREAKPOINT = (_WAVELENGTH**2 / (8 * math.pi * _HEIGHT**2)) ** 2 / 10 ** (6 / 10)

_MOST_THROWS = 5000


class _Layout(NamedTuple):
    """Receivers are held relative to their transmitters, since float32 would round a short link
    that is far from the origin. Differences of `places` are exact."""

    places: Float[Array, "2 K"]  # of the transmitters, as shares of the side
    offsets: Float[Array, "2 K"]  # in metres; NaN where no place was found
    side: Float[Array, ""]

    def squared_distances(self) -> Float[Array, "K K"]:
        x, y = (
            (place[:, None] - place) * self.side - offset
            for place, offset in zip(self.places, self.offsets, strict=True)
        )
        return x**2 + y**2


@public
def d2d(
    key: PRNGKeyArray,
    trials: int = 1000,
    links: int = 50,
    side: ArrayLike = 500.0,
    reach: tuple[float, float] | float = (2.0, 65.0),
    gap_db: ArrayLike = 6.0,
    *,
    first_trial: int | Int[Array, ""] = 0,
) -> Problem:
    """Draw `trials` layouts of device-to-device links, on one tone. Powers are in watts.

    Transmitters are uniform in a square, with 40 dBm each. The noise is -169 dBm/Hz over 5 MHz,
    the gains are those of `d2d_gains`, and nothing fades. A trial depends only on `key` and its
    index, which counts from `first_trial`.

    Args:
        side: of the square, in metres. `500 * sqrt(links / 50)` keeps the default's density.
        reach: a link's length in metres is uniform over this, and its direction is uniform. A
            receiver outside the square, or within 1 m of a transmitter, is drawn again.
        gap_db: the SNR gap.
    """
    key = drawing.one_key(key)
    first, side_, reach_ = _checked(first_trial, trials, links, side, reach)
    gap = drawing.one_number("gap_db", gap_db, v.Rule(lambda x: abs(x) <= 100, "use -100 to 100"))
    problem = _draw(key, first, side_, reach_, gap, trials, links)
    _require_placed(problem.noise)
    return problem


@public
def d2d_layout(
    key: PRNGKeyArray,
    trials: int = 1000,
    links: int = 50,
    side: ArrayLike = 500.0,
    reach: tuple[float, float] | float = (2.0, 65.0),
    *,
    first_trial: int | Int[Array, ""] = 0,
) -> tuple[Float[Array, "trials K 2"], Float[Array, "trials K 2"]]:
    """Where `d2d` puts the transmitters and the receivers for the same arguments, in metres."""
    key = drawing.one_key(key)
    first, side_, reach_ = _checked(first_trial, trials, links, side, reach)
    transmitters, receivers = _draw_positions(key, first, side_, reach_, trials, links)
    _require_placed(receivers)
    return transmitters, receivers


@public
def d2d_gains(transmitters: ArrayLike, receivers: ArrayLike) -> Float[Array, "*batch 1 K K"]:
    """Power gains `[..., tone, tx, rx]` from positions `[..., K, dimensions]` in metres.

    The loss is the median of ITU-R P.1411 in line of sight, at 2.4 GHz with antennas 1.5 m high. A
    link's own path also has 2.5 dB of antenna gain. The SNR gap is not included.
    """
    return _gains(squared_distances(transmitters, receivers))


def _gains(squared: Float[Array, "*batch K K"]) -> Float[Array, "*batch 1 K K"]:
    nearness = _BREAKPOINT**2 / squared
    antennas = jnp.where(jnp.eye(squared.shape[-1], dtype=bool), ANTENNA_GAIN, 1.0)
    return (_GAIN_AT_BREAKPOINT * nearness * jnp.minimum(nearness, 1) * antennas)[..., None, :, :]


def _checked(
    first_trial: int | Int[Array, ""], trials: int, links: int, side: object, reach: object
) -> tuple[Int[Array, ""], v.Values, v.Values]:
    first = drawing.first_index(first_trial, trials)
    v.require_count("links", links)
    drawing.require_room(trials, 1, links)
    side_, reach_ = drawing.one_number("side", side, LENGTH), drawing.span("reach", reach, LENGTH)
    if not v.is_traced(reach_) and reach_[1] <= CLEARANCE:
        raise ValueError(f"reach is {reach}; it is in metres, and a link is longer than 1 m")
    if not v.is_traced(side_, reach_) and max(reach_[0], CLEARANCE) >= side_ / math.sqrt(2):
        raise ValueError(
            f"side is {side} m and reach {reach} m, so a link from the middle of the square cannot "
            "end inside it; use a longer side or a shorter reach"
        )
    return first, side_, reach_


def _require_placed(values: Float[Array, "..."]) -> None:
    """Under `jit` the NaN stays, and `solve` reports the trial as invalid."""
    if not v.is_traced(values) and np.isnan(np.asarray(values)).any():
        raise ValueError(
            "a receiver found no place inside the square and 1 m from every transmitter; use a "
            "longer side, a shorter reach or fewer links"
        )


@functools.partial(jax.jit, static_argnums=(5, 6))
def _draw(
    key: PRNGKeyArray,
    first: Int[Array, ""],
    side: Float[Array, ""],
    reach: Float[Array, " 2"],
    gap_db: Float[Array, ""],
    trials: int,
    links: int,
) -> Problem:
    squared = jax.vmap(_Layout.squared_distances)(_layouts(key, first, side, reach, trials, links))
    return Problem.from_gains(_gains(squared), NOISE, BUDGET, gap=10 ** (gap_db / 10), kind="power")


@functools.partial(jax.jit, static_argnums=(4, 5))
def _draw_positions(
    key: PRNGKeyArray,
    first: Int[Array, ""],
    side: Float[Array, ""],
    reach: Float[Array, " 2"],
    trials: int,
    links: int,
) -> tuple[Float[Array, "trials K 2"], Float[Array, "trials K 2"]]:
    places, offsets, _ = _layouts(key, first, side, reach, trials, links)
    return (places * side).mT, (places * side + offsets).mT


def _layouts(
    key: PRNGKeyArray,
    first: Int[Array, ""],
    side: Float[Array, ""],
    reach: Float[Array, " 2"],
    trials: int,
    links: int,
) -> _Layout:
    keys = drawing.trial_keys(key, first, trials)
    return jax.vmap(lambda key: _layout(key, side, reach, links))(keys)


def _layout(
    key: PRNGKeyArray, side: Float[Array, ""], reach: Float[Array, " 2"], links: int
) -> _Layout:
    """Throw the receivers until each has a place.

    Many throws leave the square and few come too near a transmitter. So the test that costs K² is
    in an outer loop, which seldom repeats.
    """
    State = tuple[Int[Array, ""], Float[Array, "2 K"], Bool[Array, " K"]]
    places = drawing.uniform(jax.random.fold_in(key, 0), (2, links))

    def unfinished(state: State) -> Bool[Array, ""]:
        throws, _, misplaced = state
        return misplaced.any() & (throws < _MOST_THROWS)

    def throw(state: State) -> State:
        throws, offsets, misplaced = state
        share, turn = drawing.uniform(jax.random.fold_in(key, throws + 1), (2, links))
        heading = jnp.stack([jnp.cos(2 * jnp.pi * turn), jnp.sin(2 * jnp.pi * turn)])
        offsets = jnp.where(
            misplaced, (reach[0] + share * (reach[1] - reach[0])) * heading, offsets
        )
        receivers = places * side + offsets
        return throws + 1, offsets, ~((receivers >= 0) & (receivers <= side)).all(0)

    def throw_clear(state: State) -> State:
        throws, offsets, outside = jax.lax.while_loop(unfinished, throw, state)
        nearest = _Layout(places, offsets, side).squared_distances().min(0)
        return throws, offsets, outside | (nearest < CLEARANCE**2)

    start = jnp.uint32(0), jnp.zeros_like(places), jnp.ones(links, bool)
    _, offsets, misplaced = jax.lax.while_loop(unfinished, throw_clear, start)
    return _Layout(places, jnp.where(misplaced, jnp.nan, offsets), side)
