"""How a constrained KKT point moves with its problem, by implicit differentiation (see `implicit`).

The changes in the free powers and in the active multipliers must keep

    the Lagrangian's gradient = 0,    and each active row's excess = 0.

That linear system is solved by the method of multipliers again, with a very large penalty: each
round takes one exact Newton step, and then moves the multipliers. With the tangents dq of the
problem, dS of the powers and dy of the multipliers, and the active rows' penalties p,

    dS <- dS - H^-1 (the tangent of the Lagrangian's gradient, at dy + p * the excess's tangent)
    dy <- dy + p * the excess's tangent, at the new dS

where H is the merit's Hessian. `jax.linearize` supplies both tangents. Unlike a factorisation of
the whole system, this needs no independent rows, so a link's budget and its station's may bind as
one.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxspec.goals.goal import Goal
from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, Power, PowerFlags
from jaxspec.kernels.constraints import Caps, PowerLimit, Usage, share_of, shared_limits
from jaxspec.kernels.curve import link_rate
from jaxspec.kernels.folding import charged, received
from jaxspec.kernels.inverse import invert_with_pivoting
from jaxspec.kernels.jacobian import ScaledJacobian
from jaxspec.kkt.constrained import lagrangian
from jaxspec.kkt.constrained.lagrangian import ByKind, Duals, Point, per_weight
from jaxspec.kkt.constrained.merit import scales

# A round divides the error by about the penalty, which also multiplies the Hessian's rounding.
PENALTY = {"float64": 1e5, "float32": 100}
# Two would do where the active rows are far from dependent. The rest are for where they are not.
ROUNDS = 8
# A power within this share of its bound is on it: `Block.clip` may have scaled it a little.
ON_BOUND = {"float64": 1e-8, "float32": 1e-4}
# A power whose gradient has no term above this share of a nat's value matters to no one. No
# equation fixes it, so it is held.
IRRELEVANT = 1e-10


def power_change(block: Block, change: Block, goal: Goal, power: Power, duals: Duals) -> Power:
    """It is linear in `change`, so JAX can transpose it."""
    point, dtype = Point.at(block, _only_once(power)), power.dtype.name
    power, usage, penalty = point.power, point.usage, PENALTY[dtype]
    jacobian = ScaledJacobian.at(block, power, point.interference, lagrangian.upper_bounds(block))
    sizes = scales(block, goal, duals, point)
    excess, levels = lagrangian.excess(block, usage), per_weight(block, usage.rates)

    def penalty_if_active(multiplier: Array, size: Array, excess: Array, unit: Array) -> Array:
        # At a KKT point either the multiplier or the room is zero. The larger one tells which.
        is_positive = multiplier > jnp.finfo(size.dtype).eps * size
        is_active = is_positive & (multiplier / size > -excess / unit)
        return jnp.where(is_active, penalty * size / unit, 0)

    units = lagrangian.units(block)
    penalties = jax.tree.map(penalty_if_active, duals.multipliers, sizes.rows, excess, units)
    if duals.max_min is not None:
        least = lagrangian.least_level(block, usage.rates)
        over_floor = duals.max_min - lagrangian.max_min_floor(block, least)
        is_above = over_floor * least < duals.max_min * (levels - least)
        at_level = jnp.where(is_above, 0, duals.max_min)

    def update(block: Block, usage: Usage, duals: Duals, penalties: ByKind) -> tuple[Usage, Duals]:
        """The Lagrangian's slopes and the next duals, after a move away from the point."""
        moved = jax.tree.map(jnp.subtract, lagrangian.excess(block, usage), excess)
        multipliers = jax.tree.map(lambda y, p, c: y + p * c, duals.multipliers, penalties, moved)
        if (max_min := duals.max_min) is not None:
            # The exponential update of `merit`, to first order. Above the level there is none.
            new_levels = per_weight(block, usage.rates)
            max_min *= 1 - penalty * sizes.max_min * (new_levels - levels)
            max_min = jnp.where(is_above, 0, max_min)
            level = lanes.total(at_level * new_levels)
            max_min = lanes.divide(max_min, lanes.total(max_min))
            max_min = jnp.where(is_above, lagrangian.max_min_floor(block, level), max_min)
        duals = Duals(multipliers, max_min)
        return lagrangian.effective_prices(block, goal, duals, usage).slopes(power), duals

    def gradient_and_duals(block: Block, step: Power, duals: Duals) -> tuple[Power, Duals]:
        usage, pull_back = jax.vjp(lambda d: _usage_near(block, point, jacobian.scale * d), step)
        slopes, duals = update(block, usage, duals, penalties)
        return pull_back(slopes)[0], duals

    (gradient, _), linear = jax.linearize(gradient_and_duals, block, jnp.zeros_like(power), duals)
    bound, bound_change = jax.jvp(_bound_without_multiplier, (block,), (change,))
    on_bound = power >= bound * (1 - ON_BOUND[dtype])
    forced = jnp.where(on_bound & (gradient > 0), bound_change, 0)
    prices = lagrangian.effective_prices(block, goal, duals, usage)
    _, interference_price, power_price = jacobian.gradient_terms(prices.slopes(power))
    terms = jacobian.own * abs(prices.weight)[:, None] + abs(interference_price) + abs(power_price)
    free = (power > 0) & ~on_bound & (terms > IRRELEVANT * sizes.nat_value)
    by_tone = [kind for kind in shared_limits(block) if kind.price(kind.bound).shape[1] > 1]
    of_totals = penalties | {kind.name: 0 * penalties[kind.name] for kind in by_tone}
    solve = _inverse_hessian(
        jacobian,
        usage,
        free,
        cap_penalty=penalties.get(Caps.name, 0),
        slopes_at=lambda usage: update(block, usage, duals, of_totals)[0],
        by_tone=[(kind, penalties[kind.name]) for kind in by_tone],
    )

    def one_round(now: tuple[Power, Duals], _: None) -> tuple[tuple[Power, Duals], None]:
        step, duals_change = now
        gradient_change, _duals = linear(change, step, duals_change)
        step -= solve(gradient_change)
        return (step, linear(change, step, duals_change)[1]), None

    first = lanes.divide(forced, jacobian.scale), jax.tree.map(jnp.zeros_like, duals)
    return jacobian.scale * jax.lax.scan(one_round, first, length=ROUNDS)[0][0]


def _usage_near(block: Block, point: Point, move: Power) -> Usage:
    """The usage after `move`, with each receiver's powers in units of its present interference.

    Derivatives square the interference, which in watts float32 could not hold.
    """
    power, per_unit = point.power + move, 1 / point.interference
    heard = point.interference < jnp.inf
    interference = jnp.where(heard, block.noise, 0) * per_unit
    interference += received(block.crosstalk, power) * per_unit
    return Usage(link_rate(power * per_unit, jnp.where(heard, interference, 1)), power)


def _bound_without_multiplier(block: Block) -> Power:
    """The mask, and on one tone the budget."""
    bound = jnp.full_like(block.noise, jnp.inf) if block.mask is None else block.mask
    if block.tones > 1:
        return bound
    return jnp.where(bound < block.budget[:, None], bound, block.budget[:, None])


def _inverse_hessian(
    jacobian: ScaledJacobian,
    usage: Usage,
    free: PowerFlags,
    cap_penalty: Power | int,
    slopes_at: Callable[[Usage], Usage],
    by_tone: list[tuple[PowerLimit, Array]],
) -> Callable[[Power], Power]:
    """Solve with the merit's Hessian on the `free` powers, by Woodbury's identity.

    The Hessian is B + T C T'. B has a block for each tone, with the caps' penalties. All else ties
    the tones together only through 2K totals, each user's rate and power: T is their Jacobian, and
    C the Hessian by them. So the inverse is B^-1 - B^-1 T (I + C T' B^-1 T)^-1 C T' B^-1.

    A limit whose coefficients differ by tone is no function of those totals. Each of its rows is
    one more column of T, with its penalty in C; `by_tone` has such limits and their penalties.
    """
    users, tones, _ = free.shape
    slopes, slope_change = jax.linearize(slopes_at, usage)
    blocks = jacobian.hessian_blocks(slopes.tone_rates, cap_penalty)
    eye = lanes.identity(blocks)
    # A user's total power is measured in its largest scale, so that T too is of order one.
    unit = lanes.largest(jacobian.scale, 1)
    unit = jnp.where(unit > 0, unit, 1)
    by_power = eye * (jacobian.scale / unit[:, None])[None]
    totals = jnp.concatenate([jacobian.rate_matrices(), by_power], 1)

    def column(direction: Float[Array, " 2K"]) -> Float[Array, "2K lanes"]:
        # A column of C. It sees only totals, so any one tone can carry the change: the first does.
        # The caps' part of the answer is in B already, and is taken out.
        rate = jnp.zeros_like(jacobian.own).at[:, 0].set(direction[:users, None])
        power = jnp.zeros_like(rate).at[:, 0].set(direction[users:, None] * unit)
        change = slope_change(Usage(rate, power))
        by_rate = change.tone_rates + cap_penalty * rate
        return jnp.concatenate([by_rate[:, 0], change.power[:, 0] * unit])

    curvature = jax.vmap(column, out_axes=1)(jnp.eye(2 * users, dtype=unit.dtype))
    for kind, penalty in by_tone:
        rows = jnp.eye(len(penalty), dtype=unit.dtype)[..., None]
        prices = jax.vmap(kind.price, out_axes=1)(share_of(rows, kind.bound))
        totals = jnp.concatenate([totals, prices * jacobian.scale[:, None]], 1)
        curvature = jnp.pad(curvature, ((0, len(rows)), (0, len(rows)), (0, 0)))
        curvature = curvature.at[-len(rows) :, -len(rows) :].set(-rows * penalty)
    if tones == 1:  # B alone can be singular, and with one block the sum is as cheap to invert.
        blocks += lanes.matmul(lanes.matmul(totals, curvature[:, :, None]), totals.swapaxes(0, 1))
    both = free[:, None] & free[None]
    inverse = jnp.where(both, invert_with_pivoting(jnp.where(both, blocks, -eye)), 0)
    if tones == 1:
        return lambda rhs: charged(inverse, rhs)
    responses = lanes.matmul(inverse, totals)  # B^-1 T
    gram = lanes.total(lanes.matmul(totals.swapaxes(0, 1), responses), 2)
    inner = lanes.identity(gram) + lanes.matmul(curvature, gram)
    inner_inverse = invert_with_pivoting(inner)
    middle = lanes.matmul(inner_inverse, curvature)
    # Iterative refinement: the penalty and a nearly singular block both magnify this one's error.
    middle += lanes.matmul(inner_inverse, curvature - lanes.matmul(inner, middle))

    def solve(rhs: Power) -> Power:
        by_blocks = charged(inverse, rhs)
        correction = charged(middle, lanes.total(lanes.total(totals * by_blocks[:, None], 2)))
        return by_blocks - lanes.total(responses * correction[None, :, None], 1)

    return solve


@jax.custom_jvp
def _only_once(power: Power) -> Power:
    """The identity, which raises if it is differentiated: `info` carries no change in the duals."""
    return power


@_only_once.defjvp
def _refuse_second_derivative(*_: Any) -> Any:
    raise NotImplementedError(
        "solve has only first derivatives under constraints, and for this goal and method; take "
        "finite differences of the gradient, or for a utility use the method 'gradient'"
    )
