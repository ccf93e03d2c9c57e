"""Give `solve` its derivatives: choose the `rules` that may hold for each channel."""

import functools
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool

from jaxspec.batching.derivatives import Rule, answer_change
from jaxspec.driver import rules
from jaxspec.driver.dispatch import dispatch, gains_by_lanes, make_job
from jaxspec.driver.loop import Channels, Inputs, Seed, laid_out
from jaxspec.driver.plan import Numbers, Outline, Request
from jaxspec.kkt.implicit import conditions_of
from jaxspec.methods.stages import Stage
from jaxspec.model.problem import Problem, without_constraints
from jaxspec.model.public import public
from jaxspec.model.settings import lowered
from jaxspec.model.solution import Solution, Status

#: The arrays that were `lifted` out of a request, and the other arguments of `solve`.
Arguments = tuple[tuple[Array, ...], Inputs]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable_dispatch(
    request: Request, settings: tuple[Array, ...], inputs: Inputs
) -> Solution:
    return dispatch(lowered(request, settings), inputs)


@public
def _solution_and_change(
    request: Request, point: Arguments, change: Arguments
) -> tuple[Solution, Solution]:
    solution, last = differentiable_dispatch(request, *point), request.last
    (settings, inputs), (settings_change, inputs_change) = point, change
    job, (*_, numbers) = make_job(request, inputs.problem)
    numbers = numbers._replace(arrays=settings)
    outline, shown = job.static[-1].outline, _shown(last, inputs)
    method, problem, status = outline.settings, shown.problem, solution.status

    has_answer = (status != Status.INVALID_INPUT) & (status != Status.NOT_FINITE)
    has_conditions = conditions_of(method, problem) is not None
    cap = lowered(last.method, settings).steps_allowed(problem.users, problem.tones)
    outline = outline._replace(cap=cap if method.unrolls else 0)
    # The steps begin where the prerequisites ended, so those have derivatives of their own.
    requests = (Request(seed, False, request.key_impl) for seed in last.seeds if method.unrolls)
    earlier = [_solution_and_change(x, point, change) for x in requests]
    given = Channels(shown, has_answer, tuple(_as_seed(x) for x, _ in earlier))
    moved = jax.tree.map(_no_change, given)
    seeds = (
        seed._replace(power=x.power) for seed, (_, x) in zip(moved.seeds, earlier, strict=True)
    )
    moved = moved._replace(inputs=_shown(last, inputs_change), seeds=tuple(seeds))
    unrolls = method.unrolls and (not has_conditions or _can_reverse(outline, numbers, given))

    chosen: dict[Rule, Bool[Array, "*batch"]] = {}
    if has_conditions and not (unrolls and request.history):
        chosen[rules.implicit] = status == Status.CONVERGED if unrolls else has_answer
    if unrolls or not chosen:
        chosen[rules.by_steps] = has_answer & unrolls
    # An accelerator's memory must hold the states that are kept between the checkpoints.
    powers = job.powers * (1 + 32 * unrolls)
    job = job._replace(static=outline, cpu_lanes=gains_by_lanes(problem), powers=powers)
    numbers_change = jax.tree.map(_no_change, numbers)._replace(arrays=settings_change)
    at = (numbers, given), (numbers_change, moved), solution
    return solution, answer_change(job, chosen, *at, method.needs_float64)


differentiable_dispatch.defjvp(_solution_and_change, symbolic_zeros=True)


def _no_change(x: Array) -> SymbolicZero:
    return SymbolicZero(jax.typeof(x).to_tangent_aval())


def _as_seed(solution: Solution) -> Seed:
    status = solution.status
    return Seed(
        solution.power, status == Status.CONVERGED, solution.steps, status != Status.NOT_FINITE
    )


def _shown(stage: Stage, inputs: Inputs) -> Inputs:
    problem: Problem = inputs.problem if stage.constrained else without_constraints(inputs.problem)
    return Inputs(problem, inputs.start if stage.method.takes_start else None, inputs.key_data)


def _can_reverse(outline: Outline, numbers: Numbers, channels: Channels) -> bool:
    """Whether JAX has a gradient of the steps. It has none of a `while_loop`, for one."""
    rank = channels.valid.ndim
    shapes = (
        jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), numbers),
        jax.tree.map(lambda x: jax.ShapeDtypeStruct((1, *x.shape[rank:]), x.dtype), channels),
    )
    leaves, structure = jax.tree.flatten(shapes)
    return _has_gradient(outline._replace(cap=int(outline.cap != 0)), structure, tuple(leaves))


@functools.lru_cache(maxsize=1024)
def _has_gradient(outline: Outline, structure: Any, shapes: tuple[Any, ...]) -> bool:
    def total(numbers: Numbers, channels: Channels) -> Array:
        block = laid_out(channels.inputs.problem)
        return rules.unrolled(outline, numbers, channels, block)[0].sum()

    try:
        jax.eval_shape(jax.grad(total, (0, 1), allow_int=True), *structure.unflatten(shapes))
    except (ValueError, NotImplementedError):
        return False
    return True
