"""The seed of `search` on a large problem: basin hopping over weights and prices.

All tones move at once here, so it is far cheaper than annealing the goal. It suits many tones that
differ, or many links on one. It gives identical tones identical powers.

Each round anneals the best allocation's Lagrangian, in which the constraints are weights and
prices, and climbs roughly from what that finds. Weights alone reach only the convex hull of the
rate region, so it is the climb that meets the constraints. A climb that still looks promising goes
on through the next round. SciPy's manual describes the method, under `basinhopping`.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxspec.goals.goal import Goal
from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, Power, with_shared_tones
from jaxspec.kernels.constraints import Targets
from jaxspec.kernels.limits import most_power
from jaxspec.kernels.method import Count, GoalMethod, Start
from jaxspec.kkt.constrained.direction import InnerSettings
from jaxspec.kkt.constrained.lagrangian import Duals, Point, effective_prices
from jaxspec.kkt.constrained.merit import rate_values
from jaxspec.kkt.constrained.step import MultiplierIterate, first_iterate, multiplier_step
from jaxspec.methods.constrained import incumbent
from jaxspec.methods.constrained.incumbent import Incumbent, assess, better_of
from jaxspec.moves import draws, rounds
from jaxspec.moves.annealing import anneal
from jaxspec.moves.starts import first_power

STEPS_A_ROUND = 5
# A round costs several of the plain search's, so there are fewer, but enough for one long climb.
SHARE_OF_ROUNDS, LEAST_ROUNDS = 0.2, 13
# Self-interference changes which links should send, and the seed knows nothing of it.
SHARE_WITH_SELF_INTERFERENCE = 0.6
MARGIN = 5e-4  # on the targets, so that a rough climb meets them
LARGEST_PERTURBATION = 3.0  # of the logarithms of the weights and prices, for up to six users
# The first multiplier of each target, over the largest weight, where none is known. From zero, the
# goal would lead the climb to where some user cannot be served.
FIRST_MULTIPLIER = 3.0


class _Round(NamedTuple):
    best: Incumbent
    current: MultiplierIterate
    age: Int[Array, " lanes"]  # in rounds


@dataclasses.dataclass(frozen=True, kw_only=True)
class PriceSearch(GoalMethod):
    """Its one seed is the plain sum-rate's answer. Its `info` is the duals of its own."""

    goal: Goal
    effort: float

    max_steps = 0
    traced_settings = ("goal", "effort")

    def start(self, block: Block, given: Start) -> Incumbent:
        block = with_shared_tones(block)  # The driver rounds the answer to an assignment.
        # Other goals suffer from the users that the sum-rate silences, so they climb afresh.
        seed = given.earlier[0].power
        power = seed if self.goal.is_linear else first_power(block, given)
        best, first = incumbent.begin(block, self.goal, power)
        found = _search(block, self.goal, best, first, self.effort)
        return better_of(found, assess(block, self.goal, seed, found.duals))

    def finish(self, block: Block, state: Incumbent) -> Power:
        return state.power

    def info(self, block: Block, state: Incumbent, power: Power) -> Duals:
        return state.duals


def _search(
    block: Block, goal: Goal, best: Incumbent, current: MultiplierIterate, effort: float
) -> Incumbent:
    """The best of `best`, of where `current` ends, and of what is found from there."""
    keeps_weights = goal.is_linear and block.constraints.min_rate is None  # Nothing adds to them.
    inner = InnerSettings(MARGIN, min(max(block.users, 4), 30), passes=1)
    oldest = max(6, block.users // 3)
    plain = rounds.count_rounds(1, block.users, block.tones)
    is_blind = block.constraints.self_interference is not None
    length = max(
        (SHARE_WITH_SELF_INTERFERENCE if is_blind else SHARE_OF_ROUNDS) * plain,
        min(plain, LEAST_ROUNDS),
    )

    def step(_: Count, current: MultiplierIterate) -> MultiplierIterate:
        return multiplier_step(block, goal, current, inner)

    def one_round(count: Count, now: _Round) -> _Round:
        best, current, age = now
        unsettled = (current.violation > MARGIN / 2) | (current.residual > 1e-2)
        promising = (current.optimistic_value > best.value + 1e-4 * abs(best.value)) | (
            best.shortfall > 0
        )
        goes_on = unsettled & promising & (age < oldest)
        fresh = lax.cond(
            goes_on.all(),
            lambda: current,
            lambda: _propose(block, goal, best, count, keeps_weights),
        )
        current = lax.fori_loop(0, STEPS_A_ROUND, step, lanes.choose(goes_on, current, fresh))
        found = assess(block, goal, current.point.power, current.duals)
        return _Round(better_of(found, best), current, jnp.where(goes_on, age + 1, 1))

    count = jnp.ceil(effort * length)
    first = _Round(best, current, jnp.zeros(best.value.shape, jnp.int32))
    return lax.fori_loop(jnp.int32(0), count.astype(jnp.int32), one_round, first).best


def _propose(
    block: Block, goal: Goal, best: Incumbent, count: Count, keeps_weights: bool
) -> MultiplierIterate:
    """The next climb's start, in three steps.

    1. Scale the incumbent's effective weights and prices by random factors.
    2. Anneal every tone at those, and keep the tones that gain.
    3. While targets are missed, reset the multipliers.
    """
    power, duals, target = best.power, best.duals, block.constraints.min_rate
    # Where the targets are missed, the multipliers have run away.
    point, starts_afresh = Point.at(block, power), best.shortfall > 0
    blank = duals._replace(multipliers=jax.tree.map(jnp.zeros_like, duals.multipliers))
    values = rate_values(block, goal, blank, point)
    known = lanes.choose(starts_afresh, blank, duals)
    weight, price, _ = effective_prices(block, goal, known, point.usage)
    if goal.uses_power:  # For least power, only the targets' multipliers give a rate any weight.
        weight = jnp.where((weight != 0).any(0), weight, values)

    def uniform(stream: int, *shape: int) -> Array:
        size = block.users * block.tones
        places = jnp.arange(size, dtype=count.dtype).reshape(block.users, block.tones)
        places = places[: shape[0], : shape[1], None]
        return jnp.moveaxis(draws.uniform(1009 * stream + count * size + places, power.dtype), 3, 0)

    strength = uniform(1, 1, 1)[0, 0]
    spread = LARGEST_PERTURBATION * strength * min(1, 6 / block.users)
    factors = jnp.exp(spread * (2 * uniform(2, block.users, 1)[:2, :, 0] - 1))
    perturbed = (
        block if keeps_weights else block._replace(weights=jnp.maximum(weight, 0) * factors[0])
    )
    price = lanes.smallest(jnp.maximum(price, 0), 1) * factors[1]
    perturbed = perturbed._replace(budget=lanes.largest(most_power(block), 1))
    trial = anneal(perturbed, power, price, rounds.plan_round(perturbed, power, None, count))

    old, new = lax.map(
        lambda p: lanes.total(perturbed.weighted(block.tone_rates(p)) - price[:, None] * p),
        jnp.stack([power, trial]),
    )
    # About one tone takes its trial regardless, since users can trade tones only by way of a loss.
    power = jnp.where((new > old) | (uniform(3, 1, block.tones)[0] < 1 / block.tones), trial, power)
    if target is not None:
        first = jnp.where(target > 0, FIRST_MULTIPLIER * lanes.largest(values), 0)
        multipliers = blank.multipliers | {Targets.name: first}
        duals = lanes.choose(starts_afresh, blank._replace(multipliers=multipliers), duals)
    return first_iterate(block, block.clip(power), duals)
