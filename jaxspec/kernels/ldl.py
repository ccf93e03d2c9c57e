"""The LDL' factorisation of symmetric matrices that need not be definite, in every lane at once.

By Sylvester's law of inertia, a matrix has as many negative eigenvalues as D has negative entries.
JAX has no such factorisation, and its eigenvalues take ten times as long.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxspec.kernels import lanes

Matrices = Float[Array, "M M ..."]

# A larger matrix is split in two, so that most of the work is in matrix products.
LARGEST_ELIMINATED = 128


class Factors(NamedTuple):
    """The matrix's inverse is  inverse_lower' @ diag(1 / pivots) @ inverse_lower."""

    inverse_lower: Matrices
    pivots: Float[Array, "M ..."]


def factorise(matrix: Matrices) -> Factors:
    """Over the first two axes, with no exchange of rows."""
    if len(matrix) <= LARGEST_ELIMINATED:
        return _eliminate(matrix)
    half = len(matrix) // 2
    top = factorise(matrix[:half, :half])
    reduced = lanes.matmul(top.inverse_lower, matrix[:half, half:])
    lower = (reduced / top.pivots[:, None]).swapaxes(0, 1)
    bottom = factorise(matrix[half:, half:] - lanes.matmul(lower, reduced))
    corner = -lanes.matmul(bottom.inverse_lower, lanes.matmul(lower, top.inverse_lower))
    rows = (top.inverse_lower, jnp.zeros_like(reduced)), (corner, bottom.inverse_lower)
    return Factors(
        inverse_lower=jnp.concatenate([jnp.concatenate(row, 1) for row in rows]),
        pivots=jnp.concatenate([top.pivots, bottom.pivots]),
    )


def _eliminate(matrix: Matrices) -> Factors:
    """Gaussian elimination. The inverse of L takes the place of each column that it clears."""
    size = len(matrix)
    index = jnp.arange(size, dtype=jnp.uint32).reshape(-1, *[1] * (matrix.ndim - 2))
    # A singular matrix then gets tiny pivots, unless a whole row is zero. That row's pivot is made
    # infinite below, so that the inverse leaves its direction out.
    diagonal = index[:, None] == index
    matrix = jnp.where(diagonal, matrix + jnp.finfo(matrix.dtype).eps * abs(matrix), matrix)

    def clear_column(i: Array, work: Matrices) -> Matrices:
        factor = lanes.stored(jnp.where(index > i, lanes.divide(work[:, i], work[i, i]), 0))
        cleared = (index > i)[:, None] & (index == i)
        return jnp.where(cleared, -factor[:, None], work - factor[:, None] * work[i])

    work = matrix
    if size > 1:
        work = jax.lax.fori_loop(np.uint32(0), np.uint32(size - 1), clear_column, matrix)
    pivots = jnp.where(diagonal, work, 0).sum(1)
    return Factors(
        inverse_lower=lanes.stored(jnp.where(index[:, None] > index, work, diagonal)),
        pivots=jnp.where(pivots == 0, jnp.inf, pivots),
    )
