"""Newton's direction on the merit, within the bounds on each power."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxspec.kernels import lanes
from jaxspec.kernels.block import PerLane, Power
from jaxspec.kernels.folding import charged
from jaxspec.kkt.conjugate import Model, climb_model
from jaxspec.kkt.constrained.chart import Chart, ceiling
from jaxspec.kkt.constrained.lagrangian import Usage, per_weight, share_of
from jaxspec.kkt.constrained.merit import Merit

# Damping by the slope keeps a step short far from the solution, and vanishes there. A power may
# rise many times over in one step, but must not fall through zero.
FALLING_DAMPING, RISING_DAMPING = 2.0, 0.05
LOOSEST_ACCURACY, TIGHTEST_ACCURACY = 0.03, 1e-3
LEAST_STEP, LARGEST_STEP = -0.8, 4.0  # in the scale of each power
TOGETHER = 1.5  # Powers that leave their box within this factor of the first are pinned with it.


class Pace(NamedTuple):
    """How carefully to climb."""

    margin: float  # the share by which targets are aimed too high
    iterations: int  # of conjugate gradients
    passes: int  # of those, each with more powers pinned to their bounds


class Direction(NamedTuple):
    step: Power
    expected: PerLane  # the gain
    residual: PerLane  # the worst slope, relative to the terms that should cancel
    size: PerLane  # of the merit's terms, by which to judge its rounding


def newton_direction(
    merit: Merit, chart: Chart, power: Power, usage: Usage, caution: PerLane, pace: Pace
) -> Direction:
    tones = merit.block.tones
    tolls, tilt_of = jax.linearize(merit.tolls, usage)
    slopes, weight = tolls.slopes(tones), abs(tolls.weight)
    gain, harm, cost = chart.terms(slopes)
    slope = lanes.stored(gain - harm - cost)
    size = chart.own * weight[:, None] + abs(harm) + abs(cost)

    top = ceiling(merit.block)
    down, up = (lanes.divide(bound - power, chart.scale) for bound in (0, top))
    # A user who counts for nothing, as one above a max-min level does, need not be stationary.
    negligible = merit.nat * jnp.minimum(lanes.largest(usage.rates), 1) / 1000
    error = jnp.minimum(
        lanes.divide(abs(slope), size + negligible), jnp.where(slope > 0, up, -down)
    )
    residual = lanes.largest(lanes.largest(error))
    damping = abs(slope) * (jnp.where(slope < 0, FALLING_DAMPING, RISING_DAMPING) + caution)
    stiffness = _stiffness(merit, chart, usage, slopes) + size / 100
    damping += stiffness * caution / 1000  # In the end that leaves a plain gradient step.
    stiffness += damping
    # A power that would reach its bound even if it moved alone is sent there.
    alone = lanes.divide(slope, stiffness)
    pinned = (alone <= down) | (alone >= up) | (top == 0)

    def times(step: Power) -> Power:
        change, raised = chart.forward(step)
        return chart.bend(slopes, change, raised, tilt_of(change).slopes(tones)) - damping * step

    accuracy = jnp.clip(jnp.sqrt(residual), TIGHTEST_ACCURACY, LOOSEST_ACCURACY)
    box = jnp.maximum(down, LEAST_STEP), jnp.minimum(up, LARGEST_STEP)
    step = _within_box(Model(times, slope, stiffness), alone, pinned, box, accuracy, pace)
    expected = abs(lanes.total(lanes.total(slope * step))) * (1 + caution) / 2
    worth = lanes.total(weight * usage.rates + abs(tolls.price) * usage.spent)
    return Direction(step, expected, residual, worth)


def _within_box(
    model: Model,
    alone: Power,
    pinned: Bool[Array, "K N lanes"],
    box: tuple[Power, Power],
    accuracy: PerLane,
    pace: Pace,
) -> Power:
    """Cutting one power's step spoils the whole tone's. So those that leave the box first are
    pinned to its side, and the others are solved for again."""

    def solve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        number, going, start, pinned, old = carry
        free = model._replace(stiffness=jnp.where(pinned | ~going, 0, model.stiffness))
        step = jnp.where(going, climb_model(free, start, None, accuracy, pace.iterations), old)
        inside = jnp.clip(step, *box)
        share = jnp.where(inside == step, 1, lanes.divide(inside, step))
        soonest = lanes.smallest(share)
        leaving = (share < 1) & (share <= TOGETHER * soonest)
        start = jnp.where(pinned | leaving, inside, soonest * step)
        return number + 1, going & leaving.any((0, 1)), start, pinned | leaving, step

    start = jnp.where(pinned, jnp.clip(alone, *box), 0)
    first: tuple[Array, ...] = (jnp.int32(0), jnp.ones(accuracy.shape, bool), start, pinned, start)
    last = jax.lax.while_loop(lambda c: (c[0] < pace.passes) & lanes.some(c[1]), solve, first)
    return jnp.clip(last[-1], *box)


def _stiffness(merit: Merit, chart: Chart, usage: Usage, slopes: Usage) -> Power:
    """Roughly minus the diagonal of the merit's Hessian."""
    block, limits, firm = merit.block, merit.block.constraints, merit.stiffness(usage)
    by_rate = by_power = jnp.zeros_like(chart.own)
    if firm.min_rate is not None:
        by_rate += firm.min_rate[:, None]
    if firm.max_sinr is not None:
        by_rate += firm.max_sinr
    if (shares := merit.next_duals(usage).shares) is not None:
        by_rate += per_weight(block, per_weight(block, merit.sharpness * shares))[:, None]
    if firm.budget is not None:
        by_power += firm.budget[:, None] * share_of(chart.scale, block.budget[:, None]) ** 2
    if firm.station_budget is not None and limits.station_budget is not None:
        part = share_of(chart.scale, limits.by_link(limits.station_budget)[:, None])
        by_power += limits.by_link(firm.station_budget)[:, None] * part**2
    others = charged(chart.exposure**2, by_rate * chart.share**2)
    return (abs(slopes.tone_rates) + by_rate) * chart.own**2 + others + by_power
