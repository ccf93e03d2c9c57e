"""Solve a linear system with one K x K block a tone, bordered by the budgets. Linear in the tones.

For the unknowns d (one a power) and y (one a budget):

    blocks @ d - border * y + slopes @ curvature @ slopes.T @ d = rhs    on the free entries
    sum over the tones of border * d = budget_rhs                         for the tight budgets

and the other unknowns are zero. The last term is present for a nonlinear utility only.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxspec import lanes
from jaxspec.block import PerUser, Power


class Coupling(NamedTuple):
    slopes: Float[Array, "K K N lanes"]
    curvature: Float[Array, "K K lanes"]


def solve_bordered(
    blocks: Float[Array, "K K N lanes"],
    border: Power,
    free: Bool[Array, "K N lanes"],
    tight: Bool[Array, "K lanes"],
    rhs: Power,
    budget_rhs: PerUser,
    coupling: Coupling | None = None,
    make_concave: Bool[Array, ""] | None = None,
) -> tuple[Power, PerUser]:
    """Returns d and y, which are linear in `rhs` and `budget_rhs`, so that JAX can transpose them.

    With `make_concave`, the blocks' diagonals are lowered as far as makes them negative definite.
    """
    users, both_free = len(border), free[:, None] & free[None]
    inverse = _invert(jnp.where(both_free, blocks, -lanes.identity(blocks)), make_concave)
    inverse = jnp.where(both_free, inverse, 0)

    def measure(d: Float[Array, "K M N lanes"]) -> Float[Array, "rows M lanes"]:
        """The border's rows times each of M columns."""
        spent = lanes.total(border[:, None] * d, 2)
        if coupling is None:
            return spent
        rates = lanes.total(lanes.matmul(coupling.slopes.swapaxes(0, 1), d), 2)
        return jnp.concatenate([spent, lanes.matmul(coupling.curvature, rates)])

    # How d answers to each unknown of the border; for a utility, the changes of its slopes follow.
    columns, active, target = inverse * border[None], tight, budget_rhs
    if coupling is not None:
        columns = jnp.concatenate([columns, -lanes.matmul(inverse, coupling.slopes)], 1)
        active = jnp.concatenate([tight, jnp.ones_like(tight)])
        target = jnp.concatenate([budget_rhs, jnp.zeros_like(budget_rhs)])
    schur = measure(columns)
    identity = lanes.identity(schur)
    schur -= identity * (jnp.arange(len(schur)) >= users)[:, None, None]
    both_active = active[:, None] & active[None]
    schur_inverse = jnp.where(both_active, _invert(jnp.where(both_active, schur, identity)), 0)

    particular = lanes.total(inverse * jnp.where(free, rhs, 0)[None], 1)
    missing = target - measure(particular[:, None])[:, 0]
    unknowns = lanes.total(schur_inverse * missing[None], 1)
    return particular + lanes.total(columns * unknowns[None, :, None], 1), unknowns[:users]


def _invert(
    matrix: Float[Array, "M M ..."], make_concave: Bool[Array, ""] | None = None
) -> Float[Array, "M M ..."]:
    """Gauss-Jordan elimination over the first two axes, for all the others at once.

    LAPACK would be called once for each tiny matrix. A pivot that cancels to nothing is replaced
    by a small one, so that a singular block gives large numbers and no NaN.
    """
    eps = float(jnp.finfo(matrix.dtype).eps)
    position = jnp.arange(len(matrix), dtype=jnp.uint32).reshape(-1, *[1] * (matrix.ndim - 2))

    def eliminate(i: Array, work: Array) -> Array:
        pivot, size = work[i, i], abs(matrix[i, i])
        small = -(eps**0.5) * jnp.where(size > 0, size, 1)
        pivot = jnp.where(abs(pivot) > 4 * eps * size, pivot, small)
        if make_concave is not None:
            pivot = jnp.where(make_concave, -abs(pivot), pivot)
        here = position == i
        row = jnp.where(here, 1, work[i]) / pivot
        others = jnp.where(here[None], 0, work) - work[:, i][:, None] * row[None]
        return jnp.where(here[:, None], row[None], others)

    return jax.lax.fori_loop(jnp.uint32(0), jnp.uint32(len(matrix)), eliminate, matrix)
