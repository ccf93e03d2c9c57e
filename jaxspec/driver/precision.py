"""Run a method in float64 within a program in float32: see `Method.needs_float64`."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import DTypeLike

from jaxspec.kernels.method import Method


def precision_of(method: Method) -> contextlib.AbstractContextManager[Any]:
    """Within this, JAX allows the precision that `method` needs."""
    return jax.enable_x64(True) if method.needs_float64 else contextlib.nullcontext()


def as_floats(tree: Any, dtype: DTypeLike) -> Any:
    """`tree`, with its floating-point arrays in this precision."""
    return jax.tree.map(
        lambda x: x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x, tree
    )
