"""Score a method's solution, or the user's own powers, as a row of a comparison."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from jaxspec.kernels.evaluate import rates
from jaxspec.model.constraints import constraints_of
from jaxspec.model.problem import Problem, with_power
from jaxspec.model.solution import Solution, Status

# Given powers may pass a limit, or miss a target, by this share. It covers float32's rounding.
SLACK = 1e-5


class Run(NamedTuple):
    """A solution on a flat batch: its weighted sum-rate in nats, and where it missed targets.

    `missed` is `None` for a problem with no targets. Given powers have no times.
    """

    solution: Solution
    value: Float[np.ndarray, " channels"]
    missed: Bool[np.ndarray, " channels"] | None
    seconds: float = math.nan
    compile_seconds: float = math.nan

    @property
    def is_given(self) -> bool:
        return math.isnan(self.seconds)


def scored(problem: Problem, solution: Solution, *seconds: float) -> Run:
    missed = np.isin(np.ravel(solution.status), (Status.INFEASIBLE, Status.TARGETS_MISSED))
    value = np.ravel(_weighted(problem, solution.rates))
    return Run(solution, value, None if problem.min_rate is None else missed, *seconds)


def given_run(problem: Problem, label: str, power: ArrayLike) -> Run:
    """Powers that overspend are refused. Those that miss a target are counted."""
    name = f"powers[{label!r}]"
    widened, power = with_power(problem, power, name)
    if widened.batch_shape != problem.batch_shape:
        raise ValueError(
            f"{name} has the batch shape {widened.batch_shape}; it must fit the problem's, "
            f"{problem.batch_shape}"
        )
    _require_within_limits(problem, name, np.asarray(power))
    own = np.asarray(rates(problem, power))
    status = steps = np.zeros(problem.batch_shape, np.int32)
    if problem.min_rate is not None:
        short = (own < np.asarray(problem.min_rate) * (1 - SLACK)).any(-1)
        status = np.where(short, Status.TARGETS_MISSED, status).astype(np.int32)
    status = np.where(np.isnan(own).any(-1), Status.INVALID_INPUT, status).astype(np.int32)
    fields = power, own, own.sum(-1), _weighted(problem, own), status, steps
    return scored(problem, Solution(*jax.device_put(fields)))


def _require_within_limits(
    problem: Problem, name: str, power: Float[np.ndarray, "... N K"]
) -> None:
    used = {"budget": power.sum(-2), "mask": power}
    if problem.station is not None and problem.station_budget is not None:
        stations = np.arange(problem.station_budget.shape[-1])
        used["station_budget"] = used["budget"] @ (problem.station[:, None] == stations)
    fix = "make it feasible with jaxspec.project(problem, power)"
    if {"min_rate", "station"} & set(constraints_of(problem)):  # `project` takes neither.
        fix = "scale it down until it fits"
    for limit, spent in used.items():
        most = getattr(problem, limit)
        if most is not None and (over := spent > np.asarray(most) * (1 + SLACK)).any():
            raise ValueError(
                f"{name} exceeds {limit}{np.argwhere(over)[0].tolist()}, which would not be a fair "
                f"row; {fix}"
            )


def _weighted(problem: Problem, user_rates: ArrayLike) -> Float[np.ndarray, "*batch"]:
    weights = 1.0 if problem.weights is None else np.asarray(problem.weights)
    return (np.asarray(user_rates) * weights).sum(-1)
