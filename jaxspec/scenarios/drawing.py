"""What the scenarios share: a size that fits, and a trial's random numbers from its index alone."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxspec import machine
from jaxspec.model import validation as v
from jaxspec.model.keys import as_key

#: Building or solving channels holds about this many arrays of the crosstalk's size at once.
WORKING_COPIES = 3


def require_room(channels: int, tones: int, users: int) -> None:
    """Refuse channels that cannot fit in memory, before anything is allocated."""
    each = int(tones) * int(users) ** 2 * jnp.result_type(float).itemsize
    memory = machine.usable_memory()
    if WORKING_COPIES * each * int(channels) <= memory:
        return
    if WORKING_COPIES * each > memory:
        what, size, fix = "one channel", each, "use fewer users or tones"
    else:
        what, size = f"{channels:,} channels", each * int(channels)
        most = int(memory // (WORKING_COPIES * each))
        fix = f"take at most {most:,} at a time, as a sweep does with that chunk size"
    raise ValueError(
        f"the gains of {what} with {users:,} users on {tones:,} tone{'s' * (tones != 1)} take "
        f"{size / 1e9:,.1f} GB, and working on them {WORKING_COPIES} times that, but there is "
        f"{memory / 1e9:,.1f} GB of memory; {fix}"
    )


def one_key(key: object) -> PRNGKeyArray:
    typed = as_key(key)
    if typed.shape:
        raise ValueError(
            f"key holds keys of shape {typed.shape}; pass one key, from which every trial is drawn"
        )
    return typed


def first_index(first_trial: int | Int[Array, ""], trials: int) -> Int[Array, ""]:
    """`first_trial`, checked. Trials are counted in 32 bits."""
    v.require_count("trials", trials)
    if not v.is_traced(first_trial):
        first: Any = first_trial
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            first = int(first) if int(first) == first else first
        v.require_count("first_trial", first, least=0)
        if first + int(trials) > 2**32:
            raise ValueError(f"first_trial + trials is {first + int(trials)}; use at most {2**32}")
        first_trial = first
    return jnp.asarray(first_trial, jnp.uint32)


def trial_keys(key: PRNGKeyArray, first: Int[Array, ""], trials: int) -> PRNGKeyArray:
    indices = first + jnp.arange(trials, dtype=first.dtype)
    return jax.vmap(jax.random.fold_in, (None, 0))(key, indices)


def uniform(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Never 0 or 1. Drawn in float32, so that a seed means the same channel in both precisions."""
    return jax.random.uniform(key, shape, jnp.float32).astype(float) + 2.0**-24


def one_number(name: str, value: object, rule: v.Rule) -> v.Values:
    number = v.as_values(name, value)  # type: ignore[arg-type]
    if number.shape != ():
        raise ValueError(f"{name} has shape {number.shape}; it must be one number")
    v.require(name, number, rule)
    return number


def span(name: str, value: object, rule: v.Rule) -> v.Values:
    """`(low, high)`, from those or from one number for both."""
    ends = v.as_values(name, value)  # type: ignore[arg-type]
    if ends.shape not in ((), (2,)):
        raise ValueError(f"{name} has shape {ends.shape}; it must be one number or (low, high)")
    v.require(name, ends, rule)
    if not v.is_traced(ends) and ends.shape and ends[0] > ends[1]:
        raise ValueError(f"{name} is {value}; put the lower end first")
    return v.namespace(ends).broadcast_to(ends, (2,))
