"""The power that an iterative method begins from."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, Power
from jaxspec.kernels.method import Start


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
