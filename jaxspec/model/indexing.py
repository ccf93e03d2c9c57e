"""Select channels from a batch."""

from typing import Any, TypeVar

import jax
import numpy as np

from jaxspec.model.validation import is_traced

Tree = TypeVar("Tree")


def select_channels(tree: Tree, batch: tuple[int, ...], index: Any) -> Tree:
    """`index` of every leaf of `tree`, applied to its leading axes, of shape `batch`, alone."""
    if not is_traced(index):
        np.broadcast_to(0, batch)[index]  # JAX would clamp an index out of range.
    index = index if isinstance(index, tuple) else (index,)
    index = tuple(np.asarray(i) if isinstance(i, list) else i for i in index)
    return jax.tree.map(lambda x: x[index + (slice(None),) * (x.ndim - len(batch))], tree)
