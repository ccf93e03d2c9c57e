"""Array helpers for the solvers' layout, in which channels run along the last axis (the lanes).

Every operation here vectorises across the lanes. Indexing a short axis is written as a chain of
selects, which XLA's CPU back end fuses with its neighbours, whereas it runs a gather lane by lane.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxspec.kernels.folding import fold
from jaxspec.kernels.storing import stored
from jaxspec.machine import on_cpu

Tree = TypeVar("Tree")
#: A JAX array in the solvers, or a NumPy array in float64 on the host.
AnyArray = Any

# Longer axes use a real gather or product, so that compile time does not grow with the problem.
UNROLL_LIMIT = 16
# From this size on XLA gives a sum to a library, which is ten times slower on a short axis.
LIBRARY_ELEMENTS = 4096


def namespace(*arrays: AnyArray) -> Any:
    """`jax.numpy` if any of `arrays` is JAX's, and else NumPy."""
    return jnp if any(isinstance(x, jax.Array) for x in arrays) else np


def total(x: AnyArray, axis: int = 0) -> AnyArray:
    if isinstance(x, np.ndarray):
        return x.sum(axis)
    if x.shape[axis] <= UNROLL_LIMIT and x.size >= LIBRARY_ELEMENTS and on_cpu():
        return stored(fold(jnp.add, x, axis))
    return jnp.sum(x, axis, x.dtype)


def largest(x: Array, axis: int = 0) -> Array:
    return jnp.max(x, axis)


def smallest(x: Array, axis: int = 0) -> Array:
    return jnp.min(x, axis)


def some(x: Bool[Array, "..."]) -> Bool[Array, ""]:
    """`x.any()`. XLA splits a reduction over more than 32 entries into three kernels."""
    if x.size % 32 or x.size > 32 * UNROLL_LIMIT:
        return x.any()
    return functools.reduce(jnp.logical_or, x.reshape(-1, 32)).any()


def best(x: Array) -> tuple[Array, Int[Array, "..."]]:
    """The maximum along the first axis, and its index. Ties go to the lowest index."""
    if len(x) <= UNROLL_LIMIT:  # XLA does not vectorise a reduction with two results.
        top, place = x[0], jnp.zeros(x.shape[1:], jnp.int32)
        for i, part in enumerate(jnp.unstack(x)[1:], 1):
            above = part > top
            top, place = jax.lax.select(above, part, top), jnp.where(above, i, place)
        return stored(top), stored(place)

    def better(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        first = (a[0] > b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
        return jax.lax.select(first, a[0], b[0]), jax.lax.select(first, a[1], b[1])

    index = jax.lax.broadcasted_iota(jnp.int32, x.shape, 0)
    nothing = jnp.array(-jnp.inf, x.dtype), jnp.int32(len(x) - 1)
    return jax.lax.reduce((x, index), nothing, better, (0,))


def first_largest(x: Array) -> Int[Array, "..."]:
    return best(jax.lax.stop_gradient(x))[1]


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


def while_loop(
    goes_on: Callable[[Tree], Array], step: Callable[[Tree], Tree], first: Tree, at_once: int
) -> Tree:
    """`lax.while_loop`, for a `step` of a few kernels.

    An accelerator waits for the host at each test, but not in a loop of fixed length. So it takes
    `at_once` steps between tests, and drops the results of those that were not due.
    """
    if at_once == 1 or on_cpu():
        return jax.lax.while_loop(goes_on, step, first)

    def step_if_due(_: Array, now: Tree) -> Tree:
        return choose(goes_on(now), step(now), now)

    return jax.lax.while_loop(
        goes_on, lambda now: jax.lax.fori_loop(0, at_once, step_if_due, now), first
    )


def divide(top: AnyArray, bottom: AnyArray) -> AnyArray:
    """`top / bottom`, and zero where `bottom` is zero, with no NaN in the derivative either."""
    return quotient(top, bottom, bottom != 0)


def quotient(top: AnyArray, bottom: AnyArray, where: AnyArray) -> AnyArray:
    """`top / bottom` in these entries, and elsewhere zero, derivatives and all."""
    if namespace(top, bottom) is np:
        return np.where(where, top / np.where(where, bottom, 1), 0)
    return _in_one_type(top, bottom, where)


@functools.partial(jax.jit, inline=True)
def _in_one_type(top: Array, bottom: Array, where: Array) -> Array:
    dtype = jnp.result_type(top, bottom, 1.0)
    return _quotient(top.astype(dtype), bottom.astype(dtype), where)


@jax.custom_jvp
def _quotient(top: Array, bottom: Array, where: Array) -> Array:
    return jnp.where(where, top / jnp.where(where, bottom, 1), 0)


@_quotient.defjvp
def _quotient_and_change(point: tuple[Array, ...], change: tuple[Array, ...]) -> Any:
    """JAX's own rule squares the divisor, which float32 may not hold. Infinity stays as it is."""
    value, (_, bottom, where) = _quotient(*point), point
    rise = change[0] - jnp.where(jnp.isinf(value), 0, value) * change[1]
    return value, jnp.where(where, rise * _quotient(jnp.ones_like(bottom), bottom, where), 0)


def identity(like: Array) -> Array:
    """The identity matrix on the first two axes, ready to broadcast against `like`."""
    return jnp.eye(len(like), dtype=like.dtype).reshape(like.shape[:2] + (1,) * (like.ndim - 2))


def matmul(a: Array, b: Array) -> Array:
    """The matrix product over the first two axes."""
    if a.shape[1] > UNROLL_LIMIT:
        return jnp.einsum("ij...,jk...->ik...", a, b)
    # XLA would store a product this large before summing it; term by term it is one loop.
    return sum((a[:, j, None] * b[None, j] for j in range(1, len(b))), a[:, 0, None] * b[None, 0])
