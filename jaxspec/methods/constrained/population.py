"""Population annealing of the goal itself (`annealed`), on one channel. A *run* is one cooling.

It moves several replicas of the allocation at once, along the lanes. One round:

1. lowers the temperature, and resamples the replicas by their Boltzmann weights, so that the good
   ones multiply and the poor ones die out;
2. sweeps every replica;
3. keeps the best allocation seen, and raises the penalty of each target that the replicas miss.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxspec.goals.goal import Goal
from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, Power
from jaxspec.kernels.method import Count
from jaxspec.kernels.senders import rates_of_senders
from jaxspec.machine import on_cpu
from jaxspec.methods.constrained import annealed, cooling
from jaxspec.methods.constrained.incumbent import Incumbent, best_lane, judge
from jaxspec.moves import draws
from jaxspec.moves.channel import Moves

# They fill a CPU's vectors. Twice as many, with half the sweeps, do about as well.
REPLICAS = 16
# The power to which the Boltzmann weights are raised. At 1 so few replicas soon share one ancestor.
SELECTION = 0.15
# A penalty grows by the first factor in a round that misses its target, and else falls by the
# second, down to 1. A shortfall below the temperature is no miss, until the last rounds.
PENALTY_RISE, PENALTY_FALL, LAST_ROUNDS = 1.4, 1.18, 0.1
LARGEST_PENALTY = 1e6  # so that single precision still sees the goal
# An allocation must win by this share, so that rounding does not choose between twins.
TIE = 1e-12
# A seed's last digits depend on its batch, and the search would magnify that. It keeps this many.
SEED_BITS = 12
# Runs lie this many visits apart in the table of random numbers.
RUN_STRIDE = 977


class Run(NamedTuple):
    """Its `number` gives it random numbers of its own."""

    plan: cooling.Plan
    moves: Moves
    number: Count
    for_shortfall: Bool[Array, ""]
    selection: Float[Array, ""] | float = SELECTION


class _Population(NamedTuple):
    replicas: Incumbent
    penalty: Float[Array, "K 1"]
    best: Incumbent  # in a single lane


def for_each_channel(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function` of each lane as a block of its own, so that its lanes are free for replicas."""

    def one(channel: Any) -> Any:
        return jax.tree.map(
            lambda x: x[..., 0], function(*jax.tree.map(lambda x: x[..., None], channel))
        )

    channels = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), arguments)
    found = lax.map(one, channels) if on_cpu() else jax.vmap(one)(channels)
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), found)


def working_size(users: int, tones: int) -> int:
    """For each channel. A CPU has only one's replicas at a time."""
    return 0 if on_cpu() else REPLICAS * users * tones


def as_replicas(seeds: Power) -> Power:
    """The `seeds`, which lie along the lanes, in turn."""
    rounded = lax.reduce_precision(seeds, jnp.finfo(seeds.dtype).nexp, SEED_BITS)
    return rounded[..., jnp.arange(REPLICAS) % seeds.shape[-1]]


def cool(block: Block, goal: Goal, run: Run, start: Power, best: Incumbent) -> Incumbent:
    """The better of `best` and all that the run sees. `start` holds the replicas."""

    def goes_on(carry: tuple[Count, _Population]) -> Array:
        return (carry[0] < run.plan.rounds) & ~(
            run.for_shortfall & (carry[1].best.shortfall[0] == 0)
        )

    first = _Population(_judged(block, goal, start), jnp.ones_like(block.budget), best)
    one_round = functools.partial(_round, block, goal, run)
    return lax.while_loop(goes_on, one_round, (jnp.int32(0), first))[1].best


def _judged(block: Block, goal: Goal, power: Power) -> Incumbent:
    return judge(block, goal, power, rates_of_senders(block, power))


def _round(
    block: Block, goal: Goal, run: Run, carry: tuple[Count, _Population]
) -> tuple[Count, _Population]:
    plan, (count, (replicas, penalty, best)) = run.plan, carry
    target, temperature = block.constraints.min_rate, plan.temperature(count)
    heat, visits = (
        temperature / cooling.tone_scale(block),
        RUN_STRIDE * run.number + count * plan.visits,
    )
    unit = annealed.goal_unit(block, goal, best.rates, best.power.sum(1))
    merit = annealed.merit(
        block, goal, unit=unit, heat=heat, penalty=penalty, shortfall_only=run.for_shortfall
    )

    colder = 1 / temperature - 1 / plan.temperature(count - 1)
    log_weights = run.selection * colder * merit(replicas.rates, replicas.power.sum(1))
    parents = _resample(log_weights, visits)
    power, rates = replicas.power[..., parents], replicas.rates[:, parents]
    power = run.moves(merit, temperature, (visits, visits + plan.visits), power, rates)
    replicas = _judged(block, goal, lanes.stored(power))
    if target is not None:
        allowed = jnp.where(count < (1 - LAST_ROUNDS) * plan.rounds, heat, 0)
        missed = annealed.relative_shortfall(replicas.rates, target).mean(1, keepdims=True)
        penalty *= jnp.where(missed > allowed, PENALTY_RISE, 1 / PENALTY_FALL)
    return count + 1, _Population(
        replicas=replicas,
        penalty=jnp.clip(penalty, 1, LARGEST_PENALTY),
        best=best_lane(jax.tree.map(lambda *x: jnp.concatenate(x, -1), best, replicas), TIE),
    )


def _resample(log_weights: PerLane, position: Count) -> Int[Array, " replicas"]:
    """Each replica's parent, by systematic resampling."""
    lowest = jnp.finfo(log_weights.dtype).min
    edges = jnp.cumsum(jax.nn.softmax(jnp.where(jnp.isfinite(log_weights), log_weights, lowest)))
    points = (jnp.arange(REPLICAS) + draws.uniform(position, edges.dtype)[2]) / REPLICAS
    return (points[:, None] > edges[:-1]).sum(1)
