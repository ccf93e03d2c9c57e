"""The global search inside `Auto`.

At fixed budget prices the problem falls apart into one small problem a tone, and the duality gap
is small. So a few scouts on each tone try other sets of users there, all tones at once, and keep
what raises that tone's Lagrangian. The allocation adopts some of their finds, restores its budgets,
and in doing so moves the prices.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerUser, Power
from jaxspec.kernels.limits import tone_caps
from jaxspec.kernels.method import Count, Done, Method, Start
from jaxspec.kkt.newton import Candidate, keep_better
from jaxspec.kkt.stationarity import own_weights
from jaxspec.methods.hybrid import best_outcome
from jaxspec.moves.pricing import priced_sweeps

Scouts = Float[Array, "K scouts_times_N lanes"]

STEPS_PER_USER = 50
LEAST_SCOUTS = 12  # over all tones
SCOUT_SWEEPS = 3
REPAIR_SWEEPS = 3
# The allocation may stray this far below the best, in nats a unit weight. Two users can trade
# tones only by way of a worse allocation.
LEEWAY = 0.5
# A find must gain this much, so that rounding never decides between two equal ones.
LEAST_GAIN = 1e-4
# How often in K steps a scout begins afresh, and how often it returns to the allocation.
RESTARTS, RECALLS = 0.3, 0.3
# The mean number of users who leave a tone in one trial, and who join it beside the one chosen.
LEAVERS, EXTRA_JOINERS = 0.7, 0.3


class Search(NamedTuple):
    best: Candidate
    power: Power
    price: PerUser
    scouts: Scouts


@dataclasses.dataclass(frozen=True, kw_only=True)
class ToneSearch(Method):
    """Search from the best of `seeds`, and never end below it."""

    seeds: tuple[Method, ...]
    effort: float

    lockstep = True

    def prerequisites(self) -> tuple[Method, ...]:
        return self.seeds

    def steps_allowed(self, users: int, tones: int) -> int:
        return max(1, round(self.effort * STEPS_PER_USER * users))

    def start(self, block: Block, given: Start) -> Search:
        power = best_outcome(block, given.earlier).power
        best = Candidate(power, block.weighted_sum_rate(power))
        return Search(best, power, jnp.zeros_like(block.budget), _repeat(power))

    def step(self, block: Block, state: Search, count: Count) -> tuple[Search, Done]:
        # Every channel sees the same draws, so its answer does not depend on its batch.
        key = jax.random.fold_in(jax.random.key(0, impl="threefry2x32"), count)
        draws = jax.random.uniform(key, (block.users + 6, state.scouts.shape[1], 1), jnp.float32)
        draws = draws.astype(block.noise.dtype)
        weights = own_weights(block)
        nat = lanes.largest(weights)

        wide = block._replace(
            noise=_repeat(block.noise),
            crosstalk=_repeat(block.crosstalk),
            mask=None if block.mask is None else _repeat(block.mask),
        )
        trial, restarted = _perturb(wide, state, draws)
        trial, _ = priced_sweeps(
            wide, trial, weights, state.price, SCOUT_SWEEPS, keep_budgets=False
        )
        old, new, held = jax.lax.map(
            lambda power: _lagrangian(wide, power, state.price),
            jnp.stack([state.scouts, trial, _repeat(state.power)]),
        )
        moves = restarted | (new > old + 1e-9 * nat)
        scouts = jnp.where(moves, trial, state.scouts)

        # Adopt the find with the highest score and those near it. Chance sets how near.
        gain = jnp.where(moves, new, old) - held
        score = jnp.where(gain > LEAST_GAIN * nat, gain * draws[-1] ** 2, 0)
        score, scout = lanes.best(score.reshape(-1, *block.noise.shape[1:]))
        finds = lanes.pick(scouts.reshape(block.users, -1, *score.shape).swapaxes(0, 1), scout)
        adopt = (score > 0) & (score >= draws[-2, 0] ** 2 * lanes.largest(score))
        power, price = priced_sweeps(
            block, jnp.where(adopt, finds, state.power), weights, state.price, REPAIR_SWEEPS
        )

        found = Candidate(power, block.weighted_sum_rate(power))
        near = found.value > state.best.value - LEEWAY * nat * draws[-3, 0] ** 2
        power, price = lanes.choose(near | (count == 0), (power, price), (state.power, state.price))
        search = Search(keep_better(state.best, found, -64), power, price, scouts)
        return search, jnp.zeros(found.value.shape, bool)

    def finish(self, block: Block, state: Search) -> Power:
        return state.best.power


def _repeat(per_tone: Array) -> Array:
    """One copy of the tone axis for each scout."""
    return jnp.tile(per_tone, (-(-LEAST_SCOUTS // per_tone.shape[-2]), 1))


def _lagrangian(block: Block, power: Power, price: PerUser) -> Float[Array, "N lanes"]:
    return lanes.total(block.weighted(block.tone_rates(power)) - price[:, None] * power)


def _perturb(wide: Block, state: Search, draws: Array) -> tuple[Scouts, Array]:
    """Switch users on and off. Also returns which scouts begin afresh."""
    users = wide.users
    coins, (kind, pick, depth) = draws[:users], draws[users : users + 3]
    restart, recall = kind < RESTARTS / users, kind > 1 - RECALLS / users
    power = jnp.where(recall, _repeat(state.power), state.scouts)
    on = power > 0

    # Usually a newcomer, and a few of the others leave. A fresh start keeps nobody.
    chosen = lanes.one_hot(jnp.minimum(pick * users, users - 1).astype(jnp.int32), users)
    leaves = restart | (coins * lanes.total(on.astype(coins.dtype)) < LEAVERS)
    joins = (chosen & ~on) | (restart & (coins < depth**2)) | (coins > 1 - EXTRA_JOINERS / users)
    level = jnp.minimum(tone_caps(wide), (own_weights(wide) / state.price)[:, None])
    # Who joins does so at its water level, or at the power of the loudest one already there.
    loudest = lanes.largest(lanes.divide(power, wide.budget[:, None])) * wide.budget[:, None]
    level = jnp.where((depth < 0.5) & (loudest > 0) & ~restart, jnp.minimum(level, loudest), level)
    level = jnp.where(level > 0, level, 0)
    return jnp.where(joins, level, jnp.where(leaves | chosen, 0, power)), restart | recall
