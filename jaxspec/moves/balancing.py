"""Max-min on one tone: SINR balancing.

    maximise t    subject to    rate[k] >= max(weight[k] t, min_rate[k]),  the limits and the caps.

The least powers that give the rates of a level t solve one linear system (`kernels.targets`). Each
step factorises it at a trial level. If that is within reach, inverse iteration spends what is left
of the tightest limit. The least and the greatest level among the users then bracket the optimum.
This is Noda's iteration for a Perron root (see Liu, "An inexact Noda iteration for computing the
smallest eigenpair of a large irreducible monotone matrix"), with bisection as a safeguard.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxspec.goals.standard import least_level
from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, PerUser, Power, own_weights
from jaxspec.kernels.constraints import shared_limits
from jaxspec.kernels.curve import link_rate, rate_at_cap, sinr_of_rate
from jaxspec.kernels.limits import most_power, tone_caps
from jaxspec.kernels.method import Done
from jaxspec.kernels.targets import least_power, power_solver, targets_of

# Each costs K squared, where the factorisation that they share costs K cubed.
INVERSE_ITERATIONS = 8
# At a high SNR the optimum is within rounding of a singular system, so trials stop short of it.
STEP_SHARE = 0.999
# The users' levels count as equal within this many roundings, which is what the solve leaves.
LEVEL_ROUNDINGS = {"float64": 1024, "float32": 32}


class Demand(NamedTuple):
    """At a level t, which is at most `ceiling`, each user asks for max(weights * t, min_rate)."""

    weights: PerUser
    min_rate: PerUser
    ceiling: PerLane


class Bracket(NamedTuple):
    demand: Demand
    power: Power  # the best so far
    trial: PerLane
    low: PerLane  # a level within reach
    high: PerLane  # no level above it is
    step: PerLane  # how far the last trial that was within reach looked ahead


def capped_rates(block: Block) -> PerUser:
    """Each user's rate at its cap."""
    cap = block.constraints.max_sinr
    if cap is None:
        return jnp.full_like(block.budget, jnp.inf)
    return rate_at_cap(cap[:, 0])


def limits_of(block: Block) -> Float[Array, "limits lanes"]:
    """The most that each link may send, and then the bounds of the shared limits."""
    return jnp.concatenate([tone_caps(block)[:, 0], *(x.bound for x in shared_limits(block))])


def spending(block: Block, power: Power) -> Float[Array, "limits lanes"]:
    """What `power` takes of each of `limits_of`."""
    return jnp.concatenate([power[:, 0], *(x.load(power) for x in shared_limits(block))])


def weightless(block: Block) -> Block:
    """For least power: no user asks for more than its target."""
    return block._replace(weights=jnp.zeros_like(block.budget))


def demand_of(block: Block, possible: Done) -> Demand:
    """If the targets are not `possible`, the level is the share of them that everyone gets."""
    most, weights, target = _most_rates(block), own_weights(block), targets_of(block)
    demand = Demand(weights, target, least_level(most, weights))
    if block.constraints.min_rate is None:
        return demand
    attainable = jnp.where(can_send(block), target, 0)
    shares = Demand(attainable, 0 * target, jnp.minimum(least_level(most, attainable), 1))
    return lanes.choose(possible, demand, shares)


def can_send(block: Block) -> Bool[Array, "K lanes"]:
    return ((block.noise < jnp.inf) & (tone_caps(block) > 0) & (most_power(block) > 0))[:, 0]


def at_targets(block: Block) -> tuple[Power, Done]:
    """The least powers that meet the targets, or else zero, and whether there are any."""
    if (target := block.constraints.min_rate) is None:
        return jnp.zeros_like(block.noise), jnp.ones(block.noise.shape[2:], bool)
    needed = least_power(block, sinr_of_rate(target)[:, None])
    possible = _fits(block, needed) & (target <= _most_rates(block) * (1 + 8 * _eps(block))).all(0)
    return jnp.where(possible, needed, 0), possible


def begin(block: Block) -> Bracket:
    power, possible = at_targets(block)
    demand = demand_of(block, possible)
    first = jnp.minimum(least_level(demand.min_rate, demand.weights), demand.ceiling)
    unknown = jnp.full_like(first, jnp.inf)
    return Bracket(demand=demand, power=power, trial=first, low=first, high=unknown, step=unknown)


def advance(block: Block, bracket: Bracket) -> tuple[Bracket, Done]:
    """One trial. The `rising` users are those whose demand grows with t there."""
    (weights, min_rate, ceiling), _, trial, low, high, _ = bracket
    eps = _eps(block)
    rising = (
        (weights > 0)
        & (lanes.divide(min_rate, weights) <= trial * (1 + 4 * eps))
        & (trial < ceiling)
    )
    within, power = _try_level(block, bracket, rising)
    rates = link_rate(power, block.interference(power))[:, 0]
    reached, of_rising = (
        least_level(rates, weights),
        least_level(rates, jnp.where(rising, weights, 0)),
    )
    top = lanes.largest(jnp.where(rising, lanes.divide(rates, weights), 0))

    tolerance = 1 + LEVEL_ROUNDINGS[block.noise.dtype.name] * eps
    is_level = top <= jnp.minimum(reached, ceiling) * tolerance
    done = (within & is_level) | (high <= low * (1 + 4 * eps))
    low = jnp.where(within, jnp.maximum(low, trial + STEP_SHARE * (reached - trial)), low)
    high = jnp.minimum(high, jnp.where(within, top, trial))

    # Bisect where the steps do not shrink, or where one has overlooked a target that it passes.
    step = jnp.where(within, of_rising - trial, bracket.step)
    ahead = jnp.minimum(trial + STEP_SHARE * step, ceiling)
    trusted = within & (ahead < high) & (step < bracket.step / 2)
    middle = jnp.minimum(jnp.sqrt(low) * jnp.sqrt(high), ceiling)
    trial = jnp.where(trusted, ahead, jnp.where(low > 0, middle, high / 2))
    power = jnp.where(within, power, bracket.power)
    return bracket._replace(power=power, trial=trial, low=low, high=high, step=step), done


def _try_level(
    block: Block, bracket: Bracket, rising: Bool[Array, "K lanes"]
) -> tuple[Done, Power]:
    """Whether the trial is within reach, and powers that reach it and raise the `rising` users."""
    weights, min_rate, _ = bracket.demand
    sinr = sinr_of_rate(jnp.maximum(weights * bracket.trial, min_rate))[:, None]
    growth = jnp.where(rising, weights / lanes.largest(weights), 0)[:, None] * (1 + sinr)
    block = block._replace(noise=jnp.where(block.noise < jnp.inf, block.noise, 0))
    scale = jnp.where(sinr > 0, sinr, growth) * block.interference(bracket.power)
    solve = power_solver(block, sinr, scale)
    least = solve(sinr * block.noise)
    within = (least >= sinr * block.noise / 2).all((0, 1)) & _fits(block, least)
    spare = jnp.maximum(limits_of(block) - spending(block, least), 0)

    def spend_the_rest(_: Array, power: Power) -> Power:
        more = jnp.maximum(solve(growth * block.interference(power)), 0)
        cost = spending(block, more)
        length = lanes.smallest(jnp.where(cost > 0, spare / cost, jnp.inf))
        return least + jnp.where(length < jnp.inf, length, 0) * more

    return within, jax.lax.fori_loop(0, INVERSE_ITERATIONS, spend_the_rest, bracket.power)


def _most_rates(block: Block) -> PerUser:
    return jnp.where(can_send(block), capped_rates(block), 0)


def _fits(block: Block, power: Power) -> Done:
    return (spending(block, power) <= limits_of(block) * (1 + 8 * _eps(block))).all(0)


def _eps(block: Block) -> float:
    return float(jnp.finfo(block.noise.dtype).eps)
