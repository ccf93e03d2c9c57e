"""The projection onto masks and budgets, which is water-filling over the negated powers."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxspec.kernels.assignment import broken_rules
from jaxspec.kernels.block import as_block, from_lanes, host_block, to_lanes
from jaxspec.kernels.constraints import power_limits
from jaxspec.kernels.waterfill import Level, Tones, fill
from jaxspec.model import validation as v
from jaxspec.model.constraints import constraints_of, is_exclusive
from jaxspec.model.fields import PARTS
from jaxspec.model.problem import Problem, with_arrays

# A cap or self-interference forbids no power. Targets and exclusive tones are not convex.
LINEAR = ("max_sinr", "self_interference", "station", "limit", "min_power")


def projecting_call(problem: Problem) -> str:
    """For messages: the call that brings a power within every limit on power of `problem`."""
    # Without their rules, floors would bind the powers that are off too.
    kept = set(LINEAR) - ({"min_power"} if is_exclusive(problem) else set())
    parts = (PARTS[name] for name in constraints_of(problem) if name not in kept)
    refused = ", ".join(f"{x}={getattr(Problem, x)}" for names in parts for x in names)
    rest = f"dataclasses.replace(problem, {refused})" if refused else "problem"
    return f"jaxspec.project({rest}, power)"


def require_floors(problem: Problem, name: str, power: Float[np.ndarray, "*batch N K"]) -> None:
    """Refuse a `power` that is below `min_power`, by more than float32's rounding."""
    if problem.min_power is None:
        return
    floor, may_be_off = np.asarray(problem.min_power), is_exclusive(problem)
    fix = "set it to exactly 0, or raise it" if may_be_off else f"use {projecting_call(problem)}"
    rule = v.Rule(lambda x: x >= floor * (1 - 1e-5), f"that is below its min_power: {fix}")
    v.require(name, power, rule, unless=np.isnan(power) | (may_be_off & (power == 0)))


def require_assignment(problem: Problem, name: str, power: Float[np.ndarray, "*batch N K"]) -> None:
    """Refuse a `power` that breaks `max_tones` or `orthogonal`. No projection would mend that."""
    on = to_lanes(power, 2, np) > 0
    for rule, broken in broken_rules(host_block(problem).constraints, on).items():
        if broken.any():
            entry = np.argwhere(np.moveaxis(broken, (0, 1), (-1, -2)))[0].tolist()
            raise ValueError(
                f"{name}{entry} is one of the powers that together break {rule}; set those that "
                f"must be off to exactly 0, or build the problem without {rule}"
            )


@jax.jit
def by_water_filling(
    problem: Problem, power: Float[Array, "*batch N K"]
) -> Float[Array, "*batch N K"]:
    if (floor := problem.min_power) is not None:  # It is the same problem, above the floors.
        left = {x.name: x.above(to_lanes(floor, 2)).bound for x in power_limits(as_block(problem))}
        left = {name: from_lanes(x, 1) for name, x in left.items()}
        if problem.mask is not None:
            left["mask"] = jnp.where(problem.mask < floor, 0, problem.mask - floor)
        above = by_water_filling(with_arrays(problem, min_power=None, **left), power - floor)
        fitted = jnp.where(above == power - floor, power, floor + above)
        return (
            fitted
            if problem.mask is None
            else jnp.where(fitted > problem.mask, problem.mask, fitted)
        )
    wanted = jnp.moveaxis(power, (-2, -1), (0, 1))
    mask = None if problem.mask is None else jnp.moveaxis(problem.mask, (-2, -1), (0, 1))
    nearest = _within_budget(wanted, to_lanes(problem.budget, 1), mask)
    if problem.station is not None and problem.station_budget is not None:
        budget = to_lanes(problem.station_budget, 1)
        nearest = _within_stations(wanted, budget, nearest, problem.station)
    fitted = nearest.swapaxes(0, 1)
    # Powers far above a budget lose digits on the way down, and could end just over it.
    for limit in power_limits(as_block(problem)):
        fitted = limit.scaled_to_fit(fitted)
    return from_lanes(fitted, 2)


def _within_budget(wanted: Tones, budget: Level, cap: Tones | None) -> Tones:
    """The nearest powers from zero to `cap` whose sum over the first axis is at most `budget`."""
    # `where` rather than `clip`, whose derivative at a bound is a half.
    boxed = jnp.where(wanted < 0, 0, wanted)
    if cap is not None:
        boxed = jnp.where(boxed > cap, cap, boxed)
    return jnp.where((boxed.sum(0) > budget)[None], fill(-wanted, budget, cap)[0], boxed)


def _within_stations(
    wanted: Float[Array, "N K ..."],
    budget: Float[Array, "S ..."],
    own: Float[Array, "N K ..."],
    station: Int[np.ndarray, " K"],
) -> Float[Array, "N K ..."]:
    """The projection, given `own`, which is the one onto the links' own limits.

    A link's powers fall by the larger of two multipliers, its own and its station's. So `own` is a
    cap on them, and each station fills all its links' tones as one user would.
    """
    place = np.array([np.sum(station[:k] == s) for k, s in enumerate(station)])
    shape = (len(wanted), place.max() + 1, *budget.shape)

    def by_station(x: Float[Array, "N K ..."]) -> Float[Array, "entries S ..."]:
        # A station with fewer links is padded, with a cap of zero.
        padded = jnp.zeros(shape, x.dtype).at[:, place, station].set(x)
        return padded.reshape(shape[0] * shape[1], *budget.shape)

    spent = by_station(own)
    lowered = fill(-by_station(wanted), budget, spent)[0]
    return jnp.where((spent.sum(0) > budget)[None], lowered, spent).reshape(shape)[
        :, place, station
    ]
