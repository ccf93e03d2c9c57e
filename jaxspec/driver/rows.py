"""Keep a pytree of lanes as rows, one a channel, so that channels can be regrouped.

All leaves of one type share a table. A table costs the same to compile as a single leaf would.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

Tables = dict[str, Array]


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


def store(tables: Tables, index: Int[Array, " lanes"], new: Tables) -> Tables:
    """`tables` with `new` at `index`. An index past the end is skipped."""
    return {
        kind: table.at[index].set(new[kind], mode="drop", wrap_negative_indices=False)
        for kind, table in tables.items()
    }
