"""Allocations that keep every budget, and which of two is better."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, Power
from jaxspec.kernels.targets import meets_targets
from jaxspec.kkt.constrained.lagrangian import Duals, Goal


class Find(NamedTuple):
    power: Power
    duals: Duals
    shortfall: PerLane  # in nats over all users, and zero where the targets are met
    value: PerLane


def assess(block: Block, goal: Goal, power: Power, duals: Duals) -> Find:
    power = block.clip(power)
    rates, target = block.rates(power), block.constraints.min_rate
    value = goal.value(block, rates, lanes.total(power, 1))
    shortfall = jnp.zeros_like(value)
    if target is not None:
        missing = lanes.total(jnp.maximum(target - rates, 0))
        shortfall = jnp.where(meets_targets(block, rates), 0, missing)
    return Find(power, duals, shortfall, value)


def is_as_good(new: Find, old: Find, slack: float = 0) -> Bool[Array, " lanes"]:
    """Whether `new` is nearer the targets, or as near and worth as much, give or take `slack`."""
    as_near = new.shortfall <= old.shortfall * (1 + slack)
    worth_as_much = ~(new.value < old.value - slack * abs(old.value)) & ~jnp.isnan(new.value)
    return (new.shortfall < old.shortfall * (1 - slack)) | (as_near & worth_as_much)


def better_of(new: Find, old: Find, slack: float = 0) -> Find:
    return lanes.choose(is_as_good(new, old, slack), new, old)
