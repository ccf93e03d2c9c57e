"""Any JAX function as a step in PyTorch's graph."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import torch
from torch import Tensor

from jaxspec.machine import near
from jaxspec.model.public import public
from jaxspec.torch.tensors import to_jax, to_torch

#: From arrays to its differentiable results, and a pytree of other arrays.
JaxFunction = Callable[..., tuple[tuple[jax.Array, ...], Any]]
Places = tuple[int, ...]


def call(
    function: JaxFunction, inputs: Sequence[Tensor], whole: bool
) -> tuple[tuple[Tensor, ...], Any]:
    """Run `function` with x64 on. Neither inputs nor results may change while the graph lives.

    Args:
        whole: compile each pass as one program, which spares JAX milliseconds of Python. The
            backward pass then repeats the forward one, and `function` must be hashable.
    """
    varied = tuple(i for i, x in enumerate(inputs) if x.requires_grad and torch.is_grad_enabled())
    *results, others = _Step.apply((function, varied, whole), *inputs)
    return tuple(results), others


class _Step(torch.autograd.Function):
    @staticmethod
    @public
    def forward(ctx: Any, how: tuple[JaxFunction, Places, bool], *inputs: Tensor) -> Any:
        function, varied, whole = ctx.how = how
        ctx.set_materialize_grads(False)
        with _as_arrays(inputs) as arrays:
            linear = None
            if whole:
                results, others = _compiled(function, *arrays)
            elif varied:
                results, linear, others = _linearize(function, arrays, varied)
            else:
                results, others = function(*arrays)
            # As saved tensors, the residuals are freed by the backward pass.
            residuals, ctx.structure = jax.tree.flatten(linear)
            ctx.save_for_backward(*inputs, *map(to_torch, residuals))
            return *map(to_torch, results), jax.tree.map(to_torch, others)

    @staticmethod
    @public
    def backward(ctx: Any, *slopes: Tensor | None) -> tuple[Tensor | None, ...]:
        count, saved = len(ctx.needs_input_grad) - 1, ctx.saved_tensors
        inputs, (function, varied, whole) = saved[:count], ctx.how
        used = tuple(i for i, slope in enumerate(slopes) if slope is not None)
        # For a complex number, PyTorch's gradient is the conjugate of JAX's.
        given = [slope.conj() for slope in slopes if slope is not None]
        gradients: Sequence[Tensor]
        if not used:
            gradients = []
        elif whole or torch.is_grad_enabled():  # With create_graph=True it is a step of its own.
            gradient = _Gradient(function, count, varied, used)
            gradients, _ = call(gradient, [*inputs, *map(torch.clone, given)], whole)
        else:
            with _as_arrays([inputs[i] for i in varied]) as like:
                linear = ctx.structure.unflatten(map(to_jax, saved[count:]))
                found = _transpose(linear, like, used, list(map(to_jax, given)))
                gradients = list(map(to_torch, found))
        by_input = {i: x.conj().clone() for i, x in zip(varied, gradients, strict=False)}
        return None, *map(by_input.get, range(count))


@functools.partial(jax.jit, static_argnums=0)
def _compiled(function: JaxFunction, *arrays: jax.Array) -> Any:
    return function(*arrays)


@contextlib.contextmanager
def _as_arrays(tensors: Sequence[Tensor]) -> Iterator[list[jax.Array]]:
    """Within this, JAX works in float64 on the device of the tensors, whatever its default."""
    with jax.enable_x64(True):
        arrays = [to_jax(x) for x in tensors]
        with near(arrays):
            yield arrays


def _linearize(function: JaxFunction, arrays: Sequence[jax.Array], varied: Places) -> Any:
    def of_varied(*values: jax.Array) -> Any:
        replaced = dict(zip(varied, values, strict=True))
        return function(*(replaced.get(i, x) for i, x in enumerate(arrays)))

    return jax.linearize(of_varied, *(arrays[i] for i in varied), has_aux=True)


def _transpose(
    linear: Callable[..., Any], like: list[jax.Array], used: Places, slopes: Sequence[jax.Array]
) -> tuple[jax.Array, ...]:
    """Unlike `jax.vjp`, this spends nothing on the results that the loss does not use."""

    def of_used(*changes: jax.Array) -> list[jax.Array]:
        results = linear(*changes)
        return [results[i] for i in used]

    return jax.linear_transpose(of_used, *like)(list(slopes))


@dataclasses.dataclass(frozen=True)
class _Gradient:
    """From the `inputs` arrays of `function` and the slopes at its results, to the gradients."""

    function: JaxFunction
    inputs: int
    varied: Places
    used: Places

    def __call__(self, *arrays: jax.Array) -> tuple[tuple[jax.Array, ...], None]:
        inputs, slopes = arrays[: self.inputs], arrays[self.inputs :]
        linear = _linearize(self.function, inputs, self.varied)[1]
        return _transpose(linear, [inputs[i] for i in self.varied], self.used, slopes), None
