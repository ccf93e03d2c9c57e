"""The way to the host and back. JAX keeps what needs the goal, which may be any function."""

import contextlib
import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxspec.checks.channel import CheckedChannel
from jaxspec.checks.feasibility import Feasibility, assess, with_targets
from jaxspec.checks.host.channel import HostChannel
from jaxspec.checks.host.conditions import HostResult, examine
from jaxspec.checks.host.exclusive import examine_assignment
from jaxspec.checks.host.expansion import GoalExpansion, expand
from jaxspec.checks.mapping import map_channels
from jaxspec.checks.rise import goal_rise, relative_rounding
from jaxspec.checks.verdicts import Report, multiplier_fields, verdict_of
from jaxspec.goals.goal import Goal, PerUser, Scalar
from jaxspec.kernels.block import Block, as_block, from_lanes, host_block
from jaxspec.model.problem import Problem
from jaxspec.model.validation import is_traced


class _HostInput(NamedTuple):
    given: Feasibility
    goal: GoalExpansion
    spendable: PerUser
    tol: Scalar


def check_on_host(goal: Goal, rows: tuple[Any, ...], brief: bool) -> Report:
    """`rows` are the problem, the power, `tol`, `zero_tol`, and the tolerance of the targets."""
    problem: Problem = rows[0]
    inputs = map_channels(_prepare, (goal,), rows=rows, brief=brief)
    if not is_traced(inputs):
        results = _on_host(problem, inputs)
    else:
        blank = HostResult.blank(problem, as_block(problem))
        like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), blank)
        results = jax.pure_callback(_on_host, like, problem, inputs, vmap_method="broadcast_all")
    return map_channels(_finish, (goal,), rows=(problem, inputs, results), brief=brief)


def _prepare(
    goal: Goal,
    problem: Problem,
    power: Float[Array, "N K"],
    tol: Scalar,
    zero_tol: Scalar,
    target_tol: Scalar,
) -> _HostInput:
    channel, given = assess(goal, problem, power, zero_tol)
    return _HostInput(
        given=with_targets(channel, given, target_tol),
        goal=expand(channel, given.power),
        spendable=channel.spendable,
        tol=tol,
    )


def _on_host(problem: Problem, inputs: _HostInput) -> HostResult:
    blocks, eps = host_block(problem), float(np.finfo(problem.noise.dtype).eps)
    inputs = jax.tree.map(lambda x: np.asarray(x, bool if x.dtype == bool else float), inputs)
    results: HostResult = jax.tree.map(np.array, HostResult.blank(problem, blocks))
    for i in np.ndindex(problem.batch_shape):
        own = jax.tree.map(operator.itemgetter(i), inputs)
        if not own.given.valid:
            continue
        block = jax.tree.map(operator.itemgetter((..., *i)), blocks)
        # Each formula masks its own divisions by zero. An overflow leaves the channel undecided.
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            on = (own.given.power > 0) & ~own.given.residue
            if found := examine_assignment(functools.partial(_examine, own, eps), block, on):
                results.store(i, found)
    return results


def _examine(inputs: Any, eps: float, block: Block) -> HostResult | None:
    """`inputs` is one channel's `_HostInput`, in NumPy."""
    given, goal, spendable, tol = inputs
    channel = HostChannel.of(
        block, goal.in_plain_units(), spendable=spendable, tol=float(tol), eps=eps
    )
    power = np.ascontiguousarray(given.power.T)
    return examine(channel, power, given.residue.T, not given.infeasible)


def _finish(goal: Goal, problem: Problem, inputs: _HostInput, found: Any) -> Report:
    """Prove the best of the steps on the goal itself. `found` is a `HostResult`, in JAX."""
    channel, given = CheckedChannel.of(as_block(problem), goal), inputs.given
    start = channel.arguments(channel.block.rates(given.power), given.power.sum(1))
    share = relative_rounding(problem.tones, jnp.finfo(start.dtype).eps)
    arguments = jax.vmap(channel.arguments)
    changes = arguments(found.steps.rates, found.steps.power.sum(1))
    rounding = arguments(found.steps.rounding, share * abs(found.steps.power).sum(1))
    rises, errors = jax.vmap(functools.partial(goal_rise, channel, start))(changes, rounding)
    rises = jnp.where(rises > errors, rises, 0)
    rise, step = rises.max(), found.steps.power[rises.argmax()]
    # Rounding must not carry a power over its mask.
    over = from_lanes(given.power, 2) + step > from_lanes(channel.mask, 2)
    step = jnp.where(over, jnp.nextafter(step, -jnp.inf), step)
    stationary = found.residual <= inputs.tol
    return Report(
        verdict=verdict_of(given.valid, given.infeasible, stationary, found.maximum, rise),
        kkt_residual=given.reported_residual(found.residual),
        direction=jnp.where(rise > 0, step, 0),
        improvement=rise,
        **multiplier_fields(found.multipliers),
        **{f"breaks_{name}": x for name, x in given.breaks.items()},
    )
