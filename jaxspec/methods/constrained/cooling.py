"""How long `search` anneals, in how many runs, and at which temperatures.

Runs end in different places, and the best of several short ones beats a long one. So for K users on
N tones, at an effort of 1:

    sweeps in all = min(SWEEPS_PER_USER K, MOST_SWEEPS, WORK / cost),    and at least LEAST_SWEEPS,
    sweeps in a run = RUN_LENGTH K**2.5 sqrt(N) max(1, N / K)**1.5,    or all, if few runs fit.

A sweep's cost is K**2 N, so the time is at most linear in the tones. The search stops sooner once
enough runs *agree* with the best:

    agreements = AGREEMENTS / (K N),    and at least 2.

A *tiny* problem can hide its optimum in a basin so narrow that slow cooling always leaves it. Its
runs are cheap, so it gets many, from random starts, and most of them very short.

The effort multiplies the sweeps in all, and its square root both a run's and the agreements. The
temperature falls by one factor each round, in the unit of `annealed`.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxspec.kernels.assignment import groups_of
from jaxspec.kernels.block import Block
from jaxspec.kernels.method import Count

SWEEPS_PER_USER, MOST_SWEEPS, LEAST_SWEEPS = 60, 3200, 4
# Targets make the landscape rougher, so they multiply the first.
UNDER_TARGETS = 2
# About two seconds of one core.
WORK = 8e7
# Prices are no good at choosing whom to fail, so a run for the least shortfall gets at least this.
SHORTFALL_WORK = 2.4e7
# Beyond `MANY_TONES` `basin_hopping` does most of the work. On one tone it leaves about 0.1%.
WORK_ON_MANY_TONES, WORK_ON_ONE_TONE = 8e6, 6e4
# Under linear limits it leaves up to 4% there: which links may send is a packing problem.
WORK_UNDER_LIMITS = 5e5
RUN_LENGTH, FEWEST_RUNS = 0.14, 3
AGREEMENTS, AGREEMENTS_ON_ONE_TONE, RUNS_PER_AGREEMENT = 170, 4, 4
# Up to this many powers a problem is tiny. Its runs have these shares of their length in turn, each
# twice, since every other one may be for the shortfall.
TINY, SHARES_WHEN_TINY = 16, (1, 0.25, 0.12, 0.5)
AGREEMENTS_WHEN_TINY, RUNS_WHEN_TINY = 32, 64
# The penalties adapt once a round, so they need many. A round has at least two visits.
MOST_ROUNDS = 60
HOT, COLD = 0.3, 0.001
# Where `orthogonal` and `max_tones` make it a matching, it does best from this temperature.
HOT_FOR_MATCHING = 0.12
# A run of few sweeps only has to find a basin. No temperature is below these over its sweeps.
SHORT_HOT, SHORT_COLD = 6, 0.3
# The temperature at which a run starts that must keep its targets met.
WARM = 0.1
# With fewer sweeps a large problem cannot recover from the heat. It starts cooler in proportion.
ENOUGH_SWEEPS, HOT_WHEN_LARGE, COLD_WHEN_LARGE = 150, 0.6, 0.003
# Beyond this many tones, prices are nearly exact if the tones differ, and beat the annealing.
MANY_TONES = 64
# Up to this many tones, or one a user, a tone can hold much of a user's rate.
FEW_TONES = 8


class Length(NamedTuple):
    """Of the whole search."""

    sweeps: Float[Array, " lanes"]  # in the next run
    runs: Float[Array, ""]  # at most
    agreements: Float[Array, ""]


class Plan(NamedTuple):
    """One run."""

    rounds: Count
    visits: Count  # in each round
    hot: Float[Array, ""]
    cold: Float[Array, ""]

    def temperature(self, count: Count) -> Float[Array, ""]:
        share = (count + 1).astype(self.hot.dtype) / self.rounds
        return self.hot * (self.cold / self.hot) ** share


def length(
    block: Block,
    effort: float | Array,
    runs: Int[Array, " lanes"],
    for_shortfall: Bool[Array, " lanes"],
) -> Length:
    """After so many `runs`."""
    users, tones, root = block.users, block.tones, jnp.sqrt(effort)
    work = max(_work(tones), 0 if block.constraints.limit is None else WORK_UNDER_LIMITS)
    total, agreements = effort * _sweeps(block, work), root * _agreements(users, tones)
    if is_large(users, tones):
        longer = effort * _sweeps(block, max(work, SHORTFALL_WORK))
        return Length(jnp.where(for_shortfall, longer, total), jnp.ones_like(root), agreements)
    spread = math.sqrt(max(tones, 4)) * max(1, tones / users) ** 1.5
    sweeps, most = root * RUN_LENGTH * users**2.5 * spread, RUNS_PER_AGREEMENT * agreements
    if is_tiny(block) and tones > 1:
        shares = jnp.array(SHARES_WHEN_TINY)[runs // 2 % len(SHARES_WHEN_TINY)]
        return Length(sweeps * shares, root * RUNS_WHEN_TINY, root * AGREEMENTS_WHEN_TINY)
    is_single = total <= FEWEST_RUNS * sweeps
    most = jnp.where(is_single, 1, jnp.minimum(total / sweeps, most))
    return Length(jnp.where(is_single, total, sweeps) + 0 * runs, most, agreements)


def most_runs(users: int, tones: int, effort: float) -> int:
    """A bound on `Length.runs`."""
    if is_large(users, tones):
        return 1
    is_many = users * tones <= TINY and tones > 1
    runs = RUNS_WHEN_TINY if is_many else RUNS_PER_AGREEMENT * _agreements(users, tones)
    return max(math.ceil(effort**0.5 * runs), 1)


def plan(block: Block, sweeps: Array | float, is_warm: Bool[Array, ""]) -> Plan:
    sweeps = jnp.ceil(sweeps).astype(block.noise.dtype)
    rounds = jnp.minimum(jnp.ceil(sweeps * min(block.tones / 2, 1)), MOST_ROUNDS)
    given, some = block.constraints, jnp.maximum(sweeps, 1)
    usual = HOT_FOR_MATCHING if given.orthogonal and given.max_tones is not None else HOT
    hot, cold = jnp.maximum(usual, SHORT_HOT / some), jnp.maximum(COLD, SHORT_COLD / some)
    if is_large(block.users, block.tones):
        hot = HOT_WHEN_LARGE * jnp.minimum(sweeps / ENOUGH_SWEEPS, 1)
        cold = jnp.full_like(cold, COLD_WHEN_LARGE)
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


def is_tiny(block: Block) -> bool:
    return block.users * block.tones <= TINY


def is_large(users: int, tones: int) -> bool:
    """Whether the search leaves enough undone for `basin_hopping` to pay."""
    return tones > MANY_TONES or _work(tones) < 2 * ENOUGH_SWEEPS * users**2 * tones


def _agreements(users: int, tones: int) -> float:
    most = AGREEMENTS_ON_ONE_TONE if tones == 1 else math.inf
    return min(max(AGREEMENTS / (users * tones), 2), most)


def _work(tones: int) -> float:
    if tones == 1:
        return WORK_ON_ONE_TONE
    return WORK_ON_MANY_TONES if tones > MANY_TONES else WORK


def _sweeps(block: Block, work: float) -> float:
    users, cost = block.users, block.users**2
    if block.constraints.orthogonal:  # A move for each group, which reads every sender's crosstalk.
        groups = groups_of(block.constraints, users).max() + 1
        cost = 3 * groups * (groups**2 + users)
    sweeps = SWEEPS_PER_USER * users * (1 if block.constraints.min_rate is None else UNDER_TARGETS)
    return max(min(sweeps, MOST_SWEEPS, work / cost / block.tones), LEAST_SWEEPS)
