"""A problem as the solvers see it: users first, then tones, then channels."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxspec.kernels import lanes
from jaxspec.kernels.elementary import log1p
from jaxspec.kernels.folding import received
from jaxspec.model.problem import Problem

Power = Float[Array, "K N lanes"]
PerUser = Float[Array, "K lanes"]
PerLane = Float[Array, " lanes"]


class Block(NamedTuple):
    """A few channels side by side, one in each lane of the last axis.

    Code written for one channel, that leaves the last axis alone, runs on all lanes at once.
    `crosstalk` is indexed `[tx, rx, tone, lane]`, and here its diagonal is zero.
    """

    noise: Float[Array, "K N lanes"]
    crosstalk: Float[Array, "K K N lanes"]
    budget: Float[Array, "K lanes"]
    weights: Float[Array, "K lanes"] | None = None
    mask: Float[Array, "K N lanes"] | None = None

    @property
    def users(self) -> int:
        return self.noise.shape[0]

    @property
    def tones(self) -> int:
        return self.noise.shape[1]

    def interference(self, power: Power) -> Power:
        """Noise plus crosstalk at each receiver: the paper's X, equation (3)."""
        # The own signal is never added and taken out again: at 90 dB that would erase the noise.
        return self.noise + received(self.crosstalk, power)

    def interference_at(self, user: Int[Array, ""], power: Power) -> Float[Array, "N lanes"]:
        """One row of `interference`."""
        return self.noise[user] + lanes.total(self.crosstalk[:, user] * power)

    def tone_rates(self, power: Power) -> Power:
        """Each user's rate on each tone, in nats: equation (1)."""
        return link_rate(power, self.interference(power))

    def rates(self, power: Power) -> PerUser:
        return lanes.total(self.tone_rates(power), 1)

    def weighted(self, per_user: Float[Array, "K ..."]) -> Float[Array, "K ..."]:
        """`per_user`, shaped `[K, lanes]` or `[K, N, lanes]`, times each user's weight."""
        if self.weights is None:
            return per_user
        has_tones = per_user.ndim > self.weights.ndim
        return per_user * (self.weights[:, None] if has_tones else self.weights)

    def weighted_sum_rate(self, power: Power) -> PerLane:
        return lanes.total(self.weighted(self.rates(power)))

    def clip(self, power: Power) -> Power:
        """Make `power` feasible: cut it to the mask, and scale down a user who overspends."""
        power = jnp.clip(power, 0, self.mask)
        spent = lanes.total(power, 1)
        over = spent > self.budget
        return power * jnp.where(over, self.budget / jnp.where(over, spent, 1), 1)[:, None]


def link_rate(signal: Float[Array, "..."], floor: Float[Array, "..."]) -> Float[Array, "..."]:
    """log(1 + signal / floor). An infinite floor gives zero, and zero derivatives."""
    deaf = floor == jnp.inf
    return jnp.where(deaf, 0, log1p(signal / jnp.where(deaf, 1, floor)))


def to_lanes(x: Array, axes: int) -> Array:
    """Public layout to solver layout, for an array with `axes` axes after its batch."""
    order = {0: (), 1: (-1,), 2: (-1, -2), 3: (-2, -1, -3)}[axes]
    return jnp.moveaxis(x, order, tuple(range(axes)))


def from_lanes(x: Array, axes: int) -> Array:
    """The inverse of `to_lanes`."""
    order = {0: (), 1: (-1,), 2: (-1, -2), 3: (-2, -1, -3)}[axes]
    return jnp.moveaxis(x, tuple(range(axes)), order)


def as_block(problem: Problem) -> Block:
    """`problem` in the solvers' layout. Its batch axes, however many, become the last axes."""
    crosstalk = to_lanes(problem.crosstalk, 3)
    diagonal = np.eye(problem.users, dtype=bool).reshape(
        crosstalk.shape[:2] + (1,) * (crosstalk.ndim - 2)
    )
    return Block(
        to_lanes(problem.noise, 2),
        jnp.where(diagonal, 0, crosstalk),
        to_lanes(problem.budget, 1),
        None if problem.weights is None else to_lanes(problem.weights, 1),
        None if problem.mask is None else to_lanes(problem.mask, 2),
    )
