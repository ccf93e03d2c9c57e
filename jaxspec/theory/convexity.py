"""When the sum-rate of two users on a tone is quasi-convex: Theorem 3.2 and Corollary 3.1."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxspec.kernels.block import as_block, from_lanes, to_lanes
from jaxspec.model import validation as v
from jaxspec.model.problem import PowerLike, Problem, with_power
from jaxspec.theory.condition import (
    Condition,
    has_plain_objective,
    judge,
    least_crosstalk,
    unconstrained,
)

PerTone = Float[Array, "*batch N"]


@unconstrained
def is_quasi_convex(problem: Problem) -> Condition:
    """Whether each tone's sum-rate is quasi-convex: Theorem 3.2, inequality (14). `[..., N]`.

    For the strict notion of Definition 3.1 the inequality is also necessary. It applies to two
    users with equal weights and finite noise; budgets and masks play no part.
    """
    return _is_quasi_convex(problem)


@jax.jit
def _is_quasi_convex(problem: Problem) -> Condition:
    return judge(_two_plain_users(problem), {"(14)": convexity_margin(problem)})


@unconstrained
def is_quasi_convex_at_any_noise(problem: Problem) -> Condition:
    """Whether the two crosstalks of each tone multiply to over 1/4: Corollary 3.1. `[..., N]`.

    That implies `is_quasi_convex`, whatever the noise. It applies where that does.
    """
    return _is_quasi_convex_at_any_noise(problem)


@jax.jit
def _is_quasi_convex_at_any_noise(problem: Problem) -> Condition:
    return judge(_two_plain_users(problem), {"product": 4 * least_crosstalk(problem)[1] - 1})


@unconstrained
def contour_curvature(problem: Problem, power: PowerLike) -> PerTone:
    """The curvature of each tone's sum-rate f along (df/dS_2, -df/dS_1), which follows a contour.

    This is the factored form (39) of Appendix E. Definition 3.1 asks that it be positive at every
    power. It is NaN where `is_quasi_convex` does not apply.
    """
    return _contour_curvature(*with_power(problem, power))


@jax.jit
def _contour_curvature(problem: Problem, power: Float[Array, "*batch N K"]) -> PerTone:
    interference = from_lanes(as_block(problem).interference(to_lanes(power, 2)), 2)
    product = least_crosstalk(problem)[1]
    # (X1 X2 - a12 a21 S1 S2) / (X1 X2), from the noise's share of each X, so nothing cancels.
    quiet = problem.noise / interference
    uncoupled = quiet[..., 0] + quiet[..., -1] * (1 - quiet[..., 0])
    bracket = product * (power / problem.noise).sum(-1) + convexity_margin(problem)
    value = 2 * uncoupled * bracket * (quiet / (interference + power) ** 2).prod(-1)
    defined = _two_plain_users(problem) & v.NON_NEGATIVE.accepts(power).all(-1)
    return jnp.where(defined, value, jnp.nan)


def convexity_margin(problem: Problem) -> PerTone:
    """The left side of (14), less 1. It has a meaning for two users only."""
    ratio = problem.noise[..., 0] / problem.noise[..., -1]
    return problem.crosstalk[..., 0, -1] * ratio + problem.crosstalk[..., -1, 0] / ratio - 1


def _two_plain_users(problem: Problem) -> Bool[Array, "*batch N"]:
    heard = (problem.noise < jnp.inf).all(-1)
    return has_plain_objective(problem)[..., None] & heard & (problem.users == 2)
