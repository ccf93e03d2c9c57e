"""The nearest powers that keep any linear limits, and on one tone the targets too.

    minimise |power - wanted|**2    subject to    lower <= power <= upper,    A power <= b.

A target on one tone is such a row: SINR * interference - power <= 0. Mehrotra's predictor-corrector
method solves this quadratic program (Nocedal and Wright, "Numerical Optimization", section 16.6).
A step factorises one matrix with a row and a column for each row of A. It needs float64.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, Power
from jaxspec.kernels.conditions import nearly
from jaxspec.kernels.constraints import share_of, tolerance
from jaxspec.kernels.curve import sinr_of_rate
from jaxspec.kernels.edges import first_powers
from jaxspec.kernels.ldl import factorise
from jaxspec.kernels.limits import allowed_power, lower_bounds, row_limits
from jaxspec.kernels.targets import LaneFlags, meets_targets

Matrix = Float[Array, "M K N lanes"]
PerRow = Float[Array, "M lanes"]
#: Something for the floors, the ceilings and the rows of A.
Each = tuple[Array, Array, Array]

# Where a bound is just touched, the error in a power is the square root of the gap.
LAST_GAP, MOST_STEPS = 1e-26, 100
# A step goes this share of the way to the first bound.
TO_BOUNDARY = 0.995
# It keeps rows that bind as one from making the matrix singular. Refinement removes its error.
SHIFT, REFINEMENTS = 1e-14, 3


class Nearest(NamedTuple):
    """The powers, which are NaN where no powers meet the targets, and the rows that bind."""

    power: Power
    is_free: Bool[Array, "K N lanes"]
    binds: Bool[Array, "M lanes"]


class _Iterate(NamedTuple):
    slacks: Each  # The first is each power's share of its upper bound.
    multipliers: Each

    @property
    def gap(self) -> PerLane:
        products = jax.tree.map(jnp.multiply, self.slacks, self.multipliers)
        return _over_all(jnp.sum, products) / sum(x[..., 0].size for x in products)


def nearest(block: Block, wanted: Power) -> Nearest:
    lower, highest, (matrix, bound) = lower_bounds(block), allowed_power(block), _rows(block)
    # From here on, powers are measured from their floors.
    upper, wanted = highest - lower, wanted - lower
    bound -= _times(matrix, lower + jnp.zeros_like(upper))
    size = abs(matrix * upper).max((1, 2))
    matrix = lanes.divide(matrix * upper, size[:, None, None])
    bound = jnp.where((size > 0) & (bound < 2 * upper[..., 0].size * size), bound / size, jnp.inf)
    matrix, bound = (
        jnp.where(bound[:, None, None] < jnp.inf, matrix, 0),
        jnp.nan_to_num(bound, posinf=1),
    )
    unit = (upper * jnp.maximum(upper, abs(wanted))).max((0, 1))
    curvature, pull = lanes.divide(upper * upper, unit), lanes.divide(upper * wanted, unit)

    def step(carry: tuple[Array, _Iterate, LaneFlags]) -> tuple[Array, _Iterate, LaneFlags]:
        count, now, goes_on = carry
        new = _mehrotra_step(now, curvature, pull, matrix, bound)
        goes_on &= jnp.isfinite(new.gap)
        return count + 1, lanes.choose(goes_on, new, now), goes_on & (new.gap > LAST_GAP)

    halves = tuple(jnp.full_like(x, 0.5) for x in (upper, upper, bound))
    first = jnp.int32(0), _Iterate(halves, halves), jnp.ones(unit.shape, bool)  # type: ignore[arg-type]
    last = jax.lax.while_loop(lambda x: (x[0] < MOST_STEPS) & x[2].any(), step, first)[1]
    is_off, is_full, binds = jax.tree.map(jnp.greater, last.multipliers, last.slacks)
    if (target := block.constraints.min_rate) is not None:
        is_off &= (target == 0)[:, None] | (lower > 0)
    power = jnp.where(is_full, highest, lower + upper * last.slacks[0])
    power = block.clip(jnp.where(is_off, lower, power))
    is_met = meets_targets(block, block.rates(power), tolerance(power.dtype))
    is_met &= jnp.isfinite(unit + matrix.sum((0, 1, 2)))
    return Nearest(jnp.where(is_met, power, jnp.nan), ~is_off & ~is_full & (upper > 0), binds)


def on_active_set(block: Block, wanted: Power, found: Nearest) -> tuple[Power, LaneFlags]:
    """The same powers from linear equations, which JAX can differentiate, and where they agree."""
    (power, is_free, binds), upper, (matrix, bound) = found, allowed_power(block), _rows(block)
    if (target := block.constraints.min_rate) is not None:
        # A target of zero would bind as soon as it rose, in place of the power's floor.
        is_idle = (target == 0) & ((power == 0) & (upper > 0) & (block.noise < jnp.inf))[:, 0]
        is_free, binds = is_free | is_idle[:, None], binds.at[-block.users :].max(is_idle)
    size = stop_gradient(abs(jnp.where(is_free, matrix, 0)).max((1, 2)))
    scale = lanes.divide(binds, size)
    matrix, bound = matrix * scale[:, None, None], jnp.where(binds, bound, 0) * scale
    solve = _solver(stop_gradient(matrix), is_free, (scale == 0).astype(scale.dtype))

    def solved(held: Power) -> tuple[Power, Power]:
        prices = jnp.zeros_like(bound)
        for _ in range(REFINEMENTS):
            power = jnp.where(is_free, wanted - _transposed(matrix, prices), held)
            prices += solve(_times(matrix, power) - bound)
        surplus = wanted - _transposed(matrix, prices)
        return jnp.where(is_free, surplus, held), surplus

    lower = lower_bounds(block)
    is_full = power > lower
    if block.constraints.min_power is not None:  # Where both bounds are one, either may hold it.
        is_full |= (power > 0) & (power == upper) & (solved(power)[1] > power)
    held = jnp.where(is_full, upper, lower)
    surplus = stop_gradient(solved(held)[1])
    again = solved(held + first_powers(stop_gradient(block), block, power, surplus))[0]
    most = nearly(power) * jnp.maximum(upper, abs(wanted)).max((0, 1))
    return again, (abs(again - power) <= most).all((0, 1))


def _rows(block: Block) -> tuple[Matrix, PerRow]:
    """A and b, with the targets last."""
    matrices, bounds = [], []
    for limit in row_limits(block):
        shares = share_of(jnp.eye(len(limit.bound))[..., None], limit.bound)
        matrices.append(jax.vmap(limit.price)(shares) + jnp.zeros_like(block.noise))
        bounds.append(jnp.ones_like(limit.bound))
    if (target := block.constraints.min_rate) is not None:
        sinr, noise = sinr_of_rate(target), jnp.nan_to_num(block.noise[:, 0], posinf=0)
        heard = block.crosstalk.swapaxes(0, 1) * sinr[:, None, None]
        matrices.append(heard - lanes.identity(heard))
        bounds.append(-sinr * noise)
    return jnp.concatenate(matrices), jnp.concatenate(bounds)


def _mehrotra_step(
    now: _Iterate, curvature: Power, pull: Power, matrix: Matrix, bound: PerRow
) -> _Iterate:
    (share, left, room), (floor, ceiling, price) = now
    gradient = pull - curvature * share - _transposed(matrix, price) + floor - ceiling
    excess = _times(matrix, share) + room - bound
    softness = 1 / (curvature + floor / share + ceiling / left)
    solve = _solver(matrix, softness, room / price)

    def newton(wanted: Each) -> _Iterate:
        """The step that changes each slack times its multiplier by `wanted`."""
        right = gradient + wanted[0] / share - wanted[1] / left
        raised = solve(_times(matrix, softness * right) + excess + wanted[2] / price)
        moved = softness * (right - _transposed(matrix, raised))
        of_bounds = (wanted[0] - floor * moved) / share, (wanted[1] + ceiling * moved) / left
        return _Iterate((moved, -moved, (wanted[2] - room * raised) / price), (*of_bounds, raised))

    def along(step: _Iterate, share: float) -> _Iterate:
        falls = jax.tree.map(lambda x, change: -change / x, now, step)
        length = share / jnp.maximum(_over_all(jnp.max, falls), share)
        return jax.tree.map(lambda x, change: x + length * change, now, step)

    to_zero = jax.tree.map(lambda x, y: -x * y, *now)
    trial = newton(to_zero)
    centre = now.gap * (along(trial, 1).gap / now.gap) ** 3
    return along(
        newton(jax.tree.map(lambda z, x, y: z + centre - x * y, to_zero, *trial)), TO_BOUNDARY
    )


def _solver(matrix: Matrix, weights: Array, diagonal: PerRow) -> Callable[[PerRow], PerRow]:
    """The inverse of A weights A' + diagonal."""
    normal = jnp.einsum("iknl,jknl->ijl", matrix * weights, matrix)
    lower, pivots = factorise(normal + lanes.identity(normal) * (SHIFT * normal + diagonal))
    return lambda right: lanes.total(lower * (lanes.total(lower * right, 1) / pivots)[:, None])


def _times(matrix: Matrix, power: Power) -> PerRow:
    return (matrix * power).sum((1, 2))


def _transposed(matrix: Matrix, per_row: PerRow) -> Power:
    return lanes.total(matrix * per_row[:, None, None])


def _over_all(reduce: Callable[..., Array], tree: object) -> PerLane:
    each = [reduce(x.reshape(-1, x.shape[-1]), 0) for x in jax.tree.leaves(tree)]
    return reduce(jnp.stack(each), 0)
