"""The allocations that `search` begins from."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxspec.goals.goal import Goal
from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, Power
from jaxspec.kernels.curve import sinr_of_rate
from jaxspec.kernels.limits import most_power, upper_bounds
from jaxspec.kernels.method import Count, Start
from jaxspec.kernels.targets import power_solver, targets_of
from jaxspec.methods.constrained.incumbent import Incumbent, best_lane, judge, least_powers
from jaxspec.methods.constrained.population import REPLICAS, TIE, for_each_channel
from jaxspec.moves import draws
from jaxspec.moves.balancing import limits_of, spending
from jaxspec.moves.seeds import dealt_tones
from jaxspec.moves.starts import first_power

# Beyond this many users, a single one seldom takes all that the targets leave.
MOST_CORNERS = 16
# A random start has half of its powers on, up to this many decades below their most.
DECADES = 10


def seeds_of(block: Block, goal: Goal, given: Start) -> Float[Array, "seeds K N lanes"]:
    earlier, least = [x.power for x in given.earlier] or [dealt_tones(block)], least_powers(block)
    corner = [_best_corner(block, goal, x) for x in least if block.users <= MOST_CORNERS]
    return jnp.stack([first_power(block, given), *earlier, *least, *corner])


def best_seed(each: Incumbent) -> Power:
    """The seeds lie along the first axis."""

    def of_channel(own: Incumbent) -> Power:
        return best_lane(jax.tree.map(lambda x: jnp.moveaxis(x[..., 0], 0, -1), own), TIE).power

    return for_each_channel(of_channel, each)


def random_replicas(block: Block, run: Count) -> Power:
    """For a block of one lane."""
    turns = run * REPLICAS + jnp.arange(REPLICAS, dtype=run.dtype)
    draw = draws.for_each_power(turns, block.users, block.tones, block.noise.dtype)
    power = jnp.minimum(upper_bounds(block), most_power(block)) * 10 ** (
        -DECADES * draw[..., 1] ** 4
    )
    return block.clip(jnp.where(draw[..., 0] < 0.5, power, 0))


def _best_corner(block: Block, goal: Goal, least: Power) -> Power:
    """On one tone, the best way to give all that the targets leave to a single user.

    The others must then follow it along a ridge, on which annealing is slow.
    """
    sinr, budget = sinr_of_rate(targets_of(block))[:, None], block.budget[:, None]
    solve = power_solver(block, sinr, jnp.where(least > 0, least, budget))
    spare = jnp.maximum(limits_of(block) - spending(block, least), 0)

    def corner(extra: Power) -> tuple[Power, PerLane]:
        cost = spending(block, more := jnp.maximum(solve(extra), 0))
        length = lanes.smallest(jnp.where(cost > 0, spare / cost, jnp.inf))
        power = least + jnp.where(length < jnp.inf, length, 0) * more
        return power, judge(block, goal, power, block.rates(power)).value

    powers, values = jax.vmap(corner)(jnp.eye(block.users)[..., None, None] * budget)
    best = lanes.pick(powers, jnp.argmax(jnp.where(jnp.isnan(values), -jnp.inf, values), 0))
    return jnp.where(jnp.isfinite(best), best, 0)
