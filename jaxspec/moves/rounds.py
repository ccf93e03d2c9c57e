"""The cooling schedule and the stopping rule of the searches: annealing with reheating, in rounds.

For K users on N tones, at an effort of 1:

    sweeps in a round = sqrt(K),    and at least the shortest round
    most rounds = min(ROUNDS_PER_USER K, SMALL_PROBLEM_WORK / (K**2 N)**1.5),    or LEAST_SWEEPS
    highest temperature = FEW_USERS / K,    from HOT_WHEN_LARGE to 1
    lowest temperature = LEAST_HOT,    and on several tones at least highest / RANGE_ON_TONES

A round cools from  lowest * (highest / lowest) ** u  to  COLD,  with u uniform in [0, 1]. So some
rounds stay near the allocation, and others forget it.

A channel stops sooner once it has gone its *patience*, a number of rounds, without a gain:

    patience = PATIENCE_PER_USER K share**2    on one tone,    and PATIENCE_ON_TONES on several,

where `share` is a typical active link's part of the weighted sum-rate. If two of twenty links carry
the rate, a better pair may hide anywhere and gain much. If a dozen of fifty do, each round searches
many neighbourhoods at once, and a miss in one costs little. The effort multiplies both limits.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, Power
from jaxspec.kernels.method import Count, Done, Steps
from jaxspec.moves import draws
from jaxspec.moves.annealing import Schedule

# Small problems get many rounds, because they are cheap, and because few links with much crosstalk
# can hide their optimum in one pair.
ROUNDS_PER_USER = 50
SMALL_PROBLEM_WORK = 4e6
LEAST_SWEEPS = 150  # over all rounds, however large the problem
# A round is kept or dropped whole on each tone, so a larger network needs slower cooling.
SHORTEST_ROUND = 5
SHORTEST_WHEN_SMALL = 3  # for up to `SHORTEST_ROUND` users
# Temperatures, in units of an active link's typical rate.
COLD, LEAST_HOT = 0.01, 0.06
RANGE_ON_TONES = 4  # Each tone remembers its best powers, so a cool round seldom adds to them.
# A high temperature lets a small network start afresh, but a large one would only lose by it.
FEW_USERS, HOT_WHEN_LARGE = 16, 0.12
# These find the optimum of over 99.5% of Rayleigh channels of up to 20 links, and lose up to 0.02%
# of a far longer search on the paper's scenario.
PATIENCE_PER_USER, PATIENCE_ON_TONES = 18, 32
# Two rounds without a gain are often chance. On several tones this holds at any effort, because the
# first round only finds the prices.
LEAST_PATIENCE = 3
# Beyond this many users a round's errors average out, so it pays to end colder, and not to repeat.
MANY_USERS, COLD_WHEN_LARGE = 500, 0.004
LARGEST_SHARE = 0.58  # A link that sends alone is no harder to beat than a pair.
LEAST_GAIN = 2e-4  # relative; smaller gains only polish one local maximum


def require_effort(effort: float) -> None:
    if not 0 <= effort < math.inf:
        raise ValueError(f"effort is {effort!r}; use a finite number that is zero or more")


def count_rounds(effort: float, users: int, tones: int) -> int:
    """At least one, which has no sweeps if the effort is zero."""
    length, rounds = _default_plan(users, tones)
    return max(1, math.ceil(round(effort * length * rounds) / length))


def plan_round(block: Block, power: Power, effort: float | Array | None, count: Count) -> Schedule:
    """The cooling of round `count`. More effort only adds sweeps at the end; `None` has no end."""
    length, rounds = _default_plan(block.users, block.tones)
    left = jnp.asarray(length)
    if effort is not None:
        left = jnp.round(effort * (length * rounds)) - count.astype(power.dtype) * length
    typical = _typical_rate(block, power)
    most_hot = min(max(FEW_USERS / block.users, HOT_WHEN_LARGE), 1.0)
    least_hot = LEAST_HOT if block.tones == 1 else max(LEAST_HOT, most_hot / RANGE_ON_TONES)
    hot = least_hot * (most_hot / least_hot) ** draws.uniform(count, power.dtype)[0]
    sweeps = jnp.clip(left, 0, length).astype(jnp.int32)
    return Schedule(
        sweeps=sweeps,
        hot=hot * typical,
        cold=(COLD if block.users <= MANY_USERS else COLD_WHEN_LARGE) * typical,
        first_draw=count * length * block.users,
    )


class Record(NamedTuple):
    """The value at the last gain that counted, and the rounds since."""

    value: PerLane
    age: Steps


def settle(
    block: Block, record: Record, best: Power, value: PerLane, effort: float | Array
) -> tuple[Record, Done]:
    """The record after a round that leaves `best` at `value`, and whether to stop."""
    gains = value > record.value * (1 + LEAST_GAIN)
    record = Record(jnp.where(gains, value, record.value), jnp.where(gains, 0, record.age + 1))
    if block.tones == 1:
        share = jnp.minimum(lanes.divide(_typical_rate(block, best), value), LARGEST_SHARE)
        least = LEAST_PATIENCE if block.users <= MANY_USERS else 0
        patience = effort * jnp.maximum(PATIENCE_PER_USER * block.users * share**2, least)
    else:
        patience = jnp.maximum(effort * PATIENCE_ON_TONES, LEAST_PATIENCE)
    return record, record.age + 1 > patience


def _typical_rate(block: Block, power: Power) -> PerLane:
    """The mean weighted by the rates themselves, so that silent links do not count."""
    rates = block.weighted(block.tone_rates(power))
    return lanes.divide(lanes.total(lanes.total(rates**2)), lanes.total(lanes.total(rates)))


def _default_plan(users: int, tones: int) -> tuple[int, int]:
    """The sweeps in a round, and the rounds."""
    shortest = SHORTEST_ROUND if users > SHORTEST_ROUND else SHORTEST_WHEN_SMALL
    length = max(math.isqrt(users), shortest)
    affordable = min(ROUNDS_PER_USER * users, int(SMALL_PROBLEM_WORK / (users**2 * tones) ** 1.5))
    return length, max(affordable, LEAST_SWEEPS // length)
