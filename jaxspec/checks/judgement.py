"""The second half of `check`, on one block: the curvature, a proven way up, and the verdict."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, DTypeLike

from jaxspec.checks.ascent import Path, line_search
from jaxspec.checks.cone import SecondOrder, second_order
from jaxspec.checks.feasibility import Question
from jaxspec.checks.first_order import FirstOrder
from jaxspec.checks.local_model import LocalModel
from jaxspec.checks.prices import active_constraints, shadow_prices
from jaxspec.checks.stationarity import Stationarity
from jaxspec.checks.verdicts import Report, multiplier_fields, verdict_of
from jaxspec.kernels import lanes
from jaxspec.kernels.block import PerLane, Power, own_weights
from jaxspec.kernels.limits import ON_THE_CAP
from jaxspec.kernels.targets import targets_of
from jaxspec.kkt.constrained.program import Program

# A stationary point at which all the powers could rise by this share is tried with them raised.
SPARE = 0.1


def judge(question: Question, first: FirstOrder) -> Report:
    """The report's arrays are in the layout of a `Block`."""
    block, valid, tol = question.block, question.valid, question.tolerances.tol
    given, model, fit = first
    found = Stationarity.of(model, fit.multipliers)._replace(residual=fit.residual)
    breach = functools.reduce(jnp.maximum, given.violations.values())
    is_testable = valid & (breach == 0) & jnp.isfinite(fit.residual)
    is_stationary = is_testable & model.is_finite & (fit.residual <= tol)

    nothing = jnp.zeros_like(given.power)
    curved = jax.lax.cond(
        lanes.some(is_stationary),
        lambda: second_order(model, found, tol, is_stationary),
        lambda: SecondOrder(tol, is_stationary, nothing, nothing),
    )
    is_saddle = curved.direction.any((0, 1))
    is_raised = is_stationary & ~is_saddle
    direction = jnp.where(is_stationary, curved.direction, fit.direction)
    direction = jnp.where(is_raised, _spare_share(model) * model.point.power, direction)
    prices, path = shadow_prices(model, found, tol), Path(direction, curved.correction, is_raised)
    wanted = is_testable & direction.any((0, 1))
    step, rise = line_search(model, block, given.power, path, prices.get("min_rate"), wanted)

    # A silent user who need not be silent is as far from a KKT point as can be.
    is_starved = ~model.is_finite | ((model.level == 0) & ~is_stationary)
    residual = jnp.where(
        is_starved & (rise > 0), 1, jnp.where(model.is_finite, fit.residual, jnp.nan)
    )
    # A target that is missed within `tol` is not broken, but the residual must not read as exact.
    missed = jnp.maximum(breach, lanes.divide(given.shortfall, targets_of(block)).max(0))
    residual = jnp.where(missed > 0, jnp.fmax(residual, missed), residual)

    def if_valid(x: Array, is_known: Array = valid) -> Array:
        return jnp.where(is_known, x, jnp.nan)

    return Report(
        verdict=verdict_of(valid, breach > 0, rise > 0, is_saddle, curved.is_maximum),
        kkt_residual=if_valid(residual),
        direction=_rounded(step, given.power, model.program, question.dtype),
        improvement=rise,
        curvature=if_valid(curved.curvature, is_stationary),
        shortfall=if_valid(given.shortfall),
        violations=jax.tree.map(if_valid, given.violations),
        active=jax.tree.map(valid.__and__, active_constraints(model, block, found, tol)),
        tol=tol,
        **multiplier_fields({x: if_valid(y, valid & model.is_finite) for x, y in prices.items()}),
    )


def _spare_share(model: LocalModel) -> PerLane:
    """By how much all the powers could rise together, up to doubling; or zero.

    Where interference drowns the noise, that has a slope within any tolerance. But it lowers no
    rate, so a point that leaves room for it is no maximum.
    """
    power, program = model.point.power, model.program
    used = [lanes.divide(power, program.upper).max((0, 1))]
    used += [lanes.divide(x.load(power), x.bound).max(0) for x in program.limits]
    spare = 1 / functools.reduce(jnp.maximum, used).clip(0.5) - 1
    if (cap := program.block.constraints.max_sinr) is not None:  # On its cap, a rate is done.
        is_below = (power > 0) & (power < cap * model.point.interference * (1 - ON_THE_CAP))
        counts = (model.point.interference < jnp.inf) & (own_weights(program.block) > 0)[:, None]
        spare *= (is_below & counts).any((0, 1))
    return jnp.where((spare >= SPARE) & (not program.goal.uses_power), spare, 0)


def _rounded(step: Power, power: Power, program: Program, dtype: DTypeLike) -> Power:
    """`step` in the caller's precision, whose rounding must not carry a power over its bound."""
    arrays = step, power, program.lower, program.upper
    step, power, lower, upper = (jnp.asarray(x).astype(dtype) for x in arrays)
    passes = jnp.where(step > 0, power + step > upper, power + step < lower)
    return jnp.where(passes, jnp.nextafter(step, 0), step)
