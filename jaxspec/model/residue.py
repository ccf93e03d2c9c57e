"""What other solvers leave just below zero, such as -1e-9, counts as zero.

Taken as it is, such a power would cancel part of a receiver's noise, and raise its rate.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import DTypeLike

from jaxspec.model import validation as v

#: The share of a budget that is residue. It is wide enough for a finite difference at zero.
RESIDUE = 1e-4
# A solver's error follows the largest budget, but must stay small beside a user's own.
_LARGEST_OVER_OWN = 100


def feasible_residue(dtype: DTypeLike = float) -> float:
    """The narrower share, for the functions that say whether an allocation is feasible."""
    return 1e-7 if jnp.result_type(dtype) == jnp.float64 else RESIDUE


def clear_residue(
    power: v.Values, budget: v.Values, mask: v.Values | None, share: float | v.Values
) -> v.Values:
    """`power`, `[..., N, K]`, with zero for its residue. Plainly negative entries stay."""
    if not v.is_traced(power) and not (power < 0).any():
        return power
    xp = v.namespace(power, budget, mask, share)
    budget = xp.asarray(budget)
    own = budget if mask is None else xp.minimum(budget, xp.asarray(mask).sum(-2))
    largest = budget.max(-1, keepdims=True)
    scale = xp.minimum(largest, xp.where(own > 0, _LARGEST_OVER_OWN * own, np.inf))
    residue = xp.where((power < 0) & (power >= -xp.asarray(share) * scale[..., None, :]), power, 0)
    # The derivative is that at zero. `maximum` would halve it there, and stop it below.
    return power - (residue if xp is np else jax.lax.stop_gradient(residue))
