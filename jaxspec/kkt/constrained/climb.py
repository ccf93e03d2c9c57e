"""A step of the method of multipliers: Newton's on the powers, and then perhaps the duals'."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, Power
from jaxspec.kkt.constrained.chart import Chart, ceiling
from jaxspec.kkt.constrained.direction import Direction, Pace, newton_direction
from jaxspec.kkt.constrained.lagrangian import Duals, Goal, Usage
from jaxspec.kkt.constrained.merit import Merit

FIRST_FIRMNESS, MOST_FIRMNESS = 5.0, 100.0
FIRST_BLUR = 0.05
MOST_TRIALS, SHORTENING = 6, 0.3
LARGEST_JUMP = 10  # the factor by which a target's multiplier may grow at once


class Point(NamedTuple):
    power: Power
    floor: Power
    usage: Usage

    @classmethod
    def at(cls, block: Block, power: Power) -> "Point":
        floor = block.interference(power)
        return cls(power, floor, Usage.of(power, floor))


class Climb(NamedTuple):
    point: Point
    duals: Duals
    firmness: PerLane
    blur: PerLane
    caution: PerLane  # extra damping, after steps that had to be shortened
    violation: PerLane  # of a constraint or of complementarity: the worst since the duals moved
    progress: PerLane  # that violation over the one before
    residual: PerLane  # of stationarity, before the last step
    outlook: PerLane  # a hopeful guess at the value in which this climb will end


def begin_climb(block: Block, power: Power, duals: Duals, grip: PerLane | float = 1) -> Climb:
    """A `grip` above 1 keeps the climb nearer to a start that already meets the constraints."""
    point = Point.at(block, jnp.minimum(power, ceiling(block)))
    one = jnp.ones_like(power[0, 0])
    firmness, blur = FIRST_FIRMNESS * grip * one, FIRST_BLUR / grip**2 * one
    return Climb(point, duals, firmness, blur, 0 * one, jnp.inf * one, 0 * one, one, jnp.inf * one)


def climb(block: Block, goal: Goal, now: Climb, pace: Pace) -> Climb:
    power, floor, usage = now.point
    eps = jnp.finfo(power.dtype).eps
    merit = Merit(block, goal, now.duals, usage, now.firmness, now.blur, pace.margin)
    chart = Chart.at(block, power, floor)
    direction = newton_direction(merit, chart, power, usage, now.caution, pace)
    point, value, length = _line_search(merit, chart, now.point, direction)
    duals, violation, dual_gain = _move_duals(merit, point.usage)

    moved = now._replace(
        point=point,
        caution=jnp.where(length < 1, jnp.clip(4 * now.caution, 1, 1e4), now.caution / 10),
        violation=jnp.maximum(violation, now.violation),
        residual=direction.residual,
        outlook=value + 3 * direction.expected,
    )
    progress = violation / now.violation
    # A firm merit is hard to climb from afar, and its slopes are lost in rounding at the end.
    is_slow = (progress > 0.1) & (violation < 0.05) & (violation > 4096 * eps)
    updated = moved._replace(
        duals=duals,
        firmness=jnp.where(is_slow & (now.firmness < MOST_FIRMNESS), 2, 1) * now.firmness,
        blur=jnp.maximum(jnp.minimum(0.6 * now.blur, 0.3 * violation), eps),
        violation=violation,
        progress=progress,
    )
    # The duals move once they have more to gain than the powers had.
    settled = direction.expected <= 1.5 * dual_gain + 64 * eps**2 * direction.size
    return lanes.choose(settled | (length == 0), updated, moved)


class _Trial(NamedTuple):
    number: Array
    length: PerLane
    found: Bool[Array, " lanes"]
    best: tuple[Point, PerLane]


def _line_search(
    merit: Merit, chart: Chart, start: Point, direction: Direction
) -> tuple[Point, PerLane, PerLane]:
    """The first of ever shorter steps that is no worse, its merit, and its length or zero."""
    before, top = merit.value(start.usage), ceiling(merit.block)
    eps = jnp.finfo(before.dtype).eps
    bar = before - 16 * eps * (direction.size + abs(before))

    def attempt(trial: _Trial) -> _Trial:
        power = start.power + chart.scale * trial.length * direction.step
        # Rounding must not leave a power a hair from the bound that it was sent to.
        power = jnp.where(power > top * (1 - 4 * eps), top, power)
        power = jnp.where(power < 4 * eps * start.power, 0, power)
        point = Point.at(merit.block, lanes.stored(power))
        value = merit.value(point.usage)
        taken = ~trial.found & (value >= bar)
        found, best = trial.found | taken, lanes.choose(taken, (point, value), trial.best)
        return _Trial(trial.number + 1, jnp.where(found, 1, SHORTENING) * trial.length, found, best)

    first = _Trial(jnp.int32(0), jnp.ones_like(bar), jnp.zeros(bar.shape, bool), (start, before))
    _, length, found, best = lax.while_loop(
        lambda trial: (trial.number < MOST_TRIALS) & lanes.some(~trial.found), attempt, first
    )
    return *best, jnp.where(found, length, 0)


def _move_duals(merit: Merit, usage: Usage) -> tuple[Duals, PerLane, PerLane]:
    """The next duals, the violation that moves them, and roughly what the move gains."""
    old, new = merit.duals, merit.next_duals(usage)
    if old.multipliers.min_rate is not None and new.multipliers.min_rate is not None:
        most = jnp.minimum(LARGEST_JUMP * (old.multipliers.min_rate + merit.nat), merit.highest)
        limited = jnp.minimum(new.multipliers.min_rate, most)
        new = new._replace(multipliers=new.multipliers._replace(min_rate=limited))
    moves = jax.tree.map(lambda a, b: abs(a - b), new.multipliers, old.multipliers)
    breaches = jax.tree.map(jnp.divide, moves, merit.force)
    gains = jax.tree.map(lambda m, b, u: m * jnp.minimum(b, 0.1) * u, moves, breaches, merit.units)
    worst = breaches.combined(jnp.maximum, FIRST_FIRMNESS * merit.blur**2)
    gain = gains.combined(jnp.add, jnp.zeros_like(worst)) / 2
    if new.shares is None or old.shares is None:
        # With no dual to gain from, only the blur is left to shrink.
        return new, worst, gain if jax.tree.leaves(moves) else jnp.full_like(gain, jnp.inf)
    change = (new.shares - old.shares) / (new.shares + old.shares + 1e-9)
    worst = jnp.maximum(worst, lanes.largest(abs(change)) / 300)
    return new, worst, gain + lanes.total(change * (new.shares - old.shares)) / merit.sharpness
