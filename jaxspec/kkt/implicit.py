"""How a solution moves with its problem: the implicit function theorem on the active set.

Each rule takes a block, a small change in it, and the solution's power. It is linear in the change,
so JAX can transpose it for reverse mode.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, PerUser, Power
from jaxspec.kernels.marginals import marginals, relative_hessian
from jaxspec.kernels.method import Method, SelfDifferentiating, rates_of
from jaxspec.kernels.waterfill import fill_users
from jaxspec.kkt.bordered import BorderedSystem
from jaxspec.kkt.stationarity import (
    Stationarity,
    below_mask,
    local_weights,
    stationarity,
    utility_coupling,
)
from jaxspec.moves.capping import useful_power


def solution_change(
    method: Method, block: Block, change: Block, power: Power, info: Any
) -> tuple[Power, PerUser, PerLane]:
    """The change in the power, the rates and the objective."""
    if isinstance(method, SelfDifferentiating):
        moved = method.power_change(block, change, power, info)
        return moved, *_outcome_change(method, block, change, power, moved)
    unit, block, change, power = _in_budgets(block, change, power)
    if method.solves == "kkt":
        moved = _stationary_change(method, block, change, power)
    else:
        moved = _water_filling_change(block, change, power, method.is_fdma)
    return moved * unit[:, None], *_outcome_change(method, block, change, power, moved)


def _outcome_change(
    method: Method, block: Block, change: Block, power: Power, moved: Power
) -> tuple[PerUser, PerLane]:
    rates, rate_change = jax.jvp(
        functools.partial(rates_of, method), (block, power), (change, moved)
    )
    point = block, rates, lanes.total(power, 1)
    return rate_change, jax.jvp(method._value, point, (change, rate_change, lanes.total(moved, 1)))[
        1
    ]


def optimum_change(
    method: Method, block: Block, change: Block, power: Power, info: Any
) -> tuple[PerLane]:
    """The change in the objective at a KKT point, by the envelope theorem.

    It needs no Hessian, so it stays accurate where the maximum is flat or not quite reached.
    """
    _, block, change, power = _in_budgets(block, change, power)
    kkt = stationarity(block, power, local_weights(method.objective, block, block.rates(power)))
    forced = _forced_change(block, change, power, kkt)
    direct = jax.jvp(lambda b, p: method.objective(b, b.rates(p)), (block, power), (change, forced))
    spare = change.budget - lanes.total(forced, 1)
    return (direct[1] + lanes.total(jnp.where(kkt.tight, kkt.price, 0) * spare),)


def _water_filling_change(block: Block, change: Block, power: Power, is_fdma: bool) -> Power:
    """Power plus floor stays level across each user's wet tones, and budgets stay spent."""
    wet = (power > 0) & below_mask(block, power)
    forced = jnp.zeros_like(power)
    if change.mask is not None:
        forced = jnp.where((power > 0) & ~wet, change.mask, 0)
    spare = change.budget - lanes.total(forced, 1)
    if block.constraints.max_sinr is not None:
        return forced + _capped_filling_change(block, change, power, wet, forced)
    if is_fdma or block.tones == 1:  # The others then do not move a user's level.
        raised = jnp.where(wet, change.noise, 0)
        count = lanes.total(wet.astype(power.dtype), 1)
        level = lanes.divide(spare + lanes.total(raised, 1), count)
        return jnp.where(wet, level[:, None] - raised, forced)
    raised = jax.jvp(Block.interference, (block, power), (change, forced))[1]
    blocks = block.crosstalk.swapaxes(0, 1) + lanes.identity(block.crosstalk)
    system = BorderedSystem(blocks, jnp.ones_like(power), wet)
    return forced + system.solve(-raised, spare, lanes.largest(wet, 1))


def _capped_filling_change(
    block: Block, change: Block, power: Power, moving: Bool[Array, "K N lanes"], forced: Power
) -> Power:
    """Of the powers between zero and the mask, those at the cap keep their SINR there."""
    cap, cap_change = block.constraints.max_sinr, change.constraints.max_sinr
    assert cap is not None and cap_change is not None
    floor, raised = jax.jvp(Block.interference, (block, power), (change, forced))
    # The answer is only as near to the cap as its tolerance takes it, but a response is on it.
    response = fill_users(floor, block.budget, useful_power(block.mask, cap, floor))[0]
    capped = moving & (response >= cap * floor)
    cap, floor = jnp.where(capped, cap, 1), jnp.where(capped, floor, 0)
    heard = block.crosstalk.swapaxes(0, 1) * jnp.where(capped, -cap, 1)[:, None]
    wet = moving & ~capped
    system = BorderedSystem(heard + lanes.identity(heard), jnp.ones_like(power), moving, None, wet)
    rhs = jnp.where(capped, cap * raised + floor * cap_change, -raised)
    return system.solve(rhs, change.budget - lanes.total(forced, 1), lanes.largest(wet, 1))


def _stationary_change(method: Method, block: Block, change: Block, power: Power) -> Power:
    """The gradient stays equal to the price on the free powers, and tight budgets stay spent."""

    def weights_at(block: Block, power: Power) -> PerUser:
        return local_weights(method.objective, block, block.rates(power))

    def gradient(block: Block, power: Power) -> Power:
        slopes = marginals(block, power, weights_at(block, power))
        return slopes.gain - slopes.harm

    weights = weights_at(block, power)
    kkt = stationarity(block, power, weights)
    forced, floor = _forced_change(block, change, power, kkt), kkt.marginals.floor
    tilt = jax.jvp(gradient, (block, power), (change, forced))[1]
    coupling = None
    if not method.is_linear():
        coupling = utility_coupling(method.objective, block, power, floor)
    # The unknowns are relative changes, in which the Hessian's entries are all of order one.
    hessian = relative_hessian(block, power, floor, weights).blocks()
    system = BorderedSystem(hessian, power, kkt.free, coupling)
    spare = change.budget - lanes.total(forced, 1)
    return forced + power * system.solve(-power * tilt, spare, kkt.tight)


def _forced_change(block: Block, change: Block, power: Power, kkt: Stationarity) -> Power:
    """The change in the powers that a bound holds back: they move with it."""
    surplus = kkt.marginals.gain - kkt.marginals.harm - kkt.price[:, None]
    room = below_mask(block, power)
    # A user without a budget would put its first power on its best tone, if that pays.
    gradient = jnp.where(room, kkt.marginals.gain - kkt.marginals.harm, 0)
    best = lanes.one_hot(lanes.first_largest(gradient.swapaxes(0, 1)), block.tones).swapaxes(0, 1)
    broke = (block.budget == 0)[:, None]
    forced = jnp.where(broke & best & (gradient > 0), change.budget[:, None], 0)
    if change.mask is None:
        return forced
    return jnp.where(~room & ~broke & (surplus > 0), change.mask, forced)


def _in_budgets(block: Block, change: Block, power: Power) -> tuple[PerUser, Block, Block, Power]:
    """Measure each user's power in its own budget: derivatives square it, in float32 too."""
    unit = jax.lax.stop_gradient(block.budget)
    unit = jnp.where(unit > 0, unit, lanes.largest(unit))
    unit = jnp.where(unit > 0, unit, 1)
    per_unit = 1 / unit[:, None]

    def rescale(x: Block) -> Block:
        return x._replace(
            noise=x.noise * per_unit,
            crosstalk=x.crosstalk * (unit[:, None] / unit)[:, :, None],
            budget=x.budget / unit,
            mask=None if x.mask is None else x.mask * per_unit,
        )

    return unit, rescale(block), rescale(change), power * per_unit
