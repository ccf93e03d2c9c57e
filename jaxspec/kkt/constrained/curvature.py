"""Minus the Lagrangian's Hessian, in the parts that `system` takes.

With the weight w of each rate r in the Lagrangian, the goal's Hessian G by the users' totals, and
their Jacobian J by a step, the Hessian is

    H = sum of w Hessian(r) + J G J'.

The first term has a block for each tone. The second ties the tones together, but has a low rank.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxspec.kernels import lanes
from jaxspec.kernels.block import own_weights
from jaxspec.kernels.inverse import for_each
from jaxspec.kernels.marginals import ToneMatrices
from jaxspec.kkt.constrained.linearisation import Linearisation, Totals
from jaxspec.kkt.constrained.program import Rows

Columns = Float[Array, "K columns N lanes"]
PerColumn = Float[Array, "columns lanes"]


class GoalCurvature(NamedTuple):
    """Each eigenvector of G acts as a program's row, with minus its eigenvalue as stiffness."""

    columns: Columns
    stiffness: PerColumn


class Curvature(NamedTuple):
    """The sum of the parts that are given. `factor` is times the rates' transposed Jacobian."""

    blocks: ToneMatrices | None = None
    factor: ToneMatrices | None = None
    goal: GoalCurvature | None = None


def closed_form(model: Linearisation, multipliers: Rows) -> Curvature:
    """A rate's curvature is -a (a + 2b) along a step that adds a to it, and b to ln(interference).

    On one tone the goal's own curvature belongs to that tone too.
    """
    jacobian, scale = model.rate_jacobian, model.scale
    senders = model.program.senders
    factor = senders.pick(model.rate_weights(multipliers)) * (jacobian + 2 * model.raised)
    if not model.is_curved:
        return Curvature(factor=factor)
    if model.program.block.tones > 1 or senders.link is not None:
        totals = jnp.concatenate([model.rates, model.spent])
        return Curvature(factor=factor, goal=goal_curvature(model, totals))
    own = lanes.identity(jacobian) * scale
    by_rate, by_spent = jax.vmap(model.slope_change)(jacobian[:, :, 0], own[:, :, 0])
    return Curvature(blocks=-by_spent[:, :, None] * scale, factor=factor - by_rate[:, :, None])


def goal_curvature(model: Linearisation, sizes: Totals) -> GoalCurvature:
    """The eigenvectors are found in units of `sizes`, so that none is lost in rounding."""
    users, pick = len(model.rates), model.program.senders.pick
    if model.program.goal.is_pooled:  # G has a rank of two, however many users there are.
        weighted = own_weights(model.program.block) * sizes[:users]
        along = [lanes.divide(x, jnp.sqrt((x**2).sum(0))) for x in (weighted, sizes[users:])]
        basis = jnp.stack(
            [jnp.concatenate([along[0], 0 * along[1]]), jnp.concatenate([0 * along[0], along[1]])]
        )
        hessian = (model.goal_hessian(sizes, basis)[:, None] * basis).sum(2)
        values, vectors = for_each(jnp.linalg.eigh, hessian.T)
        vectors = (basis[:, :, None] * jnp.moveaxis(vectors, 0, -1)[:, None]).sum(0)
    else:
        values, vectors = for_each(jnp.linalg.eigh, model.goal_hessian(sizes).T)
        vectors = jnp.moveaxis(vectors, 0, -1)
    vectors = lanes.divide(vectors, sizes[: len(vectors), None])[:, :, None]
    columns = lanes.matmul(model.rate_jacobian, pick(vectors[:users]))
    if len(vectors) > users:
        columns += pick(model.scale)[:, None] * pick(vectors[users:])
    return GoalCurvature(columns, -values.T)
