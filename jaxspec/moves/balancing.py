"""Raise every user's rate in step, on one tone, until a budget or a cap stops them.

At a level t, user k asks for the rate max(weight * t, min_rate), and the least powers that give
these rates solve one linear system. Each step factorises it at a trial level. If the level is
within reach, inverse iteration (as in Noda's method for the Perron root) spends what is left of
the tightest budget. The least and the greatest level of the users then bracket the optimum.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, PerUser, Power, link_rate, own_weights
from jaxspec.kernels.limits import tone_caps
from jaxspec.kernels.method import Done
from jaxspec.kernels.targets import least_power, power_solver

# Each costs K squared, where the factorisation that they share costs K cubed.
INVERSE_ITERATIONS = 8
# At a high SNR the optimum is within rounding of a singular system, so trials stop short of it.
STRIDE_SHARE = 0.999


class Demand(NamedTuple):
    """At a level t, which is at most `ceiling`, each user asks for max(slope * t, base)."""

    slope: PerUser
    base: PerUser
    ceiling: PerLane


class Search(NamedTuple):
    demand: Demand
    power: Power  # the best so far
    trial: PerLane
    low: PerLane  # a level within reach
    high: PerLane  # no level above it is
    stride: PerLane  # how far the last trial that was within reach looked ahead


def targets_of(block: Block) -> PerUser:
    target = block.constraints.min_rate
    return jnp.zeros_like(block.budget) if target is None else target


def least_level(rates: PerUser, slope: PerUser) -> PerLane:
    """The least of rate / slope over the users with a slope, or zero if there are none."""
    counted = (slope > 0) & (rates < jnp.inf)
    levels = lanes.divide(jnp.where(counted, rates, 0), slope)
    least = lanes.smallest(jnp.where(counted, levels, jnp.inf))
    return jnp.where((slope > 0).any(0), least, 0)


def capped_rates(block: Block) -> PerUser:
    """Each user's rate at its cap."""
    cap = block.constraints.max_sinr
    if cap is None:
        return jnp.full_like(block.budget, jnp.inf)
    finite = cap[:, 0] < jnp.inf
    return jnp.where(finite, jnp.log1p(jnp.where(finite, cap[:, 0], 0)), jnp.inf)


def limits_of(block: Block) -> Float[Array, "limits lanes"]:
    """The most that each link may spend, and then each station."""
    own, shared = tone_caps(block)[:, 0], block.constraints.station_budget
    return own if shared is None else jnp.concatenate([own, shared])


def spending(block: Block, power: Power) -> Float[Array, "limits lanes"]:
    """What `power` takes of each of `limits_of`."""
    own, shared = power[:, 0], block.constraints
    return own if shared.station_budget is None else jnp.concatenate([own, shared.by_station(own)])


def begin(block: Block) -> Search:
    """If the targets cannot be met, the level is instead the share of them that everyone gets."""
    able = (block.noise[:, 0] < jnp.inf) & (tone_caps(block)[:, 0] > 0)
    if (shared := block.constraints.station_budget) is not None:
        able &= block.constraints.by_link(shared) > 0
    most = jnp.where(able, capped_rates(block), 0)
    weights, target = own_weights(block), targets_of(block)
    demand, power = Demand(weights, target, least_level(most, weights)), jnp.zeros_like(block.noise)
    if block.constraints.min_rate is not None:
        needed = least_power(block, jnp.expm1(target)[:, None])
        possible = _fits(block, needed) & (target <= most * (1 + 8 * _eps(block))).all(0)
        hopeful = jnp.where(able, target, 0)
        shares = Demand(hopeful, 0 * target, jnp.minimum(least_level(most, hopeful), 1))
        demand, power = lanes.choose(possible, (demand, needed), (shares, power))
    first = jnp.minimum(least_level(demand.base, demand.slope), demand.ceiling)
    unknown = jnp.full_like(first, jnp.inf)
    return Search(demand, power, first, first, unknown, unknown)


def advance(block: Block, search: Search) -> tuple[Search, Done]:
    (slope, base, ceiling), _, trial, low, high, _ = search
    eps = _eps(block)
    rising = (slope > 0) & (lanes.divide(base, slope) <= trial * (1 + 4 * eps)) & (trial < ceiling)
    within, power = _try_level(block, search, rising)
    rates = link_rate(power, block.interference(power))[:, 0]
    proved, hoped = least_level(rates, slope), least_level(rates, jnp.where(rising, slope, 0))
    top = lanes.largest(jnp.where(rising, lanes.divide(rates, slope), 0))

    tolerance = 1 + (1024 if block.noise.dtype == jnp.float64 else 32) * eps
    level = top <= jnp.minimum(proved, ceiling) * tolerance
    done = (within & level) | (high <= low * (1 + 4 * eps))
    low = jnp.where(within, jnp.maximum(low, trial + STRIDE_SHARE * (proved - trial)), low)
    high = jnp.minimum(high, jnp.where(within, top, trial))

    # Bisect where the strides do not shrink, or where one has overlooked a target that it passes.
    stride = jnp.where(within, hoped - trial, search.stride)
    ahead = jnp.minimum(trial + STRIDE_SHARE * stride, ceiling)
    trusted = within & (ahead < high) & (stride < search.stride / 2)
    middle = jnp.minimum(jnp.sqrt(low) * jnp.sqrt(high), ceiling)
    trial = jnp.where(trusted, ahead, jnp.where(low > 0, middle, high / 2))
    power = jnp.where(within, power, search.power)
    return Search(search.demand, power, trial, low, high, stride), done


def _try_level(block: Block, search: Search, rising: Bool[Array, "K lanes"]) -> tuple[Done, Power]:
    """Whether the trial is within reach, and powers that reach it and raise the `rising` users."""
    slope, base, _ = search.demand
    sinr = jnp.expm1(jnp.maximum(slope * search.trial, base))[:, None]
    growth = jnp.where(rising, slope / lanes.largest(slope), 0)[:, None] * (1 + sinr)
    block = block._replace(noise=jnp.where(block.noise < jnp.inf, block.noise, 0))
    scale = jnp.where(sinr > 0, sinr, growth) * block.interference(search.power)
    solve = power_solver(block, sinr, scale)
    least = solve(sinr * block.noise)
    within = (least >= sinr * block.noise / 2).all((0, 1)) & _fits(block, least)
    spare = jnp.maximum(limits_of(block) - spending(block, least), 0)

    def spend_the_rest(_: Array, power: Power) -> Power:
        more = jnp.maximum(solve(growth * block.interference(power)), 0)
        cost = spending(block, more)
        length = lanes.smallest(jnp.where(cost > 0, spare / cost, jnp.inf))
        return least + jnp.where(length < jnp.inf, length, 0) * more

    return within, jax.lax.fori_loop(0, INVERSE_ITERATIONS, spend_the_rest, search.power)


def _fits(block: Block, power: Power) -> Done:
    return (spending(block, power) <= limits_of(block) * (1 + 8 * _eps(block))).all(0)


def _eps(block: Block) -> float:
    return float(jnp.finfo(block.noise.dtype).eps)
