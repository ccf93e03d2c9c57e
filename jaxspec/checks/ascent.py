"""Turn a direction into a feasible step, along which the goal is proven to rise.

This is a backtracking line search on the path  t * direction + t**2 * correction,  cut to the
bounds and the limits. Each trial is judged on the goal and the rates themselves.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxspec.checks.local_model import LocalModel
from jaxspec.checks.rise import goal_rise, relative_rounding
from jaxspec.kernels import curve, lanes
from jaxspec.kernels.assignment import broken_rules
from jaxspec.kernels.block import Block, PerLane, PerUser, Power, own_weights
from jaxspec.kernels.folding import received
from jaxspec.kernels.method import Count, Done

# The lengths to try. The first few are halvings, and all together span a float64's digits.
LENGTHS = 2.0 ** np.round(1 - np.arange(24) * (1 + np.arange(24) / 16))
# The line to a step is tested at these shares of it too, so that the way up starts here.
SHARES = (1, 0.6, 0.1, 1e-3)
# A step may miss a target by this share of it. What that could gain is taken off its rise.
TARGET_ROUNDING = 1e-12
# A rate that stays this many nats above its cap is constant, whatever the rounding.
CLEAR_OF_CAP = 1e-9


class Path(NamedTuple):
    """It starts at the model's point, which may differ from the given powers by residue."""

    direction: Power
    correction: Power
    is_single: Done  # whether only t = 1 is tried


class Ascent(NamedTuple):
    """Both are zero unless the rise exceeds its own rounding."""

    step: Power
    rise: PerLane


def line_search(
    model: LocalModel,
    block: Block,
    given: Power,
    path: Path,
    target_prices: PerUser | None,
    wanted: Done,
) -> Ascent:
    """The step is from `given`. `block` has the rules on tones, which the model has as a mask."""
    goal, start, constraints = model.program.goal, model.point.power, block.constraints
    interference = block.interference(given)
    rates = lanes.total(block.rates_over(given, interference), 1)
    totals = jnp.concatenate([rates, lanes.total(given, 1)])
    rise_of = jax.vmap(functools.partial(goal_rise, goal), -1)
    share = relative_rounding(block.tones)

    def judge(step: Power) -> PerLane:
        """The rise if it is proven, and else zero."""
        ends = _Ends(
            interference,
            block.interference(jnp.maximum(given + step, 0)),
            received(block.crosstalk, step),
            received(block.crosstalk, abs(step)),
        )

        def at(fraction: Float[Array, ""]) -> tuple[PerLane, PerLane, Done]:
            change, error = _rate_change(block, given, step, ends, fraction)
            # A user who ends silent keeps no rate by rounding, whose logarithm would be finite.
            change = jnp.where((given + fraction * step > 0).any(1), change, -rates)
            spent, gross = (fraction * lanes.total(x, 1) for x in (step, abs(step)))
            rise, doubt = rise_of(
                own_weights(block),
                totals,
                jnp.concatenate([change, spent]),
                jnp.concatenate([error, share * gross]),
            )
            if (target := constraints.min_rate) is None or target_prices is None:
                return rise, doubt, rise == rise
            missed = jnp.where(
                target > 0, jnp.maximum(-change - jnp.maximum(rates - target, 0), 0), 0
            )
            is_feasible = (missed <= TARGET_ROUNDING * target).all(0)
            return rise, doubt + (target_prices * missed).sum(0), is_feasible

        rise, doubt, is_feasible = jax.vmap(at)(jnp.array(SHARES))
        on_the_way = (is_feasible & (rise >= -doubt)).all(0) | path.correction.any((0, 1))
        is_proven = is_feasible[0] & (rise[0] > doubt[0]) & on_the_way
        if constraints.is_exclusive:
            for broken in broken_rules(constraints, (start > 0) | (step > 0)).values():
                is_proven &= ~(broken & (start == 0)).any((0, 1))
        return jnp.where(is_proven, rise[0], 0)

    def attempt(state: tuple[Count, Done, Ascent]) -> tuple[Count, Done, Ascent]:
        count, done, best = state
        length = jnp.where(path.is_single, 1, jnp.asarray(LENGTHS)[count])
        step = _within_limits(model, length * path.direction + length**2 * path.correction)
        step = lanes.stored(step + (start - given))
        is_better = ((rise := judge(step)) > best.rise) & ~done
        done |= path.is_single | ((best.rise > 0) & ~is_better) | (count == len(LENGTHS) - 1)
        return count + 1, done, lanes.choose(is_better, Ascent(step, rise), best)

    first = jnp.int32(0), ~wanted, Ascent(jnp.zeros_like(given), jnp.zeros_like(given[0, 0]))
    return jax.lax.while_loop(lambda state: lanes.some(~state[1]), attempt, first)[2]


def _within_limits(model: LocalModel, step: Power) -> Power:
    """`step`, cut to the bounds, and with its increases scaled down to fit each limit."""
    power = model.point.power
    up = jnp.clip(step, 0, jnp.maximum(model.program.upper - power, 0))
    down = jnp.clip(-step, 0, power - model.program.lower)
    for limit in model.program.limits:
        room = jnp.maximum(limit.bound - limit.load(power), 0) + limit.load(down)
        up = dataclasses.replace(limit, bound=room).scaled_to_fit(up)
    return up - down


class _Ends(NamedTuple):
    before: Power  # the interference
    after: Power
    added: Power  # the crosstalk of the step
    gross_added: Power


def _rate_change(
    block: Block, power: Power, step: Power, ends: _Ends, fraction: Float[Array, ""]
) -> tuple[PerUser, PerUser]:
    """What a `fraction` of `step` adds to each rate, and a bound on the error of that."""
    change, size = curve.rate_change(
        power,
        ends.before,
        step=step,
        added=ends.added,
        gross_added=ends.gross_added,
        new_interference=(1 - fraction) * ends.before + fraction * ends.after,
        fraction=fraction,
    )
    if (cap := block.constraints.max_sinr) is not None:
        to_cap = curve.rate_between(power / ends.before, cap)
        size = jnp.where(jnp.maximum(to_cap, to_cap - change) < -CLEAR_OF_CAP, 0, size)
        change = jnp.minimum(change - jnp.minimum(to_cap, 0), jnp.maximum(to_cap, 0))
    return lanes.total(change, 1), relative_rounding(block.users) * lanes.total(size, 1)
