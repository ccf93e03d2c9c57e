"""The program to first order at the allocation under test.

The solver measures a step by the distance to a bound, which is zero on one. Here every power must
be able to leave its bound. So a *unit step* is one that changes what the receivers hear by about a
factor of two, or else spends the user's whole budget.
"""

import functools

import jax
import jax.numpy as jnp

from jaxspec.goals.goal import Goal
from jaxspec.goals.standard import least_level
from jaxspec.kernels import curve, lanes
from jaxspec.kernels.block import Block, PerLane, PerUser, Power, own_weights, per_weight
from jaxspec.kernels.constraints import Usage, share_of
from jaxspec.kernels.folding import charged, received
from jaxspec.kernels.limits import allowed_power, most_power
from jaxspec.kernels.method import goal_value
from jaxspec.kkt.constrained.linearisation import Linearisation
from jaxspec.kkt.constrained.program import (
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

# A silent user's slopes may be infinite. They are taken at this share of a unit step's rate.
SILENT_SHARE = 1e-9
# The level's unit is this many times what a unit step could make it. Its logarithm, which the
# program maximises, is then nearly linear along any step.
LEVEL_UNITS = 10
# A goal's slope is zero at its own peak. So none counts as less than this share of its curvature.
CURVATURE_SHARE = 1e-2
# Slopes that are worth less than this share of the goal are judged by their size, and not by how
# well they cancel. For max-min all are, since a user above the level has no multiplier to cancel.
NEGLIGIBLE = 1e-6


class ExactProgram(Program):
    """The program without the solver's aids: no power is held at zero, and max-min is plain."""

    def __init__(self, block: Block, goal: Goal) -> None:
        super().__init__(block, goal)
        self.upper = allowed_power(block)

    def objective(self, rates: PerUser, spent: PerUser, level: PerLane) -> PerLane:
        return jnp.log(level) if self.goal.is_minimum else super().objective(rates, spent, level)

    def at_level(self, rates: PerUser) -> RowFlags:
        return own_weights(self.block) > 0


class LocalModel(Linearisation):
    """A cap is a kink in a rate. Up to `tol` above it, it is the row SINR <= max_sinr. Further up
    the rate is constant, as that of a deaf receiver is.

    Attributes:
        slacks: none is below zero, since feasibility has been judged already.
        reach: how far a unit step on one tone can move each row.
        resolution: a change in a power, times this, is its share of what a receiver hears, of the
            mask or of a tone's part of the budget, whichever is most.
        level: max-min's. `point.level` is only the unit in which it changes.
        worth: a typical user's share of the goal, in the objective's unit.
        floor: the least gross gradient that counts: see `NEGLIGIBLE`.
        is_finite: whether the goal is, and its slope by each rate that could rise.
    """

    def __init__(self, block: Block, goal: Goal, power: Power, tol: PerLane) -> None:
        program, interference = ExactProgram(block, goal), block.interference(power)
        tone_rates = lanes.stored(block.rates_over(power, interference))
        if (cap := block.constraints.max_sinr) is not None:
            is_above = (power > cap * interference * (1 + tol)) | (cap == 0)
            interference = jnp.where(is_above, jnp.inf, interference)
        self.spendable = spendable(block)
        at_others = charged(block.crosstalk, curve.over(power > 0, interference))
        heard = curve.rate_by_power(power, interference) + at_others
        scale = 1 / jnp.maximum(heard, 1 / self.spendable[:, None])
        scale = lanes.stored(jnp.where(program.upper > program.lower, scale, 0))

        rates, spent = lanes.total(tone_rates, 1), lanes.total(power, 1)
        within_reach = lanes.total(curve.rate_by_power(power, interference, scale), 1)
        self.sizes = jnp.concatenate([rates + within_reach, self.spendable])
        self.level = level_unit = jnp.ones_like(rates[0])
        if goal.is_minimum:
            self.level = least_level(rates, own_weights(block))
            most = least_level(rates + within_reach, own_weights(block))
            level_unit = jnp.where(most > 0, LEVEL_UNITS * most, 1)
        super().__init__(program, Point(power, level_unit, interference, tone_rates), scale)
        self.slacks = jnp.maximum(program.slacks(self.point.usage, self.level), 0)
        self.reach = self.row_reach(scale)
        least = jnp.minimum(self.spendable[:, None] / block.tones, program.upper)
        self.resolution = lanes.divide(1, jnp.minimum(scale, least))
        self.is_finite = jnp.ones(level_unit.shape, bool)
        self.gross_by_rate, self.gross_by_spent = abs(self.by_rate), abs(self.by_spent)
        if self.is_curved:
            self._expand_goal(rates, spent, within_reach)

        each = self.gross_by_rate * rates + self.gross_by_spent * spent
        worth = each.sum(0) + goal.is_minimum * self.level / level_unit
        # Where the goal is zero, what a unit step could make it stands in.
        instead = (self.gross_by_rate * within_reach).sum(0) + goal.is_minimum / LEVEL_UNITS
        self.worth = jnp.where(worth > 0, worth, jnp.where(instead > 0, instead, 1)) / block.users
        share = 1 if goal.is_minimum else NEGLIGIBLE
        self.floor = lanes.divide(share * self.worth / block.tones, scale)

    def _expand_goal(self, rates: PerUser, spent: PerUser, within_reach: PerUser) -> None:
        value = functools.partial(goal_value, self.program.goal, self.program.block)
        slopes = jax.grad(lambda x: value(x, spent).sum())(rates)
        is_steep = (abs(slopes) == jnp.inf) & (within_reach > 0)
        self.is_finite = jnp.isfinite(value(rates, spent)) & ~is_steep.any(0)
        self.rates = jnp.where(rates > 0, rates, SILENT_SHARE * within_reach)
        self.by_rate, self.by_spent = self.goal_slopes(self.rates, spent)
        totals, hessian = jnp.concatenate([rates, spent]), self.goal_hessian(self.sizes)
        sizes, count = self.sizes[: len(hessian)], len(hessian)
        bends = lanes.divide((abs(hessian) * lanes.divide(totals[:count], sizes)).sum(1), sizes)
        bends = CURVATURE_SHARE * jnp.pad(bends, ((0, len(totals) - count), (0, 0)))
        self.gross_by_rate = jnp.maximum(abs(self.by_rate), bends[: len(rates)])
        self.gross_by_spent = jnp.maximum(abs(self.by_spent), bends[len(rates) :])

    def row_reach(self, moves: Power) -> Rows:
        """The most that each row changes when one tone's powers move this far, either way."""
        program, block = self.program, self.program.block
        parts: Parts = {FLOOR: moves, CEILING: moves}
        for limit in program.limits:
            parts[limit.name] = share_of(limit.load_by_tone(moves).max(1), limit.bound)
        rates = self.by_power * moves + self.by_interference * received(block.crosstalk, moves)
        parts[LEVEL] = per_weight(block, rates.max(1))
        if (target := block.constraints.min_rate) is not None:
            parts[TARGET] = jnp.where(target > 0, rates.max(1), 0)
        if (cap := block.constraints.max_sinr) is not None:
            parts[CAP] = jnp.where(cap < jnp.inf, rates, 0)
        return program.join(parts)

    def rows_in_use(self) -> RowFlags:
        return (self.reach > 0) | self.program.join(
            {LEVEL: self.program.at_level(self.rates)}, False
        )

    def is_row(self, *families: str) -> RowFlags:
        return self.program.join(dict.fromkeys(families, True), False)

    def row_step(self, step: Power, level_step: PerLane) -> Rows:
        """`slack_change`, with a step in the level too."""
        return self.slack_change(step) - self.is_row(LEVEL) * self.point.level * level_step

    def active(self, resolution: Power, tol: PerLane) -> RowFlags:
        """The rows whose slack is within the share `tol` of their size."""
        sizes = dict.fromkeys((FLOOR, CEILING), lanes.divide(1, resolution)) | {LEVEL: self.level}
        return self.slacks <= tol * self.program.join(self.program.split(self.row_sizes()) | sizes)

    def gross_gains(self, multipliers: Rows) -> Power:
        """The gross gradient, without the prices of the limits on power.

        A cap's multiplier may cancel all that a nat on its tone is worth. That is taken first, or
        it would hide the slopes of the powers that interfere there.
        """
        of_goal = (self.gross_by_rate - abs(self.by_rate))[:, None]
        weights = abs(self.rate_weights(multipliers)) + of_goal
        return self.by_powers(Usage(weights, self.gross_by_spent[:, None]), harm=1)


def spendable(block: Block) -> PerUser:
    """Each user's scale of power. One who can spend nothing borrows the largest."""
    most = most_power(block).max(1)
    if block.mask is not None:
        most = jnp.minimum(most, lanes.total(block.mask, 1))
    return jnp.where(most > 0, most, jnp.where(most.max(0) > 0, most.max(0), 1))
