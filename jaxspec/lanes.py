"""Array helpers for the solvers' layout, in which channels run along the last axis (the lanes).

XLA's CPU back end vectorises a reduction over a short axis poorly. Written out as a chain of
elementwise operations, it vectorises across the lanes and fuses with its neighbours.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

Tree = TypeVar("Tree")

# Longer axes use a real reduction, so that compile time does not grow with the problem.
UNROLL_LIMIT = 16


def _reduction(pairwise: Callable, whole: Callable) -> Callable[..., Array]:
    def reduce(x: Array, axis: int = 0) -> Array:
        if x.shape[axis] > UNROLL_LIMIT:
            return whole(x, axis)
        parts = [jax.lax.index_in_dim(x, i, axis, keepdims=False) for i in range(x.shape[axis])]
        return functools.reduce(pairwise, parts)

    return reduce


total = _reduction(jax.lax.add, jnp.sum)
largest = _reduction(jax.lax.max, jnp.max)
smallest = _reduction(jax.lax.min, jnp.min)


def first_largest(x: Array) -> Int[Array, "..."]:
    """The index of the maximum along the first axis. Ties go to the lowest index."""
    if len(x) > UNROLL_LIMIT:
        return jnp.argmax(x, 0).astype(jnp.int32)
    best, index = x[0], jnp.zeros(x.shape[1:], jnp.int32)
    for i in range(1, len(x)):
        better = x[i] > best
        best, index = jnp.where(better, x[i], best), jnp.where(better, i, index)
    return index


def one_hot(index: Int[Array, "..."], size: int) -> Bool[Array, "size ..."]:
    """A new first axis that is true at `index`."""
    return jax.lax.broadcasted_iota(index.dtype, (size, *index.shape), 0) == index


def pick(x: Array, index: Int[Array, "..."]) -> Array:
    """`x[index]` along the first axis, with its own index in each lane."""
    if len(x) > UNROLL_LIMIT:
        index = jnp.broadcast_to(index, x.shape[1:])
        return jnp.take_along_axis(x, index[None], 0, mode="clip")[0]
    chosen = x[0]
    for i in range(1, len(x)):
        chosen = jnp.where(index == i, x[i], chosen)
    return chosen


def put(x: Array, index: Int[Array, " lanes"], value: Array) -> Array:
    """`x`, shaped `[size, lanes]`, with `value` at each lane's own `index`."""
    if len(x) > UNROLL_LIMIT:
        return x.at[index, jnp.arange(len(index))].set(value, mode="promise_in_bounds")
    return jnp.where(one_hot(index, len(x)), value, x)


def choose(condition: Bool[Array, " lanes"], if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where`, lane by lane, over two pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def divide(top: Array, bottom: Array) -> Array:
    """`top / bottom`, and zero where `bottom` is zero, with no NaN in the derivative either."""
    zero = bottom == 0
    return jnp.where(zero, 0, top / jnp.where(zero, 1, bottom))
