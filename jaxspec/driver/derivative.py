"""Give `solve` its derivatives: implicit ones, at the solution, a block of channels at a time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float

from jaxspec.batching.entry import map_batch
from jaxspec.driver.dispatch import dispatch, make_job
from jaxspec.driver.loop import Inputs
from jaxspec.driver.plan import Numbers, Outline, Request
from jaxspec.driver.precision import as_floats, from_halves, in_float64
from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, as_block, from_lanes, to_lanes
from jaxspec.kernels.method import SelfDifferentiating
from jaxspec.kkt import implicit
from jaxspec.model.constraints import refuse_constraints
from jaxspec.model.problem import Problem, arrays_of, with_arrays
from jaxspec.model.public import public
from jaxspec.model.solution import Solution, Status

Changes = dict[str, Array]
Rule = Callable[..., tuple[Array, ...]]
#: A problem, its change, its solution with any info, and which channels have a derivative.
Point = tuple[Problem, Changes, Float[Array, "*batch N K"], Any, Bool[Array, "*batch"]]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable_dispatch(request: Request, inputs: Inputs) -> Solution:
    return dispatch(request, inputs)


@public
def _solution_and_change(
    request: Request, primals: tuple[Inputs], tangents: tuple[Inputs]
) -> tuple[Solution, Solution]:
    problem = primals[0].problem
    method = request.last.method
    has_own_rule = isinstance(method, SelfDifferentiating)
    if not has_own_rule:
        known = ["self_interference", *["max_sinr"] * (method.solves == "water-filling")]
        known += ["orthogonal"] * method.is_fdma
        refuse_constraints(problem, f"the derivative of {type(method).__name__}", known)
    if method.solves is None and not has_own_rule:
        raise TypeError(
            f"{type(method).__name__} does not say which conditions its answer meets, so it has no "
            'derivative; set solves = "kkt" or solves = "water-filling" in the class'
        )
    solution = differentiable_dispatch(request, *primals)
    change = jax.tree.map(_no_change, solution)
    given = arrays_of(tangents[0].problem).items()
    changes = {name: x for name, x in given if not isinstance(x, SymbolicZero)}
    if method.is_fdma:
        changes.pop("crosstalk", None)
    if not changes:
        return solution, change

    good = (solution.status == Status.CONVERGED) | (solution.status == Status.MAX_STEPS)
    point = (problem, changes, solution.power, solution.info if has_own_rule else None, good)
    power, rates, objective = _by_blocks(implicit.solution_change, request, point)
    is_stationary = method.solves == "kkt"
    if isinstance(method, SelfDifferentiating):
        is_stationary = method.has_optimum_change()
    if is_stationary:
        # A call of its own, so that a gradient of the objective alone solves no linear system.
        objective = _by_blocks(implicit.optimum_change, request, point)[0]
    is_sum_rate = method.is_linear() and problem.weights is None
    return solution, dataclasses.replace(
        change,
        power=power,
        rates=rates,
        sum_rate=objective if is_sum_rate else rates.sum(-1),
        objective=objective,
    )


differentiable_dispatch.defjvp(_solution_and_change, symbolic_zeros=True)


def _no_change(x: Array) -> Any:
    if jnp.issubdtype(x.dtype, jnp.inexact):
        return jnp.zeros_like(x)
    return np.zeros(x.shape, jax.dtypes.float0)


def _by_blocks(rule: Rule, request: Request, point: Point) -> tuple[Array, ...]:
    problem = point[0]
    job, numbers = make_job(Request(request.last), problem)
    static = rule, job.static[-1].outline
    job = job._replace(
        kernel=_apply_rule, static=static, linear=True, cpu_lanes=True, in_parts=None
    )
    return map_batch(job, numbers[-1], point, len(problem.batch_shape))


def _apply_rule(
    static: tuple[Rule, Outline], width: int, numbers: Numbers, point: Point, live: Array
) -> tuple[Array, ...]:
    """Apply one of the rules in `implicit`. A channel that is not `good` has zero derivatives."""
    rule, outline = static

    def by_rule_in_float64(numbers: Numbers, *at: Any) -> tuple[Array, ...]:
        numbers, *arrays = as_floats((numbers, *at[:-1]), np.float64)
        results = rule(outline.method(numbers), *arrays, jax.tree.map(from_halves, at[-1]))
        return as_floats(results, np.float32)

    # Recomputing a block on the way back keeps it in the cache, and stores nothing.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def apply(
        problem: Problem, changes: Changes, power: Array, info: Any, good: Array
    ) -> tuple[Array, ...]:
        def harmless(problem: Problem) -> Block:
            return jax.tree.map(lambda x: jnp.where(good, x, 1), as_block(problem))

        change = with_arrays(jax.tree.map(jnp.zeros_like, problem), **changes)
        block, block_change = jax.jvp(harmless, (problem,), (change,))
        info = jax.tree.map(lambda x: jnp.where(good, jnp.moveaxis(x, 0, -1), 0), info)
        at = numbers, block, block_change, to_lanes(power, 2), info
        if outline.settings.needs_float64 and power.dtype != np.float64:
            results = in_float64(by_rule_in_float64, *at)
        else:
            results = rule(outline.method(numbers), *at[1:])
        results = lanes.choose(good, results, jax.tree.map(jnp.zeros_like, results))
        return tuple(from_lanes(x, x.ndim - 1) for x in results)

    return apply(*point)
