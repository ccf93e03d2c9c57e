"""The users' best responses: water-filling, which self-interference bends."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, Power, relaxed
from jaxspec.kernels.curve import power_at_level, water_level
from jaxspec.kernels.waterfill import fill_users
from jaxspec.moves.budget_price import Spending, budget_price, following_terms
from jaxspec.moves.capping import plain_cap, useful_power

Tones = Float[Array, "N ..."]
Total = Float[Array, "..."]


def respond_at_once(block: Block, power: Power) -> Power:
    """Each user's best powers against the others' `power`."""
    interference = relaxed(block).interference(power)
    cap = useful_power(block.mask, plain_cap(block), interference)
    if (own := block.constraints.self_interference) is None:
        return fill_users(interference, block.budget, cap)[0]
    interference, own, cap = jax.tree.map(lambda x: x.swapaxes(0, 1), (interference, own, cap))
    return fill_with_self_interference(interference, own, block.budget, cap).swapaxes(0, 1)


def fill_with_self_interference(
    interference: Tones, own: Tones, budget: Total, cap: Tones | None
) -> Tones:
    """The powers that maximise the rate, along the first axis. `interference` is the others'."""
    usable = (interference < jnp.inf) & (budget > 0)
    # The unit of power is the budget, which float32 can always square.
    most = jnp.where(usable, 1 if cap is None else jnp.minimum(lanes.divide(cap, budget), 1), 0)
    if len(interference) == 1:
        return most * budget
    floor = jnp.where(usable, lanes.divide(interference, budget), 1)

    terms = floor, own, most
    price = following_terms(_spent, _price(*jax.lax.stop_gradient(terms)), terms)
    power, slope = _powers_at(price, terms)
    # At a low SNR the level rounds most digits away. One more step, on the powers, restores them.
    first = (floor == lanes.smallest(jnp.where(most > 0, floor, jnp.inf))) & (most > 0)
    slope = jnp.where((power > 0).any(0), slope, first)
    power += (1 - lanes.total(power)) * lanes.divide(slope, lanes.total(slope))
    power = jnp.where((lanes.total(most) <= 1) | (power > most), most, power)
    return jnp.where(power < 0, 0, power) * budget


def _powers_at(price: Total, terms: tuple[Tones, ...]) -> tuple[Tones, Tones]:
    """The powers, and their slopes by the level."""
    floor, own, most = terms
    power = power_at_level(1 / price, floor, own)
    slope = 1 / (1 + 2 * own + 2 * own * (1 + own) * power / floor)
    return jnp.where(power < most, power, most), jnp.where((power > 0) & (power < most), slope, 0)


def _spent(price: Total, terms: tuple[Tones, ...]) -> Total:
    return lanes.total(_powers_at(price, terms)[0])


def _price(floor: Tones, own: Tones, most: Tones) -> Total:
    eps = jnp.finfo(floor.dtype).eps

    def spend(price: Total) -> Spending:
        spent, slope = map(lanes.total, _powers_at(price, (floor, own, most)))
        level = 1 / price + lanes.divide(1 - spent, slope)  # Newton's step
        guess = jnp.where((slope > 0) & (level > 0), 1 / level, 0)
        return Spending(spent, 4 * eps * (1 + slope / price), guess)

    # Between these prices the first tone opens, and the last one is full.
    opens = lanes.largest(jnp.where(most > 0, 1 / floor, eps))
    least = 1 / lanes.largest(jnp.where(most > 0, water_level(most, floor, own), eps))
    guess = 1 / lanes.smallest(
        jnp.where(most > 0, water_level(most / len(most), floor, own), 1 / least)
    )
    return budget_price(spend, jnp.ones_like(least), guess, least, opens)
