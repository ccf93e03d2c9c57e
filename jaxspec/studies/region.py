"""The rate region, traced by sweeping the weights."""

import dataclasses
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxspec.driver.entry import solve
from jaxspec.kernels.method import Method
from jaxspec.model import describing
from jaxspec.model import validation as v
from jaxspec.model.problem import Problem, require_problem
from jaxspec.model.solution import Solution


class RateRegion(NamedTuple):
    """Each row of `weights` gives one point. `solution.rates` is `[points, ..., K]`."""

    weights: Float[Array, "points K"]
    solution: Solution

    def __repr__(self) -> str:
        headline = describing.sizes(self.weights, ("user",)).replace("channel", "point")
        return "\n".join([describing.summary(self, headline, {}), repr(self.solution)])


def rate_region(
    problem: Problem,
    method: str | Method = "auto",
    *,
    weights: ArrayLike | None = None,
    points: int = 21,
) -> RateRegion:
    """Maximise the weighted sum-rate for each of many weights, in place of the problem's own.

    Weights reach the region's convex hull only: between two points, users must share time.

    Args:
        weights: `[points, K]`. By default, the finest even grid of weights that sum to 1 with at
            most `points` rows, and at least the K corners. For two users it has just `points`.
    """
    require_problem(problem)
    if weights is None:
        v.require_count("points", points, least=2)
        weights = _simplex_grid(problem.users, points)
    grid = v.as_values("weights", weights)
    if grid.ndim != 2 or grid.shape[1] != problem.users:
        raise ValueError(f"weights has shape {grid.shape}; it must be (points, {problem.users})")
    v.require("weights", grid, v.NON_NEGATIVE)
    spread = jax.lax.expand_dims(jnp.asarray(grid), range(1, 1 + len(problem.batch_shape)))
    swept = dataclasses.replace(problem, weights=spread)
    return RateRegion(jnp.asarray(grid), solve(swept, method))


def _simplex_grid(users: int, points: int) -> np.ndarray:
    parts = 1
    while users > 1 and math.comb(parts + users, users - 1) <= points:
        parts += 1
    shares = itertools.combinations_with_replacement(range(users), parts)
    return np.array([np.bincount(share, minlength=users) for share in shares]) / parts
