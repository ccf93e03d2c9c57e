"""How the powers that `balancing` finds follow a change in the problem: implicit differentiation.

With S a power, X its interference and R the rate that its user asks for, the equations are

    d ln S - d ln X = d ln SINR(R)    for each user who sends,

and one more, which says that the limit or the cap that stops the level stays tight.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxspec.goals.standard import LeastPower, least_level
from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, PerUser, Power, own_weights
from jaxspec.kernels.conditions import Answer, Conditions, Parameters
from jaxspec.kernels.curve import signal_share
from jaxspec.kernels.edges import first_nats
from jaxspec.kernels.targets import targets_of
from jaxspec.moves import balancing


class Balanced(Conditions):
    """Each user keeps the rate that it asks for, and the tightest budget or cap stays tight."""

    def surplus(self, given: Parameters, at: Answer) -> Power:
        """No one sends more than it must. If one cannot send, a little room changes everything."""
        block = _as_balanced(given, given.block)
        is_stuck = ((own_weights(block) > 0) | (targets_of(block) > 0)) & ~balancing.can_send(block)
        return jnp.where(is_stuck.any(0), jnp.nan, -jnp.ones_like(at.power))

    def answer_change(self, given: Parameters, change: Parameters, at: Answer) -> Answer:
        blocks = _as_balanced(given, given.block), _as_balanced(given, change.block)
        return Answer(_power_change(*blocks, at.power))


def _as_balanced(given: Parameters, block: Block) -> Block:
    return balancing.weightless(block) if isinstance(given.method.goal, LeastPower) else block


def _power_change(block: Block, change: Block, power: Power) -> Power:
    """The unknowns are the relative changes in the powers and in the level. They are solved for
    together, because at a high SNR the powers' own system is nearly singular.
    """
    possible = balancing.at_targets(jax.lax.stop_gradient(block))[1]
    demand, raised_demand = jax.jvp(lambda x: balancing.demand_of(x, possible), (block,), (change,))
    rates, weights = block.rates(power), demand.weights
    level, sends = least_level(rates, weights), power[:, 0] > 0
    rising = sends & (weights * level >= demand.min_rate) & (weights > 0)
    asked = jnp.where(rising | ~sends, raised_demand.weights * level, 0)
    asked += jnp.where(rising, 0, raised_demand.min_rate)
    forced = first_nats(block, asked, power, -jnp.ones_like(power))
    interference = jnp.where(sends, block.interference(power)[:, 0], jnp.inf)
    # The relative change in a SINR for each nat.
    steepness = lanes.divide(sends.astype(power.dtype), signal_share(power[:, 0], interference))
    raised = jax.jvp(Block.interference, (block, power), (change, forced))[1][:, 0]
    right = jnp.where(sends, steepness * asked + raised * (1 / interference), 0)

    shares = block.crosstalk[:, :, 0] * power / interference
    by_level = jnp.where(rising, -steepness * rates, 0)
    rows = jnp.concatenate([lanes.identity(shares) - shares, by_level[None]])
    last_row, last_right = _what_stops_the_level(
        (block, power, demand.ceiling), (change, forced, raised_demand.ceiling), level
    )
    matrix = jnp.concatenate([rows, last_row[:, None]], 1)
    right = jnp.concatenate([right, last_right[None]])
    relative = jnp.linalg.solve(matrix.T, right.T[..., None])[..., 0].T
    return forced + power * relative[:-1, None]


def _what_stops_the_level(
    point: tuple[Block, Power, PerLane], changes: tuple[Block, Power, PerLane], level: PerLane
) -> tuple[Array, PerLane]:
    """The last equation's coefficients, `[K + 1, lanes]`, and its right side."""
    (block, power, ceiling), (change, forced, ceiling_change) = point, changes
    limits, limit_change = jax.jvp(balancing.limits_of, (block,), (change,))
    per_limit = lanes.divide(jnp.ones_like(limits), limits)
    loads = balancing.spending(block, power) * per_limit
    # Limits that tie share the derivative.
    tight = (loads == lanes.largest(loads)) * per_limit
    spent: PerUser = jax.grad(lambda p: (tight * balancing.spending(block, p)).sum())(power)[:, 0]
    # A limit's coefficients may change too.
    load_change = jax.jvp(balancing.spending, (block, power), (change, forced))[1]
    by_budget = (
        jnp.concatenate([spent * power[:, 0], jnp.zeros_like(level)[None]]),
        lanes.total(tight * (limit_change - load_change)),
    )

    per_ceiling = lanes.divide(jnp.ones_like(ceiling), ceiling)
    by_cap = jnp.zeros_like(by_budget[0]).at[-1].set(1), ceiling_change * per_ceiling
    is_capped = (level == 0) | (level * per_ceiling > lanes.largest(loads))
    return lanes.choose(is_capped, by_cap, by_budget)
