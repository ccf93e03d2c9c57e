"""The random numbers of one move in each replica, as a slice of one table."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxspec.kernels.method import Count
from jaxspec.moves import draws

# The spread of the logarithm of a scaling, drawn log-uniformly between these.
FINEST_SCALING, COARSEST_SCALING = 0.1, 2.0
# A power that is switched on is up to this many decades below the link's total, or its most.
DECADES = 2.0


class Draws(NamedTuple):
    """The random numbers of one move, `[replicas]` each. The first four are uniform."""

    kind: Array
    source: Array
    paired: Array
    from_most: Array
    factor: Array
    share: Array
    log_uniform: Array


def draws_at(position: Count, size: int, dtype: np.dtype) -> Draws:
    table = jnp.asarray(_table(size), dtype)
    return Draws(*lax.dynamic_slice_in_dim(table, position % (table.shape[1] - size), size, 1))


@functools.cache
def _table(size: int) -> Float[np.ndarray, "7 draws"]:
    """`Draws`, with the first `size` again at the end, so that no slice has to wrap around."""
    uniform = draws.uniform_table().T
    kind, source, paired, from_most = uniform
    step, spread, share, chance = np.roll(uniform, len(kind) // 2, 1)
    spread = FINEST_SCALING * (COARSEST_SCALING / FINEST_SCALING) ** spread
    factor = (step / (1 - step)) ** (spread * 3**0.5 / np.pi)  # log-logistic
    table = np.stack(
        [kind, source, paired, from_most, factor, 10 ** (-DECADES * share**2), np.log(chance)]
    )
    return np.concatenate([table, table[:, :size]], 1)
