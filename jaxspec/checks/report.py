"""`check`: is an allocation a local maximum, and if not, which way is up?"""

import functools
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxspec.batching.entry import broadcast_rows, is_at_hand, map_batch
from jaxspec.batching.layout import Job
from jaxspec.batching.rows import map_rows
from jaxspec.checks import ascent, first_order
from jaxspec.checks.constrained.entry import check_constrained
from jaxspec.checks.first_order import Channel, Entries, Scalar
from jaxspec.checks.residue import significance
from jaxspec.checks.second_order import curvature_test
from jaxspec.checks.verdicts import Report, Verdict, verdict_of
from jaxspec.kernels.block import as_block, from_lanes, to_lanes
from jaxspec.kernels.targets import target_slack
from jaxspec.model import validation as v
from jaxspec.model.constraints import constraints_of
from jaxspec.model.problem import Problem, is_valid, with_power
from jaxspec.model.residue import feasible_residue
from jaxspec.utilities import Utility

ZERO_TOL = 1e-10

# Up to this many crosstalk entries take less time to check than their code takes to optimise.
_BRIEF_ENTRIES = 2**18
_TOLERANCE = v.Rule(lambda x: (x > 0) & (x < 1), "use a relative tolerance above 0 and below 1")
_SHARE = v.Rule(lambda x: (x >= 0) & (x < 1), "use a share of the budget, from 0 to below 1")


def check(
    problem: Problem,
    power: ArrayLike,
    *,
    utility: Utility | None = None,
    tol: float | None = None,
    zero_tol: float = ZERO_TOL,
) -> Report:
    """Test `power`, from any solver, against the first and second order conditions.

    It works under `jit` and `vmap`, in time and memory linear in the tones. The conditions are
    those of the whole problem, with its `min_rate`, `max_sinr` and stations.

    Args:
        power: `[..., N, K]`; its batch broadcasts with the problem's.
        utility: what was maximised, as in `jaxspec.utilities`; by default the weighted sum-rate.
            It must be twice differentiable.
        tol: the largest `kkt_residual` that counts as stationary. The default is 1e-6 in float64
            and 1e-3 in float32. If given, it is also the share by which a target may be missed.
        zero_tol: a power up to this share of its user's budget may be read as zero, but only if
            that changes no user's rate by more than `sqrt(zero_tol)` of it. Pass 0 to take every
            power as it is.

    >>> problem = Problem([[1.0], [4.0]], [[[1.0]], [[1.0]]], budget=5.0)
    >>> Verdict(int(check(problem, [[4.0], [1.0]]).verdict)).name
    'LOCAL_MAXIMUM'
    """
    # With a `zero_tol` of 0 every power is taken as it is.
    residue = feasible_residue() * (_setting("zero_tol", zero_tol, _SHARE) > 0)
    problem, power = with_power(problem, power, rule=v.FINITE, residue=residue)
    if 0 in problem.batch_shape:
        raise ValueError(
            f"the batch shape {problem.batch_shape} is empty; pass at least one channel"
        )
    slack = first_order.rounding(power.dtype) if tol is None else tol
    if tol is None:
        tol = 1e-6 if power.dtype == jnp.float64 else 1e-3
    if utility is not None and not callable(utility):
        raise TypeError(
            f"utility is {utility!r}; pass a function of the rates, such as "
            "jaxspec.utilities.proportional_fair"
        )
    if utility is not None and not _is_hashable(utility):
        utility = functools.partial(utility)
    tolerances = _setting("tol", tol, _TOLERANCE), _setting("zero_tol", zero_tol, _SHARE)
    batch, size = problem.batch_shape, problem.tones * problem.users**2
    rows = problem, power, *(broadcast_rows(x.astype(power.dtype), batch) for x in tolerances)
    if v.is_traced(rows):
        rows = jax.lax.stop_gradient(rows)
    brief = problem.crosstalk.size <= _BRIEF_ENTRIES and is_at_hand(rows)
    if constraints_of(problem):
        share = v.as_values("tol", slack).clip(target_slack(power.dtype)).astype(power.dtype)
        share = jax.lax.stop_gradient(share) if v.is_traced(share) else share
        return check_constrained(utility, (*rows, broadcast_rows(share, batch)), brief)

    def run(thorough: bool) -> Report:
        # A CPU takes one channel at a time, so that each pays only for the tests that it needs.
        job = Job(_check_chunk, (utility, thorough), size, size, cpu_lanes=False, brief=brief)
        return map_batch(job, None, rows, len(batch))

    # Saddles are rare, and their search is a third of the code: a small batch first does without.
    if brief and Verdict.UNDECIDED not in np.asarray((report := run(thorough=False)).verdict):
        return report
    return run(thorough=True)


def _setting(name: str, value: float, rule: v.Rule) -> v.Values:
    number = v.as_values(name, value)
    if number.shape != ():
        raise ValueError(f"{name} has shape {number.shape}; it must be one number")
    v.require(name, number, rule)
    return number


def _is_hashable(value: Hashable) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def _check_chunk(
    static: tuple[Utility | None, bool], width: int, _: None, rows: Any, live: Array
) -> Report:
    with jax.default_matmul_precision("highest"):
        return map_rows(functools.partial(_check_channel, *static), rows, width, live)


def _check_channel(
    utility: Utility | None,
    thorough: bool,
    problem: Problem,
    power: Array,
    tol: Scalar,
    zero_tol: Scalar,
) -> Report:
    valid = is_valid(problem) & jnp.isfinite(power).all()
    channel, power = Channel.of(as_block(problem), utility), to_lanes(power, 2)
    residue = significance(channel.block, power, channel.spendable, zero_tol) <= zero_tol
    breach, infeasible = first_order.infeasibility(channel, power, residue, zero_tol)
    given = jnp.clip(power, 0, channel.mask)
    point = first_order.examine_without_residue(channel, given, residue, tol, zero_tol)
    stationary = point.residual <= tol
    testable = valid & ~infeasible & jnp.isfinite(point.residual)
    no, still = jnp.array(False), jnp.zeros_like(given)

    def by_curvature() -> tuple[Array, Entries]:
        maximum, direction = curvature_test(channel, point, tol, thorough)
        return maximum, ascent.longest_step(channel, point, direction) if thorough else still

    maximum, move = jax.lax.cond(
        testable & stationary,
        by_curvature,
        lambda: (no, ascent.best_transfer(channel, point, tol)),
    )
    step, rise = jax.lax.cond(
        testable & ~(maximum if thorough else stationary),
        lambda: ascent.proven_step(
            channel, given, point.power, move, stationary if thorough else no
        ),
        lambda: (still, still[0, 0]),
    )
    residual = jnp.where(infeasible, jnp.fmax(point.residual, breach), point.residual)
    return Report(
        verdict_of(valid, infeasible, stationary, maximum, rise),
        jnp.where(valid, residual, jnp.nan),
        jnp.where(valid & jnp.isfinite(point.residual), point.multipliers, jnp.nan),
        from_lanes(step, 2),
        rise,
    )
