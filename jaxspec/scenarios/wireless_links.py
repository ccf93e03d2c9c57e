"""The wireless scenario of the paper's Section VI."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxspec.model import validation as v
from jaxspec.model.problem import Problem
from jaxspec.model.public import public
from jaxspec.scenarios import drawing
from jaxspec.scenarios.positions import LENGTH, squared_distances

PATH_LOSS_EXPONENT = 3.6  # of power; the paper's 1.8 is of amplitude
NOISE = 1e-4  # -40 dB


@public
def wireless(
    key: PRNGKeyArray,
    trials: int = 1000,
    users: int = 4,
    tones: int = 12,
    distance: ArrayLike = 0.1,
    budget_db: tuple[float, float] | float = (10, 16),
    *,
    first_trial: int | Int[Array, ""] = 0,
) -> Problem:
    """Draw `trials` channels of the paper's scenario.

    Transmitters are uniform in the unit square, each with its receiver `distance` away in a random
    direction. Every link has Rayleigh fading, independent from tone to tone, and the noise is
    -40 dB. Budgets are uniform in dB over `budget_db`, which may also be one number.

    A trial depends only on `key` and its index, which counts from `first_trial`.
    """
    key, first = drawing.one_key(key), drawing.first_index(first_trial, trials)
    v.require_count("users", users)
    v.require_count("tones", tones)
    drawing.require_room(trials, tones, users)
    reach = drawing.one_number("distance", distance, LENGTH)
    span = drawing.span("budget_db", budget_db, v.FINITE)
    return _draw(key, first, reach, span, trials, users, tones)


@functools.partial(jax.jit, static_argnums=(4, 5, 6))
def _draw(
    key: PRNGKeyArray,
    first: Int[Array, ""],
    distance: Float[Array, ""],
    budget_db: Float[Array, " 2"],
    trials: int,
    users: int,
    tones: int,
) -> Problem:
    def draw_one(key: PRNGKeyArray) -> Problem:
        # One draw for the whole trial is much the cheapest.
        uniform = drawing.uniform(key, (users * (4 + tones * users),))
        x, y, turn, share = uniform[: 4 * users].reshape(4, users)
        transmitters = jnp.stack([x, y], -1)
        heading = jnp.stack([jnp.cos(2 * jnp.pi * turn), jnp.sin(2 * jnp.pi * turn)], -1)
        fading = -jnp.log(uniform[4 * users :]).reshape(tones, users, users)
        gains = wireless_gains(transmitters, transmitters + distance * heading, fading)
        budget = 10 ** ((budget_db[0] + share * (budget_db[1] - budget_db[0])) / 10)
        return Problem.from_gains(gains, NOISE, budget, axes="...,tone,tx,rx", kind="power")

    return jax.vmap(draw_one)(drawing.trial_keys(key, first, trials))


@public
def wireless_gains(
    transmitters: ArrayLike,
    receivers: ArrayLike,
    fading: ArrayLike = 1.0,
    exponent: float = PATH_LOSS_EXPONENT,
) -> Float[Array, "*batch N K K"]:
    """Power gains `[..., tone, tx, rx]` from positions: fading * distance ** -exponent.

    Differentiable in every argument.

    Args:
        transmitters, receivers: `[..., K, dimensions]`.
        fading: power fading, `[..., N, K, K]`. One number gives a single tone.
    """
    squared, fade = squared_distances(transmitters, receivers), v.as_values("fading", fading)
    v.require_trailing("fading", fade, squared.shape[-2:], "tone, tx, rx")
    v.common_batch(positions=squared.shape[:-2], fading=fade.shape[:-3])
    v.require("fading", fade, v.NON_NEGATIVE)
    return jnp.asarray(squared[..., None, :, :] ** (-exponent / 2) * fade)
