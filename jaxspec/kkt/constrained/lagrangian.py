"""The Lagrangian, in which every constraint is a weight or a price.

    L = goal(rates, spent) - sum over the rows of multiplier * excess

The rows are those of `kernels.constraints`. Each is linear in the `Usage`, so near any point L is a
weighted sum-rate less priced power, and the solvers need only those effective weights and prices.

Max-min is not smooth. As "maximise t, with t <= rate / weight for each user" it is, and that gives
each user one more multiplier. These sum to 1, and stand in for the goal's gradient. A user whom the
others hardly hear would get one near rounding, and its powers would never settle. So the goal also
counts a very small share of every rate, which puts a floor under each multiplier. That is the
augmented Tchebycheff function.
"""

import functools
from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxspec.goals.goal import Goal
from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, PerUser, Power, own_weights
from jaxspec.kernels.constraints import (
    Constraint,
    Prices,
    Usage,
    power_limits,
    rate_constraints,
    shared_limits,
)
from jaxspec.kernels.curve import link_rate
from jaxspec.kernels.method import goal_value
from jaxspec.kernels.targets import targets_of

#: An array `[rows ..., lanes]` for each kind of constraint that a problem has, by its name.
ByKind = OrderedDict[str, Array]

# A power may pass a limit that a multiplier keeps, up to this factor. If its bound were the limit
# itself, the bound would hold it there, and the multiplier would never learn its value.
OVERSHOOT = 2
# The most that the floors under max-min's multipliers can cost, as a share of its level.
AUGMENTATION = {"float64": 5e-7, "float32": 2e-5}


class Point(NamedTuple):
    usage: Usage
    interference: Power

    @classmethod
    def at(cls, block: Block, power: Power) -> "Point":
        interference = block.interference(power)
        return cls(Usage(lanes.stored(link_rate(power, interference)), power), interference)

    @property
    def power(self) -> Power:
        return self.usage.power


class Duals(NamedTuple):
    multipliers: ByKind
    max_min: PerUser | None  # the multipliers of t <= rate / weight


def constraints_with_multipliers(block: Block, margin: PerLane | float = 0) -> list[Constraint]:
    """Targets are taken the share `margin` too high. On one tone a budget is just a bound."""
    limits = power_limits(block) if block.tones > 1 else shared_limits(block)
    return [*rate_constraints(block, margin), *limits]


def by_kind(block: Block, of: Callable[[Constraint], Array], margin: PerLane | float = 0) -> ByKind:
    return OrderedDict((x.name, of(x)) for x in constraints_with_multipliers(block, margin))


def excess(block: Block, usage: Usage, margin: PerLane | float = 0) -> ByKind:
    return by_kind(block, lambda kind: kind.excess(usage), margin)


def units(block: Block) -> ByKind:
    """The excess that counts as large."""
    return by_kind(block, lambda kind: kind.unit(block.tones))


def over_rows(combine: Callable[[Array, Array], Array], rows: ByKind, first: PerLane) -> PerLane:
    """With `jnp.add` the sum, and with `jnp.maximum` the largest, of `first` and all the rows."""
    for part in rows.values():
        while part.ndim > 1:
            part = lanes.total(part) if combine is jnp.add else lanes.largest(part)
        first = combine(first, part)
    return first


def first_duals(block: Block, goal: Goal) -> Duals:
    """No constraint has a multiplier yet, and for max-min all users count alike."""
    counted = (own_weights(block) > 0).astype(block.budget.dtype)
    max_min = lanes.divide(counted, lanes.total(counted)) if goal.is_minimum else None
    return Duals(jax.tree.map(jnp.zeros_like, units(block)), max_min)


def least_level(block: Block, rates: PerUser) -> PerLane:
    """The least rate over weight, or zero if no user has a weight."""
    least = lanes.smallest(jnp.where(own_weights(block) > 0, per_weight(block, rates), jnp.inf))
    return jnp.where(least < jnp.inf, least, 0)


def max_min_floor(block: Block, level: PerLane) -> PerUser:
    """The least that each multiplier may be. A rate counts as a share of a bound on it."""
    alone = lanes.total(link_rate(upper_bounds(block), block.noise), 1)
    share = AUGMENTATION[level.dtype.name] / block.users
    return lanes.divide(share * level * own_weights(block), alone)


def goal_prices(block: Block, goal: Goal, duals: Duals, usage: Usage) -> Prices:
    """The weights and prices of the goal alone: its gradient."""
    if duals.max_min is not None:
        return Prices(per_weight(block, duals.max_min), jnp.zeros_like(block.budget)[:, None])
    gradient = jax.grad(lambda *x: goal_value(goal, block, *x).sum(), (0, 1))
    by_rate, by_power = gradient(usage.rates, usage.spent)
    return Prices(by_rate, -by_power[:, None])


def effective_prices(block: Block, goal: Goal, duals: Duals, usage: Usage) -> Prices:
    prices = goal_prices(block, goal, duals, usage)
    for kind in constraints_with_multipliers(block):
        prices = kind.transpose(duals.multipliers[kind.name], prices)
    return prices


def upper_bounds(block: Block) -> Power:
    """The simple bound on each power. It is zero where power could serve no one."""
    own = block.budget[:, None] * (1 if block.tones == 1 else OVERSHOOT)
    shared = (OVERSHOOT * limit.most_power() for limit in shared_limits(block))
    upper = functools.reduce(jnp.minimum, shared, own)
    if block.weights is not None:
        upper = jnp.where(((block.weights > 0) | (targets_of(block) > 0))[:, None], upper, 0)
    upper = jnp.where(block.noise < jnp.inf, upper, 0)
    return upper if block.mask is None else jnp.minimum(upper, block.mask)


def per_weight(block: Block, per_user: PerUser) -> PerUser:
    return per_user if block.weights is None else lanes.divide(per_user, block.weights)
