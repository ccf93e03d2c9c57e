"""The KKT conditions (5) at one allocation of one channel. Arrays are `[user, tone]`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxspec.checks.derivatives import Reciprocals, benefit_and_harm, reciprocals
from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block
from jaxspec.utilities import Utility, evaluate_utility

Entries = Float[Array, "K N"]
Flags = Bool[Array, "K N"]
PerUser = Float[Array, " K"]
Scalar = Float[Array, ""]

# Residue is cleared a decade at a time, up to these shares of `zero_tol`. The last takes it all.
_RESIDUE_CUTS = (0.0, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 2.0)


class Channel(NamedTuple):
    """One channel, with its weights and mask filled in, and what is maximised on it."""

    block: Block
    weights: PerUser
    mask: Entries
    utility: Utility | None

    @classmethod
    def of(cls, block: Block, utility: Utility | None) -> "Channel":
        weights = jnp.ones_like(block.budget) if block.weights is None else block.weights
        mask = jnp.full_like(block.noise, jnp.inf) if block.mask is None else block.mask
        return cls(block, weights, jnp.where(_own_limit(block)[:, None] > 0, mask, 0), utility)

    def objective(self, rates: PerUser) -> Scalar:
        if self.utility is None:
            return (self.weights * rates).sum()
        return evaluate_utility(self.utility, rates, self.block.weights)

    @property
    def spendable(self) -> PerUser:
        """Each user's scale of power. One who can spend nothing borrows the largest."""
        most = jnp.minimum(_own_limit(self.block), self.mask.sum(1))
        return jnp.where(most > 0, most, jnp.where(most.max() > 0, most.max(), 1))


class Point(NamedTuple):
    """An allocation, and how it stands with the first-order conditions."""

    power: Entries
    rates: PerUser
    worth: PerUser  # the objective's derivative by each rate
    terms: Reciprocals
    gradient: Entries
    can_rise: Flags
    can_fall: Flags
    spent: Bool[Array, " K"]
    multipliers: PerUser
    size: Entries  # the terms that cancel in the gradient, added up
    excess: Entries  # gradient less multiplier, relative to all that cancels in it
    violation: Entries  # the part of `excess` that no bound excuses

    @property
    def residual(self) -> Scalar:
        return self.violation.max()


class _Clearing(NamedTuple):
    tried: Int[Array, ""]
    done: Bool[Array, ""]
    best_cut: Scalar
    least: Scalar
    point: Point


def rounding(dtype: jnp.dtype) -> float:
    """The share by which a constraint may be breached."""
    return 1e-6 if dtype == jnp.float64 else 1e-4


def infeasibility(
    channel: Channel, power: Entries, residue: Flags, zero_tol: Scalar
) -> tuple[Scalar, Array]:
    """The largest breach of a constraint relative to the budget, and whether it is too large."""
    allowed, shared = rounding(power.dtype), channel.block.constraints
    budget, scale = channel.block.budget, channel.spendable
    spent = jnp.where(residue, 0, power).sum(1)
    overspent = spent - budget
    breached = power < -zero_tol * scale[:, None]
    breached |= (power > channel.mask * (1 + allowed)) & ~residue
    breached |= (overspent > allowed * budget)[:, None]
    if shared.station_budget is not None:
        over = shared.by_station(spent) - shared.station_budget
        breached |= (over > allowed * shared.station_budget).any()
        overspent = jnp.maximum(overspent, shared.by_link(over))
    breach = jnp.maximum(jnp.maximum(-power, power - channel.mask).max(1), overspent)
    return (breach / scale).max(), breached.any()


def examine(channel: Channel, power: Entries, tol: Scalar) -> Point:
    """Find the active constraints, the multipliers and the violations at `power`."""
    block = channel.block
    rates, worth = block.rates(power), channel.weights
    if channel.utility is not None:
        value, worth = jax.value_and_grad(channel.objective)(rates)
        worth = jnp.where(jnp.isfinite(value), worth, jnp.nan)
    terms = reciprocals(block, power)
    gradient = jnp.subtract(*benefit_and_harm(block._replace(weights=worth), terms))
    size = jnp.add(*benefit_and_harm(block._replace(weights=abs(worth)), terms))

    # A power is on a bound if no receiver could tell the difference, and nor could the budget.
    noticed = sensitivity(block, terms, jnp.ones_like(worth), power > 0)
    near = tol * jnp.minimum(1 / noticed, channel.spendable[:, None] / block.tones)
    near = jnp.minimum(near, tol * channel.mask)
    can_rise, can_fall = channel.mask - power > near, power > near
    spent = block.budget - power.sum(1) <= tol * block.budget

    # A user without a budget is held by it alone, so its multiplier has to cover every tone.
    allowed = True if block.mask is None else block.mask > 0
    open_to = jnp.where(block.budget[:, None] > 0, can_rise, allowed)
    multipliers = jnp.where(spent, _fit_multipliers(gradient, size, open_to, can_fall), 0)
    excess = lanes.divide(gradient - multipliers[:, None], size + multipliers[:, None])
    violation = jnp.maximum(jnp.where(can_rise, excess, 0), jnp.where(can_fall, -excess, 0))
    violation = jnp.where(jnp.isfinite(size), abs(jnp.maximum(violation, 0)), jnp.nan)
    return Point(
        power, rates, worth, terms, gradient, can_rise, can_fall, spent, multipliers, size, excess,
        violation,
    )  # fmt: skip


def sensitivity(block: Block, terms: Reciprocals, scale: PerUser, listening: Flags) -> Entries:
    """The largest relative change at any `listening` receiver, or its own, per unit of a power."""
    at_others = block.crosstalk * jnp.where(listening, scale[:, None] * terms.of_floor, 0)
    return jnp.maximum(scale[:, None] * terms.of_total, at_others.max(1))


def examine_without_residue(
    channel: Channel, power: Entries, residue: Flags, tol: Scalar, zero_tol: Scalar
) -> Point:
    """`examine`, with as little of the `residue` set to zero as makes `power` stationary.

    No single threshold will do: a true maximum can hold powers that are smaller than what another
    solver leaves in place of zero. Failing that, the nearest to stationary is chosen.
    """
    has_residue = (residue & (power > 0)).any()
    cuts = jnp.array(_RESIDUE_CUTS, power.dtype)

    @jax.jit  # It is traced once, for its shapes and for the loop.
    def cut_off(cut: Scalar) -> Point:
        cleared = residue & (power <= cut * zero_tol * channel.spendable[:, None])
        return examine(channel, jnp.where(cleared, 0, power), tol)

    # After the last cut comes the best one again, so that `examine` is compiled only once.
    def try_cut(state: _Clearing) -> _Clearing:
        again = state.tried == len(cuts)
        cut = jnp.where(again, state.best_cut, cuts.at[state.tried].get(mode="clip"))
        point = cut_off(cut)
        residual = point.residual
        done = again | ~has_residue | (residual <= tol)
        best_cut = jnp.where(residual < state.least, cut, state.best_cut)
        return _Clearing(state.tried + 1, done, best_cut, jnp.fmin(residual, state.least), point)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(cut_off, tol))
    start = _Clearing(jnp.int32(0), jnp.array(False), cuts[0], cuts[0] + jnp.inf, blank)
    return jax.lax.while_loop(lambda state: ~state.done, try_cut, start).point


def _own_limit(block: Block) -> PerUser:
    """The most that each link may spend, if the others at its station spend nothing."""
    shared = block.constraints
    if shared.station_budget is None:
        return block.budget
    return jnp.minimum(block.budget, shared.by_link(shared.station_budget))


def _fit_multipliers(gradient: Entries, size: Entries, can_rise: Flags, can_fall: Flags) -> PerUser:
    """Least squares on the relative residuals of the free powers; else the least that will do."""
    free = can_rise & can_fall
    finest = jnp.where(free, size, jnp.inf).min(1, keepdims=True)
    trust = jnp.where(free, jnp.where(size == finest, 1, lanes.divide(finest, size) ** 2), 0)
    fitted = lanes.divide((trust * gradient).sum(1), trust.sum(1))
    least = jnp.where(can_rise, gradient, 0).max(1)
    return jnp.maximum(jnp.where(free.any(1), fitted, least), 0)
