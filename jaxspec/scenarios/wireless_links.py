"""The wireless scenario of the paper's Section VI."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxspec.model import validation as v
from jaxspec.model.problem import Problem

PATH_LOSS_EXPONENT = 3.6  # of power; the paper's 1.8 is of amplitude
NOISE = 1e-4  # -40 dB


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
    for name, count in {"trials": trials, "users": users, "tones": tones}.items():
        v.require_count(name, count)
    if not v.is_traced(first_trial):
        v.require_count("first_trial", int(first_trial), least=0)
    reach, span = v.as_values("distance", distance), v.as_values("budget_db", budget_db)
    if reach.shape != () or span.shape not in ((), (2,)):
        raise ValueError("distance must be one number, and budget_db one number or (low, high)")
    v.require("distance", reach, v.Rule(v.RATIO.accepts, "use a positive, finite length"))
    v.require("budget_db", span, v.FINITE)
    if not v.is_traced(span) and span.shape and span[0] > span[1]:
        raise ValueError(f"budget_db is {budget_db}; put the lower end first")
    first = jnp.asarray(first_trial, jnp.uint32)
    return _draw(key, first, reach, jnp.broadcast_to(span, 2), trials, users, tones)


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
    def draw_one(index: Int[Array, ""]) -> Problem:
        # Drawn in float32 whatever the precision, so that a seed means the same channel in both.
        # One draw for the whole trial is much the cheapest.
        size = users * (4 + tones * users)
        uniform = jax.random.uniform(jax.random.fold_in(key, index), (size,), jnp.float32)
        uniform = uniform.astype(distance.dtype) + 2.0**-24  # the cell's middle: never 0 or 1
        x, y, turn, share = uniform[: 4 * users].reshape(4, users)
        transmitters = jnp.stack([x, y], -1)
        heading = jnp.stack([jnp.cos(2 * jnp.pi * turn), jnp.sin(2 * jnp.pi * turn)], -1)
        fading = -jnp.log(uniform[4 * users :]).reshape(tones, users, users)
        gains = wireless_gains(transmitters, transmitters + distance * heading, fading)
        budget = 10 ** ((budget_db[0] + share * (budget_db[1] - budget_db[0])) / 10)
        return Problem.from_gains(gains, NOISE, budget)

    return jax.vmap(draw_one)(first + jnp.arange(trials, dtype=first.dtype))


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
    tx, rx = v.as_values("transmitters", transmitters), v.as_values("receivers", receivers)
    fade = v.as_values("fading", fading)
    if tx.ndim < 2:
        raise ValueError(f"transmitters has shape {tx.shape}; it must be [..., user, coordinate]")
    v.require_trailing("receivers", rx, tx.shape[-2:], "user, coordinate", broadcast=False)
    v.require_trailing("fading", fade, tx.shape[-2:-1] * 2, "tone, tx, rx")
    v.common_batch(transmitters=tx.shape[:-2], receivers=rx.shape[:-2], fading=fade.shape[:-3])
    v.require("transmitters", tx, v.FINITE)
    v.require("receivers", rx, v.FINITE)
    v.require("fading", fade, v.NON_NEGATIVE)
    squared = ((tx[..., :, None, :] - rx[..., None, :, :]) ** 2).sum(-1)
    apart = v.Rule(v.RATIO.accepts, "a transmitter and a receiver cannot be at the same place")
    v.require("distance", squared, apart)
    return jnp.asarray(squared[..., None, :, :] ** (-exponent / 2) * fade)
