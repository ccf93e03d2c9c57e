"""The global search under constraints.

Each round anneals the best allocation's Lagrangian, in which the constraints are weights and
prices, and climbs roughly from what that finds. Weights alone reach only the convex hull of the
rate region, so it is the climb that meets the constraints. A climb that still looks promising goes
on through the next round.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block
from jaxspec.kernels.method import Count
from jaxspec.kkt.constrained.climb import Climb, Point, begin_climb, climb
from jaxspec.kkt.constrained.direction import Pace
from jaxspec.kkt.constrained.lagrangian import Goal, tolls
from jaxspec.methods.constrained.finds import Find, assess, better_of
from jaxspec.moves import draws, rounds
from jaxspec.moves.annealing import anneal

STEPS_A_ROUND = 5
# A round costs several of the plain search's, so there are fewer, but enough for one long climb.
SHARE_OF_ROUNDS, LEAST_ROUNDS = 0.2, 13
MARGIN = 5e-4  # on the targets, so that a rough climb meets them
LARGEST_TILT = 3.0  # of the logarithms of the weights and prices, for up to six users
# Up to this many powers, this share of the rounds start from random ones.
FEW_POWERS, RESTARTS = 40, 0.45
# The first multiplier of each target, over the largest weight, where none is known. From zero, the
# goal would lead the climb to where some user cannot be served.
FIRST_PULL = 3.0


class _Search(NamedTuple):
    best: Find
    walker: Climb
    age: Int[Array, " lanes"]  # in rounds


def search(
    block: Block, goal: Goal, best: Find, walker: Climb, effort: Array, keeps_weights: bool
) -> Find:
    """The best of `best`, of where `walker` ends, and of what is found from there.

    With `keeps_weights`, the goal is the weighted sum-rate and no target adds to the weights.
    """
    pace, oldest = Pace(MARGIN, min(max(block.users, 4), 30), passes=1), max(6, block.users // 3)
    plain = rounds.count_rounds(1, block.users, block.tones)
    length = max(SHARE_OF_ROUNDS * plain, min(plain, LEAST_ROUNDS))
    # Targets on a few tones are a puzzle of who goes where, with many local maxima.
    if block.constraints.min_rate is not None and 1 < block.tones <= FEW_POWERS / block.users:
        pace, oldest, length = Pace(MARGIN, max(pace.iterations, 8), passes=3), 12, 2.25 * length

    def step(_: Count, walker: Climb) -> Climb:
        return climb(block, goal, walker, pace)

    def one_round(count: Count, now: _Search) -> _Search:
        best, walker, age = now
        unsettled = (walker.violation > MARGIN / 2) | (walker.residual > 1e-2)
        promising = (walker.outlook > best.value + 1e-4 * abs(best.value)) | (best.shortfall > 0)
        goes_on = unsettled & promising & (age < oldest)
        fresh = lax.cond(
            goes_on.all(), lambda: walker, lambda: _propose(block, goal, best, count, keeps_weights)
        )
        walker = lax.fori_loop(0, STEPS_A_ROUND, step, lanes.choose(goes_on, walker, fresh))
        found = assess(block, goal, walker.point.power, walker.duals)
        return _Search(better_of(found, best), walker, jnp.where(goes_on, age + 1, 1))

    count = jnp.ceil(effort * length)
    first = _Search(best, walker, jnp.zeros(best.value.shape, jnp.int32))
    return lax.fori_loop(jnp.int32(0), count.astype(jnp.int32), one_round, first).best


def _propose(block: Block, goal: Goal, best: Find, count: Count, keeps_weights: bool) -> Climb:
    power, duals, limits = best.power, best.duals, block.constraints
    # Where the targets are missed, the multipliers have run away.
    usage, is_lost = Point.at(block, power).usage, best.shortfall > 0
    blank = duals._replace(multipliers=jax.tree.map(jnp.zeros_like, duals.multipliers))
    weight, _, price = tolls(block, goal, lanes.choose(is_lost, blank, duals), usage)

    def dice(stream: int, *shape: int) -> Array:
        size = block.users * block.tones
        places = jnp.arange(size, dtype=count.dtype).reshape(block.users, block.tones)
        places = places[: shape[0], : shape[1], None]
        return jnp.moveaxis(draws.uniform(1009 * stream + count * size + places, power.dtype), 3, 0)

    strength, restarts = dice(1, 1, 1)[:2, 0]
    spread = LARGEST_TILT * strength * min(1, 6 / block.users)
    tilt = jnp.exp(spread * (2 * dice(2, block.users, 1)[:2, :, 0] - 1))
    tilted = block if keeps_weights else block._replace(weights=jnp.maximum(weight, 0) * tilt[0])
    price = jnp.maximum(price, 0) * tilt[1]
    if limits.station_budget is not None:
        budget = jnp.minimum(block.budget, limits.by_link(limits.station_budget))
        tilted = tilted._replace(budget=budget)
    trial = anneal(tilted, power, price, rounds.plan_round(tilted, power, None, count))

    old, new = lax.map(
        lambda p: lanes.total(tilted.weighted(block.tone_rates(p)) - price[:, None] * p),
        jnp.stack([power, trial]),
    )
    # About one tone takes its trial regardless, since users can trade tones only by way of a loss.
    power = jnp.where((new > old) | (dice(3, 1, block.tones)[0] < 1 / block.tones), trial, power)
    if block.users * block.tones <= FEW_POWERS:
        size, is_on = dice(4, block.users, block.tones)[:2]
        scattered = jnp.where(is_on < 0.7, size * tilted.budget[:, None], 0)
        power = jnp.where(restarts < RESTARTS, scattered, power)
        is_lost |= restarts[0] < RESTARTS
    if limits.min_rate is not None:
        pull = FIRST_PULL * lanes.largest(abs(tolls(block, goal, blank, usage).weight))
        pulled = blank.multipliers._replace(min_rate=jnp.where(limits.min_rate > 0, pull, 0))
        duals = lanes.choose(is_lost, blank._replace(multipliers=pulled), duals)
    return begin_climb(block, block.clip(power), duals)
