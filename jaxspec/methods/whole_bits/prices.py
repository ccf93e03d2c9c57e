"""The accounts' prices through a cycle, whose steps a clock counts. A full cycle has three phases.

1. Pricing: the tones follow the prices, and each price moves towards balancing its account. It is
   split, a little higher where the account is overdrawn, or the tones would all swing together.
2. Settling: the split widens, until overdrawing never pays.
3. Filling: what the accounts have left is free, and none may be overdrawn, until nothing more fits.

A hop is a short cycle that overdraws nothing: a few steps at random, falling prices, then filling.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block
from jaxspec.methods.whole_bits.accounts import Accounts, PerAccount
from jaxspec.moves import draws

SETTLING_FROM, HOP_FROM, FILLING_FROM = 24, 37, 40
# Prices are relative, as `_in_bits` says. Each pair of numbers is for the budgets and the targets.
FIRST_PRICE = 0.3, 0.0
HIGHEST_PRICE, LOWEST_HOP_PRICE, HIGHEST_HOP_PRICE = 1e4, 0.02, 3.0
# A price moves by factors of itself plus a little, so that it can reach zero and come back.
LITTLE = 0.003, 0.02
# These are logarithms of factors.
FIRST_STRIDE, LONGEST_STRIDE = (0.7, 0.2), (2.0, 1.0)
FIRST_SPLIT, LAST_SPLIT = (0.3, 0.15), (8.0, 4.0)
HOP_SCATTER, HOP_FALL = 3.0, 0.7


class Clock(NamedTuple):
    cycle: Int[Array, " lanes"]
    step: Int[Array, " lanes"]
    is_hop: Bool[Array, " lanes"]
    is_last: Bool[Array, " lanes"]  # The last cycle only fills.

    @property
    def is_filling(self) -> Bool[Array, " lanes"]:
        return self.step >= FILLING_FROM

    @property
    def is_strict(self) -> Bool[Array, " lanes"]:
        """Whether it is forbidden to overdraw an account."""
        return self.is_hop | self.is_filling

    def next_cycle(self, period: int, is_last: Bool[Array, " lanes"]) -> "Clock":
        """One cycle in `period` is full, and the others are hops."""
        is_hop = (self.cycle + 1) % period > 0
        step = jnp.where(is_last, FILLING_FROM, jnp.where(is_hop, HOP_FROM, 0))
        return Clock(self.cycle + 1, step.astype(self.step.dtype), is_hop, is_last)


class Prices(NamedTuple):
    relative: PerAccount
    stride: PerAccount  # its sign is that of the last move

    @classmethod
    def first(cls, accounts: Accounts) -> "Prices":
        return cls(accounts.join(*FIRST_PRICE), accounts.join(*FIRST_STRIDE))

    def after(self, accounts: Accounts, excess: PerAccount, clock: Clock) -> "Prices":
        """A price strides further while its account stays on one side, and turns back with half."""
        side = jnp.where(excess > 0, 1, -1)
        length = abs(self.stride) * jnp.where(side * self.stride > 0, 1.3, 0.5)
        stride = side * jnp.minimum(length, accounts.join(*LONGEST_STRIDE))
        moved = jnp.minimum(_moved(accounts, self.relative, stride), HIGHEST_PRICE)
        # A price that rests at zero gathers no speed.
        stride = jnp.where(moved == self.relative, self.stride, stride)
        waiting = Prices.first(accounts)._replace(relative=self.relative)
        return lanes.choose(clock.step < SETTLING_FROM, Prices(moved, stride), waiting)

    def sides(
        self, block: Block, accounts: Accounts, clock: Clock
    ) -> tuple[PerAccount, PerAccount]:
        """Each account's price when it is overdrawn, and when it is not."""
        price, step = self.relative, clock.step.astype(self.relative.dtype)
        place = clock.cycle * len(price) + jnp.arange(len(price))[:, None]
        scatter = HOP_SCATTER * (draws.uniform(place, price.dtype)[..., 0] - 0.5)
        hopping = clock.is_hop & ~clock.is_filling
        scattered = jnp.clip(price, LOWEST_HOP_PRICE, HIGHEST_HOP_PRICE) * jnp.exp(scatter)
        price = jnp.where(clock.is_hop, scattered, price)

        progress = jnp.clip((step - SETTLING_FROM) / (FILLING_FROM - 1 - SETTLING_FROM), 0, 1)
        first, last = accounts.join(*FIRST_SPLIT), accounts.join(*LAST_SPLIT)
        split = first * (last / first) ** progress
        split = jnp.where(hopping, HOP_FALL * (step - HOP_FROM), split)
        over, under = (
            _in_bits(block, accounts, price, _moved(accounts, price, by)) for by in (split, -split)
        )
        return over, jnp.where(clock.is_filling, 0, under)


def _moved(accounts: Accounts, price: PerAccount, by: PerAccount) -> PerAccount:
    little = accounts.join(LITTLE[0], LITTLE[1] + accounts.weights)
    return jnp.maximum(price + (price + little) * jnp.expm1(by), 0)


def _in_bits(
    block: Block, accounts: Accounts, middle: PerAccount, relative: PerAccount
) -> PerAccount:
    """The weighted bits that a whole account costs, on one side of the split about `middle`.

    A target's relative price adds to its user's weight. A budget's is in units of what a bit on
    every tone is worth to its users, so that it keeps up with a target's.
    """
    on_budgets, on_targets = accounts.split(relative)
    worth = accounts.weights + jnp.where(accounts.needed > 0, accounts.split(middle)[1], 0)
    worth += 0.01 * lanes.largest(worth)  # A user without a weight pays for its power too.
    if block.constraints.station_budget is not None:
        worth = jnp.concatenate([worth, block.constraints.by_station(worth)])
    return jnp.concatenate([on_budgets * worth * block.tones, on_targets * accounts.needed])
