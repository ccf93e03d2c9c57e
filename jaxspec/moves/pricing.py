"""Water-filling against interference prices, one user at a time.

With its weight w, its interference X and its budget's price, a user maximises on each tone

    w ln(1 + S / X) - (price + interference price) S,    so    S = clip(w / their sum - X, 0, cap).

The interference price is the others' loss to first order (Huang, Berry and Honig, "Distributed
Interference Compensation for Multi-channel Wireless Networks"). Their rates are convex in S, so the
true loss is never more, and the weighted sum-rate never falls.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, PerUser, Power
from jaxspec.kernels.curve import best_power, loss_by_interference
from jaxspec.kernels.folding import fold
from jaxspec.kernels.limits import tone_caps, usable_noise
from jaxspec.moves.budget_price import Spending, budget_price

Tones = Float[Array, "N lanes"]


def priced_sweeps(
    block: Block,
    power: Power,
    weights: PerUser,
    price: PerUser,
    count: int | Array,
    *,
    keep_budgets: bool = True,
) -> tuple[Power, PerUser]:
    """Update each user in turn, `count` times. Returns the powers and the budget prices.

    With `keep_budgets`, `price` is only a first guess. Without, it is held, so that each tone
    climbs its own Lagrangian and the budgets may be overspent.
    """
    if (
        keep_budgets and block.tones == 1
    ):  # The cap on the tone is the budget, so no price is needed.
        keep_budgets, price = False, jnp.zeros_like(price)
    return jax.lax.fori_loop(
        0,
        count,
        lambda _, now: _sweep(block, weights, now[0], now[1], keep_budgets),
        (power, price),
    )


def _sweep(
    block: Block, weights: PerUser, power: Power, price: PerUser, keep_budgets: bool
) -> tuple[Power, PerUser]:
    # The interference is that of the users already updated plus those still to come. Two sums cost
    # no more than one, and never subtract a large power from a small remainder.
    def add_later(interference: Power, user: tuple[Power, Tones]) -> tuple[Power, Power]:
        return interference + user[0] * user[1], interference

    def update(carry: tuple[Power, Power], user: tuple[Array, ...]) -> tuple[tuple, PerLane]:
        power, earlier = carry
        k, crosstalk, later, cap, weight, budget, price = user
        interference = earlier + later + crosstalk * power[k]
        interference_price = fold(
            jnp.add, crosstalk * loss_by_interference(power, interference, weights[:, None])
        )
        if keep_budgets:
            response, price = spend_budget(
                interference[k], interference_price, cap, weight, budget, price
            )
        else:
            response = _respond(interference[k], interference_price, cap, weight, price)[0]
        power = jax.lax.dynamic_update_index_in_dim(power, response, k, 0)
        return (power, earlier + crosstalk * response), price

    later = jax.lax.scan(add_later, usable_noise(block), (block.crosstalk, power), reverse=True)[1]
    index = jnp.arange(block.users, dtype=jnp.uint32)
    users = (index, block.crosstalk, later, tone_caps(block), weights, block.budget, price)
    (power, _), price = jax.lax.scan(update, (power, jnp.zeros_like(power)), users)
    return power, price


def _respond(
    interference: Tones, interference_price: Tones, cap: Tones, weight: PerLane, price: PerLane
) -> tuple[Tones, Tones]:
    """The best powers at `price`, and each tone's own water level."""
    level = weight / (price + interference_price)
    return best_power(level, interference, cap), level


def spend_budget(
    interference: Tones,
    interference_price: Tones,
    cap: Tones,
    weight: PerLane | Tones,
    budget: PerLane,
    guess: PerLane,
) -> tuple[Tones, PerLane]:
    """The best powers within `budget`, and its price."""
    eps = jnp.finfo(interference.dtype).eps
    # Only a mask may cap a tone here: a price that stops at the budget cap is not the multiplier.
    cap = jnp.where(cap < budget, cap, 2 * budget)

    def spend(price: PerLane) -> Spending:
        power, level = _respond(interference, interference_price, cap, weight, price)
        level = jnp.where((power > 0) & (power < cap), level / budget, 0)
        spent, levels = lanes.total(power), lanes.total(level)
        squares = lanes.total(level**2 * lanes.divide(1, weight))
        # With W the sum of the filled tones' levels, in budgets, dW/dprice is -budget times the sum
        # of their squares over their weights. The budget needs W - excess. Newton's method aims for
        # that on 1 / W, which is linear in the price if all tones' interference prices are equal.
        excess = spent / budget - 1
        step = levels * excess / (budget * squares * (levels - excess))
        # Where it has no step, zero makes `budget_price` try the least price, or bisect.
        guess = jnp.where(levels > jnp.maximum(excess, 0), price + step, 0)
        return Spending(spent, 4 * eps * budget * (1 + levels), guess)

    uncapped = jnp.where(cap < budget, 0, weight / (interference + budget) - interference_price)
    least = jnp.maximum(lanes.largest(uncapped), 0)
    price = budget_price(
        spend, budget, guess, least, lanes.largest(weight / interference - interference_price)
    )
    power = _respond(interference, interference_price, cap, weight, price)[0]
    return _match_budget(power, cap, budget, price > 0), price


def within_budgets(block: Block, power: Power) -> Power:
    """Cut to the mask. A user who overspends scales down the powers that are below it."""
    cap = jnp.inf if block.mask is None else block.mask.swapaxes(0, 1)
    capped = jnp.minimum(power.swapaxes(0, 1), cap)
    return _match_budget(capped, cap, block.budget, jnp.asarray(False)).swapaxes(0, 1)


def _match_budget(power: Tones, cap: Tones | float, budget: PerLane, tight: Array) -> Tones:
    """Scale the powers under their cap so as to spend a tight budget exactly, and overspend none.

    The first axis is the tones.
    """
    capped = power >= cap
    held, loose = lanes.total(jnp.where(capped, power, 0)), lanes.total(jnp.where(capped, 0, power))
    scale = lanes.divide(jnp.maximum(budget - held, 0), loose)
    scale = jnp.where(tight, scale, jnp.minimum(scale, 1))
    shrink = jnp.where(held > budget, lanes.divide(budget, held), 1)
    return jnp.where(capped, power * shrink, jnp.minimum(power * scale, cap))
