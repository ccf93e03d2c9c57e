"""Small pieces that several methods use."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxspec import lanes
from jaxspec.block import Block, Power
from jaxspec.method import Start
from jaxspec.validation import require_count


def usable_noise(block: Block) -> Power:
    """The noise, made infinite wherever power is forbidden or worthless."""
    usable = (block.budget > 0)[:, None]
    if block.weights is not None:
        usable &= (block.weights > 0)[:, None]
    if block.mask is not None:
        usable &= block.mask > 0
    return jnp.where(usable, block.noise, jnp.inf)


def tone_caps(block: Block) -> Power:
    """The most that a user can put on each tone: its mask, or its whole budget."""
    whole = jnp.broadcast_to(block.budget[:, None], block.noise.shape)
    return whole if block.mask is None else jnp.minimum(whole, block.mask)


def first_power(block: Block, given: Start) -> Power:
    """The caller's start; else uniform in [0, largest budget] given a key; else equal power."""
    if given.power is not None:
        return given.power
    if given.key is not None:
        unit = lane_uniform(given.key, block.noise.shape[:2]).astype(block.noise.dtype)
        return unit * lanes.largest(block.budget)
    return block.clip(jnp.broadcast_to(block.budget[:, None] / block.tones, block.noise.shape))


def lane_uniform(keys: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """Uniform draws from each lane's own key, the same in both precisions."""
    return jax.vmap(lambda key: jax.random.uniform(key, shape, jnp.float32), out_axes=-1)(keys)


def reachable(tol: float, like: Array, roundings: float = 8) -> float:
    """A relative tolerance, raised to what the precision of `like` can resolve. Zero stays."""
    return max(tol, roundings * float(jnp.finfo(like.dtype).eps)) if tol else 0.0


def require_stopping_rule(tol: float, max_steps: int) -> None:
    if not 0 <= tol < math.inf:
        raise ValueError(f"tol is {tol!r}; use a finite number that is zero or more")
    require_count("max_steps", max_steps)
