"""Score a method's solution, or the user's own powers, as a row of a comparison."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from jaxspec.driver.baselines import scored_on
from jaxspec.goals.goal import Goal
from jaxspec.goals.measures import Measure, measure_of
from jaxspec.goals.standard import SumRate
from jaxspec.kernels.block import host_block, to_lanes
from jaxspec.kernels.constraints import power_limits, shortfall_of, tolerance
from jaxspec.kernels.evaluate import rates
from jaxspec.kernels.projection import projecting_call, require_assignment, require_floors
from jaxspec.model.problem import Problem, with_power
from jaxspec.model.solution import Solution, Status, missed_targets

# Given powers may pass a limit by this share before they are refused. It covers float32's rounding.
SLACK = 1e-5


class Run(NamedTuple):
    """A solution on a flat batch. Given powers have no times.

    Attributes:
        value: the weighted sum-rate, in nats.
        score: the comparison's goal, as its `Measure` shows it.
        missed: where it missed targets, or `None` for a problem with none.
    """

    solution: Solution
    value: Float[np.ndarray, " channels"]
    score: Float[np.ndarray, " channels"]
    missed: Bool[np.ndarray, " channels"] | None
    seconds: float = math.nan
    compile_seconds: float = math.nan

    @property
    def is_given(self) -> bool:
        return math.isnan(self.seconds)

    @property
    def met(self) -> Bool[np.ndarray, " channels"]:
        return np.ones(len(self.score), bool) if self.missed is None else ~self.missed


def measure_for(problem: Problem, goal: Goal | None) -> Measure:
    return measure_of(SumRate() if goal is None else goal, problem.weights is not None)


def scored(problem: Problem, goal: Goal | None, solution: Solution, *seconds: float) -> Run:
    missed = missed_targets(np.ravel(solution.status))
    objective = value = np.ravel(_weighted(problem, solution.rates))
    if goal is not None:
        solution = scored_on(goal, problem, solution)
        objective = np.ravel(solution.objective)
    score = measure_for(problem, goal).score(objective, problem)
    return Run(solution, value, score, None if problem.min_rate is None else missed, *seconds)


def given_run(problem: Problem, goal: Goal | None, label: str, power: Solution | ArrayLike) -> Run:
    """Powers that overspend or break a rule are refused. Those that miss a target are counted."""
    name = f"powers[{label!r}]"
    widened, power = with_power(problem, power, name)
    if widened.batch_shape != problem.batch_shape:
        raise ValueError(
            f"{name} has the batch shape {widened.batch_shape}; it must fit the problem's, "
            f"{problem.batch_shape}"
        )
    _require_within_limits(problem, name, np.asarray(power))
    require_floors(problem, name, np.asarray(power))
    require_assignment(problem, name, np.asarray(power))
    own = np.asarray(rates(problem, power))
    status = steps = np.zeros(problem.batch_shape, np.int32)
    targets = 0 * own if problem.min_rate is None else np.asarray(problem.min_rate)
    shortfall = shortfall_of(own, targets, tolerance(own.dtype))
    status = np.where(shortfall.any(-1), Status.TARGETS_MISSED, status)
    status = np.where(np.isnan(own).any(-1), Status.INVALID_INPUT, status).astype(np.int32)
    fields = power, own, own.sum(-1), _weighted(problem, own), status, steps
    return scored(problem, goal, Solution(*jax.device_put((*fields, None, None, None, shortfall))))


def _require_within_limits(
    problem: Problem, name: str, power: Float[np.ndarray, "... N K"]
) -> None:
    block, in_lanes = host_block(problem), to_lanes(power, 2, np)
    loads = {x.name: np.moveaxis(x.load(in_lanes), 0, -1) for x in power_limits(block)}
    for limit, load in (loads | {"mask": power}).items():
        most = getattr(problem, limit)
        if most is not None and (over := load > np.asarray(most) * (1 + SLACK)).any():
            raise ValueError(
                f"{name} exceeds {limit}{np.argwhere(over)[0].tolist()}, which would not be a fair "
                f"row; bring it within every limit with {projecting_call(problem)}"
            )


def _weighted(problem: Problem, user_rates: ArrayLike) -> Float[np.ndarray, "*batch"]:
    weights = 1.0 if problem.weights is None else np.asarray(problem.weights)
    return (np.asarray(user_rates) * weights).sum(-1)
