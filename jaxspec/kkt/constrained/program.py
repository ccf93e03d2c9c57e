"""A problem and a goal, as a smooth nonlinear program.

    maximise  objective(rates, spent, level)    subject to  slack[j] >= 0  for every row j.

The rows come in families, and all of them lie in one array, in this order:

| Family | A row for each | Its slack |
|---|---|---|
| level | user, for max-min only | rate / weight - level |
| budget, station_budget, limit | limit on power | the share of it that is left |
| min_rate | user | rate - target |
| max_sinr | power | the rate at the cap - the rate |
| floor | power | the power - its `min_power`, if any |
| ceiling | power | its bound in `limits.upper_bounds` - the power |

Max-min has corners, so it takes its epigraph form: maximise ln(level), with every rate over its
weight at least that level. That leaves the powers of a user above the level undecided. So the
objective also counts a very small share of every rate: the augmented Tchebycheff function.

A cap is a row because power above it earns nothing. But a `min_power` can hold a link above its
cap. Such a power is *saturated*: it stays on its floor, and its rate is a constant.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxspec.goals.goal import Goal
from jaxspec.kernels import lanes
from jaxspec.kernels.block import (
    Block,
    PerLane,
    PerUser,
    Power,
    PowerFlags,
    own_weights,
    per_weight,
)
from jaxspec.kernels.constraints import (
    Budgets,
    Caps,
    Constraint,
    Targets,
    Usage,
    rate_constraints,
)
from jaxspec.kernels.curve import link_rate, rate_at_cap
from jaxspec.kernels.folding import charged, received
from jaxspec.kernels.limits import lower_bounds, row_limits, upper_bounds
from jaxspec.kernels.method import goal_value
from jaxspec.kernels.senders import Senders

Rows = Float[Array, "rows lanes"]
RowFlags = Bool[Array, "rows lanes"]
#: Something for the rows of each family, by its name.
Parts = dict[str, Any]

LEVEL, FLOOR, CEILING = "level", "floor", "ceiling"
BUDGET, TARGET, CAP = Budgets.name, Targets.name, Caps.name
# The most that the share of the rates can cost max-min, as a share of its level.
AUGMENTATION = 5e-7


class Point(NamedTuple):
    """The program's variables, `power` and `level`, and what follows from them."""

    power: Power
    level: PerLane  # only max-min uses it
    interference: Power
    tone_rates: Power  # with no cap

    @property
    def usage(self) -> Usage:
        return Usage(self.tone_rates, self.power)


class Program:
    """The objective and the rows of one block.

    Args:
        senders: the only links whose powers may be above zero. At the others, `Point.interference`
            is just the noise, and so their slopes mean nothing.
    """

    def __init__(
        self,
        block: Block,
        goal: Goal,
        saturated: PowerFlags | None = None,
        senders: Senders = Senders(),  # noqa: B008
    ) -> None:
        if saturated is not None:  # A receiver that is deaf has no slopes either.
            block = block._replace(noise=jnp.where(saturated, jnp.inf, block.noise))
        self.block, self.goal, self.saturated, self.senders = block, goal, saturated, senders
        self.lower, self.upper = lower_bounds(block), upper_bounds(block)
        self.crosstalk, self.limits = senders.crosstalk(block.crosstalk), row_limits(block)
        self.constraints: list[Constraint] = [*self.limits, *rate_constraints(block)]
        #: Each family's shape, with the lanes.
        self.shapes = {LEVEL: block.budget.shape} if goal.is_minimum else {}
        self.shapes |= {kind.name: kind.bound.shape for kind in self.constraints}
        self.shapes |= dict.fromkeys((FLOOR, CEILING), block.noise.shape)
        self.has_rate_rows = any(name in self.shapes for name in (LEVEL, TARGET, CAP))

    def at(self, power: Power, level: PerLane) -> Point:
        interference = self.block.noise + self.received(power)
        rates = self.senders.place(link_rate(*map(self.senders.pick, (power, interference))))
        if self.saturated is not None:
            rates = jnp.where(self.saturated, rate_at_cap(self.block.constraints.max_sinr), rates)
        return Point(power, level, interference, lanes.stored(rates))

    def received(self, power: Power) -> Power:
        return self.senders.place(received(self.crosstalk, self.senders.pick(power)))

    def charged(self, price: Power) -> Power:
        return self.senders.place(charged(self.crosstalk, self.senders.pick(price)))

    def objective(self, rates: PerUser, spent: PerUser, level: PerLane) -> PerLane:
        if not self.goal.is_minimum:
            return goal_value(self.goal, self.block, rates, spent)
        alone = lanes.total(link_rate(self.block.budget[:, None], self.block.noise), 1)
        return jnp.log(level) + AUGMENTATION * lanes.divide(rates, alone).mean(0)

    def slacks(self, usage: Usage, level: PerLane) -> Rows:
        """They are linear in both arguments."""
        parts = {kind.name: -kind.excess(usage) for kind in self.constraints}
        parts[LEVEL] = per_weight(self.block, usage.rates) - level
        return self.join(
            parts | {FLOOR: usage.power - self.lower, CEILING: self.upper - usage.power}
        )

    def slopes(self, point: Point, multipliers: Rows) -> Usage:
        """The Lagrangian's slopes by the rates, which are weights, and by the powers: minus prices.

        The bounds on the powers are left out.
        """
        multipliers *= self.join({FLOOR: 0.0, CEILING: 0.0}, 1.0)

        def lagrangian(usage: Usage) -> Array:
            objective = self.objective(usage.rates, usage.spent, point.level)
            return objective.sum() + (multipliers * self.slacks(usage, point.level)).sum()

        return jax.grad(lagrangian)(point.usage)

    def at_level(self, rates: PerUser) -> Bool[Array, "K lanes"]:
        """The users that have a row for the level. One that can get no rate would make it zero."""
        return (own_weights(self.block) > 0) & (rates > 0)

    def least_level(self, rates: PerUser) -> PerLane:
        """The highest level that these rates allow, or 1 if no user has a row for it."""
        levels = jnp.where(self.at_level(rates), per_weight(self.block, rates), jnp.inf)
        return jnp.where(lanes.smallest(levels) < jnp.inf, lanes.smallest(levels), 1)

    def join(self, parts: Parts, otherwise: Array | float = 0.0) -> Rows:
        """One array from each family's part, broadcast. A family with none gets `otherwise`."""
        whole = (jnp.broadcast_to(parts.get(x, otherwise), s) for x, s in self.shapes.items())
        return jnp.concatenate([part.reshape(-1, part.shape[-1]) for part in whole])

    def split(self, rows: Rows) -> dict[str, Array]:
        """The inverse of `join`."""
        parts = jax.lax.split(rows, [math.prod(shape[:-1]) for shape in self.shapes.values()])
        return {x: part.reshape(s) for (x, s), part in zip(self.shapes.items(), parts, strict=True)}
