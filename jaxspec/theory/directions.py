"""The moves that show that a shared tone is no local maximum: Appendices C, D and F.

Each keeps every user's total, and changes only positive powers, so a short step either way is
feasible. The sum-rate then rises one way if the slope is not zero, and both ways if the slope is
zero and the curvature positive.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxspec.checks.derivatives import hessian, sum_rate_gradient
from jaxspec.kernels import lanes
from jaxspec.model import validation as v
from jaxspec.model.plausibility import broadcast_batches
from jaxspec.model.problem import PowerLike, Problem, broadcast_problem
from jaxspec.theory.chains import Chain
from jaxspec.theory.condition import Condition, in_scope, judge, unconstrained
from jaxspec.theory.convexity import convexity_margin
from jaxspec.theory.global_fdma import crosstalk_threshold
from jaxspec.theory.structure import is_feasible, sets_of, with_allocation, without_dust

Powers = Float[Array, "N K"]
Row = Int[Array, " K"]


class Escape(NamedTuple):
    """A direction out of an allocation that shares tones.

    Attributes:
        direction: scaled so that its largest entry is 1 in size; zero where it does not apply.
        slope, curvature: the objective's first and second derivative along it.
        condition: the proposition's hypothesis, on the tones and users that move. Where it holds,
            the allocation is not a local maximum.
    """

    direction: Float[Array, "*batch N K"]
    slope: Float[Array, "*batch"]
    curvature: Float[Array, "*batch"]
    condition: Condition


@unconstrained
def cycle_direction(
    problem: Problem, power: PowerLike, chain: Chain, *, zero_tol: float = 0.0
) -> Escape:
    """Pass power round a cycle of shared tones: Proposition 3.4 and Appendix C.

    If every crosstalk along the cycle is above 1/2, the curvature is positive. `chain` comes from
    `sharing_chain`, with the same `power` and `zero_tol`; this applies where it is a cycle.
    """
    return _along_chain(_round_cycle, problem, power, chain, zero_tol)


@unconstrained
def path_direction(
    problem: Problem, power: PowerLike, chain: Chain, *, zero_tol: float = 0.0
) -> Escape:
    """Pass power along a path of shared tones: Proposition 3.5 and Appendix D.

    The two end users make up for it on C - 1 tones of their own, where C is the number of tones of
    the end user with fewer. If (12) holds along the path, the curvature is positive at a stationary
    point. This applies where `chain` is a path and C is 2 or more.
    """
    return _along_chain(_along_path, problem, power, chain, zero_tol)


@unconstrained
def two_tone_direction(problem: Problem, power: PowerLike, *, zero_tol: float = 0.0) -> Escape:
    """Trade power between two tones that two users share: Proposition 3.6 and Appendix F.

    It takes the two shared tones with the best margin in (14), and follows the first one's contour.
    If (14) holds on both, the slope is not zero or the curvature is positive. The direction
    vanishes if both multipliers do, which (14) rules out.
    """
    return _escape(_between_two_tones, *with_allocation(problem, power, zero_tol), zero_tol)


def _along_chain(
    move: Callable[..., tuple[Powers, Condition]],
    problem: Problem,
    power: PowerLike,
    chain: Chain,
    zero_tol: float,
) -> Escape:
    problem, power = with_allocation(problem, power, zero_tol)
    if not isinstance(chain, Chain):
        raise TypeError(f"chain is a {type(chain).__name__}; find one with sharing_chain(...)")
    rows = {"chain.users": jnp.asarray(chain.users), "chain.tones": jnp.asarray(chain.tones)}
    batches = {
        name: v.require_trailing(name, row, (problem.users,), "user", broadcast=False)
        for name, row in rows.items()
    }
    batch = broadcast_batches(problem=problem.batch_shape, **batches)
    power = jnp.broadcast_to(power, batch + power.shape[-2:])
    users, tones = (jnp.broadcast_to(row, (*batch, problem.users)) for row in rows.values())
    return _escape(move, broadcast_problem(problem, batch), power, zero_tol, users, tones)


@functools.partial(jax.jit, static_argnums=0)
def _escape(
    move: Callable[..., tuple[Powers, Condition]],
    problem: Problem,
    power: Float[Array, "*batch N K"],
    zero_tol: float,
    *rows: Int[Array, "*batch K"],
) -> Escape:
    def on_one(problem: Problem, power: Powers, *rows: Row) -> Escape:
        covered = in_scope(problem) & is_feasible(problem, power)
        power = without_dust(problem, power, zero_tol)
        direction, condition = move(problem, power, covered, *rows)
        direction = jnp.where(condition.applies, lanes.divide(direction, abs(direction).max()), 0)
        slope = (sum_rate_gradient(problem, power) * direction).sum()
        curvature = (hessian(problem, power) * direction[:, :, None] * direction[:, None, :]).sum()
        return Escape(direction, slope, curvature, condition)

    on_batch = on_one
    for _ in problem.batch_shape:
        on_batch = jax.vmap(on_batch)
    return on_batch(problem, power, *rows)


class _Links(NamedTuple):
    """The shared tones of a chain. On each, `taker` adds power and `giver` removes some."""

    real: Bool[Array, " K"]  # false on the padding
    tone: Row
    taker: Row
    giver: Row
    forward: Float[Array, " K"]  # the crosstalk from taker to giver
    backward: Float[Array, " K"]
    is_chain: Bool[Array, ""]

    def direction(self, power: Powers, taken: Array | int, given: Array | int) -> Powers:
        moved = jnp.zeros_like(power).at[self.tone, self.taker].add(jnp.where(self.real, taken, 0))
        return moved.at[self.tone, self.giver].add(jnp.where(self.real, -given, 0))

    def least(self, values: Float[Array, " K"]) -> Float[Array, ""]:
        return jnp.where(self.real, values, jnp.inf).min()


def _links(problem: Problem, power: Powers, users: Row, tones: Row, closed: bool) -> _Links:
    place, size = jnp.arange(problem.users), (users >= 0).sum()
    real = place < (size if closed else size - 1)
    giver = users[jnp.where(place + 1 < size, place + 1, 0)]

    def lists_once(row: Row, count: int, listed: Array) -> Array:
        times = (row[:, None] == jnp.arange(count)).sum(0)
        return ((row >= 0) == listed).all() & (times.max() == 1) & (times.sum() == listed.sum())

    # The chain may be the caller's own, or another allocation's, so nothing is taken on trust.
    is_chain = lists_once(users, problem.users, place < size) & (size >= 2)
    is_chain &= lists_once(tones, problem.tones, real)
    is_chain &= (~real | ((power[tones, users] > 0) & (power[tones, giver] > 0))).all()
    alpha = problem.crosstalk
    forward, backward = alpha[tones, users, giver], alpha[tones, giver, users]
    return _Links(real, tones, users, giver, forward, backward, is_chain)


def _round_cycle(
    problem: Problem, power: Powers, covered: Array, users: Row, tones: Row
) -> tuple[Powers, Condition]:
    links = _links(problem, power, users, tones, closed=True)
    margin = 2 * links.least(jnp.minimum(links.forward, links.backward)) - 1
    return links.direction(power, 1, 1), judge(covered & links.is_chain, {"crosstalk": margin})


def _along_path(
    problem: Problem, power: Powers, covered: Array, users: Row, tones: Row
) -> tuple[Powers, Condition]:
    links, sets = _links(problem, power, users, tones, closed=False), sets_of(power)
    last = links.real.sum()
    ends = users[jnp.array([0, last])]
    own = sets.used[:, ends] & sets.exclusive[:, None]
    spare = own.sum(0).min()  # the paper's C - 1
    loose_ends = ((sets.used[:, ends] & sets.shared[:, None]).sum(0) == 1).all()
    product = links.least(links.forward * links.backward)
    applies = covered & links.is_chain & loose_ends & (spare >= 1) & (product > 0)

    # Each beta over the one before: (36) for one tone, else (37). A long product needs logarithms.
    place, spread = jnp.arange(problem.users), jnp.maximum(spare, 1).astype(power.dtype)
    growth = jnp.where(place == last - 1, 1 / (2 * links.backward), 2 * links.forward)
    growth = jnp.where(last == 1, 2 * links.forward / (1 + 1 / spread), growth)
    log_beta = jnp.cumulative_sum(jnp.log(jnp.where(links.real, growth, 1)), include_initial=True)
    beta = jnp.exp(log_beta - log_beta.max())

    refund = jnp.where(own & (own.cumsum(0) <= spare), jnp.array([-beta[0], beta[last]]), 0)
    direction = links.direction(power, beta[:-1], beta[1:]).at[:, ends].add(refund / spread)
    return direction, judge(applies, {"(12)": product / crosstalk_threshold(spread + 1) - 1})


def _between_two_tones(problem: Problem, power: Powers, covered: Array) -> tuple[Powers, Condition]:
    shared = sets_of(power).shared
    margin = jnp.where(shared, convexity_margin(problem), -jnp.inf)
    first = margin.argmax()
    second = margin.at[first].set(-jnp.inf).argmax()
    gradient = sum_rate_gradient(problem, power)[first]
    contour = gradient[::-1].at[-1].multiply(-1)
    direction = jnp.zeros_like(power).at[first].set(contour).at[second].add(-contour)
    applies = covered & (shared.sum() >= 2) & (problem.users == 2)
    return direction, judge(applies, {"(14)": margin[second]})
