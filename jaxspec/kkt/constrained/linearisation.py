"""The program's derivatives at one point.

Powers span many decades, so a step measures each in its `scale`, which is about its distance from
the nearer bound. A step d then changes the powers by scale * d, and the level by level * d. A power
that is exactly on a bound has a scale of zero, and so stays there.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxspec.goals.standard import LeastPower
from jaxspec.kernels import curve, lanes
from jaxspec.kernels.block import PerLane, PerUser, Power
from jaxspec.kernels.constraints import Usage
from jaxspec.kernels.limits import budget_can_bind
from jaxspec.kkt.constrained.program import (
    BUDGET,
    CAP,
    CEILING,
    FLOOR,
    LEVEL,
    TARGET,
    Parts,
    Point,
    Program,
    RowFlags,
    Rows,
)

#: Something for each user's rate, and then for each user's total power.
Totals = Float[Array, "2K lanes"]

# Where the best is for every link to be silent, the goal's unit stops falling at about this SNR.
LEAST_SNR = 1e-9
# A goal is near its own peak where a relative change this small would take its slope to zero.
NEAR_PEAK = 1e-2
# A silent user's slopes are taken here, since at zero they may be infinite.
NEARLY_ZERO = 1e-100


def distance_to_bounds(program: Program, power: Power) -> Power:
    """The distance to the nearer bound, within a factor of two, as a smooth function."""
    above, below = jnp.maximum(power - program.lower, 0), jnp.maximum(program.upper - power, 0)
    return lanes.stored(lanes.divide(above * below, program.upper - program.lower))


class Gradient(NamedTuple):
    """Of the Lagrangian: by the powers, and by the logarithm of the level."""

    power: Power
    level: PerLane


class Linearisation:
    """The slopes of the objective and of the rows, at `point`.

    Args:
        scale: each power's unit in a step, if not its distance from the bounds.

    Attributes:
        by_rate, by_spent: the objective's slopes by each user's rate and total power.
        is_curved: whether those slopes change, as `slope_change` then says.
    """

    def __init__(self, program: Program, point: Point, scale: Power | None = None) -> None:
        self.program, self.point, (power, level, interference, _) = program, point, point
        self.rates, self.spent = point.usage.rates, point.usage.spent
        self.scale = distance_to_bounds(program, power) if scale is None else scale
        self.by_power = curve.rate_by_power(power, interference)
        self.by_interference = curve.loss_by_interference(power, interference)
        # `[k, r]` among the senders, for a step of k: the change in ln(r's interference), and in
        # r's rate.
        pick = program.senders.pick
        self.raised = (
            program.crosstalk * pick(self.scale)[:, None] * curve.over(1, pick(interference))
        )
        own = lanes.identity(self.raised) * pick(self.by_power * self.scale)
        harm = self.raised * pick(curve.signal_share(power, interference))
        self.rate_jacobian = lanes.stored(own - harm)
        self.slacks, self._pull_back = jax.vjp(program.slacks, point.usage, level)

        def slopes(rates: PerUser, spent: PerUser) -> tuple[PerUser, PerUser]:
            by_totals = jax.grad(lambda *x: program.objective(*x).sum(), (0, 1))
            return by_totals(rates + NEARLY_ZERO, spent + NEARLY_ZERO, level)

        goal, self.goal_slopes = program.goal, slopes
        self.is_curved = not (goal.is_linear or goal.is_minimum or isinstance(goal, LeastPower))
        self.by_rate, self.by_spent = slopes(self.rates, self.spent)

    def slope_change(self, rates: PerUser, spent: PerUser) -> tuple[PerUser, PerUser]:
        """The objective's Hessian times these changes."""
        return jax.jvp(self.goal_slopes, (self.rates, self.spent), (rates, spent))[1]

    def goal_hessian(
        self, sizes: Totals, basis: Float[Array, "V 2K lanes"] | None = None
    ) -> Float[Array, "V V lanes"]:
        """By the rates and, if the goal uses them, then the total powers, in units of `sizes`.

        With a `basis`, it is the product with each of those vectors.
        """
        users = len(self.rates)
        count = users * (1 + self.program.goal.uses_power)

        def column(change: Totals) -> Float[Array, "V lanes"]:
            return (jnp.concatenate(self.slope_change(*jnp.split(change, 2))) * sizes)[:count]

        basis = jnp.eye(count, 2 * users)[..., None] if basis is None else basis
        return jax.vmap(column)(basis * sizes)

    def row_slopes(self, multipliers: Rows) -> Usage:
        """The slopes of the sum of multipliers times slacks, by the rates and by the powers."""
        return self._pull_back(multipliers)[0]

    def rate_weights(self, multipliers: Rows) -> Power:
        """What a nat on each tone is worth to the Lagrangian."""
        return self.by_rate[:, None] + self.row_slopes(multipliers).tone_rates

    def gradient(self, multipliers: Rows) -> Gradient:
        slopes, by_level = self._pull_back(multipliers)
        by_rate, by_power = self.by_rate[:, None], self.by_spent[:, None]
        by_powers = self.by_powers(Usage(slopes.tone_rates + by_rate, slopes.power + by_power))
        has_level = self.program.goal.is_minimum & self.program.at_level(self.rates).any(0)
        return Gradient(by_powers, jnp.where(has_level, 1 + self.point.level * by_level, 0))

    def gross_gradient(self, multipliers: Rows) -> Power:
        """The sum of the sizes of the terms that cancel in `gradient`."""
        signs = self.program.join({LEVEL: 1.0, TARGET: 1.0, FLOOR: 1.0}, -1.0)
        slopes = self.row_slopes(signs * multipliers)
        by_rate, by_power = abs(self.by_rate)[:, None], abs(self.by_spent)[:, None]
        return self.by_powers(Usage(slopes.tone_rates + by_rate, slopes.power + by_power), harm=1)

    def usage_change(self, step: Power) -> Usage:
        """What a step does to the rates, to first order, and to the powers."""
        moved = self.scale * step
        raised = self.program.received(moved)
        return Usage(self.by_power * moved - self.by_interference * raised, moved)

    def row_change(self, change: Usage) -> Rows:
        slacks = functools.partial(self.program.slacks, level=self.point.level)
        return jax.jvp(slacks, (self.point.usage,), (change,))[1]

    def slack_change(self, step: Power) -> Rows:
        """A d: the rows' Jacobian times a step in the powers."""
        return self.row_change(self.usage_change(step))

    def transposed(self, per_row: Rows) -> Power:
        """A' y, by the powers. Times `scale`, it is the transpose of `slack_change`."""
        slopes = self.row_slopes(per_row)
        return self.by_powers(slopes) if self.program.has_rate_rows else slopes.power

    def by_powers(self, slopes: Usage, harm: int = -1) -> Power:
        """The chain rule. `harm` is the sign of what a power's crosstalk costs the others."""
        others = self.program.charged(self.by_interference * slopes.tone_rates)
        return self.by_power * slopes.tone_rates + harm * others + slopes.power

    def rows_in_use(self) -> RowFlags:
        """The rows that the problem has, and that some step can change."""
        program, free = self.program, self.scale > 0
        moves = (self.point.power > 0) & free.any(0)  # a rate on a tone
        if program.saturated is not None:
            moves &= ~program.saturated
        parts = {kind.name: kind.can_move(free) for kind in program.limits}
        if program.senders.link is not None and BUDGET in parts:
            parts[BUDGET] &= budget_can_bind(program.block)
        parts |= {LEVEL: program.at_level(self.rates), FLOOR: free, CEILING: free}
        if (target := program.block.constraints.min_rate) is not None:
            parts[TARGET] = (target > 0) & moves.any(1)
        if (cap := program.block.constraints.max_sinr) is not None:
            parts[CAP] = (cap < jnp.inf) & moves
        return program.join(parts)

    def row_sizes(self) -> Rows:
        """The slack that counts as large, and whose rounding limits a row's accuracy."""
        program, given = self.program, self.program.block.constraints
        parts: Parts = {LEVEL: self.point.level, FLOOR: program.lower, CEILING: program.upper}
        if given.min_rate is not None:
            parts[TARGET] = given.min_rate
        if given.max_sinr is not None:
            parts[CAP] = jnp.minimum(given.max_sinr, 1)
        return self.program.join(parts, 1.0)

    def gross_at_peak(self) -> Power:
        """What stands in for the gross gradient near the goal's own peak, and elsewhere zero."""
        by_rate, by_spent = (
            jnp.maximum(bend - abs(slope) / NEAR_PEAK, 0)[:, None]
            for bend, slope in zip(self._bends(), (self.by_rate, self.by_spent), strict=True)
        )
        return self.by_powers(Usage(by_rate, by_spent), harm=1)

    def _bends(self) -> tuple[PerUser, PerUser]:
        """How far the objective's slopes would change, if each rate and power about doubled."""
        # Along equal changes, a goal of the differences between users would seem flat.
        uneven = np.linspace(0.5, 1.5, len(self.rates))[:, None]
        by_rate, by_spent = self.slope_change(uneven * self.rates, uneven * self.spent)
        return abs(by_rate), abs(by_spent)

    def unit(self) -> PerLane:
        """What the objective gains when a typical user's rate or power changes by a factor of e.

        Every tolerance is a share of it, so none depends on the goal, the SNR or the unit of power.
        """
        block, rates, spent = self.program.block, self.rates, self.spent
        each = abs(self.by_rate) * rates + abs(self.by_spent) * spent
        if self.is_curved:  # At a smooth maximum the slopes are zero, and only this is left.
            by_rate, by_spent = self._bends()
            each += by_rate * rates + by_spent * spent
        of_level = 1 if self.program.goal.is_minimum else 0  # the slope of ln(level) by itself
        unit = (each.sum(0) + of_level) / block.users
        loudest = lanes.divide(self.point.power, jnp.minimum(block.noise, self.program.upper))
        loudest = loudest.max((0, 1))
        unit *= lanes.divide(jnp.maximum(loudest, LEAST_SNR), loudest)
        return jnp.where((unit > 0) & (unit < jnp.inf), unit, 1)
