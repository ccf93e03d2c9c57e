"""The best allocation so far. Targets come first: less shortfall wins, and then a higher goal."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxspec.goals.goal import Goal
from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, PerUser, Power
from jaxspec.kernels.curve import sinr_of_rate
from jaxspec.kernels.method import Done, goal_value
from jaxspec.kernels.targets import accuracy, least_on_floors, meets_targets


class Incumbent(NamedTuple):
    """An allocation that keeps every limit on power."""

    power: Power
    rates: PerUser
    shortfall: PerLane  # in nats over all users, and zero where the targets are met
    value: PerLane


def assess(block: Block, goal: Goal, power: Power) -> Incumbent:
    """`power`, cut to the limits."""
    power = block.clip(power)
    return judge(block, goal, power, block.rates(power))


def judge(block: Block, goal: Goal, power: Power, rates: PerUser) -> Incumbent:
    value = goal_value(goal, block, rates, lanes.total(power, 1))
    shortfall = jnp.zeros_like(value)
    if (target := block.constraints.min_rate) is not None:
        missing = lanes.total(jnp.maximum(target - rates, 0))
        shortfall = jnp.where(meets_targets(block, rates, accuracy(rates.dtype)), 0, missing)
    return Incumbent(power=power, rates=rates, shortfall=shortfall, value=value)


def least_powers(block: Block) -> list[Power]:
    """On one tone with targets, the one power that meets them if any does. Otherwise nothing."""
    if (target := block.constraints.min_rate) is None or block.tones > 1:
        return []
    least = least_on_floors(block, sinr_of_rate(target)[:, None])
    return [jnp.where(least < jnp.inf, least, 0)]


def is_as_good(new: Incumbent, old: Incumbent) -> Done:
    """Whether `new` is nearer the targets, or as near and worth as much."""
    worth_as_much = ~(new.value < old.value) & ~jnp.isnan(new.value)
    return (new.shortfall < old.shortfall) | ((new.shortfall == old.shortfall) & worth_as_much)


def best_lane(each: Incumbent, slack: float) -> Incumbent:
    """The best of all the lanes, in a single one. Of those within `slack` of it, the first."""
    nearest = each.shortfall <= each.shortfall.min() * (1 + slack)
    value = jnp.where(nearest & ~jnp.isnan(each.value), each.value, -jnp.inf)
    index = jnp.argmax(nearest & ~(value < value.max() - slack * abs(value.max())))
    return jax.tree.map(lambda x: x[..., index, None], each)
