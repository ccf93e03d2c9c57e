"""Who uses which tone: Definitions 2.1 to 2.3, and Condition 1."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxspec.checks.residue import significance
from jaxspec.kernels.block import as_block, from_lanes, to_lanes
from jaxspec.model import validation as v
from jaxspec.model.problem import PowerLike, Problem, is_valid, with_power
from jaxspec.model.residue import feasible_residue
from jaxspec.theory.condition import Condition, judge, unconstrained

Allocation = Float[Array, "*batch N K"]


class ToneSets(NamedTuple):
    """The sets of Definitions 2.2 and 2.3, as flags.

    Attributes:
        used: T. Its column k is user k's tones, and its row n is tone n's users.
        idle, exclusive, shared: N_O, N_I and N_II: the tones with no user, one, and several.
        assignment: the only user of each exclusive tone, and -1 on the others.
    """

    used: Bool[Array, "*batch N K"]
    idle: Bool[Array, "*batch N"]
    exclusive: Bool[Array, "*batch N"]
    shared: Bool[Array, "*batch N"]
    assignment: Int[Array, "*batch N"]


@unconstrained
def tone_sets(problem: Problem, power: PowerLike, *, zero_tol: float = 0.0) -> ToneSets:
    """Which users are on which tones: Definitions 2.2 and 2.3.

    A power counts as zero if it is at most `zero_tol` times its user's budget, and also changes no
    user's rate by more than `sqrt(zero_tol)` of it.
    """
    return sets_of(without_dust(*with_allocation(problem, power, zero_tol), zero_tol))


@unconstrained
def is_fdma(problem: Problem, power: PowerLike, *, zero_tol: float = 0.0) -> Condition:
    """Whether no tone has two users: Definition 2.1. It applies to any feasible `power`.

    `zero_tol` is as in `tone_sets`. The margin is `zero_tol` less the largest share of a budget
    that a second user puts on a tone, so zero is enough. For a share within `zero_tol` that changes
    the rates, the square of that relative change stands in.
    """
    return _is_fdma(*with_allocation(problem, power, zero_tol), zero_tol)


@jax.jit
def _is_fdma(problem: Problem, power: Allocation, zero_tol: float) -> Condition:
    share = _significance(problem, power, zero_tol)
    leads = jnp.arange(problem.users) == share.argmax(-1, keepdims=True)
    second = jnp.where(leads, 0, share).max((-2, -1))
    return judge(is_feasible(problem, power), {"2.1": zero_tol - second}, second <= zero_tol)


@unconstrained
def spreads_power(
    problem: Problem, power: PowerLike, tones_each: int = 2, *, zero_tol: float = 0.0
) -> Condition:
    """Condition 1: every user (a) uses `tones_each` tones or more and (b) spends its budget.

    It applies to any feasible `power`, and `zero_tol` is as in `tone_sets`. A margin of zero is
    enough, and (b) may fall short by the square root of the machine epsilon.
    """
    v.require_count("tones_each", tones_each, least=2)
    return _spreads_power(*with_allocation(problem, power, zero_tol), tones_each, zero_tol)


@functools.partial(jax.jit, static_argnums=2)
def _spreads_power(
    problem: Problem, power: Allocation, tones_each: int, zero_tol: float
) -> Condition:
    fewest = (_significance(problem, power, zero_tol) > zero_tol).sum(-2, power.dtype).min(-1)
    spent = jnp.where(problem.budget > 0, power.sum(-2) / problem.budget, 1).min(-1)
    met = (fewest >= tones_each) & (spent >= 1 - _slack(power))
    parts = {"(a)": (fewest - tones_each) / tones_each, "(b)": spent - 1}
    return judge(is_feasible(problem, power), parts, met)


def with_allocation(
    problem: Problem, power: PowerLike, zero_tol: float
) -> tuple[Problem, Allocation]:
    if not v.is_traced(zero_tol) and not 0 <= zero_tol < 1:
        raise ValueError(f"zero_tol is {zero_tol!r}; use a share of the budget, from 0 to below 1")
    return with_power(problem, power, rule=v.FINITE, residue=feasible_residue())


@jax.jit
def without_dust(problem: Problem, power: Allocation, zero_tol: float) -> Allocation:
    """`power`, with zero for the entries that do not count."""
    return jnp.where(_significance(problem, power, zero_tol) > zero_tol, power, 0)


@jax.jit
def sets_of(power: Allocation) -> ToneSets:
    used = power > 0
    users = used.sum(-1)
    assignment = jnp.where(users == 1, used.argmax(-1), -1).astype(jnp.int32)
    return ToneSets(used, users == 0, users == 1, users > 1, assignment)


def is_feasible(problem: Problem, power: Allocation) -> Bool[Array, "*batch"]:
    """Whether `power` keeps to its bounds, as nearly as another solver's answer would."""
    slack = _slack(power) * problem.budget
    within = power >= -slack[..., None, :]
    if problem.mask is not None:
        within &= power <= problem.mask + slack[..., None, :]
    affordable = power.sum(-2) <= problem.budget + slack
    return is_valid(problem) & within.all((-2, -1)) & affordable.all(-1)


def _significance(problem: Problem, power: Allocation, zero_tol: float) -> Allocation:
    block = as_block(problem)  # Any power is an infinite share of a zero budget.
    return from_lanes(significance(block, to_lanes(power, 2), block.budget, zero_tol), 2)


def _slack(power: Allocation) -> float:
    return float(jnp.finfo(power.dtype).eps) ** 0.5
