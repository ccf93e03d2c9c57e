"""The accounts' prices through a cycle, whose steps a clock counts. A full cycle has three phases.

1. Pricing: the tones follow the prices freely, and each price moves towards balancing its account.
2. Settling: a price splits into a rising one for an overdrawn account and a falling one otherwise.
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
CYCLES_A_FULL_ONE = 16
# Prices move by factors, and the rest are their logarithms.
FIRST_STRIDE, LONGEST_STRIDE = 0.7, 2.0
FIRST_PRICE, PRICE_RANGE, HOP_PRICE_RANGE = -1.0, (-14.0, 9.0), (-4.0, 1.0)
FIRST_SPLIT, LAST_SPLIT = 0.02, 4.0
HOP_SCATTER, HOP_FALL = 3.0, 0.7


class Clock(NamedTuple):
    cycle: Int[Array, " lanes"]
    step: Int[Array, " lanes"]

    @property
    def is_hop(self) -> Bool[Array, " lanes"]:
        return self.cycle % CYCLES_A_FULL_ONE > 0

    @property
    def is_filling(self) -> Bool[Array, " lanes"]:
        return self.step >= FILLING_FROM

    @property
    def is_strict(self) -> Bool[Array, " lanes"]:
        """Whether it is forbidden to overdraw an account."""
        return self.is_hop | self.is_filling

    def next_cycle(self, cycles: Int[Array, " lanes"]) -> "Clock":
        """After all the `cycles` comes one that only fills."""
        clock = Clock(self.cycle + 1, self.step)
        first = jnp.where(clock.is_hop, HOP_FROM, 0)
        return clock._replace(step=jnp.where(clock.cycle < cycles, first, FILLING_FROM))


class Prices(NamedTuple):
    log: PerAccount
    stride: PerAccount  # its sign is that of the last move

    @classmethod
    def first(cls, like: PerAccount) -> "Prices":
        return cls(jnp.full_like(like, FIRST_PRICE), jnp.full_like(like, FIRST_STRIDE))

    def after(self, excess: PerAccount, clock: Clock) -> "Prices":
        """A price strides further while its account stays on one side, and turns back with half."""
        side = jnp.where(excess > 0, 1, -1)
        length = abs(self.stride) * jnp.where(side * self.stride > 0, 1.3, 0.5)
        stride = side * jnp.minimum(length, LONGEST_STRIDE)
        moved = Prices(jnp.clip(self.log + stride, *PRICE_RANGE), stride)
        waiting = Prices.first(excess)._replace(log=self.log)
        return lanes.choose(clock.step < SETTLING_FROM, moved, waiting)

    def sides(
        self, block: Block, accounts: Accounts, clock: Clock
    ) -> tuple[PerAccount, PerAccount]:
        """Each account's price when it is overdrawn, and when it is not."""
        place = clock.cycle * len(self.log) + jnp.arange(len(self.log))[:, None]
        scatter = HOP_SCATTER * (draws.uniform(place, self.log.dtype)[..., 0] - 0.5)
        log = jnp.where(clock.is_hop, jnp.clip(self.log, *HOP_PRICE_RANGE) + scatter, self.log)
        price = _in_bits(block, accounts, jnp.exp(log))

        step = clock.step.astype(log.dtype)
        progress = jnp.minimum((step - SETTLING_FROM) / (FILLING_FROM - 1 - SETTLING_FROM), 1)
        split = jnp.where(progress < 0, 0, FIRST_SPLIT * (LAST_SPLIT / FIRST_SPLIT) ** progress)
        split = jnp.where(clock.is_hop & ~clock.is_filling, HOP_FALL * (step - HOP_FROM), split)
        return price * jnp.exp(split), jnp.where(clock.is_filling, 0, price * jnp.exp(-split))


def _in_bits(block: Block, accounts: Accounts, relative: PerAccount) -> PerAccount:
    """The weighted bits that a whole account costs.

    A target's relative price adds to its user's weight. A budget's is in units of what a bit on
    every tone is worth to its users, so that it keeps up with a target's.
    """
    on_budgets, on_targets = accounts.split(relative)
    on_targets = jnp.where(accounts.needed > 0, on_targets, 0)
    worth = accounts.weights + on_targets
    worth += 0.01 * lanes.largest(worth)  # A user without a weight pays for its power too.
    if block.constraints.station_budget is not None:
        worth = jnp.concatenate([worth, block.constraints.by_station(worth)])
    return jnp.concatenate([on_budgets * worth * block.tones, on_targets * accounts.needed])
