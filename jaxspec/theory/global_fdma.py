"""When every global maximum is FDMA: Propositions 3.2 and 3.7, and Theorems 3.1 and 3.3."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxspec.model import validation as v
from jaxspec.model.problem import Problem
from jaxspec.theory.condition import (
    Condition,
    Margin,
    clears,
    in_scope,
    judge,
    least_crosstalk,
    unconstrained,
)
from jaxspec.theory.convexity import convexity_margin

TWO_OR_MORE = v.Rule(lambda x: x >= 2, "use a number of tones that is 2 or more, or inf")


def crosstalk_threshold(tones_each: ArrayLike) -> Float[Array, "..."]:
    """What the crosstalks between two users must multiply to: (1 + 1 / (C - 1)) ** 2 / 4, in (12).

    >>> crosstalk_threshold([2, 3, float("inf")]).tolist()
    [1.0, 0.5625, 0.25]
    """
    count = v.as_values("tones_each", tones_each)
    v.require("tones_each", count, TWO_OR_MORE)
    return jnp.where(TWO_OR_MORE.accepts(count), (1 + 1 / (count - 1)) ** 2 / 4, jnp.nan)


@unconstrained
def optimum_uses_tones(problem: Problem, tones_each: int = 2) -> Condition:
    """Whether each user is sure to use `tones_each` tones or more at every global maximum.

    This is Proposition 3.2, and for two users also 3.7. On each tone, every crosstalk must be 1/2
    or more, or (14) must hold; and (11) must hold for some m. The margin of (11) compares what
    Appendix A's move gains, at the best m, with what it costs.
    """
    v.require_count("tones_each", tones_each, least=2)
    return _optimum_uses_tones(problem, tones_each)


@functools.partial(jax.jit, static_argnums=1)
def _optimum_uses_tones(problem: Problem, tones_each: int) -> Condition:
    margins = _spreading_margins(problem)
    spreading = margins[..., min(tones_each - 2, margins.shape[-1] - 1)]
    crosstalk, met = _sharing_is_useless(problem)
    parts = {"(11)": spreading, "crosstalk": crosstalk}
    return judge(in_scope(problem), parts, met & clears(spreading))


@unconstrained
def guaranteed_tones(problem: Problem) -> Int[Array, "*batch"]:
    """The largest C for which `optimum_uses_tones` holds (Propositions 3.2 and 3.7), or else 0."""
    return _guaranteed_tones(problem)


@jax.jit
def _guaranteed_tones(problem: Problem) -> Int[Array, "*batch"]:
    largest = _largest_count(_spreading_margins(problem))
    return jnp.where(in_scope(problem) & _sharing_is_useless(problem)[1], largest, 0)


@unconstrained
def crosstalk_is_strong(problem: Problem, tones_each: int) -> Condition:
    """The crosstalk conditions of Theorem 3.1, or for two users of Theorem 3.3.

    Where they hold, every local maximum in which each user has `tones_each` tones or more is FDMA.
    That the global maximum has so many is Assumption A; `optimum_is_fdma` does not assume it.
    """
    v.require_count("tones_each", tones_each, least=2)
    return _crosstalk_is_strong(problem, tones_each)


@jax.jit
def _crosstalk_is_strong(problem: Problem, tones_each: int | Int[Array, "*batch"]) -> Condition:
    single, product = (least.min(-1) for least in least_crosstalk(problem))
    parts = {"(12)": product / crosstalk_threshold(tones_each).astype(product.dtype) - 1}
    if problem.users > 2:
        parts["crosstalk"] = 2 * single - 1
    return judge(in_scope(problem), parts)


@unconstrained
def optimum_is_fdma(problem: Problem) -> Condition:
    """Whether every global maximum is sure to be FDMA, from the data alone.

    This is Theorem 3.1, or 3.3 for two users, with (11) in place of Assumption A. The margins are
    those at the largest C that meets (11), or at 2 if none does. With one user it always holds.
    """
    return _optimum_is_fdma(problem)


@jax.jit
def _optimum_is_fdma(problem: Problem) -> Condition:
    # Strong crosstalk implies what Propositions 3.2 and 3.7 ask besides (11).
    margins = _spreading_margins(problem)
    count = jnp.maximum(_largest_count(margins), 2)
    parts = _crosstalk_is_strong(problem, count).parts
    if problem.users > 1:
        parts = parts | {"(11)": jnp.take_along_axis(margins, count[..., None] - 2, -1)[..., 0]}
    return judge(in_scope(problem), parts)


def _largest_count(margins: Float[Array, "*batch N"]) -> Int[Array, "*batch"]:
    counts = jnp.arange(2, margins.shape[-1] + 2, dtype=jnp.int32)
    return jnp.where(clears(margins), counts, 0).max(-1)


def _spreading_margins(problem: Problem) -> Float[Array, "*batch N"]:
    """The margin of (11) for C from 2 to N + 1, where no m is left and it is -inf."""
    snr = problem.budget[..., None, :] / problem.noise
    least, most = snr.min((-2, -1))[..., None], snr.max((-2, -1))[..., None]
    pooled = (problem.budget.sum(-1) / problem.noise.min((-2, -1)))[..., None]
    # In logarithms and times m, (11) parts into a term in m and a term in C, so the work is linear.
    m = jnp.arange(2, problem.tones + 2, dtype=snr.dtype)
    gain = m * (jnp.log1p(least / m) - jnp.log1p(pooled / (problem.tones - m + 1)))
    best_gain = jax.lax.cummax(gain, gain.ndim - 1, reverse=True)
    others = m - 1  # C runs over the same numbers as m.
    return best_gain / (others * jnp.log1p(most / others)) - 1


def _sharing_is_useless(problem: Problem) -> tuple[Margin, Bool[Array, "*batch"]]:
    """Whether on every tone a given total power does the most in one user's hands: (28)."""
    margin = 2 * least_crosstalk(problem)[0] - 1
    met = margin >= 0
    if problem.users == 2:
        convexity = convexity_margin(problem)
        margin, met = jnp.maximum(margin, convexity), met | clears(convexity)
    return margin.min(-1), met.all(-1)
