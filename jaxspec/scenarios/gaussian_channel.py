"""The Gaussian interference channel, on one tone."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxspec.model import validation as v
from jaxspec.model.problem import Problem
from jaxspec.model.public import public
from jaxspec.scenarios import drawing

_NOISE = v.Rule(v.RATIO.accepts, "use a positive, finite linear power (not dB)")


@public
def gaussian(
    key: PRNGKeyArray,
    trials: int = 1000,
    links: int = 30,
    noise: ArrayLike = 1.0,
    *,
    first_trial: int | Int[Array, ""] = 0,
) -> Problem:
    """Draw `trials` channels on one tone, in which every amplitude is CN(0, 1).

    So direct and cross power gains alike are exponential with mean 1. Every budget is 1, and the
    mean SNR is `1 / noise`. A trial depends only on `key` and its index, which counts from
    `first_trial`.
    """
    key, first = drawing.one_key(key), drawing.first_index(first_trial, trials)
    v.require_count("links", links)
    drawing.require_room(trials, 1, links)
    noise_ = drawing.one_number("noise", noise, _NOISE)
    v.require_no_underflow("noise", noise_)
    return _draw(key, first, v.to_device("noise", noise_), trials, links)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _draw(
    key: PRNGKeyArray, first: Int[Array, ""], noise: Float[Array, ""], trials: int, links: int
) -> Problem:
    keys = drawing.trial_keys(key, first, trials)
    uniform = jax.vmap(lambda key: drawing.uniform(key, (1, links, links)))(keys)
    return Problem.from_gains(-jnp.log(uniform), noise, 1.0, kind="power")
