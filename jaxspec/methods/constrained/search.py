"""The global search for any goal under any constraints: population annealing.

    maximise  goal(rates, spent)    subject to  the targets, and the limits on power.

Weights and prices cannot solve this: they give identical tones identical powers, and reach only the
convex hull of the rate region. So the search anneals the goal itself (`annealed`), by moves of one
or two links (`moves.metropolis`), in several replicas of the allocation at once. One round:

1. lowers the temperature, and resamples the replicas by their Boltzmann weights, so that the good
   ones multiply and the poor ones die out;
2. sweeps every replica;
3. keeps the best allocation seen, and raises the penalty of each target that the replicas miss.

A *run* is one cooling. If the first ends with targets missed, a second anneals the total shortfall
alone. If that meets them, a third anneals the goal again from there.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxspec.goals.goal import Goal
from jaxspec.kernels.block import Block, PerLane, PerUser, Power
from jaxspec.kernels.limits import most_power, upper_bounds
from jaxspec.kernels.method import Count, GoalMethod, Start
from jaxspec.machine import on_cpu
from jaxspec.methods.constrained import annealed, cooling
from jaxspec.methods.constrained.incumbent import Incumbent, assess, best_lane, least_powers
from jaxspec.moves import draws, metropolis
from jaxspec.moves.seeds import dealt_tones
from jaxspec.moves.starts import first_power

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
FIRST_RUN, SHORTFALL_RUN, LAST_RUN = range(3)

#: From the merit, the temperature, the range of visits and the replicas' powers and rates, to their
#: new powers.
Moves = Callable[[metropolis.Merit, Array, tuple[Count, Count], Power, PerUser], Power]


class Run(NamedTuple):
    """One cooling of the replicas."""

    start: Power
    plan: cooling.Plan
    moves: Moves
    selection: Float[Array, ""] | float = SELECTION


class _Population(NamedTuple):
    replicas: Incumbent
    penalty: Float[Array, "K 1"]
    best: Incumbent  # in a single lane
    visits: Count  # so far, which gives each its own random numbers


@dataclasses.dataclass(frozen=True, kw_only=True)
class GoalSearch(GoalMethod):
    """It never ends below its start or a seed."""

    goal: Goal
    effort: float

    max_steps = 0
    traced_settings = ("goal", "effort")

    def start(self, block: Block, given: Start) -> Power:
        earlier = [x.power for x in given.earlier] or [dealt_tones(block)]
        seeds = [first_power(block, given), *earlier, *least_powers(block)]

        def one(channel: tuple[Block, list[Power]]) -> Array:
            block, seeds = jax.tree.map(lambda x: x[..., None], channel)
            return _search(self, block, jnp.concatenate(seeds, -1))[..., 0]

        channels = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), (block, seeds))
        return jnp.moveaxis(lax.map(one, channels) if on_cpu() else jax.vmap(one)(channels), 0, -1)

    def working_size(self, users: int, tones: int) -> int:
        own = 0 if on_cpu() else REPLICAS * users * tones
        return max(own, super().working_size(users, tones))

    def run(self, block: Block, number: Count, power: Power) -> Run:
        """Run `number` on one channel. `power` has the seeds at first, and later the best."""
        channel = metropolis.channel_of(block, jnp.minimum(upper_bounds(block), most_power(block)))
        plan = cooling.plan(block, self.effort, number == SHORTFALL_RUN, is_warm=number >= LAST_RUN)
        return Run(power, plan, functools.partial(metropolis.anneal_powers, channel))

    def is_due(self, number: Count, misses: Bool[Array, ""]) -> Bool[Array, ""]:
        """Whether to go on with run `number`, given whether the best so far `misses` a target."""
        return (number == FIRST_RUN) | (number == jnp.where(misses, SHORTFALL_RUN, LAST_RUN))


def _search(method: GoalSearch, block: Block, seeds: Power) -> Power:
    """One channel, with its seeds along the lanes."""
    goal = method.goal

    def one_run(carry: tuple[Count, _Population]) -> tuple[Count, _Population]:
        number, now = carry
        power = jnp.where(number == FIRST_RUN, now.replicas.power, now.best.power)
        rounded = lax.reduce_precision(power, jnp.finfo(power.dtype).nexp, SEED_BITS)
        run, for_shortfall = method.run(block, number, rounded), number == SHORTFALL_RUN
        one_round = functools.partial(_round, block, goal, run, for_shortfall)

        def goes_on(carry: tuple[Count, _Population]) -> Array:
            is_met = carry[1].best.shortfall[0] == 0
            return (carry[0] < run.plan.rounds) & ~(for_shortfall & is_met)

        now = now._replace(replicas=assess(block, goal, run.start))
        return number + 1, lax.while_loop(goes_on, one_round, (jnp.int32(0), now))[1]

    def is_due(carry: tuple[Count, _Population]) -> Array:
        return method.is_due(carry[0], misses=carry[1].best.shortfall[0] > 0)

    replicas = assess(block, goal, seeds[..., jnp.arange(REPLICAS) % seeds.shape[-1]])
    first = _Population(
        replicas=replicas,
        penalty=jnp.ones_like(block.budget),
        best=best_lane(replicas, TIE),
        visits=jnp.int32(0),
    )
    return lax.while_loop(is_due, one_run, (jnp.int32(FIRST_RUN), first))[1].best.power


def _round(
    block: Block,
    goal: Goal,
    run: Run,
    for_shortfall: Array,
    carry: tuple[Count, _Population],
) -> tuple[Count, _Population]:
    plan, (count, (replicas, penalty, best, visits)) = run.plan, carry
    target, temperature = block.constraints.min_rate, plan.temperature(count)
    heat = temperature / cooling.tone_scale(block)
    unit = annealed.goal_unit(block, goal, best.rates, best.power.sum(1))
    merit = annealed.merit(
        block, goal, unit=unit, heat=heat, penalty=penalty, shortfall_only=for_shortfall
    )

    colder = 1 / temperature - 1 / plan.temperature(count - 1)
    log_weights = run.selection * colder * merit(replicas.rates, replicas.power.sum(1))
    parents = _resample(log_weights, visits)
    power, rates = replicas.power[..., parents], replicas.rates[:, parents]
    power = run.moves(merit, temperature, (visits, visits + plan.visits), power, rates)
    replicas = assess(block, goal, power)
    if target is not None:
        allowed = jnp.where(count < (1 - LAST_ROUNDS) * plan.rounds, heat, 0)
        missed = annealed.relative_shortfall(replicas.rates, target).mean(1, keepdims=True)
        penalty *= jnp.where(missed > allowed, PENALTY_RISE, 1 / PENALTY_FALL)
    return count + 1, _Population(
        replicas=replicas,
        penalty=jnp.clip(penalty, 1, LARGEST_PENALTY),
        best=best_lane(jax.tree.map(lambda *x: jnp.concatenate(x, -1), best, replicas), TIE),
        visits=visits + plan.visits,
    )


def _resample(log_weights: PerLane, position: Count) -> Int[Array, " replicas"]:
    """Each replica's parent, by systematic resampling."""
    lowest = jnp.finfo(log_weights.dtype).min
    edges = jnp.cumsum(jax.nn.softmax(jnp.where(jnp.isfinite(log_weights), log_weights, lowest)))
    points = (jnp.arange(REPLICAS) + draws.uniform(position, edges.dtype)[2]) / REPLICAS
    return (points[:, None] > edges[:-1]).sum(1)
