"""How long a search anneals, and how hot: in rounds, each of which heats the allocation anew."""

import math

import jax.numpy as jnp
from jaxtyping import Array

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, Power
from jaxspec.kernels.method import Count
from jaxspec.moves import draws
from jaxspec.moves.annealing import Schedule

# Small problems get many rounds, because they are cheap, and because few links with much crosstalk
# can hide their optimum in one pair. Their number falls with the crosstalk entries, to the 1.5.
ROUNDS_A_USER = 50
SMALL_PROBLEM_WORK = 4e6
LEAST_SWEEPS = 150  # over all rounds, however large the problem
# Temperatures, in units of an active link's typical rate.
COLD, LEAST_HOT = 0.01, 0.06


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
    rates = block.weighted(block.tone_rates(power))
    typical = lanes.divide(lanes.total(lanes.total(rates**2)), lanes.total(lanes.total(rates)))
    # Heat that melts a small network whole lets it start afresh. A large one would only lose.
    most_hot = min(max(16 / block.users, 0.12), 1.0)
    hot = LEAST_HOT * (most_hot / LEAST_HOT) ** draws.uniform(count, power.dtype)[0]
    sweeps = jnp.clip(left, 0, length).astype(jnp.int32)
    return Schedule(sweeps, hot * typical, COLD * typical, count * length * block.users)


def _default_plan(users: int, tones: int) -> tuple[int, int]:
    """The sweeps in a round, and the rounds.

    A round is kept or dropped whole on each tone, so a larger network needs slower cooling.
    """
    length = min(max(users // 6, 3 if users < 6 else 5), 50)
    affordable = min(ROUNDS_A_USER * users, int(SMALL_PROBLEM_WORK / (users**2 * tones) ** 1.5))
    return length, max(affordable, LEAST_SWEEPS // length)
