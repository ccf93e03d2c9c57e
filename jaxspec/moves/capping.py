"""An SINR cap is a mask that moves with the interference: power <= max_sinr * interference."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, Power, relaxed
from jaxspec.kernels.curve import sinr_without_self
from jaxspec.kernels.limits import lower_bounds
from jaxspec.kernels.targets import power_solver

# `trim` converges linearly, and slowly only where capped links hear little but each other.
MOST_PASSES = 500
# A power this little above its cap, as a share, is left: it is as near as the solvers come.
LEAST_WASTE = 1e-11


def useful_power(mask: Array | None, max_sinr: Array | None, interference: Array) -> Array | None:
    """The most power that is allowed and earns anything, or `None` for no limit."""
    if max_sinr is None:
        return mask
    # An infinite factor would put NaN into the gradient by the other.
    binds = (max_sinr < jnp.inf) & (interference < jnp.inf)
    most = jnp.where(
        binds, jnp.where(binds, max_sinr, 0) * jnp.where(binds, interference, 0), jnp.inf
    )
    return most if mask is None else jnp.minimum(mask, most)


def plain_cap(block: Block) -> Power | None:
    """The cap on the power over the interference from the others: that of `relaxed(block)`."""
    cap, own = block.constraints.max_sinr, block.constraints.self_interference
    return cap if cap is None or own is None else sinr_without_self(cap, own)


@jax.custom_jvp
def trim(block: Block, power: Power) -> Power:
    """Take off the power that is above the cap, down to any floor. No one's rate falls."""
    cap, floor, block = plain_cap(block), lower_bounds(block), relaxed(block)
    if cap is None:
        return power

    slack = max(LEAST_WASTE, 8 * float(jnp.finfo(power.dtype).eps))

    # Less power lowers the others' interference, which may put them above the cap in turn.
    def lower(carry: tuple[Array, Power, Array]) -> tuple[Array, Power, Array]:
        count, power, going = carry
        most = jnp.maximum(cap * block.interference(power), floor)
        power, wasted = (
            jnp.where(going, jnp.minimum(power, most), power),
            power > most * (1 + slack),
        )
        return count + 1, power, going & wasted.any((0, 1))

    first = jnp.int32(0), power, jnp.ones(power.shape[2:], bool)
    return lanes.while_loop(lambda c: (c[0] < MOST_PASSES) & c[2].any(), lower, first, at_once=4)[1]


@trim.defjvp
def _trimmed_and_change(
    point: tuple[Block, Power], change: tuple[Block, Power]
) -> tuple[Power, Power]:
    """A power that was lowered stays at its cap."""
    block, given = point
    if block.constraints.max_sinr is None:
        return given, change[1]
    power = trim(block, given)
    is_lowered = power < given

    def caps(block: Block) -> Power:
        return jnp.where(is_lowered, plain_cap(block), 0)  # type: ignore[arg-type]

    def at_cap(block: Block) -> Power:
        return caps(block) * jnp.where(is_lowered, relaxed(block).interference(power), 0)

    direct = jnp.where(is_lowered, jax.jvp(at_cap, (block,), change[:1])[1], change[1])
    scale = jax.lax.stop_gradient(jnp.where(power > 0, power, block.budget[:, None]))
    return power, power_solver(relaxed(block), caps(block), scale)(direct)
