"""An SINR cap is a mask that moves with the interference: power <= max_sinr * interference."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, Power, relaxed
from jaxspec.kernels.curve import sinr_without_self

# `trim` converges linearly, and slowly only where capped links hear little but each other.
MOST_PASSES = 500
# A power this little above its cap, as a share, is left: it is as near as the solvers come.
LEAST_WASTE = 1e-11


def useful_power(mask: Array | None, max_sinr: Array | None, interference: Array) -> Array | None:
    """The most power that is allowed and earns anything, or `None` for no limit."""
    if max_sinr is None:
        return mask
    return max_sinr * interference if mask is None else jnp.minimum(mask, max_sinr * interference)


def plain_cap(block: Block) -> Power | None:
    """The cap on the power over the interference from the others: that of `relaxed(block)`."""
    cap, own = block.constraints.max_sinr, block.constraints.self_interference
    return cap if cap is None or own is None else sinr_without_self(cap, own)


def trim(block: Block, power: Power) -> Power:
    """Take off the power that is above the cap. No one's rate falls."""
    cap, block = plain_cap(block), relaxed(block)
    if cap is None:
        return power

    slack = max(LEAST_WASTE, 8 * float(jnp.finfo(power.dtype).eps))

    # Less power lowers the others' interference, which may put them above the cap in turn.
    def lower(carry: tuple[Array, Power, Array]) -> tuple[Array, Power, Array]:
        count, power, going = carry
        most = cap * block.interference(power)
        power, wasted = (
            jnp.where(going, jnp.minimum(power, most), power),
            power > most * (1 + slack),
        )
        return count + 1, power, going & wasted.any((0, 1))

    first = jnp.int32(0), power, jnp.ones(power.shape[2:], bool)
    return lanes.while_loop(lambda c: (c[0] < MOST_PASSES) & c[2].any(), lower, first, at_once=4)[1]
