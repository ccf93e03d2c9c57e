"""Keep a pytree of lanes as rows, one a channel, so that channels can be regrouped.

All leaves of one type share a table. A table costs the same to compile as a single leaf would.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxspec.machine import on_cpu

Tables = dict[str, Array]
_FORWARD = {"allow_negative_indices": False}


def pack(tree: Any) -> Tables:
    """Leaves `[..., lanes]` become tables `[lanes, columns]`."""
    groups: dict[str, list[Array]] = {}
    for leaf in jax.tree.leaves(tree):
        groups.setdefault(str(leaf.dtype), []).append(leaf.reshape(-1, leaf.shape[-1]))
    return {kind: jnp.concatenate(leaves).T for kind, leaves in groups.items()}


def unpack(tables: Tables, like: Any) -> Any:
    """The inverse of `pack`, given the shapes of the tree that was packed."""
    used = dict.fromkeys(tables, 0)

    def cut(leaf: jax.ShapeDtypeStruct) -> Array:
        kind = str(leaf.dtype)
        first, used[kind] = used[kind], used[kind] + math.prod(leaf.shape[:-1])
        return tables[kind].T[first : used[kind]].reshape(leaf.shape)

    return jax.tree.map(cut, like)


def take(rows: Any, index: Int[Array, " lanes"]) -> Any:
    """The rows at `index` of every leaf. An index past the end gives the last row."""
    return jax.tree.map(lambda x: x.at[index].get(mode="clip", wrap_negative_indices=False), rows)


def store(rows: Any, index: Int[Array, " lanes"], new: Any) -> Any:
    """`rows` with `new` at `index` of every leaf. An index past the end is skipped."""
    return jax.tree.map(
        lambda x, part: x.at[index].set(part, mode="drop", wrap_negative_indices=False), rows, new
    )


def map_blocks(function: Callable[[Any, Array], Any], rows: Any, width: int, live: Array) -> Any:
    """Join `function(block, is_live)` over the blocks of `width` rows that hold a live row."""
    size = len(jax.tree.leaves(rows)[0])
    lane = jnp.arange(width, dtype=jnp.int32)
    if size == width:
        return function(rows, lane < live)
    function = jax.jit(function)  # It is traced once, for its shapes and for the loop.

    def arguments(first: Array) -> tuple[Any, Array]:
        block = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, width, **_FORWARD), rows)
        return block, as_outer_loop(first + lane) < live

    def run(number: Array, results: Any) -> Any:
        first = number * width
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, first, 0, **_FORWARD),
            results,
            function(*arguments(first)),
        )

    like = function.eval_shape(*jax.eval_shape(arguments, live))
    return lax.fori_loop(jnp.int32(0), count_blocks(live, width), run, blank(like, size))


def visit_blocks(
    visit: Callable[[Int[Array, " lanes"], Any], Any],
    waiting: Bool[Array, " rows"],
    width: int,
    first: Any,
) -> Any:
    """Fold `visit(index, carry)` over the `waiting` rows, packed into blocks of `width`.

    The last block is filled up with an index past the end.
    """
    size, rank = len(waiting), jnp.cumsum(waiting, dtype=jnp.int32)
    slots = jnp.arange(size, dtype=jnp.int32)
    queue = store(jnp.full_like(slots, size), jnp.where(waiting, rank - 1, size), slots)

    def visit_block(number: Array, carry: Any) -> Any:
        return visit(as_outer_loop(lax.dynamic_slice_in_dim(queue, number * width, width)), carry)

    return lax.fori_loop(jnp.int32(0), count_blocks(rank[-1], width), visit_block, first)


def as_outer_loop(index: Int[Array, " lanes"]) -> Int[Array, " lanes"]:
    """`index`, which is in order already. Sorting it keeps XLA from merging the loop around it.

    JAX 0.12 compiles any loop without a library call as one function, with an older code generator.
    That suits a method's steps, but makes the gathers and scatters around them many times slower.
    """
    return lax.sort(index, is_stable=False) if on_cpu() else index


def count_blocks(rows: Int[Array, ""], width: int) -> Int[Array, ""]:
    return lax.div(rows + (width - 1), jnp.int32(width))


def blank(like: Any, size: int) -> Any:
    """`size` rows of zeros, each shaped as a row of `like`."""
    return jax.tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), like)
