"""Whether rate targets are met, and whether they can be.

On one tone, the SINRs g are reached just where the linear system of classical power control,

    power = g * (noise + crosstalk' . power),

has a positive solution, and any powers that reach them are no less than it, entry by entry.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxspec.kernels import lanes
from jaxspec.kernels.assignment import over_group
from jaxspec.kernels.block import Block, PerUser, Power
from jaxspec.kernels.constraints import misses_target, shared_limits, tolerance
from jaxspec.kernels.curve import rate_at_cap, sinr_of_rate
from jaxspec.kernels.folding import received
from jaxspec.kernels.inverse import solver
from jaxspec.kernels.limits import most_power, tone_caps, upper_bounds
from jaxspec.kernels.waterfill import fill_rates, fill_users
from jaxspec.model.solution import Status

LaneFlags = Bool[Array, " lanes"]


def accuracy(dtype: jnp.dtype) -> float:
    """The share of a target within which the solvers aim: a little above a rate's own rounding."""
    return 1e-9 if dtype == jnp.float64 else 2e-5


def targets_of(block: Block) -> PerUser:
    target = block.constraints.min_rate
    return jnp.zeros_like(block.budget) if target is None else target


def bits_needed(block: Block) -> PerUser:
    """Each target, rounded up to whole bits."""
    target = targets_of(block)
    return jnp.ceil(target * ((1 - accuracy(target.dtype) / 2) / math.log(2)))


def in_whole_bits(block: Block) -> Block:
    """`block` with those targets, a hair lower so that rounding cannot prove them infeasible."""
    if block.constraints.min_rate is None:
        return block
    whole = bits_needed(block) * (math.log(2) * (1 - accuracy(block.budget.dtype) / 2))
    return block._replace(constraints=dataclasses.replace(block.constraints, min_rate=whole))


def with_room_under_caps(block: Block) -> Block:
    """`block`, with a target a hair lower if it is, to rounding, the most that the caps allow.

    Such a target leaves no room between two constraints, so their multipliers have no bound.
    """
    target, cap = block.constraints.min_rate, block.constraints.max_sinr
    if target is None or cap is None:
        return block
    most = lanes.total(jnp.where(upper_bounds(block) > 0, rate_at_cap(cap), 0), 1)
    is_at_most = abs(target - most) < tolerance(jnp.dtype("float32")) * target
    lowered = jnp.minimum(target, most * (1 - accuracy(target.dtype) / 2))
    lowered = jnp.where(is_at_most, lowered, target)
    return block._replace(constraints=dataclasses.replace(block.constraints, min_rate=lowered))


def meets_targets(block: Block, rates: PerUser, share: float) -> LaneFlags:
    return ~misses_target(rates, targets_of(block), share).any(0)


def target_status(
    block: Block, rates: PerUser, status: Int[Array, " lanes"], needed: Block
) -> Int[Array, " lanes"]:
    """`status`, or where `rates` miss a target, the status that says so.

    A proof is about the problem, and so owes nothing to the tolerance.

    Args:
        needed: `block`, with the least rates by which this kind of answer can meet its targets.
    """
    if block.constraints.min_rate is None:
        return status
    reached = meets_targets(needed, rates, accuracy(rates.dtype))

    def prove() -> LaneFlags:
        proved = is_infeasible(needed)
        return proved | _has_too_few_tones(needed) if block.constraints.is_exclusive else proved

    proved = ~reached & jax.lax.cond(reached.all(), lambda: ~reached, prove)
    met = meets_targets(block, rates, tolerance(rates.dtype))
    return jnp.where(proved, Status.INFEASIBLE, jnp.where(met, status, Status.TARGETS_MISSED))


def is_infeasible(block: Block) -> LaneFlags:
    """On one tone this is exact. On more, it tries the targets with no crosstalk at all."""
    target, cap = targets_of(block), block.constraints.max_sinr
    if block.tones == 1:
        sinr = sinr_of_rate(target)[:, None]
        power = least_on_floors(block, sinr)
        beyond = (power > tone_caps(block)) | (power == jnp.inf)
        if cap is not None:
            beyond |= sinr > cap
        overloads = [(x.load(power) > x.bound).any(0) for x in shared_limits(block)]
        return functools.reduce(operator.or_, overloads, beyond.any((0, 1)))
    if (own := block.constraints.self_interference) is not None:  # No SINR reaches 1 / own.
        cap = jnp.minimum(jnp.inf if cap is None else cap, 1 / own)
    mask = tone_caps(block) if cap is None else jnp.minimum(tone_caps(block), cap * block.noise)
    alone = fill_users(block.noise, block.budget, mask)[0]
    best = lanes.total(block.rates_over(alone, block.noise), 1)
    proved = ~meets_targets(block, best, accuracy(best.dtype))
    for limit in shared_limits(block):
        spent = lanes.total(fill_rates(block.noise, target, mask), 1)
        proved |= (limit.least_load(spent) > limit.bound).any(0)
    return proved


def _has_too_few_tones(block: Block) -> LaneFlags:
    """Count the tones that each link would need, even with its whole budget on every one."""
    given, target = block.constraints, targets_of(block)[:, None]
    most = jnp.minimum(tone_caps(block), most_power(block))
    best_first = jnp.sort(block.rates_over(most, block.noise), 1, descending=True)
    falls_short = misses_target(jnp.cumsum(best_first, 1), target, accuracy(target.dtype))
    needed = (target[:, 0] > 0) + falls_short.sum(1)
    too_few = over_group(given, needed, "sum") > block.tones
    return (too_few if given.max_tones is None else too_few | (needed > given.max_tones)).any(0)


def least_power(block: Block, sinr: Float[Array, "K N lanes"]) -> Power:
    """The powers that give exactly these SINRs.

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
    # There is a solution just if crosstalk raises every power. The half allows for rounding.
    solved = ((power >= alone / 2) & (power < jnp.inf) & possible).all(0)
    return jnp.where(wanted, jnp.where(solved, power, jnp.inf), 0)


def least_on_floors(block: Block, sinr: Float[Array, "K N lanes"]) -> Power:
    """The least powers that give at least these SINRs, and keep `min_power`.

    Every power starts on its floor, and is freed once that gives too little. Each round only raises
    the powers, so none goes back.
    """
    if (floor := block.constraints.min_power) is None:
        return least_power(block, sinr)
    floor = jnp.where(sinr > 0, floor, 0) if block.constraints.is_exclusive else floor

    def is_short(power: Power) -> Array:
        return (sinr > 0) & (power < sinr * block.interference(power))

    def free_more(now: tuple[Power, Array]) -> tuple[Power, Array]:
        is_free = now[1] | is_short(now[0])
        held = jnp.where(is_free, 0, floor)
        louder = block._replace(noise=block.interference(held))
        return held + least_power(louder, jnp.where(is_free, sinr, 0)), is_free

    first = floor, jnp.zeros(floor.shape, bool)
    return jax.lax.while_loop(lambda x: (is_short(x[0]) & ~x[1]).any(), free_more, first)[0]


def power_solver(block: Block, sinr: Power, scale: Power) -> Callable[[Power], Power]:
    """The function from `extra` to the powers that equal `sinr` times their crosstalk, plus it.

    `scale` is the powers' rough size. A user whose scale is zero stays silent.
    """
    coupling = block.crosstalk * scale[:, None] * lanes.divide(sinr, scale)
    solve = solver(lanes.identity(coupling) - coupling)
    return lambda extra: scale * solve(lanes.divide(extra, scale))
