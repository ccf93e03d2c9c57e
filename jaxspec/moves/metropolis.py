"""Metropolis moves on one `channel`'s powers, for any function of the rates and total powers.

A *visit* takes two tones, and gives each link in turn one move on them, with a *rival* that it
interferes with. If the link sends on just one of the two, that is the move's *source*.

| Move | The link | Its rival, in a paired move |
|---|---|---|
| switch off | leaves the source | |
| switch on | takes a new power on the other tone | leaves that tone |
| swap | exchanges its two powers | does so too: they trade tones |
| scale | multiplies its power on the source | |

Good allocations lie on narrow ridges, where a rate is just its target or the common level. So half
of the moves go on to *aim*: they set one of the link's powers so that it keeps its rate, or meets
its target. What then exceeds a limit is scaled down to fit. A move that would break `max_tones`, or
end between zero and a floor, is refused.

The visit opens with a move of all the links. Either they swap, so that a group which shares a tone
well can try another's fading. Or they scale one tone alike, which leaves its SIRs as they are.

A move that changes the merit by d is kept with the probability min(1, exp(d / temperature)), as in
SciPy's manual under `basinhopping`. It costs K operations, because it updates the interference by
its own two links' crosstalk. Each visit computes that afresh, so that rounding cannot build up.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, PerUser, Power
from jaxspec.kernels.constraints import shared_limits
from jaxspec.kernels.curve import rate_of_sinr, rate_of_two_tones
from jaxspec.kernels.folding import received
from jaxspec.kernels.method import Count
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

#: One link's powers on the tones of a visit.
OnPair = Float[Array, "pair replicas"]

# The shares of the moves of a link that sends; the rest scale. The answers depend little on
# any of the numbers here.
SWITCH_OFF, SWITCH_ON, SWAP = 0.08, 0.12, 0.4
PAIRED = 0.7
# The shares that aim at a target, if the link has one, and that aim at all.
AT_TARGET, AIMED = 0.4, 0.5


class _Replicas(NamedTuple):
    power: Float[Array, "N K replicas"]
    rates: PerUser
    spent: PerUser
    load: Float[Array, "rows replicas"] | None  # on the shared limits
    tones_held: PerUser | None  # under `max_tones`


class _Pair(NamedTuple):
    """The state within a visit."""

    power: Float[Array, "pair K replicas"]
    interference: Float[Array, "pair K replicas"]
    load: Float[Array, "rows replicas"] | None
    merit: PerLane


def power_moves(block: Block) -> Moves:
    channel, units = channel_of(block, shared_limits(block))
    coupling = rate_of_sinr(channel.crosstalk * channel.upper[:, :, None] / channel.noise[:, None])
    coupling = coupling.sum((0, 3))
    coupling = jnp.where(np.eye(block.users, dtype=bool), -1, coupling + coupling.T)
    rivals = jnp.argsort(-coupling, 1).astype(jnp.uint32)  # the most strongly coupled first

    def moves(
        merit: Merit, temperature: Array, visits: tuple[Count, Count], power: Power, rates: PerUser
    ) -> Power:
        own = units.inward(power)
        load = None if channel.coefficients is None else _load(channel.coefficients, own)
        held = None if channel.max_tones is None else count_on(own)
        first = _Replicas(own, rates.astype(own.dtype), own.sum(0), load, held)
        heat = temperature.astype(own.dtype)
        visit = functools.partial(_visit, channel, rivals, units.merit(merit), heat)
        return units.outward(lax.fori_loop(*visits, visit, first).power)

    return moves


def _visit(
    channel: Channel,
    rivals: Int[Array, "K K"],
    merit: Merit,
    temperature: Array,
    count: Count,
    now: _Replicas,
) -> _Replicas:
    """Visit number `count`. N in a row are a *sweep*: as many moves as there are powers."""
    tones, users, size = now.power.shape
    dtype, links = now.power.dtype, jnp.arange(users, dtype=jnp.uint32)
    count = count.astype(jnp.uint32)
    pair = tone_pair(count, tones, dtype)
    here = _on_tones(channel, pair)
    # The square prefers the strong rivals.
    rank = draws.uniform(count * users + links, dtype)[:, 1] ** 2 * (users - 1)
    rivals = rivals[links, rank.astype(jnp.uint32)]

    def pair_rates(power: Array, interference: Array) -> PerUser:
        signal = power if here.base is None else power + here.base
        return rate_of_two_tones(signal, interference, here.max_sinr)

    def interference_of(power: Array) -> Array:
        heard = received(jnp.moveaxis(here.crosstalk, 0, 2), power.swapaxes(0, 1))
        return lanes.stored(here.noise + heard.swapaxes(0, 1))

    power = now.power[pair]
    interference = interference_of(power)
    other_rates = left_of(now.rates, pair_rates(power, interference)) * (tones > 2)
    other_spent = left_of(now.spent, both(power)) * (tones > 2)
    other_tones = None if now.tones_held is None else now.tones_held - count_on(power)
    room = left_of(here.budget, other_spent)

    def judged(power: Array, interference: Array, load: Array | None) -> _Pair:
        rates = lanes.stored(other_rates + pair_rates(power, interference))
        return _Pair(power, interference, load, merit(rates, other_spent + both(power)))

    def is_kept(new: _Pair, old: _Pair, draw: Draws) -> Array:
        kept = (new.merit - old.merit > temperature * draw.log_uniform) | jnp.isnan(old.merit)
        if here.floor is not None:
            kept &= ~((new.power > 0) & (new.power < here.floor * (1 - RESIDUE))).any((0, 1))
        return kept

    def move(link: Count, old: _Pair) -> _Pair:
        draw, rival = draws_at((count * users + link) * size, size, dtype), at(rivals, link, 0)
        before = at(old.power, link), at(old.power, rival)
        own, its = _propose(here, link, rival, *before, at(other_spent, link, 0), draw)
        was = at(old.interference, link)
        heard = was, was + at(at(here.crosstalk, rival), link) * (its - before[1])
        own = _aimed(here, link, (before[0], own), heard, at(other_rates, link, 0), draw)
        if here.floor is not None:
            own = jnp.where(own > 0, jnp.maximum(own, at(here.floor, link)), 0)
        own = lanes.stored(jnp.minimum(own, at(here.upper, link)))
        own, load = lanes.stored(own * fitting(both(own), at(room, link, 0))), None
        if old.load is not None:
            own, its, load = _within_limits(here, (link, rival), before, (own, its), old.load)
        is_own, is_rival = links[:, None] == link, links[:, None] == rival
        power = jnp.where(is_own, own[:, None], jnp.where(is_rival, its[:, None], old.power))
        interference = old.interference + at(here.crosstalk, link) * (own - before[0])[:, None]
        interference += at(here.crosstalk, rival) * (its - before[1])[:, None]
        new = judged(power, jnp.maximum(interference, here.noise), load)
        kept = is_kept(new, old, draw)
        if here.max_tones is not None and other_tones is not None:  # A rival takes no more.
            kept &= at(other_tones, link, 0) + count_on(own) <= at(here.max_tones, link, 0)
        return lanes.choose(kept, new, old)

    def move_all(old: _Pair) -> _Pair:
        draw = draws_at(count * size, size, dtype)
        factor = jnp.where(_source_and_other(old.power[:, 0] * 0, draw)[0], draw.factor, 1)
        swaps = (draw.kind < 0.5) & (tones > 1)
        power = jnp.where(swaps, old.power[::-1], old.power * jnp.atleast_2d(factor)[:, None])
        power = lanes.stored(jnp.minimum(power, here.upper))
        power, load = lanes.stored(power * fitting(both(power), room)), None
        if old.load is not None and here.coefficients is not None:
            load = old.load + _load(here.coefficients, power - old.power)
        new = judged(power, interference_of(power), load)
        kept = is_kept(new, old, draw) & (True if load is None else (load <= 1 + RESIDUE).all(0))
        return lanes.choose(kept, new, old)

    first = move_all(judged(power, interference, now.load))
    power, _, load, _ = lax.fori_loop(jnp.uint32(0), jnp.uint32(users), move, first)
    return _Replicas(
        power=with_pair(now.power, pair, power),
        rates=other_rates + pair_rates(power, interference_of(power)),
        spent=other_spent + both(power),
        load=load,
        tones_held=None if other_tones is None else other_tones + count_on(power),
    )


def _source_and_other(own: OnPair, draw: Draws) -> tuple[Bool[Array, "..."], Bool[Array, "..."]]:
    """Which tone is which. A single tone is both."""
    if len(own) == 1:
        return jnp.asarray(True), jnp.asarray(True)
    second = jnp.where((own[0] > 0) == (own[1] > 0), draw.source < 0.5, own[1] > 0)
    is_source = second == np.array([[False], [True]])
    return is_source, ~is_source


def _propose(
    here: Channel,
    link: Count,
    rival: Count,
    own: OnPair,
    its: OnPair,
    elsewhere: PerLane,
    draw: Draws,
) -> tuple[OnPair, OnPair]:
    """The link's and its rival's new powers, by the table above."""
    upper, spent, sends = at(here.upper, link), elsewhere + both(own), both(own) > 0
    is_source, is_other = _source_and_other(own, draw)
    swaps = sends & (draw.kind > 1 - SWAP) if len(own) == 2 else jnp.asarray(False)
    switches_off = sends & (draw.kind < SWITCH_OFF)
    switches_on = ~switches_off & (~sends | (draw.kind < SWITCH_OFF + SWITCH_ON))
    paired = (draw.paired < PAIRED) & (rival != link)

    fresh = draw.share * jnp.where((draw.from_most < 0.5) | (spent == 0), upper, spent)
    scaled = jnp.where(is_source, own * jnp.where(switches_off, 0, draw.factor), own)
    swapped = own[::-1] * jnp.where(is_other, draw.factor, 1)
    new = jnp.where(switches_on, jnp.where(is_other, fresh, own), jnp.where(swaps, swapped, scaled))
    its = jnp.where(paired & swaps, its[::-1], jnp.where(paired & switches_on & is_other, 0, its))
    return lanes.stored(new), lanes.stored(jnp.minimum(its, at(here.upper, rival)))


def _aimed(
    here: Channel,
    link: Count,
    powers: tuple[OnPair, OnPair],
    heard: tuple[OnPair, OnPair],
    elsewhere: PerLane,
    draw: Draws,
) -> OnPair:
    """The link's new powers. Both pairs hold the values before the move, and after it."""
    (old, new), base = powers, 0 if here.base is None else at(here.base, link)
    interference = jnp.maximum(heard[1], at(here.noise, link))
    # Rates are compared as SINRs of a single tone, which keep their digits when they are small.
    had = (old + base) / heard[0]
    wanted = had[0] if len(old) == 1 else had[0] + had[1] + had[0] * had[1]
    is_aimed = draw.aim < AIMED
    if here.target is not None:
        target = at(here.target, link, 0)
        at_target = (target > 0) & (draw.aim < AT_TARGET)
        wanted = jnp.where(at_target, jnp.expm1(target * (1 + MARGIN) - elsewhere), wanted)
    if len(old) == 1:  # There the same rate would undo the move.
        is_free = (new > 0) & (False if here.target is None else at_target)
    else:
        fixed = ((new + base) / interference)[::-1]
        wanted = (wanted - fixed) / (1 + fixed)
        is_free = is_aimed & (new > 0) & (_source_and_other(old, draw)[1] | (new[::-1] == 0))
    return jnp.where(
        is_free & (wanted < jnp.inf), jnp.maximum(wanted * interference - base, 0), new
    )


def _within_limits(
    here: Channel,
    links: tuple[Count, Count],
    old: tuple[OnPair, OnPair],
    new: tuple[OnPair, OnPair],
    load: Float[Array, "rows replicas"],
) -> tuple[OnPair, OnPair, Float[Array, "rows replicas"]]:
    """`new`, scaled down where it overloads a shared limit; and the loads that it then makes."""
    assert here.coefficients is not None
    own = at(here.coefficients, links[0])
    its = at(here.coefficients, links[1]) * (links[0] != links[1])

    def load_of(powers: tuple[OnPair, OnPair]) -> Array:
        return both(own * powers[0][:, None] + its * powers[1][:, None])

    others = load - load_of(old)
    share = lanes.stored(fitting(load_of(new), left_of(1.0, others)))
    first, second = (
        lanes.stored(power * jnp.where(counts > 0, share, 1).min(1))
        for power, counts in zip(new, (own, its), strict=True)
    )
    return first, second, others + load_of((first, second))


def _on_tones(channel: Channel, pair: Int[Array, " pair"]) -> Channel:
    names = ("noise", "crosstalk", "upper", "max_sinr", "base", "floor", "coefficients")
    parts = {name: getattr(channel, name) for name in names}
    return channel._replace(**jax.tree.map(lambda x: x if len(x) == 1 else x[pair], parts))


def _load(coefficients: Float[Array, "#N K rows 1"], power: Array) -> Array:
    power = power.sum(0, keepdims=True) if len(coefficients) == 1 else power
    return jnp.einsum("nkl,nkr->lr", coefficients[..., 0], power, precision="highest")
