"""`stored`: a hint to XLA's CPU back end, which every other target leaves out."""

from typing import Any

from jax.experimental.layout import Layout, with_layout_constraint
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

_stored = Primitive("stored")


def stored(x: Array) -> Array:
    """`x`, computed once and kept, with its lanes next to each other in memory.

    Left alone, XLA's CPU back end repeats a chain of cheap operations, transpositions included,
    inside everything that uses it. The loops that result do not vectorise.
    """
    return _stored.bind(x) if x.ndim else x


def _lower_for_cpu(context: Any, x: Any) -> Any:
    # `jax.export` refuses a layout constraint. This is why the hint is a primitive of its own.
    if context.module_context.lowering_parameters.for_export:
        return [x]
    in_order = Layout(tuple(range(context.avals_in[0].ndim)))
    return mlir.lower_fun(lambda x: with_layout_constraint(x, in_order), False)(context, x)


_stored.def_impl(lambda x: x)
_stored.def_abstract_eval(lambda shape: shape)
ad.deflinear2(_stored, lambda cotangent, _: [stored(cotangent)])
batching.defvectorized(_stored)
mlir.register_lowering(_stored, lambda _, x: [x])
mlir.register_lowering(_stored, _lower_for_cpu, platform="cpu")
