"""The KKT conditions (5) as the solvers use them: to stop, to take Newton steps, to differentiate.

`jaxspec.check` judges their answers with code of its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, PerUser, Power
from jaxspec.kernels.marginals import Marginals, marginals, rate_slopes
from jaxspec.kkt.bordered import Coupling

Objective = Callable[[Block, PerUser], PerLane]


class Stationarity(NamedTuple):
    marginals: Marginals
    price: PerUser  # the multiplier of each budget
    tight: Bool[Array, "K lanes"]  # the budget binds
    free: Bool[Array, "K N lanes"]  # the power belongs strictly between its bounds
    residual: PerLane


def stationarity(block: Block, power: Power, weights: PerUser) -> Stationarity:
    slopes = marginals(block, power, weights)
    gradient = slopes.gain - slopes.harm
    inside = (power > 0) & below_mask(block, power)
    spent = is_spent(block, power)

    # Least squares in log-power, which listens to the large powers and ignores remnants.
    say = jnp.where(inside, lanes.divide(power, block.budget[:, None]) ** 2, 0)
    fitted = lanes.divide(lanes.total(say * gradient, 1), lanes.total(say, 1))
    best_unused = lanes.largest(jnp.where(below_mask(block, power), gradient, 0), 1)
    price = jnp.where(lanes.total(say, 1) > 0, fitted, best_unused)
    price = jnp.where(spent, jnp.maximum(price, 0), 0)

    free = inside & (weights[:, None] > (price[:, None] + slopes.harm) * slopes.floor)
    tight = (price > 0) & lanes.largest(free, 1)
    return Stationarity(slopes, price, tight, free, residual(block, power, weights, slopes, price))


def residual(
    block: Block, power: Power, weights: PerUser, slopes: Marginals, price: PerUser
) -> PerLane:
    """The worst violation of (5), relative to the terms that should cancel."""
    size = abs(slopes.gain) + abs(slopes.harm) + price[:, None]
    error = lanes.divide(slopes.gain - slopes.harm - price[:, None], size)
    can_rise = below_mask(block, power) & (block.budget > 0)[:, None]
    too_low = jnp.where(can_rise, error, 0)
    # A power that should be zero is harmless once it is too small to matter to anyone.
    remnant = weights[:, None] <= (price[:, None] + slopes.harm) * slopes.floor
    matters = lanes.divide(power * size, lanes.largest(abs(weights)))
    too_high = jnp.where(remnant | (power == 0), jnp.minimum(-error, matters), -error)
    return lanes.largest(lanes.largest(jnp.maximum(too_low, too_high)))


def below_mask(block: Block, power: Power) -> Bool[Array, "K N lanes"]:
    if block.mask is None:
        return jnp.ones(power.shape, bool)
    return power < block.mask * (1 - _rounding(block))


def is_spent(block: Block, power: Power) -> Bool[Array, "K lanes"]:
    return lanes.total(power, 1) >= block.budget * (1 - _rounding(block))


def _rounding(block: Block) -> float:
    return (16 + 4 * block.tones**0.5) * float(jnp.finfo(block.noise.dtype).eps)


def local_weights(objective: Objective, block: Block, rates: PerUser) -> PerUser:
    """The objective's slope by each rate. Near `rates` it acts as this weighted sum."""
    return jax.grad(lambda r: objective(block, r).sum())(rates)


def utility_coupling(objective: Objective, block: Block, power: Power, floor: Power) -> Coupling:
    """The part of the Hessian that comes from the objective's own curvature, in log-power."""
    rates = block.rates(power)

    def column(direction: Float[Array, "K lanes"]) -> PerUser:
        return jax.jvp(lambda r: local_weights(objective, block, r), (rates,), (direction,))[1]

    basis = jnp.broadcast_to(
        jnp.eye(block.users, dtype=rates.dtype)[..., None], (block.users, *rates.shape)
    )
    return Coupling(rate_slopes(block, power, floor), jax.vmap(column)(basis))
