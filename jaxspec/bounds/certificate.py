"""A proven upper bound on the global optimum, and how far an allocation is from it."""

import dataclasses
import math
import numbers
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from jaxspec.batching.progress import progress_bar
from jaxspec.bounds.channel import Search, certify_channel, require_feasible
from jaxspec.bounds.dual_bound import Outcome
from jaxspec.model import validation as v
from jaxspec.model.describing import mean_rate, sizes, spread, summary, tally
from jaxspec.model.problem import Problem, arrays_of, is_valid, with_power


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Certificate:
    """What `certify` proved for each channel, as NumPy arrays. Rates are in nats.

    Attributes:
        upper_bound: no feasible power has a larger (weighted) sum-rate, whatever the `outcome`.
        objective: the (weighted) sum-rate of the power that was given.
        rel_gap: `(upper_bound - objective) / upper_bound`, and zero where the bound is zero. It is
            infinite where the power misses a target.
        outcome: a `Certificate.Outcome`: `REACHED`, `WORK_LIMIT`, `DUAL_LIMIT` or `TARGETS_MISSED`.
        prices: the multipliers of the budgets that gave the bound, in nats per unit of power.
        min_rate_prices: those of the targets, which add to the weights; `None` without targets.
        station_prices: those of the stations' budgets; `None` without stations.
    """

    Outcome: ClassVar = Outcome

    upper_bound: Float[np.ndarray, "*batch"]
    objective: Float[np.ndarray, "*batch"]
    rel_gap: Float[np.ndarray, "*batch"]
    outcome: Int[np.ndarray, "*batch"]
    prices: Float[np.ndarray, "*batch K"]
    min_rate_prices: Float[np.ndarray, "*batch K"] | None = None
    station_prices: Float[np.ndarray, "*batch S"] | None = None

    def __repr__(self) -> str:
        lines = {
            "outcome": tally(self.outcome, Outcome),
            "objective": mean_rate(self.objective),
            "upper_bound": mean_rate(self.upper_bound),
            "rel_gap": spread(self.rel_gap, "%", 100),
        }
        return summary(self, sizes(self.prices, ("user",)), lines)


def certify(
    problem: Problem,
    power: ArrayLike,
    rel_gap: float = 0.01,
    *,
    max_work: float = 2e7,
    progress: bool = False,
) -> Certificate:
    """Bound the global optimum of problem (4) from above, and compare `power` with the bound.

    The bound is the Lagrangian dual function, with each tone's global maximum bounded by branch
    and bound. It runs on the host in float64, one channel after another, so not under `jit`.

    Args:
        power: `[..., N, K]`, within every mask and budget. Its batch broadcasts with the problem's.
            Where it misses a target, the bound is still given, but no gap.
        rel_gap: stop once `power` is proven to be this close to the optimum.
        max_work: the limit for each channel. Bounding a box costs one unit for each user, and
            more on a large network, so the default takes about ten seconds at any size.
        progress: show a bar of the channels done.
    """
    # Under `jit` even constant inputs give traced results, which a new array reveals.
    if v.is_traced(problem, power, rel_gap, max_work, jax.lax.iota(np.int32, 1)):
        raise TypeError(
            "certify runs on the host, so not under jit, vmap or grad; call it outside them, "
            "on the whole batch"
        )
    if not (isinstance(rel_gap, numbers.Real) and 0 < float(rel_gap) < 1):
        raise ValueError(f"rel_gap is {rel_gap!r}; use a share between 0 and 1, as 0.01 for 1%")
    if not (isinstance(max_work, numbers.Real) and 1 <= float(max_work) < np.inf):
        raise ValueError(f"max_work is {max_work!r}; use a finite number that is 1 or more")
    problem, allocation = with_power(problem, power)
    if 0 in problem.batch_shape:
        raise ValueError(
            f"the batch shape {problem.batch_shape} is empty; pass at least one channel"
        )
    if not np.asarray(jax.jit(is_valid)(problem)).all():
        # It was built under `jit`, unchecked. The constructor names the bad entry.
        Problem(**arrays_of(problem), station=problem.station)
    arrays = {name: np.asarray(x) for name, x in arrays_of(problem).items()}
    batch, given = problem.batch_shape, np.asarray(allocation, float)
    feasible = require_feasible(given, arrays, problem.station)

    fields: list[Any] = [np.zeros(batch, dtype) for dtype in (float, float, float, np.int32)]
    for priced in ("budget", "min_rate", "station_budget"):
        fields.append(np.zeros(arrays[priced].shape) if priced in arrays else None)
    # Each formula masks its own divisions by zero.
    with progress_bar(progress, "certify", math.prod(batch)) as bar, np.errstate(all="ignore"):
        for i in np.ndindex(batch):
            channel = {name: x[i].astype(float) for name, x in arrays.items()}
            search = Search(rel_gap, max_work, problem.noise.dtype, f"problem{list(i) or ''}")
            found = certify_channel(channel, problem.station, given[i], feasible[i], search)
            for whole, part in zip(fields, found, strict=True):
                if whole is not None:
                    whole[i] = part
            bar.advance()
    return Certificate(*fields)
