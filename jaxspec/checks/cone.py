"""The critical cone: the feasible directions along which the objective is level to first order."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxspec.checks.first_order import Channel, Entries, Flags, Point, Scalar
from jaxspec.kernels import lanes


class Cone(NamedTuple):
    """A constraint with a `side` is *weak*: it is active, but its multiplier is zero."""

    moving: Flags
    side: Float[Array, "K N+1"]  # +1 or -1 where a power or a total may move only that way, else 0
    binding: Bool[Array, " K"]  # users whose total must stay as it is
    idle: Flags  # powers that affect nothing, and so are as good as unspent


def critical_cone(channel: Channel, point: Point, tol: Scalar) -> Cone:
    can_rise, can_fall = point.can_rise, point.can_fall
    moving = (can_rise & can_fall) | ((can_rise | can_fall) & (abs(point.excess) <= tol))

    # A link that counts for nothing can only do harm, or nothing at all.
    counts = ((channel.weights > 0) | (point.worth != 0))[:, None] & (point.terms.of_floor > 0)
    exposed = counts & (moving | (point.power > 0))
    harms = ((channel.block.crosstalk > 0) & exposed).any(1)
    stays_off = ~can_fall & (point.worth >= 0).all()
    moving &= counts | (harms & ~stays_off)
    idle = ~counts & ~harms & can_fall

    finest = jnp.where(moving, point.size, jnp.inf).min(1)
    binding = point.spent & (point.multipliers > tol * finest)
    weak_budget = point.spent & ~binding & ~idle.any(1)
    if channel.block.tones == 1:
        # The budget is then just a bound on the power, and no total needs a constraint.
        moving &= ~binding[:, None]
        can_rise &= ~weak_budget[:, None]
        weak_budget = jnp.zeros_like(weak_budget)
    else:
        # A fixed total needs one power to fall for another to rise.
        can_trade = (moving & can_rise).any(1) & (moving & can_fall).any(1) & (moving.sum(1) > 1)
        moving &= (can_trade | ~binding)[:, None]
        weak_budget &= moving.any(1)
    side = jnp.where(moving & ~(can_rise & can_fall), jnp.where(can_rise, 1, -1), 0)
    side = jnp.column_stack([side, jnp.where(weak_budget, -1, 0)]).astype(point.power.dtype)
    return Cone(moving, side, binding, idle)


def into_cone(direction: Entries, face: Cone, unit: Entries, power: Entries) -> Entries:
    """Remove the rounding that leaves `direction` just outside a face of the cone."""
    side = face.side[:, :-1]
    direction = jnp.where(side * direction < 0, 0, direction)

    # First from powers that nobody needs, then where it disturbs least, then from whatever moves.
    roomy = jnp.where(face.moving & (side == 0), unit, 0)
    gentle = lanes.divide(roomy, roomy.max(1, keepdims=True)) ** 2
    spare = jnp.where(face.idle, power, 0)

    def rebalance(turn: Array, direction: Entries) -> Entries:
        shares = jax.lax.select_n(turn, spare, gentle, abs(direction))
        total, whole = direction.sum(1), shares.sum(1)
        capped = (turn == 0) | (face.side[:, -1] != 0)
        surplus = jnp.where(face.binding | (capped & (total > 0)), total, 0)
        return direction - lanes.divide(shares, whole[:, None]) * surplus[:, None]

    return jax.lax.fori_loop(0, 3, rebalance, direction)
