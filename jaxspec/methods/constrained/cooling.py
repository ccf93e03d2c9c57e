"""How long `search` anneals, in how many runs, and at which temperatures.

Runs end in different places, and the best of several short ones beats a long one. So for K users on
N tones, at an effort of 1:

    sweeps in all = min(SWEEPS_PER_USER K, MOST_SWEEPS, WORK / (K**2 N)),    at least LEAST_SWEEPS,
    sweeps in a run = RUN_LENGTH K**2.5 sqrt(N),    or all of them, if few such runs would fit.

A sweep costs K**2 N, so the time is at most linear in the tones. The search stops sooner once
enough runs *agree* with the best. A small problem can hide its optimum in a corner that few runs
find, and its runs are cheap, so it needs the most:

    agreements = AGREEMENTS / (K N),    from 2 to MOST_AGREEMENTS.

The effort multiplies the sweeps in all. Its square root multiplies the other two.

The temperature falls by one factor each round, in the unit of `annealed`.
"""

import math, os
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxspec.kernels.block import Block
from jaxspec.kernels.method import Count

E = lambda n, d: float(os.environ.get(n, d))
SWEEPS_PER_USER, MOST_SWEEPS, LEAST_SWEEPS = E("SPU", 120), 2400, 4
# About four seconds of one core.
WORK = 8e7
# Prices are no good at choosing whom to fail, so a run for the least shortfall gets at least this.
SHORTFALL_WORK = 1.2e7
# Beyond `MANY_TONES` `basin_hopping` does most of the work. On one tone it leaves about 0.1%.
WORK_ON_MANY_TONES, WORK_ON_ONE_TONE = 4e6, 3e4
# Under linear limits it leaves up to 4% there: which links may send is a packing problem.
WORK_UNDER_LIMITS = 2.5e5
RUN_LENGTH, FEWEST_RUNS = E("RL", 0.14), 3
# An easy problem needs a share of the agreements: see `search`. There are this many runs for each.
AGREEMENTS, MOST_AGREEMENTS, EASY_SHARE, RUNS_PER_AGREEMENT = E("AG", 170), E("MA", 16), E("ES", 0.3), E("RPA", 4)
# The penalties adapt once a round, so they need many. A round has at least one sweep.
MOST_ROUNDS = E("ROUNDS", 60)
HOT, COLD = E("HOT", 0.5), E("COLD", 0.005)
# A run of few sweeps only has to find a basin. It starts hotter, and ends at this over its sweeps.
SHORT_HOT, SHORT_COLD = E("SH", 6), E("SC", 0.3)
# The temperature at which a run starts that must keep its targets met.
WARM = 0.1
# With fewer sweeps a large problem cannot recover from `HOT`. It starts cooler in proportion.
ENOUGH_SWEEPS = 150
# Beyond this many tones, prices are nearly exact if the tones differ, and beat the annealing.
MANY_TONES = 64
# Up to this many tones, or one a user, a tone can hold much of a user's rate.
FEW_TONES = 8


class Length(NamedTuple):
    """Of the whole search."""

    sweeps: Any  # in one run
    runs: Any  # at most
    agreements: Any


class Plan(NamedTuple):
    """One run."""

    rounds: Count
    visits: Count  # in each round
    hot: Float[Array, ""]
    cold: Float[Array, ""]

    def temperature(self, count: Count) -> Float[Array, ""]:
        share = (count + 1).astype(self.hot.dtype) / self.rounds
        return self.hot * (self.cold / self.hot) ** share


def length(users: int, tones: int, effort: Any, xp: Any, has_limits: bool = False) -> Length:
    """`xp` is NumPy, or JAX's if `effort` is traced."""
    work = max(_work(tones), WORK_UNDER_LIMITS * has_limits)
    total = effort * _sweeps(users, tones, work)
    sweeps = xp.maximum(effort**0.5 * RUN_LENGTH * users**2.5 * math.sqrt(tones), 1)
    agreements = effort**0.5 * min(max(AGREEMENTS / (users * tones), 2), MOST_AGREEMENTS)
    runs = xp.minimum(total / sweeps, RUNS_PER_AGREEMENT * agreements)
    is_single = (total < FEWEST_RUNS * sweeps) | is_large(users, tones)
    runs = xp.where(is_single, 1, xp.maximum(xp.round(runs), 1))
    return Length(xp.where(is_single, total, sweeps), runs, agreements)


def shortfall_sweeps(block: Block, effort: float | Array) -> float | Array:
    return effort * _sweeps(block.users, block.tones, max(_work(block.tones), SHORTFALL_WORK))


def plan(block: Block, sweeps: Array, is_warm: Bool[Array, ""]) -> Plan:
    sweeps = jnp.ceil(sweeps).astype(block.noise.dtype)
    rounds, shortness = jnp.minimum(sweeps, MOST_ROUNDS), 1 / jnp.maximum(sweeps, 1)
    hot, cold = jnp.maximum(HOT, SHORT_HOT * shortness), jnp.maximum(COLD, SHORT_COLD * shortness)
    if is_large(block.users, block.tones):
        hot, cold = HOT * jnp.minimum(sweeps / ENOUGH_SWEEPS, 1), jnp.full_like(cold, COLD)
    hot = jnp.maximum(jnp.where(is_warm, jnp.minimum(WARM, hot), hot), cold)
    return Plan(
        rounds=rounds.astype(jnp.int32),
        visits=jnp.round(sweeps * block.tones / jnp.maximum(rounds, 1)).astype(jnp.int32),
        hot=hot * tone_scale(block),
        cold=cold * tone_scale(block),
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
