"""The multiplier of a budget: the least price y >= 0 with  spent(y) <= budget.

This is the dual line search of Patriksson, "A survey on the continuous nonlinear resource
allocation problem", by Newton's method with bisection as a safeguard.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxspec.kernels import lanes

Price = Float[Array, "..."]

# Newton's method takes two to five. The rest is for bisection, when caps make a staircase.
MOST_TRIALS = 80
# Prices span many decades, so bisection is geometric. With no lower end yet, it falls by this.
FIRST_FALL = 16


class Spending(NamedTuple):
    """At one price: the power spent, its rounding error, and Newton's guess at the right price."""

    spent: Price
    rounding: Price
    guess: Price


def budget_price(
    spend: Callable[[Price], Spending], budget: Price, guess: Price, least: Price, most: Price
) -> Price:
    """Newton's method inside a shrinking bracket. Spending must fall as the price rises."""
    eps = jnp.finfo(budget.dtype).eps

    def refine(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        trial, price, low, high, unsettled = carry
        spent, rounding, guess = spend(price)
        over = spent > budget
        low, high = jnp.where(over, price, low), jnp.where(over, high, price)
        unsettled &= (abs(spent - budget) > rounding) & (
            high - jnp.maximum(low, least) > eps * high
        )
        guess, bottom = jnp.maximum(guess, least), jnp.maximum(low, least)
        middle = jnp.where(bottom > 0, jnp.sqrt(bottom) * jnp.sqrt(high), high / FIRST_FALL)
        guess = jnp.where((guess > low) & (guess < high), guess, middle)
        return trial + 1, jnp.where(unsettled, guess, price), low, high, unsettled

    most = jnp.maximum(most, least)
    untried = jnp.full_like(least, -1)
    first, unsettled = jnp.clip(guess, least, most), jnp.ones(least.shape, bool)
    start: tuple[Array, ...] = (jnp.int32(0), first, untried, most, unsettled)
    return lanes.while_loop(
        lambda c: (c[0] < MOST_TRIALS) & lanes.some(c[4]), refine, start, at_once=3
    )[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def following_terms(spent: Callable[[Price, Any], Price], price: Price, terms: Any) -> Price:
    """`price`, with the derivative by `terms` that keeps `spent` as it is. A zero stays zero."""
    return price


@following_terms.defjvp
def _price_and_change(spent: Any, point: tuple[Price, Any], change: tuple[Price, Any]) -> Any:
    price, terms = following_terms(spent, *point), point[1]
    by_price = jax.jvp(lambda price: spent(price, terms), (price,), (jnp.ones_like(price),))[1]
    by_terms = jax.jvp(lambda terms: spent(price, terms), (terms,), change[1:])[1]
    return price, by_terms * lanes.divide(jnp.where(price > 0, -1, 0), by_price)
