"""`project`: by water-filling where that will do, and else by a quadratic program."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxspec.batching.derivatives import Rule, answer_change
from jaxspec.batching.entry import map_batch
from jaxspec.batching.layout import Job
from jaxspec.batching.precision import as_floats, in_float64
from jaxspec.batching.rows import map_blocks
from jaxspec.driver.loop import laid_out
from jaxspec.kernels.block import from_lanes, to_lanes
from jaxspec.kernels.edges import at_filled_limits
from jaxspec.kernels.limits import allowed_power
from jaxspec.kernels.method import Count, Done
from jaxspec.kernels.projection import LINEAR, by_water_filling, projecting_call
from jaxspec.kkt.nearest import Nearest, nearest, on_active_set
from jaxspec.model import validation as v
from jaxspec.model.constraints import refuse_constraints
from jaxspec.model.problem import PowerLike, Problem, is_valid, with_power
from jaxspec.model.public import public
from jaxspec.model.unknown import with_unknown_derivative

Given = tuple[Problem, Float[Array, "*batch N K"]]


@public
def project(problem: Problem, power: PowerLike) -> Float[Array, "*batch N K"]:
    """The feasible allocation nearest to `power` in the Euclidean norm; differentiable.

    Feasible means from zero or `min_power` up to the mask, and within each budget and linear limit,
    which need not be spent. On one tone it also means that every `min_rate` is met. If no powers
    meet those, that is an error, or under `jit` gives NaN for that channel.

    `max_tones`, `orthogonal`, and `min_rate` on several tones are not convex, and are refused.
    """
    problem, power = with_power(problem, power, rule=v.FINITE, residue=0)
    advice = f"for the limits on power alone, call {projecting_call(problem)}"
    refuse_constraints(problem, "project", LINEAR + ("min_rate",) * (problem.tones == 1), advice)
    if not power.size:
        return power
    if problem.limit is None and problem.min_rate is None:
        return by_water_filling(problem, power)
    found = _nearest((problem, power)).power
    known = jax.lax.stop_gradient(found)
    if not v.is_traced(known) and (missing := np.argwhere(np.isnan(np.asarray(known)))).size:
        channel = missing[0, :-2].tolist()
        raise ValueError(
            f"no powers within the limits meet min_rate{channel or ''}, so there are no nearest "
            f"ones; lower it, leave out the channels that solve finds INFEASIBLE, or {advice}"
        )
    return found


@jax.custom_jvp
def _nearest(given: Given) -> Nearest:
    return map_batch(_job(given[0]), (), given, len(given[0].batch_shape))


@public
def _nearest_and_change(point: tuple[Given], change: tuple[Given]) -> tuple[Nearest, Nearest]:
    found, job = _nearest(*point), _job(point[0][0])
    rules: dict[Rule, Array] = {_again: jnp.isfinite(found.power).all((-2, -1))}
    return found, answer_change(job, rules, ((), *point), ((), *change), found, needs_float64=True)


_nearest.defjvp(_nearest_and_change, symbolic_zeros=True)


def _job(problem: Problem) -> Job:
    powers, bounds = problem.users * problem.tones, (problem.limit, problem.station_budget)
    rows = 2 * problem.users + sum(x.shape[-1] for x in bounds if x is not None)
    return Job(_kernel, None, powers * rows, powers * rows, powers)


def _kernel(_: None, width: int, shared: Any, given: Given, live: Count) -> Nearest:
    def on_block(given: Given, is_live: Done) -> Nearest:
        valid = is_live & is_valid(given[0])
        problem, wanted = as_floats(given, np.float64)
        wanted = jnp.where(valid, to_lanes(wanted, 2), jnp.nan)  # That ends a lane at once.
        power, *flags = nearest(laid_out(problem), wanted)
        rows = (jnp.moveaxis(x, -1, 0) for x in flags)
        return Nearest(from_lanes(power, 2).astype(given[1].dtype), *rows)

    return map_blocks(functools.partial(in_float64, on_block), given, width, live)


def _again(_: None, shared: Any, given: Given, found: Nearest) -> tuple[Nearest, Done]:
    problem, block = given[0], laid_out(given[0])
    flags = (jnp.moveaxis(x, 0, -1) for x in found[1:])
    in_lanes = Nearest(to_lanes(found.power, 2), *flags)
    power, holds = on_active_set(block, to_lanes(given[1], 2), in_lanes)
    # The least rise in one of these would silence a link, or leave no feasible powers.
    jumps = []
    if problem.limit is not None and problem.limit_gains is not None:
        jumps.append(((problem.limit == 0)[:, None, None], problem.limit_gains))
    if problem.min_rate is not None:
        is_mute = (allowed_power(block) == 0) | (block.noise == jnp.inf)
        jumps.append((is_mute[:, 0].T, problem.min_rate))
    unknown = [jnp.where(jump & (x == 0), x, 0) for jump, x in jumps]
    unknown += [jnp.moveaxis(x, -1, 0) for x in at_filled_limits(block)]
    return found._replace(power=with_unknown_derivative(from_lanes(power, 2), unknown)), holds
