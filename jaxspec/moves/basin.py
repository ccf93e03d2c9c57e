"""Water-filling on a growing set of tones, in time logarithmic in the tones.

As a user's water rises it passes marks: a tone's noise, where the tone starts to fill, and its
noise plus its mask, where it is full. The marks are sorted once. A Fenwick tree over them sums up
the tones held so far, so one descent finds the level and the rate. Every sum is of positive terms,
and so keeps its digits at a low SNR.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerUser, link_rate
from jaxspec.kernels.limits import usable_noise

Rank = Int[Array, "K lanes"]


class Basin(NamedTuple):
    """Marks count from 1. Node j spans the marks after j less its lowest set bit, up to j.

    A node has four sums over the held tones with a mark in its span: the power and the rate that
    they take there, how many start and go on filling, and how many come in filling and end.
    """

    marks: Float[Array, "K marks+2 lanes"]  # the first twice, and infinity last
    ranks: Int[Array, "K marks lanes"]  # each tone's start; then, with a mask, each tone's end
    nodes: Float[Array, "K marks+2 4 lanes"]


class Water(NamedTuple):
    """A user's water, raised to `height`."""

    passed: Rank
    height: PerUser
    power: PerUser
    rate: PerUser
    filling: PerUser  # how many tones take more as it rises


def empty_basin(block: Block) -> Basin:
    noise = usable_noise(block)
    marks = noise if block.mask is None else jnp.concatenate([noise, noise + block.mask], 1)
    places = lax.broadcasted_iota(jnp.int32, marks.shape, 1)
    marks, order = lax.sort((marks, places), dimension=1, is_stable=True)
    ranks = jnp.put_along_axis(places, order, places + 1, 1, inplace=False, mode="clip")
    marks = jnp.concatenate([marks[:, :1], marks, jnp.full_like(marks[:, :1], jnp.inf)], 1)
    return Basin(marks, ranks, jnp.zeros((*marks.shape[:2], 4, marks.shape[2]), marks.dtype))


def fill_with(
    block: Block, basin: Basin, tone: Int[Array, "K lanes"], noise: PerUser
) -> tuple[Water, PerUser]:
    """Each user's water at the last mark under its level, were `tone` its too; and that level."""
    users, lane = np.arange(block.users, dtype=np.int32)[:, None], _lane_numbers(noise)
    start, end, cap = _span(block, basin, users, tone)
    last = basin.marks.shape[1] - 1

    def on_offered(passed: Rank, height: PerUser) -> PerUser:
        return jnp.where(passed >= end, cap, jnp.where(passed >= start, height - noise, 0))

    def descend(depth: Array, water: Water) -> Water:
        node = jnp.minimum(water.passed + (int(_strides(basin)[0]) >> depth), last)
        mark = _read(basin.marks, users, node, lane)
        power, rate, starting, ending = jnp.unstack(
            _read(basin.nodes, users, node, slice(None), lane), axis=-1
        )
        through, rise = water.filling - ending, jnp.where(mark < jnp.inf, mark - water.height, 0)
        higher = Water(
            node,
            mark,
            water.power + power + through * rise,
            water.rate + rate + through * link_rate(rise, water.height),
            through + starting,
        )
        affordable = (mark < jnp.inf) & (higher.power + on_offered(node, mark) <= block.budget)
        return lanes.choose(affordable, higher, water)

    zero = jnp.zeros_like(noise)
    dry = Water(jnp.zeros_like(start), basin.marks[:, 0], zero, zero, zero)
    water = lax.fori_loop(jnp.int32(0), jnp.int32(len(_strides(basin))), descend, dry)
    offered = on_offered(water.passed, water.height)
    filling = water.filling + ((start <= water.passed) & (water.passed < end))
    rise = lanes.divide(block.budget - water.power - offered, filling)
    rate = water.rate + link_rate(offered, noise) + filling * link_rate(rise, water.height)
    level = jnp.where(filling > 0, water.height + rise, jnp.inf)
    return water._replace(rate=rate, filling=filling), level


def add_tone(
    block: Block,
    basin: Basin,
    user: Int[Array, " lanes"],
    tone: Int[Array, " lanes"],
    noise: Float[Array, " lanes"],
) -> Basin:
    """The basin after `user` has won `tone`."""
    lane, last = _lane_numbers(noise), basin.marks.shape[1] - 1
    start, end, cap = _span(block, basin, user, tone)
    # At each stride a mark lies in one span, which is a node if it is the first of a pair.
    stride = _strides(basin)[:, None]
    own = jnp.stack([start] if block.mask is None else [start, end])[:, None]
    below = (own - 1) & -stride
    has_start, has_end = (below < start) & (start <= below + stride), end <= below + stride
    is_new = has_start != (np.arange(len(own)) == 1)[:, None, None]
    node = jnp.minimum(below + stride, last)
    top = _read(basin.marks, user, node, lane)
    bottom = jnp.where(has_start, noise, _read(basin.marks, user, below, lane))
    power = jnp.where(has_end, cap, top - noise) - (bottom - noise)
    sums = [power, link_rate(power, bottom), has_start & ~has_end, has_end & ~has_start]
    counts = (below & stride == 0) & is_new & (top < jnp.inf)
    update = jnp.where(counts[..., None], jnp.stack(sums, -1), 0)
    nodes = basin.nodes.at[user, node, :, lane].add(update, **_TRUSTED)
    return basin._replace(nodes=nodes)


_TRUSTED: dict = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def _read(x: Array, *index: object) -> Array:
    return x.at[index].get(**_TRUSTED)


def _lane_numbers(x: Array) -> np.ndarray:
    return np.arange(x.shape[-1], dtype=np.int32)


def _strides(basin: Basin) -> np.ndarray:
    """The lengths of the nodes' spans, longest first."""
    return 2 ** np.arange(basin.ranks.shape[1].bit_length(), dtype=np.int32)[::-1]


def _span(block: Block, basin: Basin, user: object, tone: Array) -> tuple[Array, Array, Array]:
    """The ranks of the marks at which a tone starts and ends, and its mask."""
    lane = _lane_numbers(tone)
    start = _read(basin.ranks, user, tone, lane)
    if block.mask is None:
        return start, jnp.full_like(start, np.iinfo(np.int32).max), jnp.zeros((), block.noise.dtype)
    end = _read(basin.ranks, user, tone + block.tones, lane)
    return start, end, _read(block.mask, user, tone, lane)
