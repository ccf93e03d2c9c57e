"""Sums and products over the users, at any number of them.

On a CPU, XLA's own reductions take up to thirty times as long as a chain of slices does.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxspec.kernels.lanes import stored

#: Up to this many users, work runs across channels and tones. Beyond it, across the users.
FEW_USERS = 32
_PARTS = 8


@functools.partial(jax.jit, static_argnums=(0, 2))
def fold(combine: Callable[[Array, Array], Array], x: Array, axis: int = 0) -> Array:
    """`x` reduced along `axis`. A long axis is folded on itself first, so the code stays short."""
    size = x.shape[axis]
    if size <= FEW_USERS:
        return functools.reduce(combine, lax.split(x, [1] * size, axis)).squeeze(axis)
    *parts, rest = lax.split(x, [size // _PARTS] * _PARTS + [size % _PARTS], axis)
    # Unless each is stored, XLA would join all the levels into one chain again.
    folded = fold(combine, stored(functools.reduce(combine, parts)), axis)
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


@functools.partial(jax.jit, static_argnums=2)
def _contract(matrix: Array, vector: Array, axis: int) -> Array:
    users, shape = len(vector), jnp.broadcast_shapes(matrix.shape[1:], vector.shape)
    if users > FEW_USERS and math.prod(shape) == users:
        axes = ((axis,), (0,)), ((), ())
        product = lax.dot_general(matrix.reshape(users, users), vector.ravel(), axes, "highest")
        return product.reshape(shape)

    def terms(first: int | Array, count: int) -> Array:
        rows = jnp.unstack(lax.dynamic_slice_in_dim(matrix, first, count, axis), axis=axis)
        factors = jnp.unstack(lax.dynamic_slice_in_dim(vector, first, count))
        return functools.reduce(jnp.add, map(jnp.multiply, rows, factors))

    if users <= FEW_USERS:
        return stored(terms(0, users))
    head = users % _PARTS or _PARTS
    firsts = jnp.arange(head, users, _PARTS, dtype=jnp.uint32)
    return lax.scan(
        lambda sum_, first: (sum_ + terms(first, _PARTS), None), terms(0, head), firsts
    )[0]
