"""Turn what the user passed into arrays, or into an error that names argument, index and fix."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxspec.model.rules import CAP as CAP
from jaxspec.model.rules import FINITE as FINITE
from jaxspec.model.rules import NON_NEGATIVE as NON_NEGATIVE
from jaxspec.model.rules import POSITIVE as POSITIVE
from jaxspec.model.rules import RATIO as RATIO
from jaxspec.model.rules import Rule as Rule
from jaxspec.model.rules import Values as Values

Function = TypeVar("Function", bound=Callable[..., Any])

# XLA's CPU client uses an array in place if it starts at a multiple of this many bytes.
ALIGNMENT = 64


def is_traced(*values: object) -> bool:
    """Whether any value is abstract, so that it cannot be inspected or raise."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def namespace(*values: object) -> Any:
    """NumPy for known values, which keeps float64 whatever JAX's precision; else `jax.numpy`."""
    return jnp if is_traced(values) else np


def always(flags: Values) -> bool:
    """Whether all are known to be true. That spares a pass over the largest arrays."""
    return not is_traced(flags) and bool(np.all(flags))


def compiled_if_traced(function: Function) -> Function:
    """Under `grad` alone, JAX would take a millisecond for every few operations in it."""
    compiled = jax.jit(function)
    return functools.wraps(function)(lambda *x: (compiled if is_traced(x) else function)(*x))  # type: ignore[return-value]


def as_values(name: str, value: ArrayLike | list | tuple, *, complex_ok: bool = False) -> Values:
    """`value` as a floating-point array, on the host unless it is traced."""
    try:
        array = namespace(value).asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    kind = np.dtype(array.dtype).kind
    if kind == "c" and not complex_ok:
        raise ValueError(f"{name} is complex; pass real powers, such as abs({name}) ** 2")
    if kind not in "biufc" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise ValueError(f"{name} must hold numbers, but its type is {array.dtype}")
    return array.astype(complex if kind == "c" else float, copy=False)


def require(name: str, values: Values, rule: Rule, *, unless: Values = False) -> None:
    """Raise at the first entry that breaks `rule`. Traced values pass: they cannot be seen."""
    if is_traced(values, unless):
        return
    accepted = np.asarray(rule.accepts(values))
    if not accepted.all() and not (accepted := accepted | unless).all():
        index = tuple(int(i) for i in np.unravel_index(np.argmin(accepted), accepted.shape))
        value = np.broadcast_to(values, accepted.shape)[index]
        where = f"[{', '.join(map(str, index))}]" if index else ""
        shown = "NaN" if np.isnan(value) else f"{value:g}"
        sign = " (negative)" if np.isreal(value) and value.real < 0 else ""
        raise ValueError(f"{name}{where} is {shown}{sign}; {rule.fix}")


def require_trailing(
    name: str, values: Values, trailing: tuple[int, ...], axes: str, *, broadcast: bool = True
) -> tuple[int, ...]:
    """Check the last axes of `values`, and return its batch shape."""
    last = values.shape[-len(trailing) :]
    pairs = zip(last[::-1], trailing[::-1], strict=False)
    if not (all(got in (1, size) for got, size in pairs) if broadcast else last == trailing):
        wanted = ", ".join(map(str, trailing))
        raise ValueError(
            f"{name} has shape {values.shape}; it must be [..., {axes}] = (..., {wanted})"
            + (", or one number for all" if broadcast else "")
        )
    return tuple(values.shape[: -len(trailing)])


def common_batch(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The shape to which the named batch shapes broadcast."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"the batch shapes do not broadcast: {listed}; make the leading axes equal, or 1"
        ) from None


def to_device(name: str, values: Values) -> Float[Array, "..."]:
    """A copy of `values` at JAX's precision. Refuses a number that would overflow on the way."""
    dtype = jnp.result_type(float)
    if is_traced(values):
        return jnp.asarray(values, dtype)
    if dtype != values.dtype:
        largest = float(jnp.finfo(dtype).max)
        fits = Rule(lambda x: ~(abs(x) > largest) | np.isinf(x), _too_wide(dtype))
        require(name, values, fits)
    # JAX would keep the user's own memory if that were aligned, and see what they write there next.
    copy = aligned(values.shape, dtype)
    copy[...] = values
    return jax.device_put(copy, may_alias=True)


def aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that a CPU device takes with no copy."""
    memory = np.empty(math.prod(shape) * dtype.itemsize + ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % ALIGNMENT)


def require_no_underflow(name: str, values: Values) -> None:
    """Refuse a positive number that JAX's precision would flush to zero."""
    dtype = jnp.result_type(float)
    smallest = float(jnp.finfo(dtype).tiny)
    require(name, values, Rule(lambda x: (x == 0) | (x >= smallest), _too_wide(dtype)))


def _too_wide(dtype: np.dtype) -> str:
    return f"{dtype} cannot hold it; change the unit of power, or enable jax_enable_x64"


def require_count(name: str, value: object, least: int = 1) -> None:
    """Check a setting that must be a plain whole number."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} is {value!r}; use a whole number that is {least} or more")


def require_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Check a setting that must be one of a few words."""
    if value not in choices:
        raise ValueError(f"{name} is {value!r}; choose from {', '.join(choices)}")
