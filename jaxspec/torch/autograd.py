"""Any JAX function as a step in PyTorch's graph."""

from __future__ import annotations

import contextlib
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


def call(function: JaxFunction, inputs: Sequence[Tensor]) -> tuple[tuple[Tensor, ...], Any]:
    """Run `function` with x64 on. Neither inputs nor results may change while the graph lives."""
    varied = [i for i, x in enumerate(inputs) if x.requires_grad and torch.is_grad_enabled()]
    *results, others = _Step.apply(function, varied, *inputs)
    return tuple(results), others


class _Step(torch.autograd.Function):
    @staticmethod
    @public
    def forward(
        ctx: Any, function: JaxFunction, varied: list[int], *inputs: Tensor
    ) -> tuple[Any, ...]:
        ctx.function, ctx.varied = function, varied
        ctx.set_materialize_grads(False)
        with _as_arrays(inputs) as arrays:
            if varied:
                results, linear, others = _linearize(function, arrays, varied)
                # As saved tensors, the residuals are freed by the backward pass.
                residuals, ctx.structure = jax.tree.flatten(linear)
                ctx.save_for_backward(*inputs, *map(to_torch, residuals))
            else:
                results, others = function(*arrays)
            return *map(to_torch, results), jax.tree.map(to_torch, others)

    @staticmethod
    @public
    def backward(ctx: Any, *slopes: Tensor | None) -> tuple[Tensor | None, ...]:
        count, saved = len(ctx.needs_input_grad) - 2, ctx.saved_tensors
        inputs, varied = saved[:count], ctx.varied
        used = [i for i, slope in enumerate(slopes) if slope is not None]
        # For a complex number, PyTorch's gradient is the conjugate of JAX's.
        given = [slope.conj() for slope in slopes if slope is not None]
        gradients: Sequence[Tensor]
        if not used:
            gradients = []
        elif torch.is_grad_enabled():  # create_graph=True, so this is a step of its own.
            function = _gradient_function(ctx.function, count, varied, used)
            gradients, _ = call(function, [*inputs, *map(torch.clone, given)])
        else:
            with _as_arrays([inputs[i] for i in varied]) as like:
                linear = ctx.structure.unflatten(map(to_jax, saved[count:]))
                found = _transpose(linear, like, used, list(map(to_jax, given)))
                gradients = list(map(to_torch, found))
        by_input = {i: x.conj().clone() for i, x in zip(varied, gradients, strict=False)}
        return None, None, *map(by_input.get, range(count))


@contextlib.contextmanager
def _as_arrays(tensors: Sequence[Tensor]) -> Iterator[list[jax.Array]]:
    """Within this, JAX works in float64 on the device of the tensors, whatever its default."""
    with jax.enable_x64(True):
        arrays = [to_jax(x) for x in tensors]
        with near(arrays):
            yield arrays


def _linearize(function: JaxFunction, arrays: Sequence[jax.Array], varied: list[int]) -> Any:
    def of_varied(*values: jax.Array) -> Any:
        replaced = dict(zip(varied, values, strict=True))
        return function(*(replaced.get(i, x) for i, x in enumerate(arrays)))

    return jax.linearize(of_varied, *(arrays[i] for i in varied), has_aux=True)


def _transpose(
    linear: Callable[..., Any], like: list[jax.Array], used: list[int], slopes: Sequence[jax.Array]
) -> tuple[jax.Array, ...]:
    """Unlike `jax.vjp`, this spends nothing on the results that the loss does not use."""

    def of_used(*changes: jax.Array) -> list[jax.Array]:
        results = linear(*changes)
        return [results[i] for i in used]

    return jax.linear_transpose(of_used, *like)(list(slopes))


def _gradient_function(
    function: JaxFunction, count: int, varied: list[int], used: list[int]
) -> JaxFunction:
    """From the `count` inputs of `function` and the slopes at its results, to the gradients."""

    def gradients(*arrays: jax.Array) -> tuple[tuple[jax.Array, ...], None]:
        linear = _linearize(function, arrays[:count], varied)[1]
        return _transpose(linear, [arrays[i] for i in varied], used, arrays[count:]), None

    return gradients
