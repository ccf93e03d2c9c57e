"""The Lagrangian's whole Hessian, as `kkt.constrained.curvature` writes it, by the powers."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxspec.checks.derivatives import tone_hessians
from jaxspec.checks.feasibility import Question
from jaxspec.checks.first_order import FirstOrder
from jaxspec.kernels import lanes


def dense_hessian(question: Question, first: FirstOrder) -> Float[Array, "K N K N lanes"]:
    """NaN where the input is invalid, or the goal is not finite."""
    model, block = first.model, question.block
    power, level_unit, interference, _ = model.point
    weights = model.rate_weights(first.fit.multipliers) * level_unit
    blocks = tone_hessians(block.crosstalk, power, interference, weights)
    # The letters are: j and k users, m and n tones, u and v the goal's arguments, and l a lane.
    hessian = jnp.einsum("kjnl,nm->knjml", blocks, jnp.eye(block.tones))
    if model.is_curved:
        own = lanes.identity(block.crosstalk) * jnp.ones_like(power)
        jacobian = own * model.by_power - block.crosstalk * model.by_interference
        by_totals = model.goal_hessian(jnp.ones_like(model.sizes))
        jacobian = jnp.concatenate([jacobian, own], 1)[:, : len(by_totals)]
        hessian += jnp.einsum("kunl,uvl,jvml->knjml", jacobian, by_totals, jacobian)
    return jnp.where(question.valid & model.is_finite, hessian, jnp.nan)
