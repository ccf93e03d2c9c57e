"""A proven upper bound on the global optimum, and how far an allocation is from it."""

import dataclasses
import numbers
from typing import ClassVar

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from jaxspec.bounds.boxes import ROUNDING
from jaxspec.bounds.branching import Work
from jaxspec.bounds.dual_bound import Outcome, bound_channel
from jaxspec.bounds.tones import as_tones
from jaxspec.model import validation as v
from jaxspec.model.constraints import refuse_constraints
from jaxspec.model.problem import Problem, is_valid, with_power


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Certificate:
    """What `certify` proved for each channel, as NumPy arrays. Rates are in nats.

    Attributes:
        upper_bound: no feasible power has a larger (weighted) sum-rate, whatever the `outcome`.
        objective: the (weighted) sum-rate of the power that was given.
        rel_gap: `(upper_bound - objective) / upper_bound`, and zero where the bound is zero.
        outcome: a `Certificate.Outcome`: `REACHED`, `WORK_LIMIT` or `DUAL_LIMIT`.
        prices: the multipliers of the budgets that gave the bound, in nats per unit of power.
    """

    Outcome: ClassVar = Outcome

    upper_bound: Float[np.ndarray, "*batch"]
    objective: Float[np.ndarray, "*batch"]
    rel_gap: Float[np.ndarray, "*batch"]
    outcome: Int[np.ndarray, "*batch"]
    prices: Float[np.ndarray, "*batch K"]


def certify(
    problem: Problem, power: ArrayLike, rel_gap: float = 0.01, *, max_work: float = 2e7
) -> Certificate:
    """Bound the global optimum of problem (4) from above, and compare `power` with the bound.

    The bound is the Lagrangian dual function, with each tone's global maximum bounded by branch
    and bound. It runs on the host in float64, one channel after another, so not under `jit`.

    Args:
        power: `[..., N, K]`, a feasible allocation. Its batch broadcasts with the problem's.
        rel_gap: stop once `power` is proven to be this close to the optimum.
        max_work: the limit for each channel. Bounding a box costs one unit for each user, and
            more on a large network, so the default takes about ten seconds at any size.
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
    refuse_constraints(problem, "certify")
    batch, shape = problem.batch_shape, problem.noise.shape
    if not np.asarray(jax.jit(is_valid)(problem)).all():
        # It was built under `jit`, unchecked. The constructor names the bad entry.
        Problem(problem.noise, problem.crosstalk, problem.budget, problem.weights, problem.mask)
    budget = np.asarray(problem.budget, float)
    weights = np.broadcast_to(1.0 if problem.weights is None else problem.weights, budget.shape)
    mask = np.broadcast_to(np.inf if problem.mask is None else problem.mask, shape)
    arrays = np.asarray(problem.noise), np.asarray(problem.crosstalk), budget, weights, mask
    feasible = _require_feasible(np.asarray(allocation, float), budget, mask)
    # Rates that the caller computes in the problem's precision must stay below the bound too.
    margin = ROUNDING + 64 * float(np.finfo(problem.noise.dtype).eps)

    bound, objective = np.zeros(batch), np.zeros(batch)
    outcome, prices = np.zeros(batch, np.int32), np.zeros(budget.shape)
    unit = np.where(budget > 0, budget, 1.0)
    with np.errstate(all="ignore"):  # Each formula masks its own divisions by zero.
        for i in np.ndindex(batch):
            tones = as_tones(*(x[i].astype(float) for x in arrays))
            if not np.isfinite(tones.floor(tones.cap) + tones.cap / tones.noise).all():
                raise ValueError(
                    f"problem{list(i) or ''} has an SNR or crosstalk beyond float64; check the "
                    "units of its noise and budgets"
                )
            shares = (feasible[i] / unit[i]).T
            objective[i] = tones.rate(shares).sum()
            goal = objective[i] / (1 - rel_gap) / (1 + 2 * margin)
            bound[i], prices[i], outcome[i] = bound_channel(
                tones, np.minimum(shares, tones.cap), goal, rel_gap, Work(max_work)
            )
        bound *= 1 + margin
        gap = np.where(bound > 0, 1 - objective / bound, 0.0)
    outcome[gap <= rel_gap] = Outcome.REACHED
    return Certificate(bound, objective, gap, outcome, prices / unit)


def _require_feasible(
    power: Float[np.ndarray, "*batch N K"],
    budget: Float[np.ndarray, "*batch K"],
    mask: Float[np.ndarray, "*batch N K"],
) -> Float[np.ndarray, "*batch N K"]:
    """Refuse an infeasible power, and remove what rounding added to a feasible one."""
    slack = 1e-5 * budget[..., None, :]
    fix = "certify needs a feasible power, such as jaxspec.project(problem, power)"
    v.require("power", power, v.Rule(lambda x: x <= mask + slack, f"that is over its mask: {fix}"))
    within = v.Rule(lambda x: x <= budget + slack[..., 0, :], f"that is over its budget: {fix}")
    v.require("power.sum(-2)", power.sum(-2), within)
    power = np.clip(power, 0, mask)
    spent = power.sum(-2)
    return power * np.divide(budget, spent, np.ones_like(spent), where=spent > budget)[..., None, :]
