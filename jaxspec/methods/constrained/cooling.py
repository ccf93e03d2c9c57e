"""How long `search` anneals, and at which temperatures. For K users on N tones, at an effort of 1:

    sweeps = min(SWEEPS_PER_USER K, MOST_SWEEPS, WORK / (K**2 N)),    and at least LEAST_SWEEPS.

A sweep costs K**2 N, so the time is at most linear in the tones. The temperature falls by one
factor each round, from HOT to COLD, in the unit of `annealed`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxspec.kernels.block import Block
from jaxspec.kernels.method import Count

SWEEPS_PER_USER, MOST_SWEEPS, LEAST_SWEEPS = 40, 1200, 4
# About six seconds of one core.
WORK = 4e7
# Prices are no good at choosing whom to fail, so a run for the least shortfall gets at least this.
SHORTFALL_WORK = 1.2e7
# Beyond `MANY_TONES` `basin_hopping` does most of the work. On one tone it leaves about 0.1%.
WORK_ON_MANY_TONES, WORK_ON_ONE_TONE = 4e6, 3e4
# Under linear limits it leaves up to 4% there: which links may send is a packing problem.
WORK_UNDER_LIMITS = 2.5e5
# The penalties adapt once a round, so they need many. A round has at least one sweep.
MOST_ROUNDS = 150
HOT, COLD = 0.6, 0.003
# The temperature at which a run starts that must keep its targets met.
WARM = 0.1
# With fewer sweeps a run cannot recover from `HOT`. It starts cooler in proportion.
ENOUGH_SWEEPS = 150
# Beyond this many tones, prices are nearly exact if the tones differ, and beat the annealing.
MANY_TONES = 64
# Up to this many tones, or one a user, a tone can hold much of a user's rate.
FEW_TONES = 8


class Plan(NamedTuple):
    """One run."""

    rounds: Count
    visits: Count  # in each round
    hot: Float[Array, ""]
    cold: float

    def temperature(self, count: Count) -> Float[Array, ""]:
        share = (count + 1).astype(self.hot.dtype) / self.rounds
        return self.hot * (self.cold / self.hot) ** share


def plan(
    block: Block, effort: float | Array, for_shortfall: Bool[Array, ""], is_warm: Bool[Array, ""]
) -> Plan:
    users, tones, dtype = block.users, block.tones, block.noise.dtype
    least = 0 if block.constraints.limit is None else WORK_UNDER_LIMITS
    usual, most = (_sweeps(users, tones, max(_work(tones), x)) for x in (least, SHORTFALL_WORK))
    sweeps = jnp.ceil(effort * jnp.where(for_shortfall, most, usual).astype(dtype))
    rounds = jnp.minimum(sweeps, MOST_ROUNDS)
    hot = jnp.where(is_warm, WARM, HOT).astype(dtype)
    if is_large(users, tones):
        hot = jnp.maximum(hot * jnp.minimum(sweeps / ENOUGH_SWEEPS, 1), COLD)
    return Plan(
        rounds=rounds.astype(jnp.int32),
        visits=jnp.round(sweeps * tones / jnp.maximum(rounds, 1)).astype(jnp.int32),
        hot=hot * tone_scale(block),
        cold=COLD * tone_scale(block),
    )


def tone_scale(block: Block) -> float:
    """What the temperatures are scaled by: with more tones, a move changes less of a rate."""
    return min(1, max(block.users, FEW_TONES) / block.tones)


def is_large(users: int, tones: int) -> bool:
    """Whether the search leaves enough undone for `basin_hopping` to pay."""
    return tones > MANY_TONES or _work(tones) < ENOUGH_SWEEPS * users**2 * tones


def _work(tones: int) -> float:
    if tones == 1:
        return WORK_ON_ONE_TONE
    return WORK_ON_MANY_TONES if tones > MANY_TONES else WORK


def _sweeps(users: int, tones: int, work: float) -> float:
    return max(min(SWEEPS_PER_USER * users, MOST_SWEEPS, work / (users**2 * tones)), LEAST_SWEEPS)
