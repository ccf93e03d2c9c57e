"""The KKT conditions (5) at one allocation of one channel. Arrays are `[user, tone]`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxspec.checks.derivatives import Reciprocals, benefit_and_harm, reciprocals
from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block
from jaxspec.utilities import Utility, evaluate_utility

Entries = Float[Array, "K N"]
Flags = Bool[Array, "K N"]
PerUser = Float[Array, " K"]
Scalar = Float[Array, ""]

# Residue is cleared a decade at a time, over this many decades up to `zero_tol`.
_RESIDUE_DECADES = 7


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
        return cls(block, weights, jnp.where(block.budget[:, None] > 0, mask, 0), utility)

    def objective(self, rates: PerUser) -> Scalar:
        if self.utility is None:
            return (self.weights * rates).sum()
        return evaluate_utility(self.utility, rates, self.block.weights)

    @property
    def spendable(self) -> PerUser:
        """Each user's scale of power. One who can spend nothing borrows the largest."""
        most = jnp.minimum(self.block.budget, self.mask.sum(1))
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


def infeasibility(channel: Channel, power: Entries, zero_tol: Scalar) -> tuple[Scalar, Array]:
    """The largest breach of a constraint relative to the budget, and whether it is too large."""
    rounding = 1e-6 if power.dtype == jnp.float64 else 1e-4
    budget, scale = channel.block.budget, channel.spendable
    residue = (zero_tol * scale)[:, None]
    overspent = jnp.maximum(power, 0).sum(1) - budget
    breached = (power < -residue) | (power > channel.mask * (1 + rounding) + residue)
    breached |= (overspent > rounding * budget + power.shape[1] * residue[:, 0])[:, None]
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


def without_residue(channel: Channel, power: Entries, tol: Scalar, zero_tol: Scalar) -> Entries:
    """`power` with as few of its tiniest entries set to zero as make it stationary.

    No single threshold will do: at a high SNR a true maximum can hold powers that are smaller than
    what another solver leaves in place of zero. Failing that, the nearest to stationary is chosen.
    """
    share = power / channel.spendable[:, None]
    has_residue = ((share > 0) & (share <= zero_tol)).any()
    decades = 10.0 ** jnp.arange(1 - _RESIDUE_DECADES, 1, dtype=power.dtype)
    cuts = jnp.append(jnp.zeros(1, power.dtype), zero_tol * decades)

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        index, _, least = state
        return has_residue & (index < len(cuts)) & (least > tol)

    def try_cut(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, best, least = state
        residual = examine(channel, jnp.where(share > cuts[index], power, 0), tol).residual
        better = residual < least
        return index + 1, jnp.where(better, cuts[index], best), jnp.where(better, residual, least)

    start = jnp.int32(0), cuts[0], jnp.array(jnp.inf, power.dtype)
    return jnp.where(share > jax.lax.while_loop(unfinished, try_cut, start)[1], power, 0)


def _fit_multipliers(gradient: Entries, size: Entries, can_rise: Flags, can_fall: Flags) -> PerUser:
    """Least squares on the relative residuals of the free powers; else the least that will do."""
    free = can_rise & can_fall
    finest = jnp.where(free, size, jnp.inf).min(1, keepdims=True)
    trust = jnp.where(free, jnp.where(size == finest, 1, lanes.divide(finest, size) ** 2), 0)
    fitted = lanes.divide((trust * gradient).sum(1), trust.sum(1))
    least = jnp.where(can_rise, gradient, 0).max(1)
    return jnp.maximum(jnp.where(free.any(1), fitted, least), 0)
