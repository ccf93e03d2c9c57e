"""When every global maximum is FDMA: Propositions 3.2 and 3.7, and Theorems 3.1 and 3.3."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxspec import validation as v
from jaxspec.problem import Problem, require_problem
from jaxspec.theory.condition import Condition, Margin, clears, in_scope, judge, least_crosstalk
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


def optimum_uses_tones(problem: Problem, tones_each: int = 2) -> Condition:
    """Whether each user is sure to use `tones_each` tones or more at every global maximum.

    This is Proposition 3.2, and for two users also 3.7. On each tone, every crosstalk must be 1/2
    or more, or (14) must hold; and (11) must hold for some m. The margin of (11) compares what
    Appendix A's move gains, at the best m, with what it costs.
    """
    require_problem(problem)
    v.require_count("tones_each", tones_each, least=2)
    return _optimum_uses_tones(problem, tones_each)


@functools.partial(jax.jit, static_argnums=1)
def _optimum_uses_tones(problem: Problem, tones_each: int) -> Condition:
    margins = _spreading_margins(problem)
    spreading = margins[..., min(tones_each - 2, margins.shape[-1] - 1)]
    crosstalk, met = _sharing_is_useless(problem)
    parts = {"(11)": spreading, "crosstalk": crosstalk}
    return judge(in_scope(problem), parts, met & clears(spreading))


def guaranteed_tones(problem: Problem) -> Int[Array, "*batch"]:
    """The largest C for which `optimum_uses_tones` holds (Propositions 3.2 and 3.7), or else 0."""
    require_problem(problem)
    return _guaranteed_tones(problem)


@jax.jit
def _guaranteed_tones(problem: Problem) -> Int[Array, "*batch"]:
    counts = jnp.arange(2, problem.tones + 2, dtype=jnp.int32)
    largest = jnp.where(clears(_spreading_margins(problem)), counts, 0).max(-1)
    return jnp.where(in_scope(problem) & _sharing_is_useless(problem)[1], largest, 0)


def crosstalk_is_strong(problem: Problem, tones_each: int) -> Condition:
    """The crosstalk conditions of Theorem 3.1, or for two users of Theorem 3.3.

    Where they hold, every local maximum in which each user has `tones_each` tones or more is FDMA.
    That the global maximum has so many is Assumption A; `optimum_is_fdma` does not assume it.
    """
    require_problem(problem)
    v.require_count("tones_each", tones_each, least=2)
    return _crosstalk_is_strong(problem, tones_each)


@jax.jit
def _crosstalk_is_strong(problem: Problem, tones_each: int) -> Condition:
    parts = _crosstalk_margins(problem, jnp.atleast_1d(tones_each))
    return judge(in_scope(problem), {name: part[..., 0] for name, part in parts.items()})


def optimum_is_fdma(problem: Problem) -> Condition:
    """Whether every global maximum is sure to be FDMA, from the data alone.

    This is Theorem 3.1, or 3.3 for two users, with (11) in place of Assumption A. The margins are
    those at the C that makes the least of them largest. With one user it holds, by any margin.
    """
    require_problem(problem)
    return _optimum_is_fdma(problem)


@jax.jit
def _optimum_is_fdma(problem: Problem) -> Condition:
    # Strong crosstalk implies what Propositions 3.2 and 3.7 ask besides (11).
    parts = _crosstalk_margins(problem, jnp.arange(2, problem.tones + 2))
    if problem.users > 1:
        parts["(11)"] = _spreading_margins(problem)
    best = functools.reduce(jnp.minimum, parts.values()).argmax(-1, keepdims=True)
    at_best = {name: jnp.take_along_axis(part, best, -1)[..., 0] for name, part in parts.items()}
    return judge(in_scope(problem), at_best)


def _crosstalk_margins(problem: Problem, counts: Int[Array, " C"]) -> dict[str, Margin]:
    """The margins `[..., C]` of Theorem 3.1 or 3.3, for each C in `counts`."""
    single, product = (least.min(-1, keepdims=True) for least in least_crosstalk(problem))
    parts = {"(12)": product / crosstalk_threshold(counts).astype(product.dtype) - 1}
    if problem.users > 2:
        parts["crosstalk"] = jnp.broadcast_to(2 * single - 1, parts["(12)"].shape)
    return parts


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
