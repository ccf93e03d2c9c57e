"""What both checkers ask first: is the input valid, and the power feasible?"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxspec.checks.channel import CheckedChannel, Flag, PowerFlags
from jaxspec.checks.residue import significance
from jaxspec.goals.goal import Goal, Scalar
from jaxspec.kernels.assignment import broken_rules, strongest, vacant
from jaxspec.kernels.block import as_block, to_lanes
from jaxspec.kernels.constraints import PerPower, misses_target, power_limits, tolerance
from jaxspec.model.problem import Problem, is_valid


class Feasibility(NamedTuple):
    """How a power stands with the constraints."""

    valid: Flag
    infeasible: Flag
    breach: Scalar  # the largest, as a share of a user's power or of its target
    power: PerPower  # cut to zero and the mask, and without residue where no power may be on
    residue: PowerFlags
    breaks: dict[str, Flag]  # for each of `max_tones` and `orthogonal` that the problem has

    def reported_residual(self, residual: Scalar) -> Scalar:
        """`Report.kkt_residual`, from the residual of stationarity."""
        residual = jnp.where(self.infeasible, jnp.fmax(residual, self.breach), residual)
        return jnp.where(self.valid, residual, jnp.nan)


def assess(
    goal: Goal, problem: Problem, power: Float[Array, "N K"], zero_tol: Scalar
) -> tuple[CheckedChannel, Feasibility]:
    """Hold `power` against zero, the mask, and each limit or rule on power. Residue breaks none."""
    valid = is_valid(problem) & jnp.isfinite(power).all()
    channel, power = CheckedChannel.of(as_block(problem), goal), to_lanes(power, 2)
    allowed, scale = tolerance(power.dtype), channel.spendable[:, None]
    residue = significance(channel.block, power, channel.spendable, zero_tol) <= zero_tol
    over_mask = (power > channel.mask * (1 + allowed)) & ~residue
    infeasible = ((power < -zero_tol * scale) | over_mask).any()
    breach = jnp.maximum(-power, power - channel.mask)
    for limit in power_limits(channel.block):
        room = limit.bound - limit.load(jnp.where(residue, 0, power))
        infeasible |= (-room > allowed * limit.bound).any()
        # What each power could gain within that room. Below zero, it is what it would have to lose.
        breach = jnp.maximum(breach, -dataclasses.replace(limit, bound=room).most_power())
    power, given, breaks = jnp.clip(power, 0, channel.mask), channel.block.constraints, {}
    if given.is_exclusive:
        on = (power > 0) & ~residue
        breaks = {name: x.any() for name, x in broken_rules(given, on).items()}
        infeasible |= jnp.stack([*breaks.values()]).any()
        breach = jnp.maximum(breach, jnp.where(on & ~strongest(given, on * power), power, 0))
        power = jnp.where(on | vacant(given, on), power, 0)
    return channel, Feasibility(
        valid=valid,
        infeasible=infeasible,
        breach=(breach / scale).max(),
        power=power,
        residue=residue,
        breaks=breaks,
    )


def with_targets(channel: CheckedChannel, found: Feasibility, target_tol: Scalar) -> Feasibility:
    """`found`, after holding the rates against their targets too."""
    if (min_rate := channel.block.constraints.min_rate) is None:
        return found
    rates = channel.block.rates(found.power)
    shortfall = jnp.where(min_rate > 0, 1 - rates / min_rate, 0).max()
    return found._replace(
        infeasible=found.infeasible | misses_target(rates, min_rate, target_tol).any(),
        breach=jnp.maximum(found.breach, shortfall),
    )
