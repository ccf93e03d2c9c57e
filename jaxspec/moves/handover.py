"""Metropolis moves under `orthogonal`, on each group's sender and its power: see `kernels.senders`.

As in `metropolis`, a *visit* takes two tones, and one of them is each move's *source*. But it gives
a move to each of the S groups, not to each link, and that move reads only the senders' crosstalk.

| Move | The group |
|---|---|
| switch off | leaves the source unused |
| hand over | gives the source to a random link, or to the other tone's sender |
| swap | exchanges its two senders, with their powers; at times a rival group, or every group, too |
| scale | multiplies its power on the source |

A new sender needs other powers, and would seldom be kept without them. So in some moves the rival
goes to full power, and in some the senders *aim*: they take the powers that just meet their
targets. If that is more than one may send, the other groups on its tone back off.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxspec.kernels import lanes
from jaxspec.kernels.assignment import groups_of, members_of
from jaxspec.kernels.block import Block, PerLane, PerUser, Power
from jaxspec.kernels.constraints import Stations, shared_limits
from jaxspec.kernels.curve import rate_of_sinr
from jaxspec.kernels.folding import fold
from jaxspec.kernels.method import Count
from jaxspec.kernels.senders import Senders
from jaxspec.moves import draws
from jaxspec.moves.channel import (
    MARGIN,
    RESIDUE,
    Channel,
    Merit,
    Moves,
    at,
    both,
    channel_of,
    count_on,
    fitting,
    left_of,
    tone_pair,
    with_pair,
)
from jaxspec.moves.replica_draws import Draws, draws_at

Links = Int[Array, "tones S replicas"]
Sent = Float[Array, "tones S replicas"]

SWITCH_OFF = 0.06
# Of the hand-overs, those to the other tone's sender, and those that keep the power.
TO_NEIGHBOUR, SAME_POWER = 0.3, 0.6


class _Mix(NamedTuple):
    """Shares of the moves. Those that do not switch off, hand over or swap, scale."""

    hand_over: float
    swap: float
    paired: float  # of the swaps, those of the rival too; a third of them are of every group
    rival_at_most: float
    aimed: float


def _mix(channel: Channel) -> _Mix:
    """Under `max_tones`, most links could not take another tone."""
    if channel.max_tones is None:
        return _Mix(hand_over=0.3, swap=0.4, paired=0.3, rival_at_most=0.3, aimed=0.6)
    return _Mix(hand_over=0.1, swap=0.7, paired=0.1, rival_at_most=0.8, aimed=0.9)


class _Groups(NamedTuple):
    of_link: Int[np.ndarray, " K"]
    members: Int[np.ndarray, "S M"]
    budget: Float[Array, "S 1"] | None


class _Totals(NamedTuple):
    """Sums over some tones."""

    rates: PerUser
    spent: PerUser
    tones_held: PerUser | None
    by_group: Float[Array, "S replicas"] | None
    load: Float[Array, "rows replicas"] | None


class _Replicas(NamedTuple):
    link: Links
    power: Sent
    totals: _Totals


class _Pair(NamedTuple):
    link: Links
    power: Sent
    totals: _Totals  # over all tones
    merit: PerLane


def sender_moves(block: Block) -> Moves:
    given, limits = block.constraints, shared_limits(block)
    channel, units = channel_of(block, [x for x in limits if not isinstance(x, Stations)])
    members, budget = members_of(given, block.users), None
    if given.station_budget is not None:
        budget = given.station_budget[np.array(given.station)[members[:, 0]]] / units.unit
        budget = budget.astype(np.float32)
    groups = _Groups(groups_of(given, block.users), members, budget)

    def moves(
        merit: Merit, temperature: Array, visits: tuple[Count, Count], power: Power, rates: PerUser
    ) -> Power:
        senders = Senders.of(block, power > 0)
        assert senders.link is not None
        link, own = senders.link.swapaxes(0, 1), units.inward(senders.pick(power))
        tones = jnp.arange(block.tones)
        totals = _totals(channel, groups, tones, link, own, 0 * own)
        first = _Replicas(link, own, totals._replace(rates=rates.astype(own.dtype)))
        heat = temperature.astype(own.dtype)
        visit = functools.partial(_visit, channel, groups, units.merit(merit), heat)
        link, own, _ = lax.fori_loop(*visits, visit, first)
        return senders._replace(link=link.swapaxes(0, 1)).place(units.outward(own))

    return moves


def _visit(
    channel: Channel,
    groups: _Groups,
    merit: Merit,
    temperature: Array,
    count: Count,
    now: _Replicas,
) -> _Replicas:
    (tones, count_of_groups, size), dtype = now.power.shape, now.power.dtype
    count = count.astype(jnp.uint32)
    pair = tone_pair(count, tones, dtype)

    def on_pair(link: Links, power: Sent, crosstalk: Array) -> _Totals:
        sinr = power / _interference(channel, pair, link, power, crosstalk)
        if channel.max_sinr is not None:
            sinr = jnp.minimum(sinr, _of(channel.max_sinr, pair, link))
        return _totals(channel, groups, pair, link, power, lanes.stored(rate_of_sinr(sinr)))

    link, power = now.link[pair], now.power[pair]
    own = on_pair(link, power, _crosstalk(channel, pair, link))
    rest = jax.tree.map(lambda whole, part: left_of(whole, part) * (tones > 2), now.totals, own)

    def move(group: Count, old: _Pair) -> _Pair:
        position = count * count_of_groups + group
        draw, more = (draws_at(position * size + x, size, dtype) for x in (0, 1000))
        step = (draws.uniform(position, dtype)[1] * (count_of_groups - 1)).astype(jnp.uint32)
        rival = (group + 1 + step) % count_of_groups
        link, power = _propose(channel, groups, pair, old, (group, rival), draw, more)
        crosstalk = _crosstalk(channel, pair, link)
        room = left_of(_of_link(channel.budget, link), _of_link(rest.spent, link))
        most = lanes.stored(jnp.minimum(_of(channel.upper, pair, link), room))
        index = jnp.arange(count_of_groups, dtype=jnp.uint32)[:, None]
        is_raised = (
            (index == rival) & (index != group) & (more.paired < _mix(channel).rival_at_most)
        )
        power = lanes.stored(jnp.where(is_raised & (power > 0), most, jnp.minimum(power, most)))
        if channel.target is not None:
            heard = _interference(channel, pair, link, power, crosstalk)
            power = _aimed(channel, pair, group, link, (power, most, heard), rest, draw)
        power = _within_limits(channel, groups, pair, link, power, room, rest)
        own = on_pair(link, power, crosstalk)
        totals = jax.tree.map(jnp.add, rest, own)
        new = _Pair(link, power, totals, merit(totals.rates, totals.spent))
        kept = (new.merit - old.merit > temperature * draw.log_uniform) | jnp.isnan(old.merit)
        if channel.max_tones is not None and totals.tones_held is not None:
            kept &= (totals.tones_held - channel.max_tones).max(0) <= 0
        if channel.floor is not None:
            least = _of(channel.floor, pair, link) * (1 - RESIDUE)
            kept &= ~((power > 0) & (power < least)).any((0, 1))
        return lanes.choose(lanes.stored(kept), new, old)

    first = _Pair(link, power, now.totals, merit(now.totals.rates, now.totals.spent))
    last = lax.fori_loop(jnp.uint32(0), jnp.uint32(count_of_groups), move, first)
    return _Replicas(
        with_pair(now.link, pair, last.link), with_pair(now.power, pair, last.power), last.totals
    )


def _propose(
    channel: Channel,
    groups: _Groups,
    pair: Int[Array, " pair"],
    old: _Pair,
    movers: tuple[Count, Count],
    draw: Draws,
    more: Draws,
) -> tuple[Links, Sent]:
    """The senders and their powers, by the table above."""
    (group, rival), index = movers, jnp.arange(old.link.shape[1], dtype=jnp.uint32)[:, None]
    who, own, is_source = at(old.link, group), at(old.power, group), _is_source(pair, draw)
    mix = _mix(channel)
    swaps = (draw.kind > 1 - mix.swap) & (len(pair) == 2)
    switches_off = (draw.kind < SWITCH_OFF) & (own > 0)
    hands_over = ~switches_off & ((draw.kind < SWITCH_OFF + mix.hand_over) | (own == 0)) & is_source

    members = at(jnp.asarray(groups.members, who.dtype), group, 0)
    taker = members.at[(more.source * len(members)).astype(jnp.uint32)].get(mode="clip")
    taker = jnp.where((more.kind < TO_NEIGHBOUR) & (len(pair) == 2), who[::-1], taker)
    who = lanes.stored(jnp.where(hands_over, taker, who))
    fresh = draw.share * _of(channel.upper, pair, who[:, None])[:, 0]
    usual = jnp.where(own > 0, own, own[::-1])
    taken = jnp.where((draw.from_most < SAME_POWER) & (usual > 0), usual, fresh)
    scaled = jnp.where(is_source, own * jnp.where(switches_off, 0, draw.factor), own)
    own = lanes.stored(jnp.where(hands_over, taken, scaled))

    swapping = (index == group) | (draw.paired < mix.paired * jnp.where(index == rival, 1, 1 / 3))
    return tuple(  # type: ignore[return-value]
        lanes.stored(
            jnp.where(
                swaps, jnp.where(swapping, x[::-1], x), jnp.where(index == group, new[:, None], x)
            )
        )
        for x, new in ((old.link, who), (old.power, own))
    )


def _aimed(
    channel: Channel,
    pair: Int[Array, " pair"],
    group: Count,
    link: Links,
    powers: tuple[Sent, Sent, Sent],
    rest: _Totals,
    draw: Draws,
) -> Sent:
    """`powers` are those proposed, the most that each may be, and the interference."""
    assert channel.target is not None
    who, (own, most, heard) = at(link, group), (at(x, group) for x in powers)
    target, noise = _of_link(channel.target, who), _of(channel.noise, pair, who[:, None])[:, 0]
    wanted = jnp.expm1(target * (1 + MARGIN) - _of_link(rest.rates, who))
    aims = (draw.aim < _mix(channel).aimed) & (own > 0) & (target > 0)
    if len(pair) == 2:  # A link on both tones aims on one.
        has_both = (who[0] == who[1]) & (own[::-1] > 0)
        fixed = jnp.where(has_both, (own / heard)[::-1], 0)
        wanted, aims = (wanted - fixed) / (1 + fixed), aims & ~(has_both & _is_source(pair, draw))
    needed = jnp.maximum(wanted * heard, 0)
    share = (most / wanted - noise) / (heard - noise)
    share = lanes.stored(jnp.where(aims & (needed > most) & (share > 0), jnp.minimum(share, 1), 1))
    own = lanes.stored(jnp.where(aims & (needed < jnp.inf), jnp.minimum(needed, most), own))
    is_own = jnp.arange(link.shape[1], dtype=jnp.uint32)[:, None] == group
    return lanes.stored(jnp.where(is_own, own[:, None], powers[0] * share[:, None]))


def _within_limits(
    channel: Channel,
    groups: _Groups,
    pair: Int[Array, " pair"],
    link: Links,
    power: Sent,
    room: Sent,
    rest: _Totals,
) -> Sent:
    """`power`, raised to its floors, and then scaled down to fit each budget and limit."""
    if channel.floor is not None:
        raised = jnp.maximum(power, _of(channel.floor, pair, link))
        power = lanes.stored(jnp.where(power > 0, raised, 0))
    power = lanes.stored(power * fitting(jnp.where(link[0] == link[-1], both(power), power), room))
    if groups.budget is not None and rest.by_group is not None:
        power = lanes.stored(power * fitting(both(power), left_of(groups.budget, rest.by_group)))
    if channel.coefficients is not None and rest.load is not None:
        counts = _coefficients(channel, pair, link)
        share = fitting((counts * power).sum((1, 2)), left_of(1.0, rest.load))
        power = lanes.stored(power * jnp.where(counts > 0, share[:, None, None], 1).min(0))
    return power


def _totals(
    channel: Channel, groups: _Groups, tones: Array, link: Links, power: Sent, rates: Sent
) -> _Totals:
    links = np.arange(len(groups.of_link), dtype=np.int32)[:, None]

    def by_link(x: Sent) -> PerUser:
        own = jnp.where(link[:, groups.of_link] == links, x[:, groups.of_link], 0)
        return lanes.stored(both(own) if len(x) <= 2 else own.sum(0))

    load = None
    if channel.coefficients is not None:
        load = (_coefficients(channel, tones, link) * power).sum((1, 2))
    return _Totals(
        rates=by_link(rates),
        spent=by_link(power),
        tones_held=None if channel.max_tones is None else by_link(count_on(power[None])),
        by_group=None if groups.budget is None else power.sum(0),
        load=load,
    )


def _is_source(pair: Int[Array, " pair"], draw: Draws) -> Array:
    return ((draw.source < 0.5) == np.array([[False], [True]])[: len(pair)]) | (len(pair) == 1)


def _interference(
    channel: Channel, pair: Int[Array, " pair"], link: Links, power: Sent, crosstalk: Array
) -> Sent:
    heard = fold(jnp.add, crosstalk * power[:, :, None], 1)
    return lanes.stored(_of(channel.noise, pair, link) + heard)


def _crosstalk(channel: Channel, pair: Array, link: Links) -> Float[Array, "pair S S replicas"]:
    index = pair[:, None, None, None].astype(link.dtype), link[:, :, None], link[:, None]
    return lanes.stored(_entries(channel.crosstalk[..., 0], *index))


def _coefficients(channel: Channel, tones: Array, link: Links) -> Float[Array, "rows ..."]:
    assert channel.coefficients is not None
    return jnp.moveaxis(_of(channel.coefficients, tones, link), -1, 0)


def _of(x: Float[Array, "N K ... 1"], tones: Array, link: Links) -> Array:
    """The senders' entries."""
    return _entries(x[..., 0], tones[:, None, None].astype(link.dtype), link)


def _of_link(x: Float[Array, "K #replicas"], link: Int[Array, "... replicas"]) -> Array:
    return _entries(x, link, np.arange(x.shape[1], dtype=np.int32))


def _entries(x: Array, *index: Array | np.ndarray) -> Array:
    return x.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
