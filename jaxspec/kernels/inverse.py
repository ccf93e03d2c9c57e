"""Solve A x = b in every lane: by Gauss-Jordan elimination if A is small, and else by LU."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float

from jaxspec.kernels import lanes
from jaxspec.kernels.folding import FEW_USERS, received
from jaxspec.machine import on_cpu


def invert(matrix: Float[Array, "M M ..."]) -> Float[Array, "M M ..."]:
    """Gauss-Jordan elimination over the first two axes, for all the others at once.

    LAPACK is called once for each matrix, so it gets only large ones. A pivot that cancels to
    nothing is replaced by a small one, so that a singular block gives large numbers and no NaN.
    """
    eps = float(jnp.finfo(matrix.dtype).eps)
    if len(matrix) > FEW_USERS:
        return invert_with_pivoting(matrix)
    position = jnp.arange(len(matrix), dtype=jnp.uint32).reshape(-1, *[1] * (matrix.ndim - 2))

    def eliminate(i: Array, work: Array) -> Array:
        pivot, size = work[i, i], abs(matrix[i, i])
        small = -(eps**0.5) * jnp.where(size > 0, size, 1)
        pivot = jnp.where(abs(pivot) > 4 * eps * size, pivot, small)
        here = position == i
        row = jnp.where(here, 1, work[i]) / pivot
        others = jnp.where(here[None], 0, work) - work[:, i][:, None] * row[None]
        return jnp.where(here[:, None], row[None], others)

    return jax.lax.fori_loop(jnp.uint32(0), jnp.uint32(len(matrix)), eliminate, matrix)


def invert_with_pivoting(matrix: Float[Array, "M M ..."]) -> Float[Array, "M M ..."]:
    """By LAPACK. A few roundings are taken off the diagonal, so that no pivot is exactly zero."""
    shift = 8 * jnp.finfo(matrix.dtype).eps * lanes.largest(abs(matrix))
    return for_each(jnp.linalg.inv, (matrix - shift * lanes.identity(matrix)).T).T


def solver(
    matrix: Float[Array, "M M ..."],
) -> Callable[[Float[Array, "M ..."]], Float[Array, "M ..."]]:
    """The function from `right` to the `x` with `received(matrix, x) == right`.

    A large matrix is only factorised, at a quarter of the cost of its inverse.
    """
    if len(matrix) <= FEW_USERS:
        inverse = invert(matrix)
        return lambda right: received(inverse, right)
    factors = for_each(lu_factor, jnp.moveaxis(matrix, (0, 1), (-2, -1)))

    def solve(right: Array) -> Array:
        column = jnp.moveaxis(right, 0, -1)[..., None]
        found = for_each(lambda lu, order, x: lu_solve((lu, order), x, trans=1), *factors, column)
        return jnp.moveaxis(found[..., 0], -1, 0)

    return solve


def for_each(function: Callable[..., Any], matrices: Float[Array, "... M M"], *rest: Array) -> Any:
    """A batched call of LAPACK, which on a CPU gets large matrices one at a time.

    jaxlib 0.10 splits a large batch over XLA's threads, and waits for them on one of them. With a
    chunk on each core, all of them wait for ever.
    """
    if matrices.ndim == 2 or matrices.shape[-1] <= FEW_USERS or not on_cpu():
        return function(matrices, *rest)
    return jax.lax.map(lambda parts: for_each(function, *parts), (matrices, *rest))
