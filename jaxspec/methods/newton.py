"""A safeguarded Newton step on the KKT conditions, in relative changes of power.

At high SNR, scaling all the powers on a shared tone hardly changes its rate, and first-order
methods crawl along that direction. This step crosses it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxspec import lanes
from jaxspec.block import Block, PerLane, PerUser, Power
from jaxspec.bordered import BorderedSystem, Coupling
from jaxspec.marginals import relative_hessian
from jaxspec.methods.pricing import within_budgets
from jaxspec.stationarity import Stationarity

STEP_LENGTHS = (1 / 32, 1 / 4, 4, 1)  # The last wins a tie.
LEAST_FACTOR = 0.05  # Only a sweep, which knows the prices, turns a power off.


class Candidate(NamedTuple):
    power: Power
    value: PerLane


def keep_better(old: Candidate, new: Candidate, roundings: float | Array = 4) -> Candidate:
    """`new` where it is no worse, up to rounding: near a maximum, the value cannot tell."""
    slack = roundings * jnp.finfo(old.value.dtype).eps * abs(old.value)
    return lanes.choose(new.value >= old.value - slack, new, old)


def newton_step(
    block: Block,
    current: Candidate,
    weights: PerUser,
    kkt: Stationarity,
    value_of: Callable[[Power], PerLane],
    coupling: Coupling | None = None,
) -> Candidate:
    """The best of a few steps along two directions, or `current` if none is as good.

    The exact direction converges fast, but only near a maximum. The one from concave blocks
    always climbs, but a maximum may have blocks that are not concave.
    """
    power, (floor, gain, harm) = current.power, kkt.marginals
    slope = power * (gain - harm - kkt.price[:, None])
    blocks = relative_hessian(block, power, floor, weights)
    # Damping by the slope keeps a step from overshooting zero, and vanishes at the solution.
    blocks -= lanes.identity(blocks) * abs(slope)[None]
    share = lanes.divide(power, block.budget[:, None])
    # Powers that their owner would drop at these prices go at once.
    remnant = weights[:, None] <= (kkt.price[:, None] + harm) * floor
    room = 1 - lanes.total(jnp.where(remnant, 0, share), 1)

    def search(best: Candidate, concave: Array) -> tuple[Candidate, None]:
        system = BorderedSystem(blocks, share, kkt.free, coupling, concave)
        direction = system.solve_within(-power * (gain - harm), room, kkt.tight)

        def attempt(best: Candidate, length: Array) -> tuple[Candidate, None]:
            factor = jnp.maximum(1 + length * direction, LEAST_FACTOR)
            moved = within_budgets(block, jnp.where(remnant, 0, power * factor))
            new = Candidate(moved, value_of(moved))
            return keep_better(best, new, jnp.where(length == 1, 8, -8)), None

        return jax.lax.scan(attempt, best, jnp.array(STEP_LENGTHS, power.dtype))[0], None

    return jax.lax.scan(search, current, jnp.array([True, False]))[0]
