"""Is a diagonal quadratic form positive anywhere on the null space of a few rows?

    Find x with  rows . x = 0  and  sum of curvature x**2 > 0.

This is a count of inertia through a Schur complement: Haynsworth's inertia additivity formula.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


def positive_direction(
    curvature: Float[Array, " modes"], rows: Float[Array, "rows modes"]
) -> tuple[Bool[Array, ""], Float[Array, " modes"]]:
    """Whether some x has `rows @ x == 0` and `sum(curvature * x**2) > 0`, and such an x.

    The rows must be independent, and fewer than the modes. The cost is linear in the modes.

    Scaled so that every curvature is +1 or -1, the form is positive where more than half of a
    vector's squared length lies in the positive modes. That counts the inertia in an orthonormal
    basis of the rows, which loses half as many digits as their Schur complement would.
    """
    root = jnp.sqrt(jnp.maximum(abs(curvature), jnp.finfo(curvature.dtype).eps ** 2))
    scaled = rows / root
    basis = jnp.linalg.qr((scaled / abs(scaled).max(1, keepdims=True)).T)[0]
    # One more positive mode than there are rows always leaves a direction, so no more are needed.
    largest, index = jax.lax.top_k(curvature, len(rows) + 1)
    positive = largest > 0
    overlap = jnp.where(positive[:, None], basis[index], 0)
    lost, mixes = jnp.linalg.eigh(overlap @ overlap.T + jnp.diag(jnp.where(positive, 0, 2)))
    x = jnp.zeros_like(curvature).at[index].set(mixes[:, 0])
    for _ in range(2):  # The second projection removes the rounding of the first.
        x -= basis @ (x @ basis)
    # NaN counts as found, so that it can never pass for a proof that there is no direction.
    return ~(lost[0] >= 0.5), x / root
