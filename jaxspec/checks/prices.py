"""The multipliers and the active constraints as `Report` gives them, by the problem's own names."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxspec.checks.local_model import LocalModel
from jaxspec.checks.stationarity import Stationarity
from jaxspec.checks.verdicts import ZERO
from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, PerUser, Power
from jaxspec.kernels.constraints import PowerLimit, power_limits, share_of
from jaxspec.kkt.constrained.program import CAP, CEILING, FLOOR, LEVEL, TARGET


def shadow_prices(model: LocalModel, found: Stationarity, tol: PerLane) -> dict[str, Array]:
    """Each multiplier in the goal's unit, as the optimum's derivative by its constraint's bound.

    A limit whose powers are all on their bounds has many multipliers. So has a limit of zero, and
    on one tone a budget, which are bounds themselves. These get the least that will do, which is
    what more power would gain.
    """
    program, block, power = model.program, model.program.block, model.point.power
    active = model.active(found.resolution, tol)
    # What the interior-point method leaves on a row with room is only its barrier's doing.
    counts = active | (
        found.multipliers * model.row_reach(lanes.divide(1, found.gross + model.floor)) > tol
    )
    parts = program.split(jnp.where(counts, found.multipliers, 0) * model.point.level)
    prices = {name: parts[name] for name in (TARGET, CAP) if name in parts}
    if (cap := block.constraints.max_sinr) is not None:
        prices[CAP] /= 1 + cap

    on_bounds = program.split(active)
    is_free = ~on_bounds[FLOOR] & ~on_bounds[CEILING]
    can_rise = True if block.mask is None else (block.mask - power) * found.resolution > tol
    can_rise |= False if block.mask is None else (block.mask > program.lower) & (model.scale == 0)
    net = found.net * model.point.level
    for limit in power_limits(block):
        price = share_of(parts.get(limit.name, 0 * limit.bound), limit.bound)
        is_loose = _is_reached(limit, power, tol) & ~limit.can_move(is_free)
        net += limit.price(is_loose * price)
        least = is_loose * _least_price(limit, jnp.where(can_rise, jnp.maximum(net, 0), 0))
        net -= limit.price(least)
        prices[limit.name] = jnp.where(is_loose, least, price)
    if block.constraints.min_power is not None:
        prices["min_power"] = jnp.where(on_bounds[FLOOR] & (net < 0) & (power > 0), -net, 0)
    return prices


def active_constraints(
    model: LocalModel, block: Block, found: Stationarity, tol: PerLane
) -> dict[str, Array]:
    """`Report.active`. A constraint that is broken is active too."""
    program, power = model.program, model.point.power
    parts = program.split(model.active(found.resolution, tol))
    active = {ZERO: parts[FLOOR] & (program.lower == 0)}
    if block.constraints.min_power is not None:
        active["min_power"] = parts[FLOOR] & (program.lower > 0)
    if block.mask is not None:
        at_ceiling = parts[CEILING] & ((model.scale > 0) | (program.lower > 0))
        active["mask"] = (at_ceiling & (block.mask <= program.upper)) | (block.mask == 0)
    active |= {limit.name: _is_reached(limit, power, tol) for limit in power_limits(block)}
    if (target := block.constraints.min_rate) is not None:
        active[TARGET] = parts[TARGET] & (target > 0)
    if CAP in parts:
        active[CAP] = parts[CAP]
    if LEVEL in parts:
        active[LEVEL] = parts[LEVEL] & program.at_level(model.rates)
    return active


def _is_reached(limit: PowerLimit, power: Power, tol: PerLane) -> Array:
    return limit.load(power) >= limit.bound * (1 - tol)


def _least_price(limit: PowerLimit, slopes: Power) -> PerUser:
    """For each row, the least multiplier that alone outweighs the slope of every power in it."""
    coefficients = jax.vmap(limit.price, out_axes=1)(jnp.eye(len(limit.bound))[..., None])
    if coefficients.shape[2] == 1:
        slopes = slopes.max(1, keepdims=True)
    return lanes.divide(slopes[:, None], coefficients).max((0, 2))
