"""The stopping rule that the iterative methods share."""

import math

import jax.numpy as jnp
from jaxtyping import Array

from jaxspec.model.validation import require_count


def reachable(tol: float | Array, like: Array, roundings: float = 8) -> Array:
    """A relative tolerance, raised to what the precision of `like` can resolve. Zero stays."""
    least = roundings * jnp.finfo(like.dtype).eps
    return jnp.where(tol > 0, jnp.maximum(tol, least), 0).astype(like.dtype)


def require_stopping_rule(tol: float, max_steps: int) -> None:
    if not 0 <= tol < math.inf:
        raise ValueError(f"tol is {tol!r}; use a finite number that is zero or more")
    require_count("max_steps", max_steps)
