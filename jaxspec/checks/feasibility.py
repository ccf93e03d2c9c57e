"""Which constraints an allocation breaks, and by how much."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import DTypeLike

from jaxspec.checks.local_model import spendable
from jaxspec.checks.residue import significance
from jaxspec.checks.verdicts import ZERO
from jaxspec.goals.goal import Goal
from jaxspec.kernels import lanes
from jaxspec.kernels.assignment import broken_rules, strongest, vacant
from jaxspec.kernels.block import Block, PerLane, PerUser, Power, PowerFlags
from jaxspec.kernels.constraints import misses_target, power_limits, shortfall_of
from jaxspec.kernels.limits import most_power
from jaxspec.kernels.method import Done
from jaxspec.kernels.targets import targets_of


class Tolerances(NamedTuple):
    """`check`'s own two, and three shares that follow the precision of the powers."""

    tol: PerLane
    zero_tol: PerLane
    limit_tol: PerLane  # by which a limit on power may be passed
    target_tol: PerLane  # by which a target may be missed
    accuracy: PerLane  # within which a miss is only rounding


class Question(NamedTuple):
    """What `check` is asked of one block of channels."""

    block: Block
    power: Power
    tolerances: Tolerances
    valid: Done
    goal: Goal
    dtype: DTypeLike  # of the report


class Feasibility(NamedTuple):
    violations: dict[str, PerLane]  # as in `Report`
    shortfall: PerUser
    power: Power  # cut to its bounds, and without residue where no power may be on
    residue: PowerFlags


def assess(question: Question) -> Feasibility:
    """Hold the power against every constraint. Residue breaks none."""
    block, power, tolerances, *_ = question
    given, zero_tol, scale = block.constraints, tolerances.zero_tol, spendable(block)
    shares = power / scale[:, None]
    residue = jax.lax.cond(  # Most allocations have none, and its test takes a pass over crosstalk.
        ((shares > 0) & (shares <= zero_tol)).any(),
        lambda: significance(block, power, scale, zero_tol) <= zero_tol,
        lambda: shares <= 0,
    )
    if (floor := given.min_power) is not None:  # A floor may be as small as residue is.
        residue &= (floor == 0) | (given.is_exclusive & (power < floor / 2))
    counted = jnp.where(residue, 0, power)

    def excess(load: Power, bound: Power) -> PerLane:
        share = jnp.where(bound > 0, load / bound - 1, load > 0)
        return jnp.where(share > tolerances.limit_tol, share, 0).reshape(-1, share.shape[-1]).max(0)

    found = {ZERO: jnp.where(shares < -zero_tol, -shares, 0).max((0, 1))}
    mask: Power | float = jnp.inf
    if block.mask is not None:
        found["mask"], mask = excess(counted, block.mask), block.mask
    found |= {x.name: excess(x.load(counted), x.bound) for x in power_limits(block)}
    shortfall = targets_of(block)
    if (target := given.min_rate) is not None:
        rates = block.rates(jnp.maximum(power, 0))
        shortfall = shortfall_of(rates, target, tolerances.accuracy)
        is_missed = misses_target(rates, target, tolerances.target_tol)
        found["min_rate"] = (is_missed * lanes.divide(target - rates, target)).max(0)
    if floor is not None:
        floor = jnp.where(counted > 0, floor, 0) if given.is_exclusive else floor
        lack = lanes.divide(floor - jnp.maximum(power, 0), floor)
        found["min_power"] = jnp.where(lack > tolerances.limit_tol, lack, 0).max((0, 1))
    power = jnp.clip(
        power, 0 if floor is None else floor, jnp.where(most_power(block) > 0, mask, 0)
    )
    if given.is_exclusive:
        on = counted > 0
        surplus = jnp.where(strongest(given, counted), 0, shares)
        for name, broken in broken_rules(given, on).items():
            found[name] = jnp.where(broken, surplus, 0).max((0, 1))
        power = jnp.where(on | vacant(given, on), power, 0)
    return Feasibility(found, shortfall, lanes.stored(power), residue)
