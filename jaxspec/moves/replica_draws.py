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
# A power that is switched on is up to this many decades below the link's total, or its most. A few
# are far lower: a link of small weight may do best with a power that no one else hears.
DECADES, RARE_DECADES = 2.0, 8.0
# A prime. With a table of 256 KB or more, JAX 0.12 runs the moves at a third of the speed.
_ROWS = 3067


class Draws(NamedTuple):
    """The random numbers of one move, `[replicas]` each. The first five are uniform."""

    kind: Array
    source: Array
    paired: Array
    from_most: Array
    aim: Array
    factor: Array
    share: Array
    log_uniform: Array


def draws_at(position: Count, size: int, dtype: np.dtype) -> Draws:
    table = jnp.asarray(_table(size), dtype)
    return Draws(*lax.dynamic_slice_in_dim(table, position % (table.shape[1] - size), size, 1))


@functools.cache
def _table(size: int) -> Float[np.ndarray, "8 draws"]:
    """`Draws`, with the first `size` again at the end, so that no slice has to wrap around."""
    uniform = draws.uniform_table()[:_ROWS].T
    kind, source, paired, from_most = uniform
    step, spread, share, chance = draws.uniform_table()[_ROWS : 2 * _ROWS].T
    spread = FINEST_SCALING * (COARSEST_SCALING / FINEST_SCALING) ** spread
    factor = (step / (1 - step)) ** (spread * 3**0.5 / np.pi)  # log-logistic
    share = 10 ** -(DECADES * share**2 + RARE_DECADES * share**8)
    aim = np.roll(kind, _ROWS // 2)
    table = np.stack([kind, source, paired, from_most, aim, factor, share, np.log(chance)])
    return np.concatenate([table, table[:, :size]], 1)
