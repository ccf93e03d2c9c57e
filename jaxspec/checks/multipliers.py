"""The multipliers, from the powers alone, and a way up if none meet the KKT conditions.

Both come from one convex quadratic program, that of Pshenichny's linearisation method:

    maximise  gradient . d - d' D d / 2    subject to  slack + A d >= 0.

D is diagonal: each power's gross slope over its unit step. So d is about the net slope over the
gross one. It is zero just at a KKT point, and there the program's multipliers are that point's.

The first steps hold the rows that are active and drop the rest, which is least squares, and exact
at a KKT point with unique multipliers. Where that fails, a primal-dual interior-point method takes
over. Each step of either solves the `KKTSystem`, with D for its Hessian.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxspec.checks.local_model import LocalModel
from jaxspec.checks.stationarity import Stationarity
from jaxspec.kernels import lanes
from jaxspec.kernels.block import PerLane, Power
from jaxspec.kernels.constraints import share_of
from jaxspec.kernels.method import Count, Done
from jaxspec.kkt.constrained.curvature import Curvature
from jaxspec.kkt.constrained.linearisation import Gradient
from jaxspec.kkt.constrained.program import CAP, CEILING, FLOOR, LEVEL, TARGET, Parts, Rows
from jaxspec.kkt.constrained.system import KKTSystem, Step

# Least squares takes one step, and one to remove its rounding.
ACTIVE_SET_STEPS, MAX_STEPS = 2, 60
# No slack counts as less than this share of its reach, so that dependent rows leave the system
# regular. A cap's row is added to its tone's block, where so stiff a row would drown the rest.
LEAST_SLACK, LEAST_CAP_SLACK = 1e-12, 1e-9
# A step goes at most this share of the way to zero, in any slack or multiplier.
TO_BOUNDARY = 0.995
# The duality gap as a share of the predicted rise: once D stops changing, and at the end.
PLAIN_GAP, LAST_GAP = 0.1, 1e-7
# This share of the rise is spent on leading inside the targets, which curve away from a tangent.
INWARD_SHARE = 0.2
# A residual or a barrier this small needs no more steps.
EXACT, LEAST_BARRIER = 1e-10, 1e-26


class Fit(NamedTuple):
    multipliers: Rows  # away from a KKT point, those of least squares on the active rows
    residual: PerLane
    direction: Power  # in the unit of power


class _Iterate(NamedTuple):
    step: Power
    level_step: PerLane
    multipliers: Rows
    slacks: Rows  # positive. They become those of the step once a whole step has been taken.
    length: PerLane  # of the last step
    metric: Power  # D, times the unit step
    inward: PerLane  # the least multiplier times slack that a target aims at


class _State(NamedTuple):
    turn: Count
    done: Done
    now: _Iterate
    multipliers: Rows  # as in `Fit`
    found: Stationarity  # at `now`


def fit_multipliers(model: LocalModel, tol: PerLane, wanted: Done) -> tuple[Fit, Stationarity]:
    """Only the `wanted` lanes are finished. The second result is at the last iterate."""
    in_use, zero, nothing = model.rows_in_use(), jnp.zeros_like(tol), jnp.zeros_like(model.scale)
    is_target, (guess, metric) = model.is_row(TARGET) & in_use, _guess(model)
    reach = model.reach + model.is_row(LEVEL) * model.point.level
    # Each row's barrier is in proportion to its worth, so that small ones converge as soon.
    weights, slacks = in_use * guess * reach, jnp.where(in_use, model.slacks + reach, 1)
    first = _Iterate(nothing, zero, weights / slacks, slacks, zero, metric, zero)
    least = model.program.join({CAP: LEAST_CAP_SLACK}, LEAST_SLACK) * reach
    held = in_use & model.active(model.resolution, tol)

    def advance(count: Count, now: _Iterate, barrier: PerLane) -> _Iterate:
        is_interior, y = count >= ACTIVE_SET_STEPS, now.multipliers
        # The further the last step got, the more the barrier falls.
        barrier *= jnp.clip((1 - now.length) ** 2, 1e-4, 0.2)
        central = lanes.divide(jnp.maximum(barrier * weights, is_target * now.inward), y)
        stiffness = jnp.where(
            is_interior, y / (now.slacks + least), lanes.divide(held * guess, least)
        )
        aim = jnp.where(is_interior, central - model.slacks, 0)
        aim -= model.row_step(now.step, now.level_step)
        gradient = model.gradient(y)
        gradient = Gradient(gradient.power - now.metric * now.step, gradient.level - now.level_step)
        step = _solve(model, stiffness, now.metric * model.scale, gradient, aim)

        slack_step = (central - now.slacks * (1 + lanes.divide(step.multipliers, y))) * in_use
        fall = jnp.maximum(-lanes.divide(step.multipliers, y), -slack_step / now.slacks).max(0)
        length = jnp.where(is_interior, TO_BOUNDARY / jnp.maximum(fall, TO_BOUNDARY), 1)
        return now._replace(
            step=now.step + length * step.power,
            level_step=now.level_step + length * step.level,
            multipliers=jnp.maximum(y + length * step.multipliers, 0),
            slacks=now.slacks + length * slack_step,
            length=length,
        )

    def iterate(state: _State) -> _State:
        count, now = state.turn, state.now
        found = Stationarity.of(model, now.multipliers)
        done = state.done | ((count == ACTIVE_SET_STEPS) & (found.residual <= tol))
        now = lanes.choose((count == ACTIVE_SET_STEPS) & ~done, first, now)
        products = now.multipliers * now.slacks
        gap = jnp.where(is_target, 0, products).sum(0)
        barrier = lanes.divide(gap, jnp.where(is_target, 0, weights).sum(0))
        # By the program's own KKT conditions, this is gradient . d.
        rise = (now.metric * model.scale * now.step**2).sum((0, 1)) + now.level_step**2
        rise += (now.multipliers * model.slacks - products).sum(0)
        is_interior = count > ACTIVE_SET_STEPS
        done |= is_interior & (
            (gap <= LAST_GAP * rise) | (found.residual <= jnp.minimum(tol, EXACT))
        )
        done |= is_interior & ((barrier <= LEAST_BARRIER) | (count == MAX_STEPS))

        metric = found.gross_gains + model.floor
        inward = INWARD_SHARE * jnp.maximum(rise, 0) / jnp.maximum(is_target.sum(0), 1)
        is_plain = (is_interior & (gap <= PLAIN_GAP * rise)) | (count == ACTIVE_SET_STEPS)
        now = lanes.choose(is_plain, now, now._replace(metric=metric, inward=inward * is_interior))
        moved = jax.lax.cond(done.all(), lambda: now, lambda: advance(count, now, barrier))
        done |= ~jnp.isfinite(moved.step.sum((0, 1)) + moved.multipliers.sum(0))
        is_kept = is_interior & (found.residual > tol)
        multipliers = jnp.where(is_kept, state.multipliers, found.multipliers)
        return _State(count + 1, done, lanes.choose(done, now, moved), multipliers, found)

    start = first._replace(multipliers=held * guess)
    blank = Stationarity(guess, nothing, nothing, nothing, nothing, zero)
    state = _State(jnp.int32(0), ~wanted, start, guess, blank)
    state = jax.lax.while_loop(lambda state: lanes.some(~state.done), iterate, state)
    return Fit(state.multipliers, state.found.residual, model.scale * state.now.step), state.found


def _guess(model: LocalModel) -> tuple[Rows, Power]:
    """The order of magnitude of each multiplier, and of D."""
    program, users = model.program, len(model.rates)
    per_nat = abs(model.by_rate) + lanes.divide(model.worth, model.rates)
    parts: Parts = {LEVEL: 1 / (users * model.point.level), TARGET: per_nat}
    parts[CAP] = (abs(model.by_rate) / 2)[:, None] + model.floor * model.scale
    of_rates = jnp.where(model.rows_in_use(), program.join(parts), 0)
    gains = model.gross_gains(of_rates) + model.floor
    each = lanes.total(gains * model.scale, 1)
    parts |= {limit.name: limit.over_links(each) for limit in program.limits}
    gross = gains - model.row_slopes(model.rows_in_use() * program.join(parts)).power
    return program.join(parts | {FLOOR: gross, CEILING: gross}), gains


def _solve(
    model: LocalModel, stiffness: Rows, damping: Power, gradient: Gradient, wanted: Rows
) -> Step:
    """`KKTSystem.solve`. Under budgets alone the users are apart, so it needs no factorisation."""
    program, scale = model.program, model.scale
    if program.has_rate_rows or any(x.name != "budget" for x in program.limits):
        return KKTSystem(model, Curvature(), stiffness, damping).solve(gradient, wanted)
    stiff, aim = program.split(stiffness), program.split(wanted)
    inverse = lanes.divide(scale, damping + (stiff[FLOOR] + stiff[CEILING]) * scale**2)
    step = inverse * (gradient.power + stiff[FLOOR] * aim[FLOOR] - stiff[CEILING] * aim[CEILING])
    parts: Parts = {}
    for budgets in program.limits:
        price = budgets.price(share_of(jnp.ones_like(budgets.bound), budgets.bound))
        missed = aim[budgets.name] + lanes.total(price * scale * step, 1)
        give = lanes.total(price**2 * scale * inverse, 1)
        parts[budgets.name] = stiff[budgets.name] * missed / (1 + stiff[budgets.name] * give)
        step -= inverse * price * parts[budgets.name][:, None]
    step = lanes.stored(step)
    parts[FLOOR] = stiff[FLOOR] * (aim[FLOOR] - scale * step)
    parts[CEILING] = stiff[CEILING] * (aim[CEILING] + scale * step)
    return Step(step, gradient.level, program.join(parts))
