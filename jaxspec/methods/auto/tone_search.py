"""The global search for the sum-rate: dual decomposition over the tones, with annealing on each.

At fixed budget prices y the problem falls apart into one small problem a tone,

    maximise  sum over the users of (weight * rate - y * power),

as in Section V of Hayashi and Luo, but with tones that users may share. DSL knows this as optimal
spectrum balancing, where each tone is searched on a grid. One round:

1. restores the budgets of a *proposal* by priced water-filling, which also gives the prices;
2. moves to the result unless it is well below the incumbent, the best allocation so far: the
   record-to-record rule;
3. anneals every tone's problem from there (`moves.annealing`), and polishes the result at the same
   prices. Each tone remembers the best powers that it has seen;
4. copies some of those into the next proposal. All at once could far overspend a budget.

The first proposals are the start and the `seeds`. One tone needs only step 3, since its cap keeps
the budget. `moves.rounds` says when to stop.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, PerUser, Power, own_weights
from jaxspec.kernels.method import Count, Done, Method, Start
from jaxspec.kkt.newton import Candidate, keep_if_better
from jaxspec.methods.hybrid import best_of
from jaxspec.methods.wmmse import WMMSE, wmmse_step
from jaxspec.moves import draws, rounds
from jaxspec.moves.annealing import anneal_and_polish, tone_values
from jaxspec.moves.pricing import priced_sweeps
from jaxspec.moves.seeds import backed_off, dealt_tones
from jaxspec.moves.starts import first_power

PerTone = Float[Array, "N lanes"]

# The sweeps of step 1. A seed has further to go, unless the search is warm.
REPAIR_SWEEPS, SEED_SWEEPS, WARM_SWEEPS = 1, 10, 2
SEEDS = 3  # with the start
# On one tone, WMMSE's seed takes this many steps for each user, up to its usual cap. Beyond
# `rounds.MANY_USERS` those would be half of the time, and the search ends as high after far fewer.
WMMSE_STEPS_A_USER, WMMSE_STEPS_WHEN_LARGE = 10, 60
# The allocation may stray this far below the incumbent, in nats a unit weight. Two users can trade
# tones only by way of a worse allocation.
LARGEST_LOSS = 0.5
# In nats a unit weight, what powers must gain to be remembered, and to be copied, so that rounding
# does not decide between two equal ones. The first is too small to act in float32.
LEAST_TO_REMEMBER, LEAST_TO_COPY = 1e-9, 1e-4
# In this share of the rounds step 4 copies every tone that gains, and in the others only the best.
COPIES_ALL = 0.3
# Which of a round's four draws decides what. `rounds` takes the first, for the temperature.
_SHARE, _LOSS, _TONE = 1, 2, 3


class SearchState(NamedTuple):
    incumbent: Candidate
    power: Power
    price: PerUser
    tone_bests: Power
    proposals: Float[Array, "SEEDS K N lanes"]  # the next one, and the seeds that wait behind it
    record: rounds.Record


@dataclasses.dataclass(frozen=True)
class ToneSearch(Method):
    """A step is a round. It never ends below its start.

    Attributes:
        is_warm: whether the start is the answer to a similar problem, as in a schedule.
    """

    effort: float
    is_warm: bool = False

    typical_steps = rounds.PATIENCE_ON_TONES + 4
    traced_settings = ("effort",)

    def steps_allowed(self, users: int, tones: int) -> int:
        return rounds.count_rounds(self.effort, users, tones) + SEEDS * (tones > 1)

    def start(self, block: Block, given: Start) -> SearchState:
        first, dealt = block.clip(first_power(block, given)), dealt_tones(block)
        if block.tones > 1:
            third = backed_off(block)
        elif self.is_warm:  # Equal power serves where the channel has changed much.
            weights, no_price = own_weights(block), jnp.zeros_like(block.budget)
            first, third = (
                priced_sweeps(block, power, weights, no_price, WARM_SWEEPS)[0]
                for power in (first, first_power(block, Start()))
            )
        else:
            third = _wmmse(block)
        seeds = jnp.stack([first, dealt, third])
        value, winner = best_of(block, seeds)
        best = lanes.pick(seeds, winner)
        return SearchState(
            incumbent=Candidate(best, value),
            power=best,
            price=jnp.zeros_like(block.budget),
            tone_bests=first,
            proposals=seeds,
            record=rounds.Record(value, jnp.zeros(value.shape, jnp.int32)),
        )

    def step(self, block: Block, state: SearchState, count: Count) -> tuple[SearchState, Done]:
        power = state.power
        if block.tones > 1:
            sweeps = WARM_SWEEPS if self.is_warm else SEED_SWEEPS
            state, power = _try_proposal(block, state, count, sweeps)
        schedule = rounds.plan_round(block, power, self.effort, count)
        trial = anneal_and_polish(block, power, state.price, schedule)
        if block.tones > 1:
            state = _propose(block, state, trial, count)
        else:
            best = keep_if_better(state.incumbent, Candidate(trial, block.weighted_sum_rate(trial)))
            state = state._replace(incumbent=best, power=best.power)
        record, done = rounds.settle(block, state.record, *state.incumbent, self.effort)
        return state._replace(record=record), done

    def finish(self, block: Block, state: SearchState) -> Power:
        return state.incumbent.power


def _wmmse(block: Block) -> Power:
    """On one tone its steps are cheap, and among many links it finds sets that annealing misses."""
    no_price = jnp.zeros_like(block.budget)
    steps = min(WMMSE_STEPS_A_USER * block.users, WMMSE.max_steps)
    steps = steps if block.users <= rounds.MANY_USERS else WMMSE_STEPS_WHEN_LARGE
    return jax.lax.fori_loop(
        0,
        steps,
        lambda _, power: wmmse_step(block, power, no_price)[0],
        first_power(block, Start()),
    )


def _try_proposal(
    block: Block, state: SearchState, count: Count, seed_sweeps: int
) -> tuple[SearchState, Power]:
    """Steps 1 and 2, and the powers to anneal. A seed is annealed even if it is refused."""
    weights, is_seed = own_weights(block), count < SEEDS
    sweeps = jnp.where(is_seed, seed_sweeps, REPAIR_SWEEPS)
    power, price = priced_sweeps(block, state.proposals[0], weights, state.price, sweeps)
    found, unit = Candidate(power, block.weighted_sum_rate(power)), lanes.largest(weights)
    # The square makes a large loss rare.
    allowed_loss = LARGEST_LOSS * unit * draws.uniform(count, unit.dtype)[_LOSS] ** 2
    accepted = (count == 0) | (found.value > state.incumbent.value - allowed_loss)
    kept, price = lanes.choose(accepted, (power, price), (state.power, state.price))
    incumbent = keep_if_better(state.incumbent, found)
    return state._replace(incumbent=incumbent, power=kept, price=price), jnp.where(
        is_seed, power, kept
    )


def _propose(block: Block, state: SearchState, trial: Power, count: Count) -> SearchState:
    """The end of step 3, and step 4."""
    unit = lanes.largest(own_weights(block))
    remembered, tried, current = jax.lax.map(
        lambda power: tone_values(block, power, state.price[:, None]),
        jnp.stack([state.tone_bests, trial, state.power]),
    )
    better = tried > remembered + LEAST_TO_REMEMBER * unit
    tone_bests = jnp.where(better, trial, state.tone_bests)
    gain = jnp.where(better, tried, remembered) - current
    copied = jnp.where(_to_copy(gain, unit, count), tone_bests, state.power)
    waiting = jnp.roll(state.proposals, -1, 0)
    return state._replace(
        tone_bests=tone_bests, proposals=jnp.where(count + 1 < SEEDS, waiting, copied)
    )


def _to_copy(gain: PerTone, unit: PerLane, count: Count) -> Bool[Array, "N lanes"]:
    """The tones with  gain * u**2 >= share**2 * the highest such product,  for uniform draws u.

    The first square lets a lesser tone lead at times. The second makes low thresholds common.
    """
    tones = jnp.arange(len(gain), dtype=count.dtype)
    factor = draws.uniform(count * draws.stride(len(gain)) + tones, gain.dtype)[:, _TONE:]
    score = jnp.where(gain > LEAST_TO_COPY * unit, gain * factor**2, 0)
    share = jnp.maximum(draws.uniform(count, gain.dtype)[_SHARE] - COPIES_ALL, 0) / (1 - COPIES_ALL)
    return (score > 0) & (score >= share**2 * lanes.largest(score))
