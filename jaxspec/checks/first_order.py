"""The first half of `check`, on one block: feasibility, and the best multipliers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxspec.checks.feasibility import Feasibility, Question, assess
from jaxspec.checks.local_model import LocalModel
from jaxspec.checks.multipliers import Fit, fit_multipliers
from jaxspec.kernels import lanes
from jaxspec.kernels.assignment import strongest, vacant
from jaxspec.kernels.block import Block, Power, on_assignment
from jaxspec.kernels.method import Count, Done

# Residue is cleared if its net slope is this share of its gross one: more than residue can cause.
CLEAR_SLOPE = 1e-2


class FirstOrder(NamedTuple):
    given: Feasibility
    model: LocalModel  # at the power of `given`, with any residue cleared
    fit: Fit


class _Attempt(NamedTuple):
    turn: Count
    wanted: Done
    next_power: Power
    power: Power
    fit: Fit


def first_order(question: Question) -> FirstOrder:
    """At the powers as given, unless they are stationary only without the residue that would fall.

    No threshold will do: a true maximum can hold powers that are smaller than what another solver
    leaves in place of zero.
    """
    given, goal, tol = assess(question), question.goal, question.tolerances.tol
    block = _with_vacancies(question.block, given)

    @jax.jit  # It is traced once, for its shapes and for the loop.
    def fit_at(power: Power, wanted: Done) -> tuple[Fit, Power]:
        fit, found = fit_multipliers(LocalModel(block, goal, power, tol), tol, wanted)
        distance = power * found.resolution
        falls = given.residue & (-found.net > jnp.minimum(distance, CLEAR_SLOPE) * found.gross)
        is_felt = (falls * distance).sum((0, 1)) > tol / 2
        return fit, jnp.where(falls & is_felt, 0, power)

    def attempt(now: _Attempt) -> _Attempt:
        fit, cleared = fit_at(now.next_power, now.wanted)
        is_stationary = fit.residual <= tol
        is_kept = (now.turn == 0) | (now.wanted & is_stationary)
        kept = lanes.choose(is_kept, (now.next_power, fit), (now.power, now.fit))
        wanted = ~is_stationary & (cleared != now.next_power).any((0, 1)) & (now.turn == 0)
        return _Attempt(now.turn + 1, now.wanted & wanted, cleared, *kept)

    blank = jax.tree.map(jnp.zeros_like, fit_at.eval_shape(given.power, question.valid)[0])
    first = _Attempt(jnp.int32(0), question.valid, given.power, given.power, blank)
    *_, power, fit = jax.lax.while_loop(lambda now: lanes.some(now.wanted), attempt, first)
    if question.block.constraints.is_exclusive:
        # The direction may switch on every vacant power at once. Only its largest ones stay.
        score = jnp.where(power > 0, jnp.inf, jnp.maximum(fit.direction, 0))
        narrower = on_assignment(question.block, strongest(question.block.constraints, score))
        wanted = question.valid & (fit.residual > tol)
        again = fit_multipliers(LocalModel(narrower, goal, power, tol), tol, wanted)[0]
        fit = fit._replace(direction=again.direction)
    return FirstOrder(given, LocalModel(block, goal, power, tol), fit)


def _with_vacancies(block: Block, given: Feasibility) -> Block:
    """Under `max_tones` and `orthogonal`, the conditions are those for the given assignment.

    A small change cannot take a tone from a link, but it can switch on a *vacant* power: one that
    no rule holds at zero. So those count too, or silence would be a maximum.
    """
    if not block.constraints.is_exclusive:
        return block
    on = (given.power > 0) & ~given.residue
    return on_assignment(block, on | vacant(block.constraints, on))
