"""The two rules for a solution's derivative: see `batching.derivatives`.

`implicit` differentiates the conditions that the answer meets, and `by_steps` the steps that led to
it. Each gives the solution of one block again, as a function of the inputs and the settings.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxspec.batching.precision import from_halves
from jaxspec.driver import stepping
from jaxspec.driver.loop import Channels, Run, laid_out
from jaxspec.driver.plan import Numbers, Outline
from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, Power, from_lanes, to_lanes, zero_gains
from jaxspec.kernels.conditions import Answer, Conditions, Parameters, nearly
from jaxspec.kernels.edges import unknown_entries
from jaxspec.kernels.method import Done, GoalMethod, Method, value_of
from jaxspec.kkt.implicit import conditions_of
from jaxspec.model.normalising import if_differentiated
from jaxspec.model.problem import Problem, with_arrays
from jaxspec.model.solution import Solution
from jaxspec.model.unknown import only_once, with_unknown_derivative


def implicit(
    outline: Outline, numbers: Numbers, channels: Channels, solution: Solution
) -> tuple[Solution, Done | bool]:
    problem = channels.inputs.problem
    conditions = conditions_of(outline.settings, problem)
    assert conditions is not None
    given = Parameters(laid_out(problem), numbers, outline.method)
    info = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), from_halves(solution.info))
    at = conditions.answer(lanes.stored(to_lanes(solution.power, 2)), info)
    power = _following(conditions, given, at).power
    scores = stepping.scores(given.method, given.block, power)
    is_optimum = conditions.is_optimum(fixed := lax.stop_gradient(given), at)
    if is_optimum is not False:
        optimum = _optimum(conditions, given, at)
        if is_optimum is not True:
            optimum = jnp.where(is_optimum, optimum, scores["objective"])
        is_sum_rate = given.method.is_linear() and problem.weights is None
        scores |= dict.fromkeys(["objective"] + ["sum_rate"] * is_sum_rate, optimum)
    unknown = _unknown(given.method, problem, given.block, at.power, conditions.surplus(fixed, at))
    solution = _with_unknown(solution, scores | {"power": from_lanes(power, 2)}, unknown)
    return _with_unknown_rest(solution, {}, numbers, channels), conditions.hold(fixed, at, info)


def by_steps(
    outline: Outline, numbers: Numbers, channels: Channels, solution: Solution
) -> tuple[Solution, Done]:
    """It holds where the same steps end in the same place. They need not, if they are chaotic."""
    problem, method = channels.inputs.problem, outline.method(numbers)
    block = laid_out(problem if channels.seeds else _off_zero(problem))
    power, history = unrolled(outline, numbers, channels, block)
    share = jnp.where(to_lanes(problem.budget, 1) > 0, nearly(power), 1)
    is_same = abs(power - to_lanes(solution.power, 2)) <= (share * block.budget)[:, None]
    scores = stepping.scores(method, block, power) | {"power": from_lanes(power, 2)}
    unknown = _unknown(method, problem, block, power, jnp.full_like(power, jnp.nan))
    known = {name: history[name].T for name in stepping.ALWAYS_RECORDED if history}
    solution = _with_unknown(solution, scores, unknown)
    known = with_unknown_derivative(known, unknown) if known else known
    return _with_unknown_rest(solution, known, numbers, channels), is_same.all((0, 1))


def unrolled(
    outline: Outline, numbers: Numbers, channels: Channels, block: Block
) -> tuple[Power, dict[str, Array] | None]:
    """The power that the steps end in, and any history. The outline's cap must be a number."""
    run = Run(outline, numbers)
    progress = run.begin(channels, block, jnp.asarray(channels.valid))
    progress, history = stepping.unroll(run.method, block, progress, run.cap, outline.history)
    return block.clip(run.method.finish(block, progress.state)), history


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _following(conditions: Conditions, given: Parameters, at: Answer) -> Answer:
    """`at`, which follows `given` as the conditions demand, to any order."""
    return at


@_following.defjvp
def _answer_and_change(
    conditions: Conditions, point: tuple[Parameters, Answer], change: tuple[Parameters, Answer]
) -> tuple[Answer, Answer]:
    at = _following(conditions, *point)
    return at, conditions.answer_change(point[0], change[0], at)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _optimum(conditions: Conditions, given: Parameters, at: Answer) -> PerLane:
    return value_of(given.method, given.block, given.block.rates(at.power), at.power.sum(1))


@_optimum.defjvp
def _optimum_and_change(
    conditions: Conditions, point: tuple[Parameters, Answer], change: tuple[Parameters, Answer]
) -> tuple[PerLane, PerLane]:
    at = _following(conditions, *point)
    return _optimum(conditions, *point), conditions.optimum_change(point[0], change[0], at)


def _off_zero(problem: Problem) -> Problem:
    """A budget or a mask of zero becomes too small to matter, and so has its slope from above.

    A second derivative there would be lost in rounding. Nor can this serve a method with
    prerequisites, which have ended at zero itself.
    """
    least = jnp.minimum(problem.noise, problem.budget.max(-1)[:, None, None])
    least = jnp.where(least > 0, least, problem.noise).min((1, 2))
    least = jnp.where(least < jnp.inf, least, 1) / jnp.maximum(problem.crosstalk.max((1, 2, 3)), 1)
    least = lax.stop_gradient(least)[:, None] * jnp.finfo(least.dtype).eps

    def raised(x: Array, at_zero: Array) -> Array:
        return if_differentiated(
            jnp.where(x == 0, at_zero + only_once(jnp.where(x == 0, x, 0)), x), x
        )

    mask = problem.mask
    if mask is not None:  # Where both are zero, neither can raise the power alone.
        mask = raised(mask, jnp.where(problem.budget > 0, least, 0)[:, None])
    return with_arrays(problem, budget=raised(problem.budget, least), mask=mask)


def _unknown(
    method: Method, problem: Problem, block: Block, power: Power, surplus: Power
) -> list[Float[Array, "rows ..."]]:
    is_minimum = isinstance(method, GoalMethod) and method.goal.is_minimum
    gain, is_linear = zero_gains(problem), method.is_linear() or is_minimum
    entries = unknown_entries(block, to_lanes(gain, 2), power, surplus, is_linear)
    return [jnp.moveaxis(x, -1, 0) for x in entries]


def _with_unknown(solution: Solution, fields: dict[str, Array], unknown: list[Array]) -> Solution:
    return dataclasses.replace(solution, **with_unknown_derivative(fields, unknown))


def _with_unknown_rest(
    solution: Solution, recorded: dict[str, Array], numbers: Numbers, channels: Channels
) -> Solution:
    """No rule knows how `info` changes, or the history beyond what is `recorded`."""
    if not jax.tree.leaves(rest := (solution.info, solution.history)):
        return solution
    info, history = with_unknown_derivative(rest, channels, numbers)
    return dataclasses.replace(solution, info=info, history=history and history | recorded)
