"""The Lagrangian, in which every constraint is a weight or a price.

A target's multiplier adds to its user's weight, and a cap's takes from that weight on one tone. The
multipliers of budgets and stations are prices. So the powers count only through their `Usage`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, PerUser, Power, link_rate, own_weights
from jaxspec.kernels.elementary import log1p

FAR = 1e4  # nats: the room that a missing target or cap leaves


class Goal(NamedTuple):
    """What to maximise, as `value(block, rates, spent)`.

    With `is_least` that is the least of rate over weight, whose corners need multipliers too.
    """

    value: Callable[[Block, PerUser, PerUser], PerLane]
    is_least: bool = False


class Usage(NamedTuple):
    """What the powers achieve, with no cap, and what they cost. Slopes by them have this form."""

    tone_rates: Power
    spent: PerUser

    @classmethod
    def of(cls, power: Power, floor: Power) -> "Usage":
        return cls(lanes.stored(link_rate(power, floor)), lanes.total(power, 1))

    @property
    def rates(self) -> PerUser:
        return lanes.total(self.tone_rates, 1)


class Multipliers(NamedTuple):
    """An array for each kind of constraint that a problem has. Budgets count in shares of 1."""

    min_rate: PerUser | None
    max_sinr: Power | None
    budget: PerUser | None
    station_budget: Float[Array, "S lanes"] | None

    def combined(self, combine: Callable[[Array, Array], Array], zero: PerLane) -> PerLane:
        """The sum or the largest of all the entries in each lane."""
        for part in jax.tree.leaves(self):
            while part.ndim > 1:
                part = lanes.total(part) if combine is jnp.add else lanes.largest(part)
            zero = combine(zero, part)
        return zero


class Duals(NamedTuple):
    multipliers: Multipliers
    shares: PerUser | None  # of the users in the least rate; they sum to 1


class Tolls(NamedTuple):
    weight: PerUser
    rebate: Power | None  # what the caps take from the weight
    price: PerUser

    def slopes(self, tones: int) -> Usage:
        weights = jnp.repeat(self.weight[:, None], tones, 1)
        return Usage(weights if self.rebate is None else weights - self.rebate, -self.price)


def no_duals(block: Block, goal: Goal) -> Duals:
    counted = (own_weights(block) > 0).astype(block.budget.dtype)
    shares = lanes.divide(counted, lanes.total(counted)) if goal.is_least else None
    return Duals(jax.tree.map(jnp.zeros_like, units(block)), shares)


def excess(block: Block, usage: Usage, margin: float = 0) -> Multipliers:
    """How far each constraint is broken. Targets are taken the share `margin` too high."""
    limits = block.constraints
    target = cap = budget = station = None
    if limits.min_rate is not None:
        target = jnp.where(limits.min_rate > 0, limits.min_rate * (1 + margin) - usage.rates, -FAR)
    if limits.max_sinr is not None:
        is_capped = limits.max_sinr < jnp.inf
        most = log1p(jnp.where(is_capped, limits.max_sinr, 0))
        cap = jnp.where(is_capped, usage.tone_rates - most, -FAR)
    if block.tones > 1:  # On one tone a budget is a plain bound.
        budget = share_of(usage.spent, block.budget) - 1
    if limits.station_budget is not None:
        station = share_of(limits.by_station(usage.spent), limits.station_budget) - 1
    return Multipliers(target, cap, budget, station)


def units(block: Block) -> Multipliers:
    """The excess that counts as large, for each constraint."""
    limits = block.constraints
    target = cap = station = None
    if limits.min_rate is not None:
        target = jnp.where(limits.min_rate > 0, jnp.minimum(limits.min_rate, block.tones), 1)
    if limits.max_sinr is not None:
        cap = jnp.minimum(limits.max_sinr, 1)
    if limits.station_budget is not None:
        station = jnp.ones_like(limits.station_budget)
    budget = jnp.ones_like(block.budget) if block.tones > 1 else None
    return Multipliers(target, cap, budget, station)


def goal_tolls(
    block: Block, goal: Goal, shares: PerUser | None, rates: PerUser, spent: PerUser
) -> tuple[PerUser, PerUser]:
    """The weights and prices of the goal alone."""
    if shares is not None:
        return per_weight(block, shares), jnp.zeros_like(spent)
    weight, slope = jax.grad(lambda *x: goal.value(block, *x).sum(), (0, 1))(rates, spent)
    return weight, -slope


def tolls(block: Block, goal: Goal, duals: Duals, usage: Usage) -> Tolls:
    held, limits = duals.multipliers, block.constraints
    weight, price = goal_tolls(block, goal, duals.shares, usage.rates, usage.spent)
    if held.min_rate is not None:
        weight += held.min_rate
    if held.budget is not None:
        price += share_of(held.budget, block.budget)
    if held.station_budget is not None and limits.station_budget is not None:
        price += limits.by_link(share_of(held.station_budget, limits.station_budget))
    return Tolls(weight, held.max_sinr, price)


def share_of(part: Array, whole: Array) -> Array:
    """`part / whole`, or zero for an empty or endless whole. Its derivative squares nothing."""
    whole = jnp.where(whole < jnp.inf, whole, 0)
    scale = jax.lax.stop_gradient(whole)
    return lanes.divide(lanes.divide(part, scale), lanes.divide(whole, scale))


def per_weight(block: Block, per_user: PerUser) -> PerUser:
    return per_user if block.weights is None else lanes.divide(per_user, block.weights)
