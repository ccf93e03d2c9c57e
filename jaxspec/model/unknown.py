"""A derivative that is NaN, but only if it is asked for.

Times NaN, a change of zero would be NaN too, and so one channel that a loss leaves out would spoil
the gradient of all. Here zero stays zero. That is not linear, but it transposes as if it were.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

_spoil = Primitive("nan_unless_zero")


def with_unknown_derivative(results: Any, by: Any, shared: Any = ()) -> Any:
    """`results`, whose derivative by `by` and `shared` is NaN. The first two hold rows."""
    rows = len(jax.tree.leaves(results)[0])
    zero: Any = sum(unknown_zero(x).reshape(rows, -1).sum(1) for x in _floats(by))
    zero += sum(unknown_zero(x).sum() for x in _floats(shared))

    def attach(x: Array) -> Array:
        return x + unknown_zero(jnp.broadcast_to(zero, x.shape[::-1]).T.astype(x.dtype))

    return jax.tree.map(lambda x: attach(x) if is_float(x) else x, results)


def nan_unless_zero(change: Array) -> Array:
    """For a tangent: NaN in place of each entry that is not zero."""
    return _spoil.bind(change)


def is_float(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)


def _floats(tree: Any) -> list[Array]:
    return list(filter(is_float, jax.tree.leaves(tree)))


@jax.custom_jvp
def unknown_zero(x: Array) -> Array:
    """Zero, with a derivative of NaN by `x`."""
    return jnp.zeros_like(x)


@jax.custom_jvp
def only_once(x: Array) -> Array:
    """`x`, with a second derivative of NaN."""
    return x


def _run(x: Array) -> Array:
    return jnp.where(x == 0, x, jnp.nan)


# The factor is 1, but makes the next derivative NaN too.
unknown_zero.defjvps(lambda change, zero, _: nan_unless_zero(change * (1 + zero)))
only_once.defjvps(lambda change, _, x: change * (1 + unknown_zero(x)))
_spoil.def_impl(_run)
_spoil.def_abstract_eval(lambda shape: shape)
ad.deflinear2(_spoil, lambda cotangent, _: [nan_unless_zero(cotangent)])
batching.defvectorized(_spoil)
mlir.register_lowering(_spoil, mlir.lower_fun(_run, False))
