"""On every tone at once, give two users their best bits, while the others keep theirs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerUser, Power
from jaxspec.methods.whole_bits.loading import Bits, PerTone, Tones, bits_within, rounding, sinr_of

User = Int[Array, ""]
# One user of a pair tries silence and this many levels around its own: all that a modem has.
LEVELS = 15


class Terms(NamedTuple):
    """What a tone maximises, worth * bits - price * power, and within which limits.

    Attributes:
        allowance: the most power for each link, and then for each station.
    """

    worth: PerUser
    price: Power
    least: Bits
    most: Bits
    allowance: Float[Array, "limits N lanes"]


def by_limit(block: Block, power: Power) -> Float[Array, "limits N lanes"]:
    shared = block.constraints
    if shared.station_budget is None:
        return power
    return jnp.concatenate([power, shared.by_station(power)])


def sweep(block: Block, terms: Terms, tones: Tones, shift: Int[Array, ""]) -> Tones:
    """Pair each user in turn with another. Successive `shift`s go through all the pairs."""
    users = block.users
    apart = (1 + shift % max(users - 1, 1)).astype(jnp.uint32)

    def move(user: User, tones: Tones) -> Tones:
        return _move_pair(block, terms, tones, (user + apart) % users, user)

    return jax.lax.fori_loop(jnp.uint32(0), jnp.uint32(users), move, tones)


def _move_pair(block: Block, terms: Terms, tones: Tones, j: User, k: User) -> Tones:
    """Try each level for user j, with the best answer of user k."""
    is_j, is_k = (lanes.one_hot(user, block.users)[:, None, None] for user in (j, k))
    sinr = sinr_of(tones.bits)
    # With both silent, the others' powers are linear in theirs, and a channel of two is left.
    floor, from_j, from_k = _silence(tones.floor, tones.response[j], tones.response[k], sinr[j], j)
    if block.users > 1:
        floor, from_k, from_j = _silence(floor, from_k, from_j, sinr[k], k)
    others = jnp.where(is_j | is_k, 0, sinr)
    with_j, with_k = is_j + others * from_j, is_k + others * from_k
    price_j, price_k = lanes.total(terms.price * with_j), lanes.total(terms.price * with_k)
    room = terms.allowance - by_limit(block, others * floor)

    lowest = jnp.clip(tones.bits[j] - LEVELS // 2, 1, jnp.maximum(terms.most[j] - LEVELS + 1, 1))
    level = jnp.arange(LEVELS + 1 if block.users > 1 else 1, dtype=sinr.dtype)[:, None, None]
    bits_j = jnp.where(level > 0, lowest + level - 1, 0)
    margin_j = 1 - sinr_of(bits_j) * from_j[j]
    gain_j = sinr_of(bits_j) / margin_j
    # Then j sends alone + follows * k's power, and k's floor is quiet + echo * k's power.
    alone, follows = gain_j * floor[j], gain_j * from_k[j]
    quiet, echo = floor[k] + from_j[k] * alone, from_k[k] + from_j[k] * follows
    price = price_k + price_j * follows
    most_power = _most_power(room, by_limit(block, with_j), by_limit(block, with_k), alone, follows)
    most = jnp.minimum(terms.most[k], bits_within(most_power / (quiet + echo * most_power)))
    wanted = _worthwhile_bits(price * quiet / terms.worth[k], echo)
    bits_k = jnp.minimum(jnp.maximum(wanted, terms.least[k]), most)
    margin_k = 1 - sinr_of(bits_k) * echo
    power_k = sinr_of(bits_k) * quiet / margin_k

    allowed = (margin_j > 0) & (margin_k > 0) & (most_power >= 0) & (bits_k >= terms.least[k])
    value = terms.worth[k] * (bits_k - tones.bits[k]) - price * power_k
    cost_now = price_k * sinr[k] * tones.floor[k]
    if block.users > 1:
        allowed &= (bits_j >= terms.least[j]) & (bits_j <= terms.most[j])
        value += terms.worth[j] * (bits_j - tones.bits[j]) - price_j * alone
        cost_now += price_j * sinr[j] * tones.floor[j]
    value, choice = lanes.best(lanes.stored(jnp.where(allowed, value, -jnp.inf)))
    bits = jnp.where(is_k, lanes.pick(lanes.stored(bits_k), choice), lanes.pick(bits_j, choice))
    pays = value + cost_now > rounding(sinr.dtype) * cost_now
    return _with_bits(tones, lanes.stored(jnp.where(pays & (is_j | is_k), bits, tones.bits)), j, k)


def _silence(
    floor: Power, own: Power, other: Power, sinr: PerTone, user: User
) -> tuple[Power, Power, Power]:
    """The floors, the user's row of the response and another row, once the user has no bits."""
    own = own / (1 + sinr * own[user])
    floor, other = (jnp.maximum(x - sinr * x[user] * own, 0) for x in (floor, other))
    return lanes.stored(floor), lanes.stored(own), lanes.stored(other)


def _most_power(room: Array, with_j: Array, with_k: Array, alone: Array, follows: Array) -> Array:
    """The most that k may send at each level of j. It is negative where j alone breaks a limit."""

    def limit(row: Array, most: Array) -> Array:
        left, cost = room[row] - with_j[row] * alone, with_k[row] + with_j[row] * follows
        return jnp.minimum(most, jnp.where(left < 0, -1, jnp.where(cost > 0, left / cost, most)))

    return jax.lax.fori_loop(
        jnp.uint32(0), jnp.uint32(len(room)), limit, jnp.full_like(alone, jnp.inf)
    )


def _worthwhile_bits(cost: Array, echo: Array) -> Array:
    """The b that maximises b - cost * s / (1 - s * echo), where s = 2**b - 1.

    One more bit pays while 2**b is below the smaller root of a quadratic.
    """
    middle = 3 * (1 + echo) * echo + cost
    spread = jnp.sqrt(1 - 8 * (echo * (1 + echo) / middle) ** 2)
    root = jnp.where(middle == 0, jnp.inf, 2 * (1 + echo) ** 2 / (middle * (1 + spread)))
    return bits_within(2 * root - 1)


def _with_bits(tones: Tones, bits: Bits, j: User, k: User) -> Tones:
    """Woodbury's formula, for a change in the bits of two users."""
    response, floor = tones.response, tones.floor
    more_j, more_k = (sinr_of(bits[i]) - sinr_of(tones.bits[i]) for i in (j, k))
    more_j = jnp.where(j == k, 0, more_j)
    margin_j, margin_k = 1 - more_j * response[j, j], 1 - more_k * response[k, k]
    j_to_k, k_to_j = more_k * response[j, k], more_j * response[k, j]
    determinant = margin_j * margin_k - j_to_k * k_to_j
    by_j = lanes.stored((margin_k * response[j] + j_to_k * response[k]) * (more_j / determinant))
    by_k = lanes.stored((margin_j * response[k] + k_to_j * response[j]) * (more_k / determinant))
    at_j, at_k = lanes.stored(response[:, j]), lanes.stored(response[:, k])
    return Tones(
        bits,
        floor + floor[j] * by_j + floor[k] * by_k,
        response + at_j[:, None] * by_j + at_k[:, None] * by_k,
    )
