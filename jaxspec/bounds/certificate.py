"""A proven upper bound on the best (weighted) sum-rate, and how far a power is from it."""

import dataclasses
import math
import numbers
from typing import ClassVar

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from jaxspec.batching.progress import progress_bar
from jaxspec.bounds.channel import Settings, certify_channel, require_feasible
from jaxspec.bounds.dual_bound import Outcome
from jaxspec.goals.names import GoalLike, as_goal, name_of
from jaxspec.model import validation as v
from jaxspec.model.describing import known, mean_rate, sizes, spread, summary, tally
from jaxspec.model.fields import FIELDS
from jaxspec.model.problem import Problem, is_valid, with_power
from jaxspec.model.public import public
from jaxspec.model.solution import Solution


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Certificate:
    """What `certify` proved for each channel, as NumPy arrays. Rates are in nats.

    It bounds the (weighted) sum-rate only, whatever goal the power was found for.

    Attributes:
        upper_bound: no feasible power has a larger (weighted) sum-rate, whatever the `outcome`.
        objective: the (weighted) sum-rate of the power that was given.
        rel_gap: `(upper_bound - objective) / upper_bound`, and zero where the bound is zero. It is
            infinite where the power misses a target.
        outcome: a `Certificate.Outcome`: `REACHED`, `WORK_LIMIT`, `DUAL_LIMIT` or `TARGETS_MISSED`.
        prices: the multipliers of the budgets that gave the bound, in nats per unit of power.
        min_rate_prices: those of the targets, which add to the weights; `None` without targets.
        station_prices: those of the stations' budgets; `None` without stations.
        limit_prices: those of the linear limits; `None` without them.
    """

    Outcome: ClassVar = Outcome

    upper_bound: Float[np.ndarray, "*batch"]
    objective: Float[np.ndarray, "*batch"]
    rel_gap: Float[np.ndarray, "*batch"]
    outcome: Int[np.ndarray, "*batch"]
    prices: Float[np.ndarray, "*batch K"]
    min_rate_prices: Float[np.ndarray, "*batch K"] | None = None
    station_prices: Float[np.ndarray, "*batch S"] | None = None
    limit_prices: Float[np.ndarray, "*batch L"] | None = None

    def __repr__(self) -> str:
        shown, where = summarised(self)
        bound = mean_rate(shown["upper_bound"])
        lines = {
            "outcome": tally(self.outcome, Outcome),
            "objective": mean_rate(shown["objective"]),
            "upper_bound": bound and f"{bound}, on the (weighted) sum-rate only",
            "rel_gap": spread(shown.get("rel_gap"), "%", 100),
        }
        if where:
            lines["figures"] = where
        return summary(self, sizes(self.prices, ("user",)), lines)


def summarised(certificate: Certificate) -> tuple[dict[str, Float[np.ndarray, "..."]], str]:
    """The figures that a summary covers, and words for their channels unless that is all of them.

    A channel that missed its targets is left out: its power is not among those that the bound
    covers. If all missed them, the bounds are all that there is to show, and there is no gap.
    """
    figures = {x: getattr(certificate, x) for x in ("objective", "upper_bound", "rel_gap")}
    outcome = known(certificate.outcome)
    if outcome is None or any(known(x) is None for x in figures.values()):
        return figures, ""
    met: Bool[np.ndarray, "*batch"] = outcome != Outcome.TARGETS_MISSED
    if met.all():
        return figures, ""
    if not met.any():
        del figures["rel_gap"]
        return figures, ""
    where = f"on the {met.sum():,} of {met.size:,} channels where the targets are met"
    return {name: x[met] for name, x in figures.items()}, where


@public
def certify(
    problem: Problem,
    power: Solution | ArrayLike,
    rel_gap: float = 0.01,
    *,
    max_work: float = 2e7,
    progress: bool = False,
    goal: GoalLike | None = None,
) -> Certificate:
    """Bound the best (weighted) sum-rate from above, and compare `power` with the bound.

    It bounds the sum-rate only, and says nothing of any other goal. The bound is the Lagrangian
    dual function, with each tone's global maximum bounded by branch and bound. It runs on the
    host in float64, one channel after another, so not under `jit`.

    The bound leaves out `min_power`, `max_tones` and `orthogonal`. It stays true, but the gap then
    includes what those cost. A power that breaks one is refused.

    Args:
        power: a `Solution` or `[..., N, K]`, within every mask and budget. Its batch broadcasts
            with the problem's. Where it misses a target, the bound is still given, but no gap.
        rel_gap: stop once `power` is proven to be this close to the optimum.
        max_work: the limit for each channel. Bounding a box costs one unit for each user, and
            more on a large network, so the default takes about ten seconds at any size.
        progress: show a bar of the channels done.
        goal: only "sum-rate", the default. Any other raises `ValueError`.
    """
    # Under `jit` even constant inputs give traced results, which a new array reveals.
    if v.is_traced(problem, power, rel_gap, max_work, jax.lax.iota(np.int32, 1)):
        raise TypeError(
            "certify runs on the host, so not under jit, vmap or grad; call it outside them, "
            "on the whole batch"
        )
    if goal is not None and not (wanted := as_goal(goal)).is_linear:
        raise ValueError(
            f"certify bounds the (weighted) sum-rate only, but goal is {name_of(wanted)}; "
            "jaxspec.check(problem, power, goal=...) tests a power for any goal"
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
        Problem(**{name: getattr(problem, name) for name in FIELDS})
    settings = Settings(rel_gap=rel_gap, max_work=max_work, dtype=problem.noise.dtype)
    on_host, given = jax.tree.map(lambda x: np.asarray(x, float), (problem, allocation))
    batch, feasible = problem.batch_shape, require_feasible(on_host, given)

    found = []
    # Each formula masks its own divisions by zero.
    with progress_bar(progress, "certify", math.prod(batch)) as bar, np.errstate(all="ignore"):
        for i in np.ndindex(batch):
            name = f"problem{list(i) or ''}"
            found.append(certify_channel(on_host[i], given[i], feasible[i], settings, name))
            bar.advance()
    stacked = jax.tree.map(lambda *x: np.reshape(x, batch + np.shape(x[0])), *found)
    return Certificate(**stacked)
