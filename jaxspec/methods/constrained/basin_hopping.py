"""A *hop*: the next start on a problem with too many powers for `search` to anneal well.

With the multipliers held, the Lagrangian is a weighted sum-rate less priced power. That falls apart
into one small problem a tone, and all of those can be annealed at once, far more cheaply than the
goal itself. A hop does so at a rough solution's weights and prices, and takes the tones that gain.
Weights and prices alone do not keep the constraints, so the local solver must follow.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxspec.goals.goal import Goal
from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, Power, with_shared_tones
from jaxspec.kernels.limits import most_power
from jaxspec.kernels.method import Count, Done, Steps
from jaxspec.kkt.constrained.program import CAP, Program
from jaxspec.kkt.constrained.step import Iterate
from jaxspec.methods.constrained.cooling import is_large
from jaxspec.moves import rounds
from jaxspec.moves.annealing import POLISHING_SWEEPS, anneal_and_polish, tone_values

PerTone = Float[Array, "N lanes"]

# The local solver goes on from a hop at this barrier.
BARRIER = 1e-2
# Rough solutions cannot tell a smaller relative gain.
LEAST_GAIN = 3e-4
# No hop begins after this many of the local solver's steps.
HOPPING_STEPS = 100
# Nor does one begin after this many failures in a row. All the tones at once can overshoot, so each
# failure makes the next hop take only those that gain the most.
PATIENCE = 3
# Beyond this many users cubed times tones, a step is so costly that one failure ends the hops.
COSTLY = 1e7
# The most rounds in a hop, at an effort of 1; and those on a problem that is not large.
MOST_ROUNDS, ROUNDS_WHEN_SMALL = 150, 12


def hop(
    block: Block,
    goal: Goal,
    best: Iterate,
    effort: float,
    failures: Steps,
    steps: Steps,
    count: Count,
) -> tuple[Power, Done]:
    """The next start, and whether it is worth trying. `count` gives it its random numbers."""
    annealed, gain = _anneal_lagrangian(block, goal, best, effort, count)
    is_taken = gain >= failures / PATIENCE * lanes.largest(gain)
    patience = PATIENCE if block.users**3 * block.tones < COSTLY else 1
    pays = (lanes.total(gain) > LEAST_GAIN) & (failures < patience) & (steps < HOPPING_STEPS)
    return block.clip(jnp.where(is_taken, annealed, best.power)), pays


def _anneal_lagrangian(
    block: Block, goal: Goal, now: Iterate, effort: float, count: Count
) -> tuple[Power, PerTone]:
    """Each tone's best powers, and their gain as a share of the whole weighted sum-rate."""
    # The caller's `clip` restores an assignment.
    is_shared, block = not block.constraints.is_exclusive, with_shared_tones(block)
    program = Program(block, goal)
    # The annealing keeps the caps itself, so they need no multipliers.
    multipliers = now.multipliers * program.join({CAP: 0.0}, 1.0)
    slopes = program.slopes(program.at(now.power, now.level), multipliers)
    price = jnp.maximum(lanes.smallest(-slopes.power, 1), 0)
    weights = jnp.maximum(slopes.tone_rates[:, 0], 0)
    block = block._replace(weights=weights, budget=lanes.largest(most_power(block), 1))

    def one_round(number: Count, best: tuple[Power, PerTone]) -> tuple[Power, PerTone]:
        schedule = rounds.plan_round(block, best[0], None, count * MOST_ROUNDS + number)
        # The polish knows no caps, and so can spoil a trial. Under them, alternate rounds skip it.
        sweeps = POLISHING_SWEEPS * (1 if block.constraints.max_sinr is None else number % 2)
        trial = anneal_and_polish(block, best[0], price, schedule, sweeps)
        if (floor := block.constraints.min_power) is not None:
            trial = jnp.where((trial > 0) | is_shared, jnp.maximum(trial, floor), 0)
        value = tone_values(block, trial, -slopes.power)
        return lanes.choose(value > best[1], (trial, value), best)

    usual = min(rounds.count_rounds(1, block.users, block.tones), MOST_ROUNDS)
    most = effort * (usual if is_large(block.users, block.tones) else ROUNDS_WHEN_SMALL)
    before = tone_values(block, now.power, -slopes.power)
    power, after = lax.fori_loop(
        jnp.int32(0), jnp.ceil(most).astype(jnp.int32), one_round, (now.power, before)
    )
    return power, (after - before) / block.weighted_sum_rate(now.power)
