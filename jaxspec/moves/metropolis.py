"""Metropolis moves on one channel's powers, for any function of the users' rates and total powers.

A *replica* is one allocation, and the replicas lie along the lanes: the block has a single lane. A
*visit* takes two tones, and gives each link in turn one move on them, with a *rival* that it
interferes with. If the link sends on just one of the two, that is the move's *source*.

| Move | The link | Its rival, in a paired move |
|---|---|---|
| switch off | leaves the source | |
| switch on | takes a new power on the other tone | leaves that tone |
| swap | exchanges its two powers | does so too: they trade tones |
| scale | multiplies its power on the source | |

What then exceeds a limit is scaled down to fit. The visit opens with an *exchange*, in which every
link swaps. A group that shares a tone well can so try another's fading, which it could not reach
link by link.

Under `orthogonal`, the rival is the link of its own group that holds the other tone, if one does.
That rival has to leave, and may hand over its power. A move that would still break `orthogonal` or
`max_tones` is refused.

A move that changes the merit by d is kept with the probability min(1, exp(d / temperature)), as in
SciPy's manual under `basinhopping`. It costs K operations, because it updates the interference by
its own two links' crosstalk. Each visit computes that afresh, so that rounding cannot build up.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxspec.kernels import lanes
from jaxspec.kernels.assignment import groups_of
from jaxspec.kernels.block import Block, PerLane, PerUser, Power
from jaxspec.kernels.constraints import limit_matrix, shared_limits
from jaxspec.kernels.curve import rate_of_sinr, rate_of_two_tones
from jaxspec.kernels.folding import received
from jaxspec.kernels.method import Count
from jaxspec.moves import draws
from jaxspec.moves.replica_draws import Draws, draws_at

Merit = Callable[[PerUser, PerUser], PerLane]
#: One link's powers on the tones of a visit. A problem of one tone has only one.
OnPair = Float[Array, "pair replicas"]
#: One link for all the replicas, or one for each.
Link = Int[Array, "*replicas"]

# The shares of the moves of a link that sends; the rest scale. The answers depend little on
# any of the numbers here.
SWITCH_OFF, SWITCH_ON, SWAP = 0.08, 0.12, 0.4
PAIRED = 0.7
# The share of a total power that the rounding of a round's updates may leave of it.
RESIDUE = {"float64": 1e-10, "float32": 1e-5}


class Channel(NamedTuple):
    """What the moves read of a block, with the tones first, so that a visit's two lie together."""

    noise: Float[Array, "N K 1"]
    crosstalk: Float[Array, "N K K 1"]
    upper: Float[Array, "N K 1"]
    max_sinr: Float[Array, "N K 1"] | None
    coefficients: Float[Array, "#N K rows 1"] | None  # of the shared limits
    bound: Float[Array, "rows 1"] | None
    budget: Float[Array, "K 1"]
    rivals: Int[Array, "K K"]  # for each link the others, the most strongly coupled first
    max_tones: Float[Array, "K 1"] | None
    same_group: Bool[Array, "K K 1"] | None  # under `orthogonal`; false on the diagonal


class Replicas(NamedTuple):
    power: Float[Array, "N K replicas"]
    rates: PerUser
    spent: PerUser
    load: Float[Array, "rows replicas"] | None  # on the shared limits
    tones_held: PerUser | None  # under `max_tones`


def channel_of(block: Block, upper: Power) -> Channel:
    """`upper` is the most that each power may be."""
    upper = jnp.broadcast_to(upper, block.noise.shape)
    coefficients = bound = None
    if limits := shared_limits(block):
        coefficients = limit_matrix(limits)
        bound = jnp.concatenate([x.bound for x in limits])
    coupling = rate_of_sinr(block.crosstalk * upper[:, None] / block.noise).sum((2, 3))
    group, is_self = groups_of(block.constraints, block.users), np.eye(block.users, dtype=bool)
    same_group = group == group[:, None]
    # Single precision, so that rounding does not order two rivals that are alike.
    coupling = jnp.where(same_group, -1, coupling + coupling.T).astype(jnp.float32)
    cap, is_orthogonal = block.constraints.max_sinr, block.constraints.orthogonal
    return Channel(
        noise=block.noise.swapaxes(0, 1),
        crosstalk=jnp.moveaxis(block.crosstalk, 2, 0),
        upper=upper.swapaxes(0, 1),
        max_sinr=None if cap is None else cap.swapaxes(0, 1),
        coefficients=coefficients,
        bound=bound,
        budget=block.budget,
        rivals=jnp.argsort(-coupling, 1).astype(jnp.int32),
        max_tones=block.constraints.max_tones,
        same_group=jnp.asarray(same_group & ~is_self)[..., None] if is_orthogonal else None,
    )


def anneal_powers(
    channel: Channel,
    merit: Merit,
    temperature: Array,
    visits: tuple[Count, Count],
    power: Power,
    rates: PerUser,
) -> Power:
    """The powers after the `visits`, from the first to before the last."""
    power = power.swapaxes(0, 1)
    load = None if channel.coefficients is None else _load(channel.coefficients, power)
    held = None if channel.max_tones is None else _count_on(power)
    first = Replicas(power, rates, power.sum(0), load, held)
    visit = functools.partial(_visit, channel, merit, temperature)
    return lax.fori_loop(*visits, visit, first).power.swapaxes(0, 1)


class _Pair(NamedTuple):
    """The state within a visit."""

    power: Float[Array, "pair K replicas"]
    interference: Float[Array, "pair K replicas"]
    load: Float[Array, "rows replicas"] | None
    merit: PerLane


def tone_pair(count: Count, tones: int, dtype: np.dtype) -> Int[Array, " pair"]:
    """The tones in turn, each with another at random."""
    offset = 1 + (draws.uniform(count, dtype)[0] * (tones - 1)).astype(jnp.uint32)
    return jnp.stack([count, count + offset][:tones]) % tones


def _visit(
    channel: Channel, merit: Merit, temperature: Array, count: Count, now: Replicas
) -> Replicas:
    """Visit number `count`. N in a row are a *sweep*: as many moves as there are powers."""
    tones, users, size = now.power.shape
    dtype, links = now.power.dtype, jnp.arange(users, dtype=jnp.uint32)
    count = count.astype(jnp.uint32)
    pair = tone_pair(count, tones, dtype)
    here = _on_tones(channel, pair)
    # The square prefers the strong rivals.
    rank = draws.uniform(count * users + links, dtype)[:, 1] ** 2 * (users - 1)
    rivals = channel.rivals[links, rank.astype(jnp.uint32)].astype(jnp.uint32)

    def pair_rates(power: Array, interference: Array) -> PerUser:
        return rate_of_two_tones(power, interference, here.max_sinr)

    def interference_of(power: Array) -> Array:
        heard = received(jnp.moveaxis(here.crosstalk, 0, 2), power.swapaxes(0, 1))
        return lanes.stored(here.noise + heard.swapaxes(0, 1))

    power = now.power[pair]
    interference = interference_of(power)
    other_rates = jnp.maximum(now.rates - pair_rates(power, interference), 0) * (tones > 2)
    other_spent = _left_of(now.spent, _both(power)) * (tones > 2)
    other_tones = None if now.tones_held is None else now.tones_held - _count_on(power)

    def merit_of(power: Array, interference: Array) -> PerLane:
        rates = lanes.stored(other_rates + pair_rates(power, interference))
        return merit(rates, other_spent + _both(power))

    def is_kept(new: _Pair, old: _Pair, draw: Draws) -> Array:
        return (new.merit - old.merit > temperature * draw.log_uniform) | jnp.isnan(old.merit)

    def move(link: Count, old: _Pair) -> _Pair:
        draw = draws_at((count * users + link) * size, size, dtype)
        rival, must_leave = _rival(here, old.power, link, _at(rivals, link, 0), draw)
        before = _at(old.power, link), _at(old.power, rival)
        elsewhere = _at(other_spent, link, 0)
        own, its = _propose(here, link, rival, must_leave, *before, elsewhere, draw)
        load = None
        if old.load is not None:
            own, its, load = _within_limits(here, (link, rival), before, (own, its), old.load)
        is_own, is_rival = links[:, None] == link, links[:, None] == rival
        power = jnp.where(is_own, own[:, None], jnp.where(is_rival, its[:, None], old.power))
        interference = old.interference + _at(here.crosstalk, link) * (own - before[0])[:, None]
        interference += _at(here.crosstalk, rival) * (its - before[1])[:, None]
        interference = jnp.maximum(interference, here.noise)
        new = _Pair(power, interference, load, merit_of(power, interference))
        allowed = _is_allowed(here, power, other_tones, link, rival)
        return lanes.choose(is_kept(new, old, draw) & allowed, new, old)

    def exchange(old: _Pair) -> _Pair:
        power, load = jnp.minimum(old.power[::-1], here.upper), None
        if old.load is not None and here.coefficients is not None:
            load = old.load + _load(here.coefficients, power - old.power)
        interference = interference_of(power)
        new = _Pair(power, interference, load, merit_of(power, interference))
        kept = is_kept(new, old, draws_at(count * size, size, dtype))
        if load is not None and here.bound is not None:
            kept &= (load <= here.bound * (1 + RESIDUE[dtype.name])).all(0)
        return lanes.choose(kept, new, old)

    first = _Pair(power, interference, now.load, merit_of(power, interference))
    if tones > 1:
        first = exchange(first)
    last = lax.fori_loop(jnp.uint32(0), jnp.uint32(users), move, first)
    power = now.power
    for tone, row in zip(pair, last.power, strict=True):
        power = lax.dynamic_update_index_in_dim(power, row, tone, 0)
    return Replicas(
        power=power,
        rates=other_rates + pair_rates(last.power, last.interference),
        spent=other_spent + _both(last.power),
        load=last.load,
        tones_held=None if other_tones is None else other_tones + _count_on(last.power),
    )


def _source_and_other(own: OnPair, draw: Draws) -> tuple[Array, Array]:
    """Which tone is which. A single tone is both."""
    if len(own) == 1:
        return jnp.asarray(True), jnp.asarray(True)
    second = jnp.where((own[0] > 0) == (own[1] > 0), draw.source < 0.5, own[1] > 0)
    is_source = second == np.array([[False], [True]])
    return is_source, ~is_source


def _rival(
    here: Channel, power: Array, link: Count, interferer: Count, draw: Draws
) -> tuple[Link, Array | bool]:
    """The rival, and whether it holds the other tone for the link's group."""
    if here.same_group is None:
        return interferer, False
    is_other = _source_and_other(_at(power, link), draw)[1]
    is_on = _both(jnp.where(jnp.atleast_2d(is_other)[:, None], power, 0)) > 0
    links = jnp.arange(power.shape[1], dtype=jnp.int32)[:, None]
    holder = lanes.stored(jnp.where(is_on & _at(here.same_group, link, 0), links, -1).max(0))
    return jnp.where(holder < 0, interferer, holder.astype(interferer.dtype)), holder >= 0


def _is_allowed(
    here: Channel, power: Array, other_tones: PerUser | None, link: Count, rival: Link
) -> Array | bool:
    """Whether the two links keep `max_tones` and `orthogonal`. A rival takes no more tones."""
    allowed: Array | bool = True
    if here.max_tones is not None and other_tones is not None:
        held = _at(other_tones, link, 0) + _count_on(_at(power, link))
        allowed &= held <= _at(here.max_tones, link, 0)
    if here.same_group is not None:
        shares = [_at(here.same_group, x, 0) & (_at(power, x) > 0)[:, None] for x in (link, rival)]
        allowed &= ~((shares[0] | shares[1]) & (power > 0)).any((0, 1))
    return allowed


def _propose(
    here: Channel,
    link: Count,
    rival: Link,
    must_leave: Array | bool,
    own: OnPair,
    its: OnPair,
    elsewhere: PerLane,
    draw: Draws,
) -> tuple[OnPair, OnPair]:
    """The link's and its rival's new powers, within their own budgets and bounds."""
    upper, spent, sends = _at(here.upper, link), elsewhere + _both(own), _both(own) > 0
    is_source, is_other = _source_and_other(own, draw)
    swaps = sends & (draw.kind > 1 - SWAP) if len(own) == 2 else jnp.asarray(False)
    switches_off = sends & (draw.kind < SWITCH_OFF)
    switches_on = ~switches_off & (~sends | (draw.kind < SWITCH_OFF + SWITCH_ON))
    paired = (draw.paired < PAIRED) & (rival != link)

    fresh = draw.share * jnp.where((draw.from_most < 0.5) | (spent == 0), upper, spent)
    if must_leave is not False:
        fresh = jnp.where(must_leave & paired, its, fresh)
    scaled = jnp.where(is_source, own * jnp.where(switches_off, 0, draw.factor), own)
    swapped = own[::-1] * jnp.where(is_other, draw.factor, 1)
    new = jnp.where(switches_on, jnp.where(is_other, fresh, own), jnp.where(swaps, swapped, scaled))
    new = lanes.stored(jnp.minimum(new, upper))
    room = _left_of(_at(here.budget, link, 0), elsewhere)
    new *= jnp.where(_both(new) > room, room / _both(new), 1)

    its = jnp.where(paired & swaps, its[::-1], jnp.where(paired & switches_on & is_other, 0, its))
    if must_leave is not False:
        its = jnp.where(must_leave & (new > 0), 0, its)
    return lanes.stored(new), lanes.stored(jnp.minimum(its, _at(here.upper, rival)))


def _within_limits(
    here: Channel,
    links: tuple[Count, Link],
    old: tuple[OnPair, OnPair],
    new: tuple[OnPair, OnPair],
    load: Float[Array, "rows replicas"],
) -> tuple[OnPair, OnPair, Float[Array, "rows replicas"]]:
    """`new`, scaled down where it overloads a shared limit; and the loads that it then makes."""
    assert here.coefficients is not None and here.bound is not None
    own = _at(here.coefficients, links[0])
    its = _at(here.coefficients, links[1]) * (links[0] != links[1])

    def load_of(powers: tuple[OnPair, OnPair]) -> Array:
        return _both(own * powers[0][:, None] + its * powers[1][:, None])

    others, wanted = load - load_of(old), load_of(new)
    room = _left_of(here.bound, others)
    share = lanes.stored(jnp.where(wanted > room, room / wanted, 1))
    first, second = (
        lanes.stored(power * jnp.where(counts > 0, share, 1).min(1))
        for power, counts in zip(new, (own, its), strict=True)
    )
    return first, second, others + load_of((first, second))


def _on_tones(channel: Channel, pair: Int[Array, " pair"]) -> Channel:
    names = ("noise", "crosstalk", "upper", "max_sinr", "coefficients")
    parts = {name: getattr(channel, name) for name in names}
    return channel._replace(**jax.tree.map(lambda x: x if len(x) == 1 else x[pair], parts))


def _load(coefficients: Float[Array, "#N K rows 1"], power: Array) -> Array:
    power = power.sum(0, keepdims=True) if len(coefficients) == 1 else power
    return jnp.einsum("nkl,nkr->lr", coefficients[..., 0], power)


def _left_of(whole: Array, used: Array) -> Array:
    """Their difference, or zero if that may be rounding, which must not decide who sends."""
    return jnp.where(used < whole * (1 - RESIDUE[used.dtype.name]), whole - used, 0)


def _both(x: Float[Array, "pair ..."]) -> Array:
    return x[0] + x[1] if len(x) == 2 else x[0]


def _count_on(power: Float[Array, "tones ..."]) -> Array:
    return (power > 0).sum(0, dtype=power.dtype)


def _at(x: Array, index: Link, axis: int = 1) -> Array:
    if index.ndim == 0:
        return lax.dynamic_index_in_dim(x, index, axis, keepdims=False)
    index = index.reshape(*[1] * (x.ndim - 1), -1)
    return jnp.take_along_axis(x, index, axis, mode="promise_in_bounds").squeeze(axis)
