"""PyTorch's results as NumPy's. This never imports PyTorch: without it there are no tensors."""

import dataclasses
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.model.schedule import Schedule
from jaxspec.model.solution import Solution


def on_host(x: Any) -> Any:
    """A tensor as a NumPy array of its own, and a PyTorch solution as a `Solution` of those."""
    if is_tensor(x):  # NumPy has no bfloat16.
        return np.array((x.cpu().double() if x.is_floating_point() else x).numpy(force=True))
    if dataclasses.is_dataclass(x) and is_tensor(getattr(x, "power", None)):
        return Solution(**jax.tree.map(on_host, vars(x)))
    return x


def power_of(x: Any) -> Any:
    """The power of a solution, JAX's or PyTorch's, or else `x` itself with no tensor left."""
    if isinstance(x, Schedule):
        raise TypeError(
            "a Schedule has powers for each slot, and they maximise its goal only together; for "
            "slot t alone, pass schedule.power[..., t, :, :]"
        )
    x = on_host(x)
    return x.power if isinstance(x, Solution) else x


def precision_of(power: Any) -> np.dtype:
    """float32 if these powers, or a solution's, were given in no more, or if JAX has no more."""
    x = getattr(power, "power", power)
    if is_tensor(x):
        is_short = x.is_floating_point() and x.element_size() < 8
    else:
        dtype = np.dtype(x.dtype if isinstance(x, np.ndarray | jax.Array) else float)
        is_short = jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 8
    return np.dtype(np.float32) if is_short else jnp.result_type(float)


def is_tensor(x: object) -> bool:
    return isinstance(x, getattr(sys.modules.get("torch"), "Tensor", ()))
