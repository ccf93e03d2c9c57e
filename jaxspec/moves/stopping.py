"""The stopping rule that the iterative methods share."""

import math

import jax.numpy as jnp
from jaxtyping import Array

from jaxspec.model.validation import require_count


def reachable(tol: float, like: Array, roundings: float = 8) -> float:
    """A relative tolerance, raised to what the precision of `like` can resolve. Zero stays."""
    return max(tol, roundings * float(jnp.finfo(like.dtype).eps)) if tol else 0.0


def require_stopping_rule(tol: float, max_steps: int) -> None:
    if not 0 <= tol < math.inf:
        raise ValueError(f"tol is {tol!r}; use a finite number that is zero or more")
    require_count("max_steps", max_steps)
