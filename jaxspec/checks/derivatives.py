"""First and second derivatives of the weighted sum-rate by the powers."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxspec.kernels.block import Block, as_block, from_lanes, to_lanes
from jaxspec.kernels.targets import target_slack
from jaxspec.model import validation as v
from jaxspec.model.problem import Problem, with_power

Entries = Float[Array, "K N ..."]
Chosen = Int[Array, " M"] | slice


def sum_rate_gradient(problem: Problem, power: ArrayLike) -> Float[Array, "*batch N K"]:
    """The derivative of the weighted sum-rate by each power, in nats per unit of power.

    A rate above its `max_sinr` is constant. On the cap, which is a kink, this and `hessian` give
    the derivatives from below.
    """
    return _gradient(*_validated(problem, power))


def hessian(problem: Problem, power: ArrayLike) -> Float[Array, "*batch N K K"]:
    """The second derivatives of the weighted sum-rate, by `jax.hessian`: one block a tone.

    Powers on different tones do not interact, so these blocks are the whole Hessian. At a high SNR
    their entries span many orders of magnitude: scale a block before testing its eigenvalues.
    """
    return _hessian(*_validated(problem, power))


def closed_form_gradient(problem: Problem, power: ArrayLike) -> Float[Array, "*batch N K"]:
    """`sum_rate_gradient` by Proposition 3.1, regrouped so that the own signal does not cancel.

    With the paper's B and P, and weights w: w[k] B[k] - sum over r != k of w[r] alpha[k, r] P[r].
    """
    return _closed_form_gradient(*_validated(problem, power))


def closed_form_hessian(problem: Problem, power: ArrayLike) -> Float[Array, "*batch N K K"]:
    """`hessian` by Proposition 3.1, regrouped so that the own signal does not cancel.

    With the paper's B and Q, weights w, and alpha's diagonal set to zero, entry (k, l) is

        sum over r of w[r] alpha[k, r] alpha[l, r] Q[r]
        - w[k] B[k]**2 (alpha[l, k] + [k == l]) - w[l] B[l]**2 alpha[k, l].
    """
    return _closed_form_hessian(*_validated(problem, power))


class Reciprocals(NamedTuple):
    """Proposition 3.1's A, B and P at each receiver. All are zero where the noise is infinite."""

    of_floor: Entries  # A = 1 / X
    of_total: Entries  # B = 1 / (X + S)
    difference: Entries  # P = A - B, without the subtraction


def reciprocals(block: Block, power: Entries) -> Reciprocals:
    floor = block.interference(power)
    of_floor, of_total = 1 / floor, 1 / (floor + power)
    return Reciprocals(of_floor, of_total, power * of_total * of_floor)


def benefit_and_harm(block: Block, terms: Reciprocals) -> tuple[Entries, Entries]:
    """What a little more power gives its owner, and takes from the others."""
    harm = (block.crosstalk * block.weighted(terms.difference)).sum(1)
    return block.weighted(terms.of_total), harm


def tone_hessians(
    block: Block, power: Entries, unit: Float[Array, "M N"], chosen: Chosen = slice(None)
) -> Float[Array, "N M M"]:
    """One channel's Hessian blocks for the `chosen` users, with each power in its own `unit`."""

    def of_tone(power: Array, floor: Array, reach: Array, unit: Array) -> Array:
        def value(move: Float[Array, " M"]) -> Float[Array, ""]:
            # As a matrix product, whose derivatives are products too, and need no K ** 3 memory.
            added = jnp.matmul(unit * move, reach, precision="highest")
            own = unit * move
            if not isinstance(chosen, slice):
                own = jnp.zeros_like(power).at[chosen].set(own)
            return _differentiable_rate(block, power + own, floor + added)

        return jax.hessian(value)(jnp.zeros_like(unit))

    return jax.vmap(of_tone, -1)(power, block.interference(power), block.crosstalk[chosen], unit)


def _differentiable_rate(
    block: Block, power: Float[Array, "K ..."], floor: Float[Array, "K ..."]
) -> Float[Array, ""]:
    """The weighted sum-rate, written so that its derivatives keep their digits."""
    # Derivatives square the floor, which float32 could not hold in physical units.
    scale = 1 / jax.lax.stop_gradient(floor)
    signal, floor = power * scale, jnp.where(scale == 0, 1, floor * scale)
    # The mixed derivative of log1p(S / X) loses a factor of S / X, and the difference of
    # logarithms loses X / S. Each is used where it loses nothing.
    strong = signal > floor
    weak_rate = jnp.log1p(jnp.where(strong, 0, signal) / floor)
    rate = jnp.where(strong, jnp.log(floor + signal) - jnp.log(floor), weak_rate)
    return block.weighted(rate).sum()


def _validated(problem: Problem, power: ArrayLike) -> tuple[Problem, Float[Array, "*batch N K"]]:
    return with_power(problem, power, rule=v.NON_NEGATIVE)


def _deaf_above_cap(block: Block, power: Entries) -> Block:
    """A rate above its cap is constant, as a deaf receiver's is. Rounding is not above it."""
    if (cap := block.constraints.max_sinr) is None:
        return block
    above = power / block.interference(power) > cap * (1 + target_slack(power.dtype))
    return block._replace(noise=jnp.where(above, jnp.inf, block.noise))


def _on_problems(function: Callable[[Block, Entries], Array]) -> Callable[[Problem, Array], Array]:
    """Compile `function` of one channel in the solvers' layout, for a batch in the public one."""

    def mapped(problem: Problem, power: Array) -> Array:
        def of_channel(problem: Problem, power: Array) -> Array:
            power = to_lanes(power, 2)
            return function(_deaf_above_cap(as_block(problem), power), power)

        for _ in problem.batch_shape:
            of_channel = jax.vmap(of_channel)
        return of_channel(problem, power)

    return jax.jit(mapped)


@_on_problems
def _gradient(block: Block, power: Entries) -> Float[Array, "N K"]:
    slope = jax.grad(lambda x: _differentiable_rate(block, x, block.interference(x)))
    return from_lanes(slope(power), 2)


@_on_problems
def _hessian(block: Block, power: Entries) -> Float[Array, "N K K"]:
    return tone_hessians(block, power, jnp.ones_like(power))


@_on_problems
def _closed_form_gradient(block: Block, power: Entries) -> Float[Array, "N K"]:
    benefit, harm = benefit_and_harm(block, reciprocals(block, power))
    return from_lanes(benefit - harm, 2)


@_on_problems
def _closed_form_hessian(block: Block, power: Entries) -> Float[Array, "N K K"]:
    terms, alpha = reciprocals(block, power), block.crosstalk
    # Q = P (A + B), and each factor takes one alpha so that neither overflows.
    left = alpha * block.weighted(terms.difference)
    right = alpha * (terms.of_floor + terms.of_total)
    convex = jnp.einsum("krn,lrn->kln", left, right, precision="highest")
    own = block.weighted(terms.of_total**2)
    mixed = alpha * own
    diagonal = np.eye(block.users, dtype=bool)[..., None]
    return from_lanes(convex - jnp.where(diagonal, own, mixed + mixed.swapaxes(0, 1)), 3)
