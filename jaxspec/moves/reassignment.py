"""Metropolis moves on an FDMA assignment, in which the powers follow by water-filling.

With one link on each tone nothing interferes. A link that fills its n tones to the level L has

    rate = n ln L - sum of ln(noise),    power = n L - sum of noise,

so a move that gives two tones new owners is judged at its best powers, in K operations. Moves on
the powers (`metropolis`) could not do that: a link that loses a tone must raise all its other
powers at once to keep its target. By the KKT conditions each link's level is

    clip(t * preferred level,  the level that meets its target,  the level that spends its budget),

where the preferred level is the goal's slope by the link's rate over its price of power, and t is
the largest factor, up to 1, that the station's budget allows. If even the targets cost more than
that, all levels fall alike. Masks, caps, linear limits and self-interference are left out.

As in `metropolis`, the block has one lane, and the replicas lie along the lanes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxspec.goals.goal import Goal
from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, PerUser, Power, own_weights
from jaxspec.kernels.curve import link_rate
from jaxspec.kernels.elementary import log
from jaxspec.kernels.limits import most_power
from jaxspec.kernels.method import Count, goal_value
from jaxspec.kernels.targets import targets_of
from jaxspec.moves.channel import Merit, tone_pair
from jaxspec.moves.replica_draws import draws_at

Owners = Int[Array, "tones replicas"]
NO_OWNER = -1

# The shares of the moves. In the rest a random link takes the first tone.
SWAP = 0.4  # The two tones exchange their owners.
SHIFT = 0.2  # As in the rest, but the first tone's owner takes the second.
RELEASE = 0.04  # The first tone is left unused.
# The formulas give a tone above the level a negative power. They are trusted while that is within
# this share of the link's mean power on a tone.
MOST_NEGATIVE = 0.2
# A goal that does not price power prefers levels this many budgets high, which no budget allows.
UNPRICED_LEVEL = 1e16
# The passes that find which links are held at a target or a budget. Few ever need more.
PEGGING_PASSES = 4


class Links(NamedTuple):
    """What the moves read of a block. Powers are in units of `unit`."""

    unit: Float[Array, " 1"]
    noise: Float[Array, "N K 1"]  # infinite where the link may not send
    log_noise: Float[Array, "N K 1"]
    budget: Float[Array, "K 1"]
    shared_budget: Float[Array, " 1"] | None
    target: Float[Array, "K 1"] | None
    max_tones: Float[Array, "K 1"] | None


class _Sums(NamedTuple):
    """Over each link's tones."""

    tones: PerUser
    noise: PerUser
    log_noise: PerUser
    worst_noise: PerUser  # at least: it is not lowered when that tone is lost


class _State(NamedTuple):
    owners: Owners
    sums: _Sums
    merit: PerLane


def links_of(block: Block) -> Links:
    """The links have one station, or none."""
    given, budget = block.constraints, lanes.largest(most_power(block), 1)
    unit = jnp.where(lanes.largest(budget) > 0, lanes.largest(budget), 1)
    usable = (most_power(block) > 0) & ((own_weights(block) > 0) | (targets_of(block) > 0))[:, None]
    if block.mask is not None:
        usable &= block.mask > 0
    noise = jnp.where(usable, block.noise / unit, jnp.inf).swapaxes(0, 1)
    shared = None if given.station_budget is None else given.station_budget[given.station[0]] / unit
    return Links(
        unit, noise, jnp.log(noise), budget / unit, shared, given.min_rate, given.max_tones
    )


def anneal_assignment(
    block: Block,
    goal: Goal,
    links: Links,
    swaps_only: Bool[Array, ""],
    merit: Merit,
    temperature: Array,
    visits: tuple[Count, Count],
    power: Power,
    rates: PerUser,
) -> Power:
    """The powers after K moves for each of the `visits`, from the first to before the last."""
    users, tones, size = power.shape
    on = (power > 0).swapaxes(0, 1) & (links.noise < jnp.inf)
    owners = jnp.where(on, jnp.arange(users, dtype=jnp.int32)[:, None], NO_OWNER).max(1)
    sums = _sums_over(links.noise, links.log_noise, owners)
    preferred = _preferred_levels(block, goal, links, sums, rates, power.sum(1))

    def merit_of(sums: _Sums) -> PerLane:
        level, is_on = _levels(links, sums, preferred), sums.tones > 0
        rates = jnp.where(is_on, jnp.maximum(sums.tones * log(level) - sums.log_noise, 0), 0)
        spent = jnp.where(is_on, jnp.maximum(sums.tones * level - sums.noise, 0), 0)
        rates, spent = lanes.stored(rates), lanes.stored(spent)
        allowed = sums.tones * (sums.worst_noise - level) <= MOST_NEGATIVE * spent
        if links.max_tones is not None:
            allowed &= sums.tones <= links.max_tones
        return jnp.where(allowed.all(0), merit(rates, spent * links.unit), -jnp.inf)

    def move(count: Count, old: _State) -> _State:
        pair, draw = tone_pair(count, tones, power.dtype), draws_at(count * size, size, power.dtype)
        before = jnp.stack([lax.dynamic_index_in_dim(old.owners, n, 0, False) for n in pair])
        after = _propose(
            before, jnp.where(swaps_only, 0, draw.kind), (draw.source * users).astype(jnp.int32)
        )
        noise = links.noise[pair], links.log_noise[pair]
        sums = _replaced(old.sums, _sums_over(*noise, before), _sums_over(*noise, after))
        sums = jax.tree.map(lanes.stored, sums)
        new = merit_of(sums)
        # From a start that the formulas do not cover, any assignment that they do is a gain.
        kept = lanes.stored(new > old.merit + temperature * draw.log_uniform)
        owners = old.owners
        for tone, row in zip(pair, jnp.where(kept, after, before), strict=True):
            owners = lax.dynamic_update_index_in_dim(owners, row, tone, 0)
        return _State(owners, *lanes.choose(kept, (sums, new), (old.sums, old.merit)))

    first, last = (users * x.astype(jnp.uint32) for x in visits)
    owners = lax.fori_loop(first, last, move, _State(owners, sums, merit_of(sums))).owners
    # Summed afresh, so that no rounding is left to miss a target by.
    level = _levels(links, _sums_over(links.noise, links.log_noise, owners), preferred)
    depth = jnp.maximum(level[:, None] - links.noise.swapaxes(0, 1), 0)
    return block.clip(jnp.where(lanes.one_hot(owners, users), depth * links.unit, 0))


def hand_over(
    power: Power, giver: Int[Array, " replicas"], taker: Int[Array, " replicas"]
) -> Power:
    """`power`, in which each `giver` has handed its least power and that tone to the `taker`."""
    users, tones, _ = power.shape
    given = lanes.pick(power, giver)
    tone = lanes.one_hot(jnp.argmin(jnp.where(given > 0, given, jnp.inf), 0), tones) & (given > 0)
    return jnp.where(tone, lanes.one_hot(taker, users)[:, None] * given, power)


def _propose(before: Owners, kind: PerLane, link: Int[Array, " replicas"]) -> Owners:
    taker = jnp.where(kind > 1 - RELEASE, NO_OWNER, link)
    if len(before) == 1:
        return taker[None]
    first = jnp.where(kind < SWAP, before[1], taker)
    return lanes.stored(jnp.stack([first, jnp.where(kind < SWAP + SHIFT, before[0], before[1])]))


def _sums_over(noise: Array, log_noise: Array, owners: Owners) -> _Sums:
    links = jnp.arange(noise.shape[1], dtype=owners.dtype)[:, None]
    held: Bool[Array, "tones K replicas"] = owners[:, None] == links
    own = jnp.where(held, noise, 0)
    parts = held.astype(noise.dtype), own, jnp.where(held, log_noise, 0)
    if len(owners) == 2:  # XLA fuses this with its neighbours, but not a reduction.
        return _Sums._make([*(x[0] + x[1] for x in parts), jnp.maximum(own[0], own[1])])
    return _Sums._make([*(x.sum(0) for x in parts), own.max(0)])


def _replaced(sums: _Sums, lost: _Sums, gained: _Sums) -> _Sums:
    keeps_some = sums.tones > lost.tones
    count, noise, log_noise = (
        jnp.where(keeps_some, x - less, 0) + more
        for x, less, more in zip(sums[:3], lost[:3], gained[:3], strict=True)
    )
    worst = jnp.maximum(jnp.where(keeps_some, sums.worst_noise, 0), gained.worst_noise)
    return _Sums(count, noise, log_noise, worst)


def _levels(links: Links, sums: _Sums, preferred: PerUser) -> PerUser:
    """The formula in this module's docstring. A link with no tone gets any finite level."""
    count, per_tone = sums.tones, 1 / jnp.maximum(sums.tones, 1)
    highest, lowest = (links.budget + sums.noise) * per_tone, sums.noise * per_tone
    if links.target is not None:
        needed = jnp.exp((links.target + sums.log_noise) * per_tone)
        lowest = jnp.minimum(jnp.maximum(needed, lowest), highest)
    lowest, highest = lanes.stored(lowest), lanes.stored(highest)
    if links.shared_budget is None:
        return jnp.clip(preferred, lowest, highest)

    # The station's budget is spent where the sum of count * level is this.
    volume = links.shared_budget + sums.noise.sum(0)
    factor = jnp.minimum(volume / (count * preferred).sum(0), 1)
    for _ in range(PEGGING_PASSES):
        level = jnp.clip(factor * preferred, lowest, highest)
        slope = jnp.where((level > lowest) & (level < highest), count * preferred, 0).sum(0)
        factor = jnp.clip(factor + lanes.divide(volume - (count * level).sum(0), slope), 0, 1)
    level = jnp.clip(factor * preferred, lowest, highest)
    return level * jnp.minimum(volume / (count * level).sum(0), 1)


def _preferred_levels(
    block: Block, goal: Goal, links: Links, sums: _Sums, rates: PerUser, spent: PerUser
) -> PerUser:
    """From the goal's slopes at the replicas' present rates and powers."""
    weights = jnp.broadcast_to(own_weights(block), rates.shape)
    if goal.is_linear:
        return UNPRICED_LEVEL * lanes.divide(weights, lanes.largest(weights))
    # A silent link counts as if it had the mean power on its best tone. Its slope may be infinite.
    is_on, quietest = sums.tones > 0, links.noise.min(0)
    depth = (1 + spent.sum(0) / links.unit) / (1 + sums.tones.sum(0))
    level = jnp.where(is_on, (spent / links.unit + sums.noise) / sums.tones, quietest + depth)
    level = jnp.where(level < jnp.inf, level, depth)
    if goal.is_minimum:  # These levels would give all the links one rate for their weight.
        per_tone = lanes.divide(1, sums.tones)
        common = lanes.divide((rates * per_tone).sum(0), (weights * per_tone).sum(0))
        return (
            UNPRICED_LEVEL * level * jnp.exp(jnp.clip((common * weights - rates) * per_tone, -3, 3))
        )
    rates = jnp.where(rates > 0, rates, link_rate(depth, quietest))
    by_rate, by_power = jax.grad(lambda *x: goal_value(goal, block, *x).sum(), (0, 1))(rates, spent)
    by_rate = jnp.where(by_rate < jnp.inf, by_rate, 0)  # That link can get no rate.
    price = jnp.maximum(-by_power * links.unit, lanes.largest(by_rate) / UNPRICED_LEVEL)
    wanted = jnp.where(by_rate > 0, by_rate / price, 0)
    # Halfway there, since the slopes change with the levels.
    return jnp.sqrt(level * wanted)
