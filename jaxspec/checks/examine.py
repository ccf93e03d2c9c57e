"""The steps of `check` on one block: feasibility, stationarity, curvature, and a proven way up."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, DTypeLike

from jaxspec.checks.ascent import Path, line_search
from jaxspec.checks.cone import SecondOrder, second_order
from jaxspec.checks.feasibility import Feasibility, Tolerances, assess
from jaxspec.checks.local_model import LocalModel
from jaxspec.checks.multipliers import Fit, fit_multipliers
from jaxspec.checks.prices import active_constraints, shadow_prices
from jaxspec.checks.verdicts import Report, multiplier_fields, verdict_of
from jaxspec.goals.goal import Goal
from jaxspec.kernels import lanes
from jaxspec.kernels.assignment import strongest, vacant
from jaxspec.kernels.block import Block, PerLane, Power, on_assignment
from jaxspec.kernels.method import Count, Done
from jaxspec.kkt.constrained.program import TARGET

# Residue is cleared if its net slope is this share of its gross one: more than residue itself causes.
CLEAR_SLOPE = 1e-2
# A stationary point at which all the powers could rise by this share is tried with them raised.
SPARE = 0.1


class FirstOrder(NamedTuple):
    given: Feasibility
    model: LocalModel
    fit: Fit


def first_order(
    goal: Goal, dtype: DTypeLike, block: Block, power: Power, tolerances: Tolerances, valid: Done
) -> FirstOrder:
    """Under `max_tones` and `orthogonal`, the conditions are those for the given assignment.

    A small change cannot take a tone from a link, but it can switch on a *vacant* power: one that
    no rule holds at zero. So those count too, or silence would be a maximum.
    """
    given, tol = assess(block, power, tolerances, dtype), tolerances.tol
    if block.constraints.is_exclusive:
        on = (given.power > 0) & ~given.residue
        block = on_assignment(block, on | vacant(block.constraints, on))
    power, fit = _without_residue(goal, block, given, tol, valid)
    return FirstOrder(given, LocalModel(block, goal, power, tol), fit)


def examine(
    goal: Goal, dtype: DTypeLike, block: Block, power: Power, tolerances: Tolerances, valid: Done
) -> Report:
    """The report's arrays are in the layout of `block`."""
    (given, model, fit), tol = first_order(goal, dtype, block, power, tolerances, valid), tolerances.tol
    found, breach = fit.found, functools.reduce(jnp.maximum, given.violations.values())
    testable = valid & (breach == 0) & jnp.isfinite(found.residual)
    stationary = testable & (found.residual <= tol)
    if not goal.is_minimum:
        stationary &= ~model.is_singular
    nothing = jnp.zeros_like(power)
    curved = jax.lax.cond(
        lanes.some(stationary),
        lambda: second_order(model, found, tol, stationary),
        lambda: SecondOrder(tol, stationary, nothing, nothing),
    )
    is_saddle = curved.direction.any((0, 1))

    direction = fit.direction
    if block.constraints.is_exclusive:
        direction = _on_one_assignment(goal, block, model, direction, tol, testable & ~stationary)
    direction = jnp.where(stationary, curved.direction, direction)
    is_raised = stationary & ~is_saddle
    direction += is_raised * _spare_share(model) * model.point.power
    prices = shadow_prices(model, found, tol)
    ascent = line_search(
        model,
        block,
        given.power,
        Path(direction, curved.correction, is_single=is_raised),
        prices.get(TARGET, nothing[:, 0]),
        testable & direction.any((0, 1)),
    )

    rises = ascent.rise > 0
    residual = jnp.where(model.is_singular & ~stationary, jnp.where(rises, 1, jnp.nan), found.residual)
    is_known = valid & (goal.is_minimum | ~model.is_singular)
    return Report(
        verdict=verdict_of(valid, breach > 0, rises, is_saddle, curved.is_maximum),
        kkt_residual=jnp.where(valid, jnp.where(breach > 0, jnp.fmax(residual, breach), residual), jnp.nan),
        direction=_rounded(ascent.step, given.power, model.program.upper, dtype),
        improvement=ascent.rise,
        curvature=jnp.where(stationary, curved.curvature, jnp.nan),
        shortfall=jnp.where(valid, given.shortfall, jnp.nan),
        violations={name: jnp.where(valid, x, jnp.nan) for name, x in given.violations.items()},
        active={name: valid & x for name, x in active_constraints(model, block, found, tol).items()},
        tol=tol,
        **multiplier_fields({name: jnp.where(is_known, x, jnp.nan) for name, x in prices.items()}),
    )


def _without_residue(
    goal: Goal, block: Block, given: Feasibility, tol: PerLane, wanted: Done
) -> tuple[Power, Fit]:
    """The powers as given, unless they are stationary only without the residue that wants to fall.

    No threshold will do: a true maximum can hold powers that are smaller than what another solver
    leaves in place of zero.
    """

    @jax.jit  # It is traced once, for its shapes and for the loop.
    def fit_at(power: Power, wanted: Done) -> tuple[Fit, Power]:
        model = LocalModel(block, goal, power, tol)
        fit = fit_multipliers(model, tol, wanted)
        distance = power * fit.found.resolution
        falls = -fit.found.net > jnp.minimum(distance, CLEAR_SLOPE) * fit.found.gross
        cleared = given.residue & falls
        is_felt = (cleared * distance).sum((0, 1)) > tol / 2
        return fit, jnp.where(cleared & is_felt, 0, power)

    State = tuple[Count, Done, Power, tuple[Power, Fit]]

    def attempt(state: State) -> State:
        count, wanted, power, best = state
        fit, cleared = fit_at(power, wanted)
        is_stationary = fit.found.residual <= tol
        best = lanes.choose(wanted & ((count == 0) | is_stationary), (power, fit), best)
        return count + 1, wanted & ~is_stationary & (cleared != power).any((0, 1)), cleared, best

    blank = jax.tree.map(jnp.zeros_like, fit_at.eval_shape(given.power, wanted)[0])
    first = jnp.int32(0), wanted, given.power, (given.power, blank)
    return jax.lax.while_loop(lambda x: (x[0] < 2) & lanes.some(x[1]), attempt, first)[3]


def _on_one_assignment(
    goal: Goal, block: Block, model: LocalModel, direction: Power, tol: PerLane, wanted: Done
) -> Power:
    """`direction` may switch on all vacant powers at once. Only its largest ones stay."""
    power = model.point.power
    kept = strongest(block.constraints, jnp.where(power > 0, jnp.inf, jnp.maximum(direction, 0)))
    narrower = LocalModel(on_assignment(block, kept), goal, power, tol)
    return fit_multipliers(narrower, tol, wanted).direction


def _rounded(step: Power, power: Power, upper: Power, dtype: DTypeLike) -> Power:
    """`step` in the caller's precision, whose rounding must not carry a power over its bound."""
    step, power, upper = (x.astype(dtype) for x in (step, power, upper))
    return jnp.where((step > 0) & (power + step > upper), jnp.nextafter(step, 0), step)


def _spare_share(model: LocalModel) -> PerLane:
    """By how much all the powers could rise together, up to doubling; or zero.

    Where interference drowns the noise, that has a slope within any tolerance. But it lowers no
    rate, so a point that leaves room for it is no maximum.
    """
    power, program = model.point.power, model.program
    used = [lanes.divide(power, program.upper).max((0, 1))]
    used += [lanes.divide(x.load(power), x.bound).max(0) for x in program.limits]
    spare = 1 / functools.reduce(jnp.maximum, used, 0.5) - 1
    return jnp.where((spare >= SPARE) & (not program.goal.uses_power), spare, 0)
