"""Sums and products over the users, at any number of them.

On a CPU, XLA's own reductions take up to thirty times as long as a chain of slices does.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

#: Up to this many users, work runs across channels and tones. Beyond it, across the users.
FEW_USERS = 32
_PARTS = 8


@functools.partial(jax.jit, static_argnums=(0, 2))
def fold(combine: Callable[[Array, Array], Array], x: Array, axis: int = 0) -> Array:
    """`x` reduced along `axis`. A long axis is folded on itself first, so the code stays short."""
    size = x.shape[axis]
    if size <= FEW_USERS:
        return functools.reduce(combine, jax.lax.split(x, [1] * size, axis)).squeeze(axis)
    *parts, rest = jax.lax.split(x, [size // _PARTS] * _PARTS + [size % _PARTS], axis)
    # Without the barrier, XLA would join all the levels into one chain again.
    folded = fold(combine, jax.lax.optimization_barrier(functools.reduce(combine, parts)), axis)
    return combine(folded, fold(combine, rest, axis)) if rest.size else folded


def received(
    crosstalk: Float[Array, "K K ..."], power: Float[Array, "K ..."]
) -> Float[Array, "K ..."]:
    """The crosstalk that reaches each receiver."""
    return _contract(crosstalk, power, 0)


def charged(
    crosstalk: Float[Array, "K K ..."], toll: Float[Array, "K ..."]
) -> Float[Array, "K ..."]:
    """What a unit of each user's power costs, if each receiver charges `toll` for crosstalk."""
    return _contract(crosstalk, toll, 1)


def _contract(matrix: Array, vector: Array, axis: int) -> Array:
    users = len(vector)
    if users > FEW_USERS and matrix.size == users * vector.size == users**2:
        axes = ((axis,), (0,)), ((), ())
        product = jax.lax.dot_general(matrix.reshape(users, users), vector.ravel(), axes, "highest")
        return product.reshape(jnp.broadcast_shapes(matrix.shape[1:], vector.shape))
    return fold(jnp.add, matrix * jnp.expand_dims(vector, 1 - axis), axis)
