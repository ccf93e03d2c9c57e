"""Methods side by side on one goal. One that cannot take it runs as it is, and is scored on it."""

import dataclasses
import functools

import jax
from jaxtyping import Array, Float

from jaxspec.goals.goal import Goal, evaluate
from jaxspec.goals.names import name_of
from jaxspec.kernels.method import Method
from jaxspec.methods.stages import takes
from jaxspec.model.problem import Problem
from jaxspec.model.solution import Solution


def goal_to_pass(method: Method, goal: Goal | None) -> Goal | None:
    """`solve`'s argument: `None` for a baseline."""
    return goal if goal is not None and takes(method, goal) else None


def scored_on(goal: Goal, problem: Problem, solution: Solution) -> Solution:
    """`solution` with the goal's value as its objective. A silent user may make that -inf."""
    value = goal_values(goal, problem, solution.rates, solution.power)
    return dataclasses.replace(solution, objective=value, goal=name_of(goal))


def goal_values(
    goal: Goal, problem: Problem, rates: Float[Array, "*batch K"], power: Float[Array, "*batch N K"]
) -> Float[Array, "*batch"]:
    return _values(goal.for_problem(problem), rates, power, problem.weights)


@functools.partial(jax.jit, static_argnums=0)
def _values(
    goal: Goal,
    rates: Float[Array, "*batch K"],
    power: Float[Array, "*batch N K"],
    weights: Float[Array, "*batch K"] | None,
) -> Float[Array, "*batch"]:
    value = functools.partial(evaluate, goal)
    for _ in rates.shape[:-1]:
        value = jax.vmap(value)  # type: ignore[assignment]
    return value(rates, power.sum(-2), weights)
