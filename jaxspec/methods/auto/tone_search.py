"""The global search inside `Auto`.

At fixed budget prices the problem falls apart into one small problem a tone, and the duality gap
is small. So each round heats the allocation and cools it again, on all tones at once, and each tone
keeps the best powers that it has seen. The allocation adopts some of those finds, restores its
budgets, and in doing so moves the prices.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, PerUser, Power, own_weights
from jaxspec.kernels.method import Count, Done, Method, Start
from jaxspec.kkt.newton import Candidate, keep_better
from jaxspec.methods.hybrid import best_outcome
from jaxspec.moves import draws, rounds
from jaxspec.moves.annealing import anneal
from jaxspec.moves.pricing import priced_sweeps

PerTone = Float[Array, "N lanes"]

SETTLING_SWEEPS = 2
REPAIR_SWEEPS = 3
# The allocation may stray this far below the best, in nats a unit weight. Two users can trade
# tones only by way of a worse allocation.
LEEWAY = 0.5
# A find must gain this much, so that rounding never decides between two equal ones.
LEAST_GAIN = 1e-4
# In this share of the rounds the allocation adopts every find, and in the others only the best.
ADOPTS_ALL = 0.3


class Search(NamedTuple):
    best: Candidate
    power: Power
    price: PerUser
    finds: Power


@dataclasses.dataclass(frozen=True, kw_only=True)
class ToneSearch(Method):
    """Search from the best of `seeds`, and never end below it."""

    seeds: tuple[Method, ...]
    effort: float

    lockstep = True
    traced_settings = ("seeds", "effort")

    def prerequisites(self) -> tuple[Method, ...]:
        return self.seeds

    def steps_allowed(self, users: int, tones: int) -> int:
        return rounds.count_rounds(self.effort, users, tones)

    def start(self, block: Block, given: Start) -> Search:
        power = best_outcome(block, given.earlier).power
        price = jnp.zeros_like(block.budget)  # One tone needs none: its cap keeps the budget.
        return Search(Candidate(power, block.weighted_sum_rate(power)), power, price, power)

    def step(self, block: Block, state: Search, count: Count) -> tuple[Search, Done]:
        weights = own_weights(block)
        nat = lanes.largest(weights)
        schedule = rounds.plan_round(block, state.power, self.effort, count)
        trial = anneal(block, state.power, state.price, schedule)
        trial, _ = priced_sweeps(
            block, trial, weights, state.price, SETTLING_SWEEPS, keep_budgets=False
        )
        old, new, held = jax.lax.map(
            lambda power: _lagrangian(block, power, state.price),
            jnp.stack([state.finds, trial, state.power]),
        )
        better = new > old + 1e-9 * nat
        finds, gain = jnp.where(better, trial, state.finds), jnp.where(better, new, old) - held

        is_priced = (count > 0) | (block.tones == 1)  # The first repair finds the prices.
        power = jnp.where(is_priced & _adopted(gain, nat, count), finds, state.power)
        price = state.price
        if block.tones > 1:
            power, price = priced_sweeps(block, power, weights, price, REPAIR_SWEEPS)
        found = Candidate(power, block.weighted_sum_rate(power))
        leeway = LEEWAY * nat * draws.uniform(count, nat.dtype)[2] ** 2
        near = ~is_priced | (found.value > state.best.value - leeway)
        power, price = lanes.choose(near, (power, price), (state.power, state.price))
        search = Search(keep_better(state.best, found, -64), power, price, finds)
        return search, jnp.zeros_like(near)

    def finish(self, block: Block, state: Search) -> Power:
        return state.best.power


def _lagrangian(block: Block, power: Power, price: PerUser) -> PerTone:
    return lanes.total(block.weighted(block.tone_rates(power)) - price[:, None] * power)


def _adopted(gain: PerTone, nat: PerLane, count: Count) -> Bool[Array, "N lanes"]:
    """The find with the highest score and those near it. Chance sets the scores, and how near."""
    tones = jnp.arange(len(gain), dtype=count.dtype)
    luck = draws.uniform(count * len(gain) + tones, gain.dtype)[:, 3:]
    score = jnp.where(gain > LEAST_GAIN * nat, gain * luck**2, 0)
    bar = jnp.maximum(draws.uniform(count, gain.dtype)[1] - ADOPTS_ALL, 0) / (1 - ADOPTS_ALL)
    return (score > 0) & (score >= bar**2 * lanes.largest(score))
