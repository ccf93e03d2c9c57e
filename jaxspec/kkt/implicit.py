"""How a solution moves with its problem: implicit differentiation on the active set.

A solution S of the problem q meets equations F(S, q) = 0: the KKT conditions, or water-filling. So

    (dF/dS) change in S = -(dF/dq) change in q,

where the powers on a bound stay on it, and the spent budgets stay spent (Blondel and others,
"Efficient and Modular Implicit Differentiation"). Each rule takes a block, its `change`, which is
JAX's tangent, and the solution's power. It is linear in the change, so JAX can transpose it for
reverse mode. The tangent of the powers on a bound is known at once, and is called `forced`.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, PerUser, Power, PowerFlags, relaxed
from jaxspec.kernels.curve import water_level
from jaxspec.kernels.marginals import marginals, relative_hessian
from jaxspec.kernels.method import Method, SelfDifferentiating, rates_of, value_of
from jaxspec.kkt.bordered import BorderedSystem
from jaxspec.kkt.stationarity import (
    Stationarity,
    below_mask,
    local_weights,
    stationarity,
    utility_curvature,
)
from jaxspec.moves.capping import plain_cap
from jaxspec.moves.response import respond_at_once


def solution_change(
    method: Method, block: Block, change: Block, power: Power, info: Any
) -> tuple[Power, PerUser, PerLane]:
    """The change in the power, the rates and the objective."""
    if isinstance(method, SelfDifferentiating):
        moved = method.power_change(block, change, power, info)
        return moved, *_outcome_change(method, block, change, power, moved)
    unit, block, change, power = _normalised_by_budget(block, change, power)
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
    changes = change, rate_change, lanes.total(moved, 1)
    return rate_change, jax.jvp(functools.partial(value_of, method), point, changes)[1]


def optimum_change(
    method: Method, block: Block, change: Block, power: Power, info: Any
) -> tuple[PerLane]:
    """The change in the objective at a KKT point, by the envelope theorem.

    It needs no Hessian, so it stays accurate where the maximum is flat or not quite reached.
    """
    if isinstance(method, SelfDifferentiating):
        return (method.optimum_change(block, change, info),)
    _, block, change, power = _normalised_by_budget(block, change, power)
    kkt = stationarity(block, power, local_weights(method.objective, block, block.rates(power)))
    forced = _forced_change(block, change, power, kkt)
    direct = jax.jvp(lambda b, p: method.objective(b, b.rates(p)), (block, power), (change, forced))
    spare = change.budget - lanes.total(forced, 1)
    return (direct[1] + lanes.total(jnp.where(kkt.active, kkt.price, 0) * spare),)


def _water_filling_change(block: Block, change: Block, power: Power, is_fdma: bool) -> Power:
    """Power plus interference stays level on each user's filled tones, and budgets stay spent."""
    filled = (power > 0) & below_mask(block, power)
    forced = jnp.zeros_like(power)
    if change.mask is not None:
        forced = jnp.where((power > 0) & ~filled, change.mask, 0)
    spare = change.budget - lanes.total(forced, 1)
    if block.constraints.max_sinr is not None or block.constraints.self_interference is not None:
        return forced + _response_change(block, change, power, filled, forced)
    if is_fdma or block.tones == 1:  # The others then do not move a user's level.
        raised = jnp.where(filled, change.noise, 0)
        count = lanes.total(filled.astype(power.dtype), 1)
        level = lanes.divide(spare + lanes.total(raised, 1), count)
        return jnp.where(filled, level[:, None] - raised, forced)
    raised = jax.jvp(Block.interference, (block, power), (change, forced))[1]
    blocks = block.crosstalk.swapaxes(0, 1) + lanes.identity(block.crosstalk)
    system = BorderedSystem(blocks, jnp.ones_like(power), filled)
    return forced + system.solve(-raised, spare, lanes.largest(filled, 1))


def _response_change(
    block: Block, change: Block, power: Power, moving: PowerFlags, forced: Power
) -> Power:
    """Of the `moving` powers, those at the cap keep S = cap * X, and the others their user's level.

    X is the interference from the others.
    """
    others, capped = relaxed(block), jnp.zeros_like(moving)
    if (cap := plain_cap(block)) is not None:
        # IWFA stops within a tolerance of the cap. One more response lands on it, but for rounding.
        at_cap = cap * others.interference(power) * (1 - 4 * jnp.finfo(power.dtype).eps)
        capped = moving & (respond_at_once(block, power) >= at_cap)

    def kept(block: Block, power: Power, interference: Power) -> Power:
        given, interference = block.constraints, jnp.where(moving, interference, 1)
        own = 0 if given.self_interference is None else given.self_interference
        level = water_level(power, interference, own)
        if given.max_sinr is None:
            return level
        over = power - jnp.where(capped, given.max_sinr, 0) * (interference + own * power)
        return jnp.where(capped, over, level)

    def with_interference(block: Block, power: Power) -> Power:
        return kept(block, power, relaxed(block).interference(power))

    slopes = jax.grad(lambda *x: kept(block, *x).sum(), (0, 1))(power, others.interference(power))
    blocks = others.crosstalk.swapaxes(0, 1) * slopes[1][:, None]
    blocks += lanes.identity(blocks) * slopes[0][:, None]
    filled = moving & ~capped
    system = BorderedSystem(blocks, jnp.ones_like(power), moving, None, filled)
    raised = jax.jvp(with_interference, (block, power), (change, forced))[1]
    return system.solve(-raised, change.budget - lanes.total(forced, 1), lanes.largest(filled, 1))


def _stationary_change(method: Method, block: Block, change: Block, power: Power) -> Power:
    """The gradient stays equal to the price on the free powers, and tight budgets stay spent."""

    def weights_at(block: Block, power: Power) -> PerUser:
        return local_weights(method.objective, block, block.rates(power))

    def gradient(block: Block, power: Power) -> Power:
        return marginals(block, power, weights_at(block, power)).gradient

    weights = weights_at(block, power)
    kkt = stationarity(block, power, weights)
    forced, interference = _forced_change(block, change, power, kkt), kkt.marginals.interference
    gradient_change = jax.jvp(gradient, (block, power), (change, forced))[1]
    curvature = None
    if not method.is_linear():
        curvature = utility_curvature(method.objective, block, power, interference)
    # The unknowns are relative changes, in which the Hessian's entries are all of order one.
    hessian = relative_hessian(block, power, interference, weights).blocks()
    system = BorderedSystem(hessian, power, kkt.free, curvature)
    spare = change.budget - lanes.total(forced, 1)
    return forced + power * system.solve(-power * gradient_change, spare, kkt.active)


def _forced_change(block: Block, change: Block, power: Power, kkt: Stationarity) -> Power:
    """The change in the powers that press against a mask, or a budget of zero: they follow it."""
    surplus = kkt.marginals.gradient - kkt.price[:, None]
    room = below_mask(block, power)
    # A user without a budget would put its first power on its best tone, if that pays.
    gradient = jnp.where(room, kkt.marginals.gradient, 0)
    best = lanes.one_hot(lanes.first_largest(gradient.swapaxes(0, 1)), block.tones).swapaxes(0, 1)
    has_no_budget = (block.budget == 0)[:, None]
    forced = jnp.where(has_no_budget & best & (gradient > 0), change.budget[:, None], 0)
    if change.mask is None:
        return forced
    return jnp.where(~room & ~has_no_budget & (surplus > 0), change.mask, forced)


def _normalised_by_budget(
    block: Block, change: Block, power: Power
) -> tuple[PerUser, Block, Block, Power]:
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
