"""The augmented Lagrangian: what the powers climb while the duals are held."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, PerUser, own_weights
from jaxspec.kernels.elementary import log, log1p
from jaxspec.kkt.constrained import lagrangian
from jaxspec.kkt.constrained.lagrangian import Duals, Goal, Multipliers, Tolls, Usage, per_weight

LEAST_SHARE = 1e-14  # A share of zero could never grow again.
# A target's excess is minus the logarithm of its rate plus this share of it. Were it linear, giving
# up on a user would cost too little.
CUSHION = 0.1


class Scales(NamedTuple):
    """The sizes of the multipliers, so that one firmness suits every size and unit of problem."""

    force: Multipliers  # the multiplier that a unit of excess adds, at a firmness of 1
    sharpness: PerLane  # the same for the logarithm of a share, by rate over weight
    nat: PerLane  # what a nat is worth to the goal


def scales(block: Block, goal: Goal, duals: Duals, usage: Usage) -> Scales:
    rates, held = usage.rates, duals.multipliers
    worth = abs(lagrangian.goal_tolls(block, goal, duals.shares, rates, usage.spent)[0])
    nat, level = _or_one(lanes.largest(worth)), lanes.total(worth * rates)
    sharpness = 1 / _or_one(jnp.minimum(level, block.tones * lanes.total(worth)))
    worth += nat / 100 + (0 if held.min_rate is None else held.min_rate)
    stake = worth * _or_one(jnp.minimum(lanes.largest(rates), 1))
    least = Multipliers(
        None if held.min_rate is None else nat,
        None if held.max_sinr is None else worth[:, None],
        None if held.budget is None else stake,
        None if held.station_budget is None else _or_one(block.constraints.by_station(stake)),
    )
    return Scales(jax.tree.map(jnp.add, held, least), sharpness, nat)


class Merit:
    """The merit near `usage`.

    Args:
        firmness: how hard a broken constraint pushes back.
        blur: over how much excess that push sets in, so that Newton's step sees it coming.
        margin: the share by which targets are aimed too high, so that they are met from above.
    """

    def __init__(
        self,
        block: Block,
        goal: Goal,
        duals: Duals,
        usage: Usage,
        firmness: PerLane,
        blur: PerLane,
        margin: float,
    ) -> None:
        self.block, self.goal, self.duals, self.blur, self.margin = block, goal, duals, blur, margin
        force, sharpness, self.nat = scales(block, goal, duals, usage)
        self.force = jax.tree.map(lambda x: firmness * x, force)
        self.sharpness, self.units = firmness * sharpness, lagrangian.units(block)
        target, held = block.constraints.min_rate, duals.multipliers.min_rate
        if target is not None and held is not None and self.units.min_rate is not None:
            # Where targets cannot be met, their multipliers stop at one common value and their
            # excess turns linear, so that the least total shortfall wins.
            self.highest = self.nat * (1e6 if target.dtype == jnp.float64 else 1e3)
            self.highest /= jnp.minimum(lanes.smallest(self.units.min_rate), 1)
            despair = lanes.largest(held) / self.highest
            self.reach = _or_one(target * (1 + CUSHION + 100 * despair))

    def value(self, usage: Usage) -> PerLane:
        def cost(new: Array, held: Array, force: Array, unit: Array, excess: Array) -> Array:
            new, held = new / force, held / force
            return force * unit * (new * excess - (new - held) ** 2 / 2 + self.blur**2 * log(new))

        over, pushed, _ = self._push(usage)
        costs = jax.tree.map(cost, pushed, self.duals.multipliers, self.force, self.units, over)
        if self.goal.is_least:
            return -costs.combined(jnp.add, -self._soft_least(usage.rates)[0])
        return -costs.combined(jnp.add, -self.goal.value(self.block, usage.rates, usage.spent))

    def next_duals(self, usage: Usage) -> Duals:
        """The duals at which the plain Lagrangian has this merit's slopes."""
        _, new, nearness = self._push(usage)
        if new.min_rate is not None:
            new = new._replace(min_rate=new.min_rate / nearness)
        return Duals(new, self._soft_least(usage.rates)[1] if self.goal.is_least else None)

    def tolls(self, usage: Usage) -> Tolls:
        return lagrangian.tolls(self.block, self.goal, self.next_duals(usage), usage)

    def stiffness(self, usage: Usage) -> Multipliers:
        """How fast each of the next multipliers grows with its own excess."""

        def slope(new: Array, force: Array, unit: Array) -> Array:
            return force / unit / (1 + (self.blur * force / new) ** 2)

        _, new, nearness = self._push(usage)
        result = jax.tree.map(slope, new, self.force, self.units)
        if new.min_rate is None:
            return result
        pushing = jnp.where(new.min_rate < self.highest, result.min_rate, 0)
        return result._replace(min_rate=(pushing + new.min_rate / self.reach) / nearness**2)

    def _push(self, usage: Usage) -> tuple[Multipliers, Multipliers, PerUser | float]:
        """Each excess in its unit, the multiplier that it asks for, and each cushioned rate."""

        def push(held: Array, force: Array, excess: Array) -> Array:
            pushed = held / force + excess
            above = (abs(pushed) + jnp.sqrt(pushed**2 + 4 * self.blur**2)) / 2
            return force * jnp.where(pushed >= 0, above, self.blur**2 / above)

        over = lagrangian.excess(self.block, usage, self.margin)
        nearness: PerUser | float = 1.0
        if over.min_rate is not None:
            nearness = 1 - over.min_rate / self.reach
            over = over._replace(min_rate=-self.reach * log1p(-over.min_rate / self.reach))
        over = jax.tree.map(jnp.divide, over, self.units)
        new = jax.tree.map(push, self.duals.multipliers, self.force, over)
        if new.min_rate is not None:
            limited = jnp.where(new.min_rate < self.highest, new.min_rate, self.highest)
            new = new._replace(min_rate=limited)
        return over, new, nearness

    def _soft_least(self, rates: PerUser) -> tuple[PerLane, PerUser]:
        """A soft minimum, tilted by the shares, and its slopes, which are the next shares."""
        assert self.duals.shares is not None
        counted, levels = own_weights(self.block) > 0, per_weight(self.block, rates)
        least = jax.lax.stop_gradient(lanes.smallest(jnp.where(counted, levels, jnp.inf)))
        least = jnp.where(least < jnp.inf, least, 0)
        above = jnp.where(counted, self.sharpness * (levels - least), jnp.inf)
        terms = jnp.maximum(self.duals.shares, LEAST_SHARE) * jnp.exp(-above)
        total = _or_one(lanes.total(terms))
        return least - jnp.log(total) / self.sharpness, terms / total


def _or_one(x: Array) -> Array:
    return jnp.where(x > 0, x, 1)
