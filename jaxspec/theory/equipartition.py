"""The reduction from equipartition that makes the FDMA problem NP-hard: Theorem 5.1, Appendix I.

Equipartition asks whether N positive integers split into two sets of equal size and equal sum.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxspec.driver.entry import solve
from jaxspec.methods.fdma_exact import ExactFDMA
from jaxspec.model import validation as v
from jaxspec.model.problem import PowerLike, Problem
from jaxspec.model.public import public
from jaxspec.theory.condition import ROUNDINGS
from jaxspec.theory.structure import tone_sets

# Its square is above the threshold (12) for every C.
CROSSTALK = 1.01


class Partition(NamedTuple):
    """The split of the integers that an allocation stands for.

    Attributes:
        is_equipartition: whether the two sides have the same size and the same sum.
        subset: the integers on user 0's tones. The others form the second side.
        difference: the first side's sum less the second's, as exact Python integers.
    """

    is_equipartition: Bool[np.ndarray, "*batch"]
    subset: Bool[np.ndarray, "*batch N"]
    difference: Int[np.ndarray, "*batch"]


@public
def equipartition_problem(integers: ArrayLike) -> Problem:
    """The two-user problem (41) for `integers`, `[..., N]` with N even.

    Its FDMA optimum reaches `equipartition_bound` just if the integers have an equipartition.
    `fill_assignment` turns an equipartition into that optimum, and `read_partition` turns it back.
    """
    values = _as_integers(integers)
    tones = values.shape[-1]
    budget = float(tones + 1) ** 3 * values.max(-1, keepdims=True)
    return Problem(values[..., None].repeat(2, -1), np.full((tones, 2, 2), CROSSTALK), budget)


@public
def equipartition_bound(integers: ArrayLike) -> Float[Array, "*batch"]:
    """R_relax of (44), in nats: the rate of one user with both budgets of `equipartition_problem`.

    For large integers a split that is not even comes within rounding of it, so do not decide by
    comparing the two.
    """
    problem = equipartition_problem(integers)
    noise = problem.noise[..., 0]
    level = (problem.budget.sum(-1) + noise.sum(-1)) / problem.tones
    return jnp.log(level[..., None] / noise).sum(-1)


@public
def read_partition(integers: ArrayLike, power: PowerLike) -> Partition:
    """Read a split of `integers` off an allocation for `equipartition_problem(integers)`.

    The sums are exact, so this runs on the host. A split that is even proves the answer "yes"; one
    that is not proves nothing unless `power` is optimal.
    """
    problem = equipartition_problem(integers)
    sets = tone_sets(problem, power)
    if v.is_traced(sets):
        raise TypeError("read_partition needs exact integers; call it outside jit")
    subset = np.asarray(sets.assignment) == 0
    exact = _as_integers(integers).astype(np.int64).astype(object)
    difference = np.asarray(np.where(subset, exact, -exact).sum(-1), object)
    even = (difference == 0) & (2 * subset.sum(-1) == problem.tones)
    return Partition(even, subset, difference)


@public
def decide_equipartition(integers: ArrayLike) -> Partition:
    """Decide equipartition by the whole reduction: build (41), solve it exactly, read the tones.

    It raises `ValueError` rather than answer "no" where rounding could have hidden an even split.
    """
    problem = equipartition_problem(integers)
    solution = solve(problem, ExactFDMA())
    partition = read_partition(integers, solution.power)
    # By (47), two sides of equal size lose this much against an equipartition.
    pooled = np.asarray(problem.budget.sum(-1) + problem.noise[..., 0].sum(-1), float)
    loss = -problem.tones / 2 * np.log1p(-((partition.difference.astype(float) / pooled) ** 2))
    rounding = ROUNDINGS * np.finfo(solution.sum_rate.dtype).eps * np.asarray(solution.sum_rate)
    odd_total = np.asarray(partition.difference % 2 == 1)
    settled = partition.is_equipartition | odd_total | (loss > rounding)
    if not settled.all():
        where = str(np.argwhere(~settled)[0].tolist()) if settled.ndim else ""
        raise ValueError(
            f"integers{where} are too large for {solution.sum_rate.dtype} to tell an even split "
            "from the best one found; subtract a constant from all of them, or use smaller ones"
        )
    return partition


def _as_integers(integers: ArrayLike) -> v.Values:
    values = v.as_values("integers", integers)
    if values.ndim == 0 or values.shape[-1] % 2 or values.shape[-1] == 0:
        raise ValueError(f"integers has shape {values.shape}; it must be [..., N] with N even")
    limit = 2.0 ** (jnp.finfo(jnp.result_type(float)).nmant + 1)
    whole = v.Rule(
        lambda x: (x >= 1) & (x < limit) & (x == x.round()),
        f"use a positive whole number below {limit:.0f}, which JAX's precision holds exactly",
    )
    v.require("integers", values, whole)
    return v.namespace(values).where(whole.accepts(values), values, np.nan)
