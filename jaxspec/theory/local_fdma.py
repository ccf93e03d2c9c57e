"""When water-filling on an assignment is a local maximum of problem (4): Section IV."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxspec.kernels.block import as_block, from_lanes, to_lanes
from jaxspec.model import validation as v
from jaxspec.model.plausibility import broadcast_batches
from jaxspec.model.problem import Problem, broadcast_problem, is_valid
from jaxspec.moves import fdma
from jaxspec.theory.condition import (
    Condition,
    Margin,
    in_scope,
    judge,
    least_crosstalk,
    unconstrained,
)

Assignment = Int[Array, "*batch N"]
PerChannel = Float[Array, "*batch"]


class Filling(NamedTuple):
    """The solution of SRMP on an assignment.

    Attributes:
        power: each user's water-filling on its own tones, (16).
        level: each user's water level, the paper's gamma; `inf` if it cannot spend its budget.
        sum_rate: unweighted, in nats.
    """

    power: Float[Array, "*batch N K"]
    level: Float[Array, "*batch K"]
    sum_rate: PerChannel


@unconstrained
def fill_assignment(problem: Problem, assignment: ArrayLike) -> Filling:
    """Let each user water-fill the tones that it owns: SRMP and RMP of Section IV.

    It keeps to masks, gives a user of zero weight nothing, and does not need Assumption B. Under
    `jit`, bad values give NaN.

    Args:
        assignment: `[..., N]`, the user who owns each tone, counted from 0, or -1 for nobody.
    """
    return _fill_assignment(*_with_assignment(problem, assignment))


@jax.jit
def _fill_assignment(problem: Problem, assignment: Assignment) -> Filling:
    block = as_block(problem)
    valid = is_valid(problem) & _owners(problem).accepts(assignment).all(-1)
    filled = fdma.fill_assignment(block, to_lanes(assignment, 1))
    power, level = (jnp.where(valid, x, jnp.nan) for x in filled)
    return Filling(from_lanes(power, 2), from_lanes(level, 1), block.rates(power).sum(0))


@unconstrained
def fills_every_tone(problem: Problem, assignment: ArrayLike) -> Condition:
    """Assumption B, (15): each user's water level is above the noise on all of its tones.

    It applies if every tone has an owner and every user a tone.
    """
    return _fills_every_tone(*_with_assignment(problem, assignment))


@jax.jit
def _fills_every_tone(problem: Problem, assignment: Assignment) -> Condition:
    owns, applies = _ownership(problem, assignment)
    # The level that (15) defines. It is the water level only if the assumption holds.
    level = (problem.budget + jnp.where(owns, problem.noise, 0).sum(-2)) / owns.sum(-2)
    noisiest = jnp.where(owns, problem.noise, 0).max(-2)
    return judge(applies, {"(15)": (level / noisiest).min(-1) - 1})


@unconstrained
def assignment_is_local_maximum(problem: Problem, assignment: ArrayLike) -> Condition:
    """Whether `fill_assignment` is sure to give a local maximum of problem (4): Proposition 4.1.

    It asks for Assumption B and for (17), which must be strict: the paper allows equality, and that
    is wrong. The margin of (17) compares what it costs a user to enter another's tone, in
    interference price and in its own budget, with what it gains. Where that is negative the point
    is not stationary.
    """
    return _assignment_is_local_maximum(*_with_assignment(problem, assignment))


@jax.jit
def _assignment_is_local_maximum(problem: Problem, assignment: Assignment) -> Condition:
    owns, applies = _ownership(problem, assignment)
    power, level, _ = _fill_assignment(problem, assignment)
    interference = from_lanes(as_block(problem).interference(to_lanes(power, 2)), 2)
    # What the owner loses to a unit of interference: 1 / noise - 1 / level, without cancelling.
    sensitivity = power / level[..., None, :] / problem.noise
    interference_price = (problem.crosstalk * sensitivity[..., None, :]).sum(-1)
    cost_over_gain = jnp.where(
        owns, jnp.inf, (interference_price + 1 / level[..., None, :]) * interference
    )
    parts = _fills_every_tone(problem, assignment).parts
    return judge(applies, parts | {"(17)": cost_over_gain.min((-2, -1)) - 1})


@unconstrained
def every_assignment_is_local_maximum(problem: Problem, tones_each: int | None = None) -> Condition:
    """Whether every assignment with `tones_each` tones or more a user fills to a local maximum.

    This is Theorem 4.1, with (18) and (19). Like (17), (19) must be strict. `tones_each` is the
    paper's C, from 1 to N // K; by default the largest, which is the easiest to meet. With fewer
    tones than users the theorem does not apply.
    """
    return _every_assignment_is_local_maximum(problem, _checked_count(problem, tones_each))


@functools.partial(jax.jit, static_argnums=1)
def _every_assignment_is_local_maximum(problem: Problem, tones_each: int) -> Condition:
    single, product = (least.min(-1) for least in least_crosstalk(problem))
    quietest, noisiest = problem.noise.min((-2, -1)), problem.noise.max((-2, -1))
    thinnest = problem.budget.min(-1) / _most_tones(problem, tones_each)
    thickest = problem.budget.max(-1) / tones_each
    low_level, high_level = thinnest + quietest, thickest + noisiest
    depth, span = thinnest - (noisiest - quietest), thickest + (noisiest - quietest)
    # (19) over its right side, as products of ratios so that float32 does not overflow.
    wet = jnp.maximum(depth, 0)
    common = (high_level / span) * (wet / low_level)
    ratio = product * common * (wet / noisiest)
    ratio += single * (common * (quietest / noisiest) + wet / span)
    parts: dict[str, Margin] = {"(18)": depth / noisiest, "(19)": jnp.where(wet > 0, ratio, 0) - 1}
    return judge(_has_assignments(problem), parts)


@unconstrained
def budget_threshold(problem: Problem, tones_each: int | None = None) -> PerChannel:
    """The right side of (20): if every budget is this or more, Theorem 4.1 holds.

    It is `inf` if some crosstalk is zero, and NaN where the theorem does not apply. `tones_each` is
    as in `every_assignment_is_local_maximum`.
    """
    return _budget_threshold(problem, _checked_count(problem, tones_each))


@functools.partial(jax.jit, static_argnums=1)
def _budget_threshold(problem: Problem, tones_each: int) -> PerChannel:
    product = least_crosstalk(problem)[1].min(-1)
    per_tone = (1 / product + 1 / jnp.sqrt(product) + 1) * problem.noise.max((-2, -1))
    threshold = _most_tones(problem, tones_each) * per_tone
    return jnp.where(_has_assignments(problem), threshold, jnp.nan)


@unconstrained
def budget_is_large(problem: Problem, tones_each: int | None = None) -> Condition:
    """Whether every budget reaches `budget_threshold`: (20). A margin of zero is enough."""
    threshold, least = budget_threshold(problem, tones_each), problem.budget.min(-1)
    return judge(~jnp.isnan(threshold), {"(20)": least / threshold - 1}, least >= threshold)


def _owners(problem: Problem) -> v.Rule:
    last = problem.users - 1
    return v.Rule(
        lambda x: (x >= -1) & (x <= last), f"use a user from 0 to {last}, or -1 for nobody"
    )


def _with_assignment(problem: Problem, assignment: ArrayLike) -> tuple[Problem, Assignment]:
    owners = v.as_values("assignment", assignment)
    own = v.require_trailing("assignment", owners, (problem.tones,), "tone", broadcast=False)
    batch = broadcast_batches(problem=problem.batch_shape, assignment=own)
    in_range = _owners(problem)
    whole = v.Rule(lambda x: in_range.accepts(x) & (x == x.round()), in_range.fix)
    v.require("assignment", owners, whole)
    # A bad traced entry stays out of range as an integer.
    owners = jnp.where(whole.accepts(owners), owners, -2).astype(jnp.int32)
    return broadcast_problem(problem, batch), jnp.broadcast_to(owners, (*batch, problem.tones))


def _ownership(
    problem: Problem, assignment: Assignment
) -> tuple[Bool[Array, "*batch N K"], Bool[Array, "*batch"]]:
    """Who owns what, and whether Section IV covers it: the paper's set FDM."""
    owns = assignment[..., None] == jnp.arange(problem.users)
    return owns, in_scope(problem) & owns.any(-1).all(-1) & owns.any(-2).all(-1)


def _checked_count(problem: Problem, tones_each: int | None) -> int:
    fair_share = problem.tones // problem.users
    if tones_each is None:
        return max(fair_share, 1)
    v.require_count("tones_each", tones_each)
    if tones_each > max(fair_share, 1):
        raise ValueError(
            f"tones_each is {tones_each}, but {problem.users} users cannot each have that many of "
            f"{problem.tones} tones; use at most {max(fair_share, 1)}"
        )
    return int(tones_each)


def _most_tones(problem: Problem, tones_each: int) -> int:
    return problem.tones - (problem.users - 1) * tones_each


def _has_assignments(problem: Problem) -> Bool[Array, "*batch"]:
    return in_scope(problem) & (problem.tones >= problem.users)
