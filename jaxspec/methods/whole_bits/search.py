"""The search for whole bits. In a step every tone proposes bits, and the accounts admit some."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, Power
from jaxspec.kernels.method import Count, Done
from jaxspec.methods.whole_bits import pairs
from jaxspec.methods.whole_bits.accounts import Accounts, admit, outranks, profit
from jaxspec.methods.whole_bits.loading import Bits, Loading, bits_within, load, most_bits
from jaxspec.methods.whole_bits.prices import HOP_FROM, Clock, Prices
from jaxspec.moves import draws

# Small problems get more cycles: they are cheap, and prices say less about them.
MOST_CYCLES, LONGEST_PERIOD, SMALL_PROBLEM_WORK = 64, 16, 30_000
# The search goes on for this many more periods while a target is missed.
RETRIES = 3
TONES_A_HOP = 3


class Search(NamedTuple):
    seed: Bits
    now: Loading
    best: Loading  # It keeps every budget. Each cycle starts from it.
    prices: Prices
    clock: Clock
    cycles: Int[Array, " lanes"]


def default_cycles(users: int, tones: int) -> int:
    return max(1, min(MOST_CYCLES, SMALL_PROBLEM_WORK // (users**2 * tones)))


def period(users: int, tones: int) -> int:
    """The cycles from one full cycle to the next."""
    return min(default_cycles(users, tones), LONGEST_PERIOD)


def begin(block: Block, power: Power, cycles: Count) -> Search:
    """Start from `power`, a good allocation with real-valued rates."""
    accounts, power = Accounts.of(block), block.clip(power)
    sinr = power / block.interference(power)
    # A rate that rounding left just below a whole number counts as that number, if it fits.
    tries = [bits_within(sinr * share) for share in (1 - 1e-5, 1 + 1e-5)]
    if block.constraints.min_rate is not None:
        tries.append(_bare_targets(block, accounts, power))
    nothing = Loading(jnp.zeros_like(power), jnp.zeros_like(power))

    def consider(best: Loading, bits: Bits) -> tuple[Loading, Bits]:
        loading = _loaded(block, jnp.minimum(bits, most_bits(block)), nothing)
        return _better(block, accounts, best, loading), loading.bits

    best, tried = jax.lax.scan(consider, nothing, jnp.stack(tries))
    zero = jnp.zeros(power.shape[2:], jnp.int32)
    clock = Clock(zero, zero, zero > 0, zero > 0)
    return Search(tried[0], best, best, Prices.first(accounts), clock, zero + cycles)


def advance(block: Block, search: Search, count: Count) -> tuple[Search, Done]:
    accounts, clock = Accounts.of(block), search.clock
    tones, fits = load(block, _shaken(search, count))
    # A hop gives up bits for good. Otherwise a tone keeps its own unless the sweep ends higher.
    now = tones.loading.where(fits & clock.is_hop & (clock.step == HOP_FROM), search.now)

    excess = accounts.excess(block, now)
    over, under = search.prices.sides(block, accounts, clock)
    terms = accounts.terms(block, now, jnp.where(excess > 0, over, under), clock.is_strict)
    # The sweep's updates lose digits, so its bits are loaded afresh.
    proposed = _loaded(block, pairs.sweep(block, terms, tones, count).bits, now)
    change = accounts.usage(block, proposed) - accounts.usage(block, now)
    taken = admit(excess, change, profit(terms, now, proposed), over, under, clock.is_strict)
    new = proposed.where(taken, now)

    best = _better(block, accounts, search.best, new)
    prices = search.prices.after(accounts, accounts.excess(block, new), clock)
    # Saving power alone is not worth another step.
    gained = outranks(*(accounts.standing(block, x)[:-1] for x in (new, now)))
    is_full, length = clock.is_filling & ~gained, period(block.users, block.tones)
    misses = (lanes.total(best.bits, 1) < accounts.needed).any(0)
    is_last = clock.cycle + 1 >= search.cycles + misses * RETRIES * length
    now, later = lanes.choose(
        is_full,
        (best, clock.next_cycle(length, is_last)),
        (new, clock._replace(step=clock.step + 1)),
    )
    return Search(search.seed, now, best, prices, later, search.cycles), is_full & clock.is_last


def _shaken(search: Search, count: Count) -> Bits:
    """Where a sweep sets out from: now and then from fewer bits, or from the seed."""
    bits, clock = search.now.bits, search.clock
    users, tones = bits.shape[:2]
    place = jnp.arange(users * tones).reshape(users, tones, 1) + count * (users * tones + 1)
    chance = draws.uniform(place, bits.dtype)
    # Each user loses up to two bits, and about one user a tone loses all.
    fewer = jnp.maximum(bits - jnp.floor(3 * chance[..., 0]), 0) * (chance[..., 1] * users > 1)
    hops = clock.is_hop & (clock.step == HOP_FROM) & (chance[0, ..., 2] * tones < TONES_A_HOP)
    bits = jnp.where(hops | (~clock.is_strict & (clock.step % 2 == 1)), fewer, bits)
    # The first prices are far off, and may have silenced users that the seed was right to keep.
    return jnp.where(~clock.is_strict & (clock.step % 8 == 7), search.seed, bits)


def _bare_targets(block: Block, accounts: Accounts, power: Power) -> Bits:
    """Just the bits that the targets need, spread as `power` spreads the rates.

    On one tone, these can be carried if any bits that meet the targets can.
    """
    rates = block.tone_rates(power)
    so_far = jnp.cumsum(jnp.where((rates > 0).any(1, keepdims=True), rates, 1), 1)
    so_far = jnp.round(so_far / so_far[:, -1:] * accounts.needed[:, None])
    return jnp.maximum(jnp.diff(so_far, axis=1, prepend=0), 0)


def _loaded(block: Block, bits: Bits, otherwise: Loading) -> Loading:
    tones, fits = load(block, bits)
    return tones.loading.where(fits, otherwise)


def _better(block: Block, accounts: Accounts, old: Loading, new: Loading) -> Loading:
    return lanes.choose(outranks(*(accounts.standing(block, x) for x in (new, old))), new, old)
