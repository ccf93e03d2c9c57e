"""The global search for the sum-rate: dual decomposition over the tones, with annealing on each.

At fixed budget prices y the problem falls apart into one small problem a tone,

    maximise  sum over the users of (weight * rate - y * power),

as in Section V of Hayashi and Luo, but with tones that users may share. DSL knows this as optimal
spectrum balancing, where each tone is searched on a grid. One round:

1. anneals every tone's problem from the current allocation (`moves.annealing`), and polishes the
   result at the same prices. Each tone remembers the best powers that it has seen;
2. copies some of those into the allocation. All at once could overspend a budget many times over;
3. restores the budgets by priced water-filling, which also gives the next prices;
4. keeps the result unless it is well below the incumbent, the best allocation so far: the
   record-to-record rule.

One tone needs only step 1, since its cap keeps the budget. `moves.rounds` says when to stop.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, PerUser, Power, own_weights
from jaxspec.kernels.method import Count, Done, Method, Start
from jaxspec.kkt.newton import Candidate, keep_if_better
from jaxspec.methods.dual import DualDecomposition
from jaxspec.methods.fp import FP
from jaxspec.methods.hybrid import best_of
from jaxspec.methods.iwfa import IWFA
from jaxspec.methods.local_search import LocalSearchA, LocalSearchB
from jaxspec.methods.wmmse import WMMSE
from jaxspec.moves import draws, rounds
from jaxspec.moves.annealing import anneal
from jaxspec.moves.pricing import priced_sweeps
from jaxspec.moves.switching import full_power

PerTone = Float[Array, "N lanes"]

_WMMSE = FP(max_steps=WMMSE.max_steps)  # FP takes the same steps, and spares the test after each.
SEEDS = (DualDecomposition(), IWFA(), LocalSearchA(), LocalSearchB(), _WMMSE)

# Of priced water-filling, in steps 1 and 3. They need only rank allocations; the climb comes last.
POLISHING_SWEEPS, REPAIR_SWEEPS = 3, 1
# The allocation may stray this far below the incumbent, in nats a unit weight. Two users can trade
# tones only by way of a worse allocation.
LARGEST_LOSS = 0.5
# In nats a unit weight, what powers must gain to be remembered, and to be copied, so that rounding
# does not decide between two equal ones. The first is too small to act in float32.
LEAST_TO_REMEMBER, LEAST_TO_COPY = 1e-9, 1e-4
# In this share of the rounds step 2 copies every tone that gains, and in the others only the best.
COPIES_ALL = 0.3
# Which of a round's four draws decides what. `rounds` takes the first, for the temperature.
_SHARE, _LOSS, _TONE = 1, 2, 3


class SearchState(NamedTuple):
    incumbent: Candidate
    power: Power
    price: PerUser
    tone_bests: Power
    record: rounds.Record


@dataclasses.dataclass(frozen=True)
class ToneSearch(Method):
    """Search from the best of `SEEDS`, and never end below it. A step is a round."""

    effort: float

    typical_steps = rounds.PATIENCE_ON_TONES + 4
    traced_settings = ("effort",)

    def prerequisites(self) -> tuple[Method, ...]:
        return SEEDS

    def steps_allowed(self, users: int, tones: int) -> int:
        return rounds.count_rounds(self.effort, users, tones)

    def start(self, block: Block, given: Start) -> SearchState:
        return self.start_from(block, [seed.power for seed in given.earlier])

    def start_from(self, block: Block, seeds: Sequence[Power]) -> SearchState:
        stacked = jnp.stack(seeds)
        value, winner = best_of(block, stacked)
        power = lanes.pick(stacked, winner)
        return SearchState(
            incumbent=Candidate(power, value),
            power=power,
            price=jnp.zeros_like(block.budget),
            tone_bests=power,
            record=rounds.Record(value, jnp.zeros(value.shape, jnp.int32)),
        )

    def step(self, block: Block, state: SearchState, count: Count) -> tuple[SearchState, Done]:
        schedule = rounds.plan_round(block, state.power, self.effort, count)
        trial = anneal(block, state.power, state.price, schedule)
        trial, _ = priced_sweeps(
            block, trial, own_weights(block), state.price, POLISHING_SWEEPS, keep_budgets=False
        )
        if block.tones == 1:
            best = keep_if_better(state.incumbent, Candidate(trial, block.weighted_sum_rate(trial)))
            state = state._replace(incumbent=best, power=best.power)
        else:
            state = _adopt_tones(block, state, trial, count)
        record, done = rounds.settle(block, state.record, *state.incumbent, self.effort)
        return state._replace(record=record), done

    def finish(self, block: Block, state: SearchState) -> Power:
        return state.incumbent.power


@dataclasses.dataclass(frozen=True)
class OneToneSearch(ToneSearch):
    """On one tone `iwfa` is full power, and no FDMA method beats the best link alone."""

    traced_settings = ("effort",)

    def prerequisites(self) -> tuple[Method, ...]:
        return (_WMMSE,)

    def start(self, block: Block, given: Start) -> SearchState:
        full = full_power(block)
        strongest = lanes.first_largest(block.weighted(block.rates_over(full, block.noise)))
        alone = jnp.where(lanes.one_hot(strongest, block.users), full, 0)
        return self.start_from(block, (alone, full, given.earlier[0].power))


def _adopt_tones(block: Block, state: SearchState, trial: Power, count: Count) -> SearchState:
    """Steps 2 to 4."""
    weights = own_weights(block)
    unit = lanes.largest(weights)
    remembered, tried, current = jax.lax.map(
        lambda power: _lagrangian(block, power, state.price),
        jnp.stack([state.tone_bests, trial, state.power]),
    )
    better = tried > remembered + LEAST_TO_REMEMBER * unit
    tone_bests = jnp.where(better, trial, state.tone_bests)
    gain = jnp.where(better, tried, remembered) - current

    has_prices = count > 0  # The first round's step 3 finds them.
    power = jnp.where(has_prices & _to_copy(gain, unit, count), tone_bests, state.power)
    power, price = priced_sweeps(block, power, weights, state.price, REPAIR_SWEEPS)

    found = Candidate(power, block.weighted_sum_rate(power))
    # The square makes a large loss rare.
    allowed_loss = LARGEST_LOSS * unit * draws.uniform(count, unit.dtype)[_LOSS] ** 2
    accepted = ~has_prices | (found.value > state.incumbent.value - allowed_loss)
    power, price = lanes.choose(accepted, (power, price), (state.power, state.price))
    incumbent = keep_if_better(state.incumbent, found)
    return state._replace(incumbent=incumbent, power=power, price=price, tone_bests=tone_bests)


def _lagrangian(block: Block, power: Power, price: PerUser) -> PerTone:
    return lanes.total(block.weighted(block.tone_rates(power)) - price[:, None] * power)


def _to_copy(gain: PerTone, unit: PerLane, count: Count) -> Bool[Array, "N lanes"]:
    """The tones with  gain * u**2 >= share**2 * the highest such product,  for uniform draws u.

    The first square lets a lesser tone lead at times. The second makes low thresholds common.
    """
    tones = jnp.arange(len(gain), dtype=count.dtype)
    factor = draws.uniform(count * draws.stride(len(gain)) + tones, gain.dtype)[:, _TONE:]
    score = jnp.where(gain > LEAST_TO_COPY * unit, gain * factor**2, 0)
    share = jnp.maximum(draws.uniform(count, gain.dtype)[_SHARE] - COPIES_ALL, 0) / (1 - COPIES_ALL)
    return (score > 0) & (score >= share**2 * lanes.largest(score))
