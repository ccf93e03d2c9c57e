"""The way to the host and back. JAX keeps what needs the utility, which may be any function."""

import contextlib
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxspec.batching.entry import map_batch
from jaxspec.batching.layout import Job
from jaxspec.batching.rows import map_rows
from jaxspec.checks import ascent, first_order
from jaxspec.checks.constrained.channel import Channel
from jaxspec.checks.constrained.findings import Findings, examine
from jaxspec.checks.first_order import Scalar
from jaxspec.checks.residue import significance
from jaxspec.checks.verdicts import Report, verdict_of
from jaxspec.kernels.block import as_block, from_lanes, to_lanes
from jaxspec.model.problem import Problem, is_valid
from jaxspec.model.validation import is_traced
from jaxspec.utilities import Utility

Flag = Bool[Array, ""]


class _Start(NamedTuple):
    valid: Flag
    infeasible: Flag
    breach: Scalar
    given: Float[Array, "N K"]
    residue: Bool[Array, "N K"]
    spendable: Float[Array, " K"]
    counted: Bool[Array, " K"]
    worth: Float[Array, " K"]
    bend: Float[Array, "K K"] | None
    tol: Scalar


def check_constrained(utility: Utility | None, rows: tuple[Any, ...], brief: bool) -> Report:
    """`rows` are the problem, the power, `tol`, `zero_tol`, and the slack of the targets."""
    problem: Problem = rows[0]
    batch, size = problem.batch_shape, problem.tones * problem.users**2

    def run(function: Callable[..., Any], rows: tuple[Any, ...]) -> Any:
        job = Job(_chunk, (function, utility), size, size, cpu_lanes=False, brief=brief)
        return map_batch(job, None, rows, len(batch))

    start = run(_start, rows)
    if not is_traced(start):
        findings = _on_host(problem, start)
    else:
        like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), _blank(problem))
        findings = jax.pure_callback(_on_host, like, problem, start, vmap_method="broadcast_all")
    return run(_finish, (problem, start, findings))


def _chunk(static: tuple[Any, Utility | None], width: int, _: None, rows: Any, live: Array) -> Any:
    with jax.default_matmul_precision("highest"):
        return map_rows(functools.partial(static[0], static[1]), rows, width, live)


def _start(
    utility: Utility | None,
    problem: Problem,
    power: Array,
    tol: Scalar,
    zero_tol: Scalar,
    slack: Scalar,
) -> _Start:
    valid = is_valid(problem) & jnp.isfinite(power).all()
    channel, power = first_order.Channel.of(as_block(problem), utility), to_lanes(power, 2)
    residue = significance(channel.block, power, channel.spendable, zero_tol) <= zero_tol
    breach, infeasible = first_order.infeasibility(channel, power, residue, zero_tol)
    given = jnp.clip(power, 0, channel.mask)
    rates, worth, bend = channel.block.rates(given), channel.weights, None
    if problem.min_rate is not None:
        short = jnp.where(problem.min_rate > 0, 1 - rates / problem.min_rate, 0).max()
        breach, infeasible = jnp.maximum(breach, short), infeasible | (short > slack)
    if utility is not None:
        value, worth = jax.value_and_grad(channel.objective)(rates)
        bend = jax.hessian(channel.objective)(rates)
        worth = jnp.where(jnp.isfinite(value) & jnp.isfinite(bend).all(), worth, jnp.nan)
    counted = (channel.weights > 0) | (worth != 0)
    given, residue = from_lanes(given, 2), from_lanes(residue, 2)
    return _Start(
        valid, infeasible, breach, given, residue, channel.spendable, counted, worth, bend, tol
    )


def _blank(problem: Problem) -> Findings:
    """No findings for any channel, as views that take no memory."""
    stations = 1 if problem.station_budget is None else problem.station_budget.shape[-1]
    one = Findings.none(problem.tones, problem.users, stations)
    typed = (x if x.dtype == bool else x.astype(problem.noise.dtype) for x in one)
    return Findings(*(np.broadcast_to(x, problem.batch_shape + x.shape) for x in typed))


def _on_host(problem: Problem, start: _Start) -> Findings:
    problem, start = jax.tree.map(np.asarray, (problem, start))
    start = jax.tree.map(lambda x: x if x.dtype == bool else x.astype(float), start)
    results = Findings(*map(np.array, _blank(problem)))
    for i in np.ndindex(problem.batch_shape):
        one: Any = jax.tree.map(operator.itemgetter(i), start)
        if not one.valid:
            continue
        # Each formula masks its own divisions by zero. An overflow leaves the channel undecided.
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            found = examine(_channel(problem, i, one), one.given, one.residue, not one.infeasible)
            for whole, part in zip(results, found, strict=True):
                whole[i] = part
    return results


def _channel(problem: Problem, index: tuple[int, ...], start: Any) -> Channel:
    def filled(name: str, absent: float, shape: tuple[int, ...]) -> np.ndarray:
        values = getattr(problem, name)
        return np.full(shape, absent) if values is None else values[index].astype(float)

    entries, users = (problem.tones, problem.users), (problem.users,)
    return Channel(
        filled("noise", 0, entries),
        filled("crosstalk", 0, entries) * (1 - np.eye(problem.users)),
        filled("budget", 0, users),
        filled("mask", np.inf, entries),
        filled("min_rate", 0.0, users),
        filled("max_sinr", np.inf, entries),
        np.zeros(users, int) if problem.station is None else problem.station,
        filled("station_budget", np.inf, (1,)),
        start.spendable,
        start.counted,
        start.worth,
        start.bend,
        float(start.tol),
        float(np.finfo(problem.noise.dtype).eps),
    )


def _finish(utility: Utility | None, problem: Problem, start: _Start, found: Any) -> Report:
    """Prove the best of the steps on the objective itself. `found` is `Findings`, in JAX."""
    channel = first_order.Channel.of(as_block(problem), utility)
    rates = channel.block.rates(to_lanes(start.given, 2))
    rise_of = functools.partial(ascent.objective_rise, channel, rates)
    rises, errors = jax.vmap(rise_of)(found.changes, found.doubts)
    rises = jnp.where(rises > errors, rises, 0)
    rise, step = rises.max(), found.steps[rises.argmax()]
    # Rounding must not carry a power over its mask.
    over = start.given + step > from_lanes(channel.mask, 2)
    step = jnp.where(over, jnp.nextafter(step, -jnp.inf), step)
    stationary = found.residual <= start.tol
    residual = jnp.where(start.infeasible, jnp.fmax(found.residual, start.breach), found.residual)
    return Report(
        verdict_of(start.valid, start.infeasible, stationary, found.maximum, rise),
        jnp.where(start.valid, residual, jnp.nan),
        found.budgets,
        jnp.where(rise > 0, step, 0),
        rise,
        None if problem.min_rate is None else found.targets,
        None if problem.max_sinr is None else found.caps,
        None if problem.station_budget is None else found.stations,
    )
