"""Run a method in float64 within a program in float32: see `Method.needs_float64`.

`jax.enable_x64` covers only the tracing of a function. JAX batches, transposes and lowers it later,
and would then cut its constants to float32. So the function is a primitive, each of whose rules
enables float64 again.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, DTypeLike

from jaxspec.kkt.constrained.derivative import ONLY_FIRST_DERIVATIVES

Flat = Callable[..., list[Array]]

_call = Primitive("in_float64")
_call.multiple_results = True


def in_float64(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, which may use float64 inside. It must close over no traced value.

    It has no derivative of its own, but JAX can transpose it in the arguments that it is linear in.
    """
    if jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    results = []

    def flat(*leaves: Array) -> list[Array]:
        outputs, shape = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        results.append(shape)
        return outputs

    outputs = _bind(flat, *leaves)
    return jax.tree.unflatten(results[0], outputs)


def as_floats(tree: Any, dtype: DTypeLike) -> Any:
    """`tree`, with its floating-point arrays in this precision."""
    return jax.tree.map(
        lambda x: x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x, tree
    )


def in_halves(x: Array) -> Array:
    """Float64 as the sum of two arrays in float32, along a new first axis."""
    high = jax.lax.reduce_precision(x, 8, 23)  # XLA may drop a pair of conversions, but not this.
    return jnp.stack([high, x - high]).astype(jnp.float32)


def from_halves(x: Array) -> Array:
    return x.astype(jnp.float64).sum(0)


def _bind(flat: Flat, *leaves: Array) -> list[Array]:
    with jax.enable_x64(True):
        traced = jax.make_jaxpr(flat)(*leaves)
    return _call.bind(*leaves, traced=traced)


def _run(*leaves: Array, traced: Any) -> list[Array]:
    with jax.enable_x64(True):
        return jaxpr_as_fun(traced)(*leaves)


def _lower(context: Any, *leaves: Any, traced: Any) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(_run)(context, *leaves, traced=traced)


def _batch(leaves: list[Array], axes: list[int | None], *, traced: Any) -> tuple[Any, list[int]]:
    outputs = _bind(jax.vmap(lambda *x: _run(*x, traced=traced), tuple(axes)), *leaves)
    return outputs, [0] * len(outputs)


def _transpose(cotangents: list[Any], *leaves: Any, traced: Any) -> list[Array | None]:
    linear = [i for i, x in enumerate(leaves) if ad.is_undefined_primal(x)]
    known = {i: x for i, x in enumerate(leaves) if i not in linear}

    def transposed(known: dict[int, Array], cotangents: list[Array]) -> Any:
        def run(*changes: Array) -> list[Array]:
            every = known | dict(zip(linear, changes, strict=True))
            return _run(*(every[i] for i in range(len(leaves))), traced=traced)

        return jax.linear_transpose(run, *(leaves[i].aval for i in linear))(cotangents)

    results = in_float64(transposed, known, list(map(ad.instantiate_zeros, cotangents)))
    return [results[linear.index(i)] if i in linear else None for i in range(len(leaves))]


def _refuse_derivative(*_: Any, **__: Any) -> Any:
    raise NotImplementedError(ONLY_FIRST_DERIVATIVES)


_call.def_impl(_run)
_call.def_abstract_eval(lambda *_, traced: traced.out_avals)
mlir.register_lowering(_call, _lower)
batching.primitive_batchers[_call] = _batch
ad.primitive_transposes[_call] = _transpose
ad.primitive_jvps[_call] = _refuse_derivative
