"""Differentiate a job's answer as a job of its own: in blocks, and on every core.

A *rule* is a function of one block that gives the answer again, in a way that JAX can
differentiate. Each channel takes the first rule that holds for it, and with none its derivative is
NaN. JAX never sees the loops over the blocks. It sees one primitive, whose own derivative and
transpose are the same primitive, with one more `jvp` or `vjp` around the rules.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, Int

from jaxspec.batching import rows
from jaxspec.batching.entry import map_batch
from jaxspec.batching.layout import Job
from jaxspec.batching.precision import as_floats, in_float64
from jaxspec.model.public import public
from jaxspec.model.unknown import is_float, with_unknown_derivative

Flags = Bool[Array, " rows"]
#: `rule(job.static, shared, given, answer)` gives the answer, and the rows for which it holds.
Rule = Callable[[Any, Any, Any, Any], tuple[Any, Flags | bool]]
Places = tuple[int, ...]

_derivative = Primitive("derivative_by_blocks")
_derivative.multiple_results = True


class _Order(NamedTuple):
    """One more derivative: of the results at `used`, by the arguments at `varied`."""

    varied: Places
    used: Places
    is_reverse: bool = False


@dataclasses.dataclass(frozen=True)
class _Call:
    """Its arguments are the leaves of `structure`, and then the changes that each order takes.

    Attributes:
        structure: of `(shared, given, answer, where each rule may hold)`.
        arguments, results: for each, the leaf that it is shaped like.
    """

    job: Job
    rules: tuple[Rule, ...]
    needs_float64: bool
    rank: int
    structure: Any
    arguments: Places
    results: Places
    inner: "tuple[_Call, _Order] | None" = None

    def then(self, order: _Order) -> "_Call":
        varied = tuple(self.arguments[i] for i in order.varied)
        used = tuple(self.results[i] for i in order.used)
        taken, given = (used, varied) if order.is_reverse else (varied, used)
        return dataclasses.replace(
            self, arguments=self.arguments + taken, results=given, inner=(self, order)
        )

    def is_shared(self, leaf: int) -> bool:
        return leaf < self.structure.children()[0].num_leaves

    def split(self, arguments: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        """Those that all channels share and those that are rows, each with `None` for the rest."""
        pairs = [
            (x, self.is_shared(leaf)) for x, leaf in zip(arguments, self.arguments, strict=True)
        ]
        return [x if s else None for x, s in pairs], [None if s else x for x, s in pairs]


def answer_change(
    job: Job,
    rules: Mapping[Rule, Bool[Array, "*batch"]],
    point: tuple[Any, Any],
    change: tuple[Any, Any],
    answer: Any,
    needs_float64: bool,
) -> Any:
    """The tangent of `answer`, for a `custom_jvp` with symbolic zeros.

    Args:
        job: gives the layout, and the rules' static argument. Its kernel is not used.
        rules: in order, each with the channels on which it may hold.
        point, change: what the channels share and what each is given, and the tangents of both.
    """
    flags = tuple(rules.values())
    leaves, structure = jax.tree.flatten((*point, lax.stop_gradient(answer), flags))
    changes, (answers, shape) = jax.tree.leaves(change), jax.tree.flatten(answer)
    results = tuple(len(changes) + i for i, x in enumerate(answers) if is_float(x))
    every = tuple(range(len(leaves)))
    call = _Call(job, tuple(rules), needs_float64, flags[0].ndim, structure, every, results)
    found = iter(_forward(call, leaves, changes))
    tangents = (
        next(found) if is_float(x) else np.zeros(x.shape, jax.dtypes.float0) for x in answers
    )
    return jax.tree.unflatten(shape, tangents)


def _forward(call: _Call, arguments: Sequence[Any], changes: Sequence[Any]) -> list[Array]:
    varied = tuple(
        i
        for i, x in enumerate(changes)
        if not isinstance(x, SymbolicZero | ad.Zero) and is_float(x)
    )
    call = call.then(_Order(varied, tuple(range(len(call.results)))))
    return _derivative.bind(*arguments, *(changes[i] for i in varied), call=call)


def _transpose(cotangents: list[Any], *arguments: Any, call: _Call) -> list[Array | None]:
    assert call.inner is not None
    inner, (varied, used, is_reverse) = call.inner
    count = len(inner.arguments)
    wanted = [i for i, x in enumerate(arguments[count:]) if ad.is_undefined_primal(x)]
    given = [i for i, x in enumerate(cotangents) if not isinstance(x, ad.Zero)]
    if not given:
        return [None] * len(arguments)
    of_varied, of_used = (given, wanted) if is_reverse else (wanted, given)
    order = _Order(
        tuple(varied[i] for i in of_varied), tuple(used[i] for i in of_used), not is_reverse
    )
    taken = *arguments[:count], *(cotangents[i] for i in given)
    found = dict(zip(wanted, _derivative.bind(*taken, call=inner.then(order)), strict=True))
    return [found.get(i - count) for i in range(len(arguments))]


def _batch(arguments: list[Any], axes: list[int | None], *, call: _Call) -> tuple[Any, list[int]]:
    """The caller's `vmap` joins the batch axes, unless it reaches what the channels share."""
    size = next(x.shape[axis] for x, axis in zip(arguments, axes, strict=True) if axis is not None)
    every = [batching.bdim_at_front(x, axis, size) for x, axis in zip(arguments, axes, strict=True)]
    is_apart = any(axis is not None for axis in call.split(axes)[0])
    if is_apart or any(map(call.is_shared, call.results)):
        found = lax.map(lambda own: _derivative.bind(*own, call=call), every)
    else:
        joined = _joined(call.split(arguments)[0], every)
        found = _derivative.bind(*joined, call=_with_rank(call, call.rank + 1))
    return found, [0] * len(found)


def _with_rank(call: _Call, rank: int) -> _Call:
    inner = call.inner and (_with_rank(call.inner[0], rank), call.inner[1])
    return dataclasses.replace(call, rank=rank, inner=inner)


def _joined(shared: Sequence[Any], own: Sequence[Any]) -> list[Any]:
    return [y if x is None else x for x, y in zip(shared, own, strict=True)]


@public
def _run(*arguments: Any, call: _Call) -> list[Array]:
    job = call.job._replace(kernel=_by_rules, static=_with_rank(call, 1), in_parts=None)
    found = map_batch(job, *call.split(arguments), call.rank)
    return [
        x.sum(range(call.rank)) if call.is_shared(leaf) else x
        for x, leaf in zip(found, call.results, strict=True)
    ]


def _by_rules(call: _Call, width: int, shared: Any, own: Any, live: Int[Array, ""]) -> list[Array]:
    """The kernel: see `Job`. The derivative by a shared value is summed into the first row."""
    arguments = _joined(shared, own)
    flags = call.structure.unflatten(arguments[: call.structure.num_leaves])[-1]
    size, is_shared = len(flags[0]), list(map(call.is_shared, call.results))

    def visit(rule: Rule, index: Int[Array, " lanes"], now: tuple[list[Array], Flags]) -> Any:
        is_live = index < size
        # The padding repeats a channel that the rule must get through anyway.
        block = _joined(shared, rows.take(own, jnp.where(is_live, index, index[0])))
        found, holds = _in_precision(call, rule, is_live, block)
        index = jnp.where(holds, index, size)
        results = [
            x + new if adds else rows.store(x, index, new)
            for x, new, adds in zip(now[0], found, is_shared, strict=True)
        ]
        return results, rows.store(now[1], index, ~holds)

    results = [jnp.zeros_like(arguments[leaf]) for leaf in call.results]
    waiting = jnp.arange(size) < live
    for rule, may_hold in zip((*call.rules, _no_rule), (*flags, True), strict=True):
        results, waiting = rows.visit_blocks(
            functools.partial(visit, rule), waiting & may_hold, width, (results, waiting)
        )
    return [
        jnp.pad(x[None], [(0, size - 1)] + [(0, 0)] * x.ndim) if adds else x
        for x, adds in zip(results, is_shared, strict=True)
    ]


def _no_rule(_: Any, shared: Any, given: Any, answer: Any) -> tuple[Any, bool]:
    return with_unknown_derivative(answer, given, shared), True


def _in_precision(call: _Call, rule: Rule, is_live: Flags, arguments: list[Array]) -> Any:
    def widened(is_live: Flags, arguments: list[Array]) -> tuple[list[Array], Flags]:
        found, holds = _on_block(call, rule, is_live, as_floats(arguments, np.float64))
        like = (arguments[leaf].dtype for leaf in call.results)
        return list(map(jnp.astype, found, like)), holds

    if call.needs_float64:
        return in_float64(widened, is_live, arguments)
    return _on_block(call, rule, is_live, arguments)


def _on_block(call: _Call, rule: Rule, is_live: Flags, arguments: list[Array]) -> Any:
    """The results of `call` by one rule, and the rows for which that holds."""
    if call.inner is None:
        answer, holds = rule(call.job.static, *call.structure.unflatten(arguments)[:-1])
        holds = is_live & holds  # The other rows must add nothing to a shared value's derivative.
        floats = filter(is_float, jax.tree.leaves(answer))
        return [jnp.where(holds, x.T, 0).T for x in floats], holds
    inner, (varied, used, is_reverse) = call.inner
    fixed, changes = arguments[: len(inner.arguments)], arguments[len(inner.arguments) :]

    def function(*values: Array) -> tuple[list[Array], Flags]:
        replaced = dict(zip(varied, values, strict=True))
        at = [replaced.get(i, x) for i, x in enumerate(fixed)]
        results, holds = _on_block(inner, rule, is_live, at)
        return [results[i] for i in used], holds

    values = [fixed[i] for i in varied]
    if not is_reverse:
        return jax.jvp(function, values, changes, has_aux=True)[1:]
    _, pull_back, holds = jax.vjp(function, *values, has_aux=True)
    return list(pull_back(changes)), holds


_derivative.def_impl(_run)
_derivative.def_abstract_eval(lambda *shapes, call: [shapes[leaf] for leaf in call.results])
mlir.register_lowering(_derivative, mlir.lower_fun(_run))
batching.primitive_batchers[_derivative] = _batch
ad.primitive_transposes[_derivative] = _transpose
ad.primitive_jvps[_derivative] = lambda arguments, changes, *, call: (
    _derivative.bind(*arguments, call=call),
    _forward(call, arguments, changes),
)
