"""Between the user's tensors, float64 tensors that JAX can read, and JAX's arrays."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import torch
from torch import Tensor

from jaxspec.model import validation as v

CPU = torch.device("cpu")
GPU_ALIGNMENT = 256


class Placement(NamedTuple):
    """The real type and the device that the caller's results get."""

    dtype: torch.dtype
    device: torch.device

    @classmethod
    def of(cls, values: Collection[Any]) -> Placement:
        """The widest type among the arrays, and their device. Plain numbers have no say."""
        dtypes = [dtype for x in values if (dtype := _real_dtype(x)) is not None]
        devices = (x.device for x in values if isinstance(x, Tensor) and x.device != CPU)
        widest = functools.reduce(torch.promote_types, dtypes or [torch.float64])
        return cls(widest, next(devices, CPU))

    def take(self, name: str, value: Any, copy: bool) -> Tensor:
        """`value` in double precision, on a device that JAX has. Autograd undoes all this."""
        has_gpu = self.device.type == "cuda" and jax.default_backend() == "gpu"
        device = self.device if has_gpu else CPU
        if not isinstance(value, Tensor):
            if any(isinstance(x, Tensor) and x.requires_grad for x in jax.tree.leaves(value)):
                raise TypeError(
                    f"{name} is a {type(value).__name__} of tensors, whose gradients would be "
                    "lost; join them with torch.stack"
                )
            value = np.array(v.as_values(name, value, complex_ok=True), order="C")
            return torch.from_numpy(value).to(device)
        dtype = torch.complex128 if value.is_complex() else torch.float64
        return value.to(device).to(dtype, copy=copy, memory_format=torch.contiguous_format)

    def give(self, result: Tensor) -> Tensor:
        """A copy that the caller may change: JAX may still need the original."""
        dtype = self.dtype if result.is_floating_point() else result.dtype
        return result.to(dtype, copy=True).to(self.device)


def to_jax(tensor: Tensor) -> jax.Array:
    """The same memory where its layout allows. Call it with x64 on, or JAX rounds it."""
    plain = tensor.detach().resolve_conj().resolve_neg().contiguous()
    # DLPack calls pinned memory CUDA's, which JAX may not have. And a slice of a CUDA tensor may
    # begin where XLA's kernels cannot.
    if plain.data_ptr() % GPU_ALIGNMENT if plain.is_cuda else plain.is_pinned():
        plain = plain.clone()
    # PyTorch exports from its current GPU only.
    with torch.cuda.device(plain.device) if plain.is_cuda else contextlib.nullcontext():
        # An axis of length 1 counts as contiguous with any stride, but XLA takes only the usual.
        return jnp.from_dlpack(plain.view(-1).view(plain.shape))


def to_torch(array: Any) -> Tensor:
    """The same memory, which must not be written."""
    return torch.from_dlpack(jnp.asarray(array).block_until_ready())


def _real_dtype(value: Any) -> torch.dtype | None:
    if isinstance(value, Tensor):
        return value.dtype.to_real() if value.is_floating_point() or value.is_complex() else None
    if isinstance(value, np.ndarray | jax.Array) and value.ndim and value.dtype.kind in "fc":
        return {16: torch.float16, 32: torch.float32}.get(np.finfo(value.dtype).bits, torch.float64)
    return None
