"""First and second derivatives of the weighted sum-rate by the powers.

Each comes twice, so that one can test the other: by automatic differentiation, and in the closed
form of the paper's Proposition 3.1.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxspec.batching.layout import call_kernel
from jaxspec.kernels import curve, lanes
from jaxspec.kernels.block import Block, as_block, from_lanes, to_lanes, with_zero_gains
from jaxspec.kernels.constraints import PerPower
from jaxspec.kernels.targets import accuracy
from jaxspec.model import validation as v
from jaxspec.model.problem import PowerLike, Problem, with_power
from jaxspec.model.public import public


@public
def sum_rate_gradient(problem: Problem, power: PowerLike) -> Float[Array, "*batch N K"]:
    """The derivative of the weighted sum-rate by each power, in nats per unit of power.

    A rate above its `max_sinr` is constant. On the cap, which is a kink, this and `hessian` give
    the derivatives from below.
    """
    return _gradient(*_validated(problem, power))


@public
def hessian(problem: Problem, power: PowerLike) -> Float[Array, "*batch N K K"]:
    """The second derivatives of the weighted sum-rate, by `jax.hessian`: one block a tone.

    Powers on different tones do not interact, so these blocks are the whole Hessian. At a high SNR
    their entries span many orders of magnitude: scale a block before testing its eigenvalues.
    """
    return _hessian(*_validated(problem, power))


@public
def closed_form_gradient(problem: Problem, power: PowerLike) -> Float[Array, "*batch N K"]:
    """`sum_rate_gradient` by Proposition 3.1, regrouped so that the own signal does not cancel.

    With the paper's B and P, and weights w: w[k] B[k] - sum over r != k of w[r] alpha[k, r] P[r].
    """
    return _closed_form_gradient(*_validated(problem, power))


@public
def closed_form_hessian(problem: Problem, power: PowerLike) -> Float[Array, "*batch N K K"]:
    """`hessian` by Proposition 3.1, regrouped so that the own signal does not cancel.

    With the paper's B and Q, weights w, and alpha's diagonal set to zero, entry (k, l) is

        sum over r of w[r] alpha[k, r] alpha[l, r] Q[r]
        - w[k] B[k]**2 (alpha[l, k] + [k == l]) - w[l] B[l]**2 alpha[k, l].
    """
    return _closed_form_hessian(*_validated(problem, power))


def tone_hessians(
    crosstalk: Float[Array, "M K N ..."],
    signal: PerPower,
    interference: PerPower,
    weights: PerPower,
    *,
    gain: PerPower | int = 1,
    movers: Int[Array, "M N ..."] | None = None,
) -> Float[Array, "M M N ..."]:
    """Each tone's Hessian of its rates' weighted sum, by `jax.hessian`.

    Args:
        crosstalk: from each of the `movers` to every receiver.
        weights: of each rate on each tone. For the Lagrangian they include the multipliers.
        gain: a factor on each link's own `signal`.
        movers: the users by whose powers it is taken, if not all.
    """

    def of_tone(crosstalk: Array, movers: Array | None, *at: Array) -> Float[Array, "M M"]:
        signal, interference, weights, gain = at

        def weighted_rates(move: Float[Array, " M"]) -> Float[Array, ""]:
            own = move if movers is None else jnp.zeros_like(signal).at[movers].add(move)
            # As a matrix product, whose derivatives are products too, and need no K ** 3 memory.
            added = lanes.matmul(move[None], crosstalk)[0]
            return (weights * _rates(gain * (signal + own), interference + added)).sum()

        return jax.hessian(weighted_rates)(jnp.zeros_like(crosstalk[:, 0]))

    for _ in signal.shape[1:]:  # the tones, and then any lanes
        of_tone = jax.vmap(of_tone, -1, -1)
    return of_tone(crosstalk, movers, *jnp.broadcast_arrays(signal, interference, weights, gain))


def _rates(power: Float[Array, "K ..."], interference: Float[Array, "K ..."]) -> Array:
    """Written so that the derivatives keep their digits."""
    # Derivatives square the interference, which float32 could not hold in physical units.
    scale = 1 / jax.lax.stop_gradient(interference)
    return curve.rate_for_autodiff(power * scale, jnp.where(scale == 0, 1, interference * scale))


def _validated(problem: Problem, power: PowerLike) -> tuple[Problem, Float[Array, "*batch N K"]]:
    return with_power(problem, power, rule=v.NON_NEGATIVE)


def _deaf_above_cap(block: Block, power: PerPower, gain: PerPower | int = 1) -> Block:
    """A rate above its cap is constant, as a deaf receiver's is. Rounding is not above it."""
    if (cap := block.constraints.max_sinr) is None:
        return block
    above = gain * power / block.interference(power) > cap * (1 + accuracy(power.dtype))
    return block._replace(noise=jnp.where(above, jnp.inf, block.noise))


def _receiver_slopes(block: Block, power: PerPower) -> tuple[PerPower, PerPower, PerPower]:
    """The A, B and P of Proposition 3.1: 1 / X, dr/dS and -dr/dX."""
    heard = block.interference(power)
    return 1 / heard, curve.rate_by_power(power, heard), curve.loss_by_interference(power, heard)


def _on_problems(function: Callable[[Problem, PerPower], Array]) -> Callable[..., Array]:
    """Compile `function` of one channel, with its power in the solvers' layout, for a batch."""

    def mapped(problem: Problem, power: Array) -> Array:
        def of_channel(problem: Problem, power: Array) -> Array:
            return function(problem, to_lanes(power, 2))

        for _ in problem.batch_shape:
            of_channel = jax.vmap(of_channel)
        return call_kernel(of_channel, problem, power)

    return jax.jit(mapped)


@_on_problems
def _gradient(problem: Problem, power: PerPower) -> Float[Array, "N K"]:
    block, gain = with_zero_gains(problem)
    block = _deaf_above_cap(block, power, gain)
    slope = jax.grad(lambda x: block.weighted(_rates(gain * x, block.interference(x))).sum())
    return from_lanes(slope(power), 2)


@_on_problems
def _hessian(problem: Problem, power: PerPower) -> Float[Array, "N K K"]:
    block, gain = with_zero_gains(problem)
    block = _deaf_above_cap(block, power, gain)
    weights = block.weighted(jnp.ones_like(power))
    blocks = tone_hessians(block.crosstalk, power, block.interference(power), weights, gain=gain)
    return from_lanes(blocks, 3)


@_on_problems
def _closed_form_gradient(problem: Problem, power: PerPower) -> Float[Array, "N K"]:
    block = _deaf_above_cap(as_block(problem), power)
    _, by_power, loss = _receiver_slopes(block, power)
    return from_lanes(block.weighted(by_power) - (block.crosstalk * block.weighted(loss)).sum(1), 2)


@_on_problems
def _closed_form_hessian(problem: Problem, power: PerPower) -> Float[Array, "N K K"]:
    block = _deaf_above_cap(as_block(problem), power)
    (inverse, by_power, loss), alpha = _receiver_slopes(block, power), block.crosstalk
    # Q = P (A + B), and each factor takes one alpha so that neither overflows.
    left = alpha * block.weighted(loss)
    right = alpha * (inverse + by_power)
    convex = jnp.einsum("krn,lrn->kln", left, right, precision="highest")
    own = block.weighted(by_power**2)
    mixed = alpha * own
    diagonal = np.eye(block.users, dtype=bool)[..., None]
    return from_lanes(convex - jnp.where(diagonal, own, mixed + mixed.swapaxes(0, 1)), 3)
