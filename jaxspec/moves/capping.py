"""An SINR cap is a mask that moves with the floor."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxspec.kernels.block import Block, Power

TRIMMING_PASSES = 8


def useful_power(mask: Array | None, max_sinr: Array | None, floor: Array) -> Array | None:
    """The most power that is allowed and earns anything, or `None` for no limit."""
    if max_sinr is None:
        return mask
    return max_sinr * floor if mask is None else jnp.minimum(mask, max_sinr * floor)


def trim(block: Block, power: Power) -> Power:
    """Take off the power that is above the cap. No one's rate falls."""
    cap = block.constraints.max_sinr
    if cap is None:
        return power

    def lower(_: Array, power: Power) -> Power:
        return jnp.minimum(power, cap * block.interference(power))

    return jax.lax.fori_loop(0, TRIMMING_PASSES, lower, power)
