"""Whether rate targets are met, and whether they can be."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerUser, Power
from jaxspec.kernels.folding import received
from jaxspec.kernels.inverse import solver
from jaxspec.kernels.limits import tone_caps
from jaxspec.kernels.waterfill import fill_users
from jaxspec.model.solution import Status

Flags = Bool[Array, " lanes"]


def target_slack(dtype: jnp.dtype) -> float:
    """A rate within this share of its target meets it."""
    return 1e-9 if dtype == jnp.float64 else 2e-5


def meets_targets(block: Block, rates: PerUser) -> Flags:
    target = block.constraints.min_rate
    if target is None:
        return jnp.ones(rates.shape[1:], bool)
    return ~(rates < target * (1 - target_slack(rates.dtype))).any(0)


def target_status(block: Block, rates: PerUser, status: Int[Array, " lanes"]) -> Array:
    """`status`, or where `rates` miss a target, the status that says so."""
    if block.constraints.min_rate is None:
        return status
    met = meets_targets(block, rates)
    proved = jax.lax.cond(met.all(), lambda: ~met, lambda: proved_infeasible(block))
    return jnp.where(met, status, jnp.where(proved, Status.INFEASIBLE, Status.TARGETS_MISSED))


def proved_infeasible(block: Block) -> Flags:
    """On one tone this is exact. On more, it tries the targets with no crosstalk at all."""
    limits = block.constraints
    assert limits.min_rate is not None
    if block.tones == 1:
        sinr = jnp.expm1(limits.min_rate)[:, None]
        power = least_power(block, sinr)
        beyond = (power > tone_caps(block)) | (power == jnp.inf)
        if limits.max_sinr is not None:
            beyond |= sinr > limits.max_sinr
        return beyond.any((0, 1)) | _overspends_a_station(block, power[:, 0])
    mask = tone_caps(block)
    if limits.max_sinr is not None:
        mask = jnp.minimum(mask, limits.max_sinr * block.noise)
    alone = fill_users(block.noise, block.budget, mask)[0]
    too_high = ~meets_targets(block, lanes.total(block.rates_over(alone, block.noise), 1))
    if limits.station_budget is None:
        return too_high
    # A target's least power is water-filling too, in the logarithms.
    floor = jnp.log(block.noise)
    rates = fill_users(floor, limits.min_rate, jnp.log1p(lanes.divide(mask, block.noise)))[0]
    least = lanes.total(jnp.where(rates > 0, block.noise * jnp.expm1(rates), 0), 1)
    return too_high | _overspends_a_station(block, least)


def least_power(block: Block, sinr: Float[Array, "K N lanes"]) -> Power:
    """The powers that give exactly these SINRs. Any that reach them are no less, entry by entry.

    On a tone where no powers do, they are infinite for every user with a positive SINR.
    """
    wanted = sinr > 0
    alone = jnp.where(wanted, sinr * block.noise, 0)
    possible = alone < jnp.inf
    alone = jnp.where(possible, alone, 0)
    sinr = jnp.where(possible, sinr, 0)
    solve = power_solver(block, sinr, alone)
    power = solve(alone)
    power += solve(alone + sinr * received(block.crosstalk, power) - power)  # Refine it once.
    # There is a solution just if crosstalk raises every power.
    solved = ((power >= alone / 2) & (power < jnp.inf) & possible).all(0)
    return jnp.where(wanted, jnp.where(solved, power, jnp.inf), 0)


def power_solver(block: Block, sinr: Power, scale: Power) -> Callable[[Power], Power]:
    """The function from `extra` to the powers that equal `sinr` times their crosstalk, plus it.

    `scale` is the powers' rough size. A user whose scale is zero stays silent.
    """
    coupling = block.crosstalk * scale[:, None] * lanes.divide(sinr, scale)
    solve = solver(lanes.identity(coupling) - coupling)
    return lambda extra: scale * solve(lanes.divide(extra, scale))


def _overspends_a_station(block: Block, spent: PerUser) -> Flags:
    limits = block.constraints
    if limits.station_budget is None:
        return jnp.zeros(spent.shape[1:], bool)
    return (limits.by_station(spent) > limits.station_budget).any(0)
