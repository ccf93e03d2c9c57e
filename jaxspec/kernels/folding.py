"""Sums and products over the users, at any number of them.

On a CPU, XLA's own reductions take up to thirty times as long as a chain of slices does.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxspec.kernels.storing import stored
from jaxspec.machine import on_cpu

#: Up to this many users, work runs across channels and tones. Beyond it, across the users.
FEW_USERS = 32
_PARTS = 8
#: A checkpoint can keep the results of `received` and `charged` by this name.
PRODUCT = "product over the users"


@functools.partial(jax.jit, static_argnums=(0, 2))
def fold(combine: Callable[[Array, Array], Array], x: Array, axis: int = 0) -> Array:
    """`x` reduced along `axis`. A long axis is folded on itself first, so the code stays short."""
    size = x.shape[axis]
    if size <= FEW_USERS:
        return functools.reduce(combine, lax.split(x, [1] * size, axis)).squeeze(axis)
    *parts, rest = lax.split(stored(x), [size // _PARTS] * _PARTS + [size % _PARTS], axis)
    # Unless each is stored, XLA would join all the levels into one chain again.
    folded = fold(combine, stored(functools.reduce(combine, parts)), axis)
    return combine(folded, fold(combine, rest, axis)) if rest.size else folded


def received(
    crosstalk: Float[Array, "K K ..."], power: Float[Array, "K ..."]
) -> Float[Array, "K ..."]:
    """The crosstalk that reaches each receiver. NumPy's arrays stay on the host."""
    if isinstance(crosstalk, np.ndarray) and isinstance(power, np.ndarray):
        return np.einsum("tr...,t...->r...", crosstalk, power)
    return _contract(crosstalk, power, 0)


def charged(
    crosstalk: Float[Array, "K K ..."], price: Float[Array, "K ..."]
) -> Float[Array, "K ..."]:
    """What a unit of each user's power costs, if each receiver charges `price` for crosstalk."""
    return _contract(crosstalk, price, 1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _with_quick_gradient(matrix: Array, vector: Array, axis: int) -> Array:
    return _product(matrix, vector, axis)


def _product_and_change(axis: int, point: tuple[Array, Array], change: tuple[Any, Any]) -> Any:
    """Written so that reverse mode is one outer product, and `_product` along the other axis."""
    (matrix, vector), product = point, _contract(*point, axis)
    terms = []
    if not isinstance(change[0], SymbolicZero):
        terms.append(jnp.sum(change[0] * jnp.expand_dims(stored(vector), 1 - axis), axis))
    if not isinstance(change[1], SymbolicZero):
        back = jax.linear_transpose(lambda x: _product(matrix, x, 1 - axis), product)
        terms.append(back(jnp.broadcast_to(change[1], product.shape))[0])
    return checkpoint_name(product, PRODUCT), stored(functools.reduce(jnp.add, terms))


_with_quick_gradient.defjvp(_product_and_change, symbolic_zeros=True)
_contract = jax.jit(_with_quick_gradient, static_argnums=2)


def _product(matrix: Array, vector: Array, axis: int) -> Array:
    if not on_cpu():
        return jnp.sum(matrix * jnp.expand_dims(vector, 1 - axis), axis)
    users, shape = len(vector), jnp.broadcast_shapes(matrix.shape[1:], vector.shape)
    if users > FEW_USERS and math.prod(shape) == users:
        # JAX 0.10 would fuse the reshapes into the product, and then not vectorise it.
        operands = stored(matrix.reshape(users, users)), stored(vector.ravel())
        return lax.dot_general(*operands, (((axis,), (0,)), ((), ())), "default").reshape(shape)

    def add_terms(sum_: Array, first: int | Array, count: int = _PARTS) -> Array:
        for user in (first + i for i in range(count)):
            row = lax.dynamic_index_in_dim(matrix, user, axis, keepdims=False)
            sum_ += row * vector[user]
        return sum_

    looped = 0 if users <= FEW_USERS else users // _PARTS
    sum_ = add_terms(jnp.zeros(shape, matrix.dtype), looped * _PARTS, users - looped * _PARTS)
    if not looped:
        return stored(sum_)
    firsts = _PARTS * jnp.arange(looped, dtype=jnp.uint32)
    return lax.scan(lambda sum_, first: (add_terms(sum_, first), None), sum_, firsts)[0]
