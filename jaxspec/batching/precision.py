"""Run a method in float64 within a program in float32: see `Method.needs_float64`.

`jax.enable_x64` covers only the tracing of a function. JAX lowers it later, and would then cut
its constants to float32. So the function is a primitive, whose lowering enables float64 again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import mlir
from jaxtyping import Array, DTypeLike

_call = Primitive("in_float64")
_call.multiple_results = True


class Halves(NamedTuple):
    """Float64 as the sum of two arrays in float32."""

    high: Array
    low: Array


def in_float64(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, which may use float64 inside. It must close over no traced value.

    JAX cannot map or differentiate it: do that inside.
    """
    if jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    results = []

    def flat(*leaves: Array) -> list[Array]:
        outputs, shape = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        results.append(shape)
        return outputs

    with jax.enable_x64(True):
        traced = jax.make_jaxpr(flat)(*leaves)
    outputs = _call.bind(*leaves, traced=traced)
    return jax.tree.unflatten(results[0], outputs)


def as_floats(tree: Any, dtype: DTypeLike) -> Any:
    """`tree`, with its floating-point arrays in this precision."""
    return jax.tree.map(
        lambda x: x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x, tree
    )


def in_halves(x: Array) -> Halves:
    high = jax.lax.reduce_precision(x, 8, 23)  # XLA may drop a pair of conversions, but not this.
    return Halves(high.astype(jnp.float32), (x - high).astype(jnp.float32))


def from_halves(tree: Any) -> Any:
    """`tree`, with any `Halves` added up. They must be in float64 by now."""

    def is_halves(x: Any) -> bool:
        return isinstance(x, Halves)

    return jax.tree.map(lambda x: sum(x) if is_halves(x) else x, tree, is_leaf=is_halves)


def _run(*leaves: Array, traced: Any) -> list[Array]:
    with jax.enable_x64(True):
        return jaxpr_as_fun(traced)(*leaves)


def _lower(context: Any, *leaves: Any, traced: Any) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(_run)(context, *leaves, traced=traced)


_call.def_impl(_run)
_call.def_abstract_eval(lambda *_, traced: traced.out_avals)
mlir.register_lowering(_call, _lower)
