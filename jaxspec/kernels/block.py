"""A problem as the solvers see it: users first, then tones, then channels."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxspec.kernels import lanes
from jaxspec.kernels.elementary import log1p
from jaxspec.kernels.folding import received
from jaxspec.model.constraints import constraints_of
from jaxspec.model.problem import Problem

Power = Float[Array, "K N lanes"]
PerUser = Float[Array, "K lanes"]
PerLane = Float[Array, " lanes"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraints:
    """The optional parts of a problem, in the layout of a `Block`."""

    min_rate: Float[Array, "K lanes"] | None = None
    max_sinr: Float[Array, "K N lanes"] | None = None
    station_budget: Float[Array, "S lanes"] | None = None
    station: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})

    def by_station(self, per_user: Float[Array, "K ..."]) -> Float[Array, "S ..."]:
        """The sum over each station's links."""
        assert self.station_budget is not None
        serves = np.arange(len(self.station_budget))[:, None] == np.array(self.station)
        serves = serves.reshape(serves.shape + (1,) * (per_user.ndim - 1))
        return lanes.total(jnp.where(serves, per_user, 0), 1)

    def by_link(self, per_station: Array) -> Array:
        """For each link, its station's entry."""
        return per_station[np.array(self.station)]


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
    def constraints(self) -> Constraints:
        """Targets, caps and stations. Only a method that `honours` one is ever given it."""
        return Constraints()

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
        return self.rates_over(power, self.interference(power))

    def rates_over(self, power: Power, floor: Power) -> Power:
        """`tone_rates`, where the interference is known."""
        rate, cap = link_rate(power, floor), self.constraints.max_sinr
        if cap is None:
            return rate
        most = log1p(jnp.where(cap < jnp.inf, cap, 0))
        return jnp.where((cap < jnp.inf) & (rate > most), most, rate)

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
        """Make `power` feasible: cut it to the mask, and scale down whoever overspends."""
        power, shared = jnp.clip(power, 0, self.mask), self.constraints
        power *= _affordable(lanes.total(power, 1), self.budget)[:, None]
        if shared.station_budget is not None:
            spent = shared.by_station(lanes.total(power, 1))
            power *= shared.by_link(_affordable(spent, shared.station_budget))[:, None]
        return power


@jax.tree_util.register_pytree_node_class
class ConstrainedBlock(Block):
    """A block with `constraints`. They are not fields, because users' methods unpack the five."""

    _constraints: Constraints

    @classmethod
    def of(cls, block: Any, constraints: Constraints) -> "ConstrainedBlock":
        result = cls(*block)
        result._constraints = constraints
        return result

    @property
    def constraints(self) -> Constraints:
        return self._constraints

    def _replace(self, **fields: Any) -> "ConstrainedBlock":  # type: ignore[override]
        return self.of(relaxed(self)._replace(**fields), self.constraints)

    def tree_flatten(self) -> tuple[tuple[Any, Constraints], None]:
        return (tuple(self), self.constraints), None

    @classmethod
    def tree_unflatten(cls, _: None, parts: tuple[Any, Constraints]) -> "ConstrainedBlock":
        return cls.of(*parts)


def relaxed(block: Block) -> Block:
    """`block` without its constraints."""
    return Block(*block)


def _affordable(spent: Array, budget: Array) -> Array:
    """The share of `spent` that `budget` allows."""
    over = spent > budget
    return jnp.where(over, budget, 1) / jnp.where(over, spent, 1)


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

    def optional(x: Array | None, axes: int) -> Array | None:
        return None if x is None else to_lanes(x, axes)

    block = Block(
        to_lanes(problem.noise, 2),
        jnp.where(diagonal, 0, crosstalk),
        to_lanes(problem.budget, 1),
        optional(problem.weights, 1),
        optional(problem.mask, 2),
    )
    if not constraints_of(problem):
        return block
    constraints = Constraints(
        optional(problem.min_rate, 1),
        optional(problem.max_sinr, 2),
        optional(problem.station_budget, 1),
        () if problem.station is None else tuple(problem.station.tolist()),
    )
    return ConstrainedBlock.of(block, constraints)


def own_weights(block: Block) -> PerUser:
    return block.weighted(jnp.ones_like(block.budget))
