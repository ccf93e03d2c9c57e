"""The rate region, traced by sweeping the weights."""

import itertools
import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxspec.driver.entry import solve
from jaxspec.kernels.method import Method
from jaxspec.model import describing
from jaxspec.model import validation as v
from jaxspec.model.problem import Problem, broadcast_problem, require_problem, with_arrays
from jaxspec.model.public import public
from jaxspec.model.solution import Solution
from jaxspec.studies.users import user_pair

_POINTS = 21


class RateRegion(NamedTuple):
    """Each row of `weights` gives one point. `solution.rates` is `[points, ..., K]`."""

    weights: Float[Array, "points K"]
    solution: Solution

    def __repr__(self) -> str:
        headline = describing.sizes(self.weights, ("user",)).replace("channel", "point")
        return "\n".join([describing.summary(self, headline, {}), repr(self.solution)])


@public
def rate_region(
    problem: Problem,
    method: str | Method = "auto",
    *,
    weights: ArrayLike | None = None,
    points: int = _POINTS,
    users: Sequence[int] | None = None,
) -> RateRegion:
    """Maximise the weighted sum-rate for each of many weights, in place of the problem's own.

    Weights reach the region's convex hull only: between two points, users must share time.

    Args:
        weights: `[points, K]`, in place of `points` and `users`.
        points: how many weights, evenly spaced. For more than two users and no `users`, the finest
            even grid over all of them with at most this many rows. Where that is only the K
            corners, as from 7 users on by default, the sweep of users 0 and 1 follows those.
        users: the pair to sweep, from all weight on the first to all on the second. The others
            have no weight, but keep their targets.
    """
    require_problem(problem)
    if weights is None:
        v.require_count("points", points, least=2)
        if users is None:
            weights = _default_grid(problem.users, points)
        else:
            weights = _pair_grid(problem.users, user_pair(users, problem.users), points)
    elif users is not None:
        raise ValueError("weights and users both say what to sweep; leave out one")
    elif points != _POINTS:
        warnings.warn("points has no effect beside weights; leave it out", stacklevel=2)
    grid = v.as_values("weights", weights)
    if grid.ndim != 2 or grid.shape[1] != problem.users:
        raise ValueError(f"weights has shape {grid.shape}; it must be (points, {problem.users})")
    v.require("weights", grid, v.NON_NEGATIVE)
    spread = jax.lax.expand_dims(
        v.to_device("weights", grid), range(1, 1 + len(problem.batch_shape))
    )
    whole = broadcast_problem(problem, (len(grid), *problem.batch_shape))
    swept = with_arrays(whole, weights=jnp.broadcast_to(spread, whole.budget.shape))
    return RateRegion(jnp.asarray(grid), solve(swept, method))


def _default_grid(users: int, points: int) -> Float[np.ndarray, "rows K"]:
    grid = _simplex_grid(users, points)
    if len(grid) == users > 2:  # The corners say nothing of the region between them.
        return np.vstack([grid, _pair_grid(users, [0, 1], points)[1:-1]])
    return grid


def _pair_grid(users: int, pair: list[int], points: int) -> Float[np.ndarray, "points K"]:
    grid = np.zeros((points, users))
    grid[:, pair] = _simplex_grid(2, points)
    return grid


def _simplex_grid(users: int, points: int) -> Float[np.ndarray, "rows K"]:
    parts = 1
    while users > 1 and math.comb(parts + users, users - 1) <= points:
        parts += 1
    shares = itertools.combinations_with_replacement(range(users), parts)
    return np.array([np.bincount(share, minlength=users) for share in shares]) / parts
