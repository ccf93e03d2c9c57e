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
from jaxspec.methods.dual import DualDecomposition
from jaxspec.methods.fp import FP
from jaxspec.methods.hybrid import best_outcome
from jaxspec.methods.iwfa import IWFA
from jaxspec.methods.local_search import LocalSearchA, LocalSearchB
from jaxspec.methods.wmmse import WMMSE
from jaxspec.moves import draws, rounds
from jaxspec.moves.annealing import anneal
from jaxspec.moves.pricing import priced_sweeps

PerTone = Float[Array, "N lanes"]

# The last is WMMSE: FP takes the same steps, and spares the test after each.
SEEDS = (DualDecomposition(), IWFA(), LocalSearchA(), LocalSearchB(), FP(max_steps=WMMSE.max_steps))

# Of priced water-filling, in steps 1 and 3. They need only rank allocations; the climb comes last.
POLISHING_SWEEPS, REPAIR_SWEEPS = 2, 3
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


@dataclasses.dataclass(frozen=True)
class ToneSearch(Method):
    """Search from the best of `SEEDS`, and never end below it. A step is a round."""

    effort: float

    lockstep = True
    traced_settings = ("effort",)

    def prerequisites(self) -> tuple[Method, ...]:
        return SEEDS

    def steps_allowed(self, users: int, tones: int) -> int:
        return rounds.count_rounds(self.effort, users, tones)

    def start(self, block: Block, given: Start) -> SearchState:
        power = best_outcome(block, given.earlier).power
        return SearchState(
            incumbent=Candidate(power, block.weighted_sum_rate(power)),
            power=power,
            price=jnp.zeros_like(block.budget),  # One tone needs none: its cap keeps the budget.
            tone_bests=power,
        )

    def step(self, block: Block, state: SearchState, count: Count) -> tuple[SearchState, Done]:
        weights = own_weights(block)
        unit = lanes.largest(weights)
        schedule = rounds.plan_round(block, state.power, self.effort, count)
        trial = anneal(block, state.power, state.price, schedule)
        trial, _ = priced_sweeps(
            block, trial, weights, state.price, POLISHING_SWEEPS, keep_budgets=False
        )
        remembered, tried, current = jax.lax.map(
            lambda power: _lagrangian(block, power, state.price),
            jnp.stack([state.tone_bests, trial, state.power]),
        )
        better = tried > remembered + LEAST_TO_REMEMBER * unit
        tone_bests = jnp.where(better, trial, state.tone_bests)
        gain = jnp.where(better, tried, remembered) - current

        has_prices = (count > 0) | (block.tones == 1)  # The first round's step 3 finds them.
        power = jnp.where(has_prices & _to_copy(gain, unit, count), tone_bests, state.power)
        price = state.price
        if block.tones > 1:
            power, price = priced_sweeps(block, power, weights, price, REPAIR_SWEEPS)

        found = Candidate(power, block.weighted_sum_rate(power))
        # The square makes a large loss rare.
        allowed_loss = LARGEST_LOSS * unit * draws.uniform(count, unit.dtype)[_LOSS] ** 2
        accepted = ~has_prices | (found.value > state.incumbent.value - allowed_loss)
        power, price = lanes.choose(accepted, (power, price), (state.power, state.price))
        incumbent = keep_if_better(state.incumbent, found)
        new = SearchState(incumbent=incumbent, power=power, price=price, tone_bests=tone_bests)
        return new, jnp.zeros_like(accepted)

    def finish(self, block: Block, state: SearchState) -> Power:
        return state.incumbent.power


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
