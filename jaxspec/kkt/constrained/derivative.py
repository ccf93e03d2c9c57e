"""How a constrained KKT point moves with its problem.

It is the method of multipliers again, linearised and very firm. That needs no independent
constraints, so a link's budget and its station's may bind as one.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, Power, link_rate
from jaxspec.kernels.folding import charged, received
from jaxspec.kkt.constrained import lagrangian
from jaxspec.kkt.constrained.chart import Chart
from jaxspec.kkt.constrained.lagrangian import Duals, Goal, Usage, per_weight
from jaxspec.kkt.constrained.merit import scales

ROUNDS = 8


def power_change(block: Block, change: Block, goal: Goal, power: Power, duals: Duals) -> Power:
    """It is linear in `change`, so JAX can transpose it."""
    power = _only_once(power)
    floor, is_exact = block.interference(power), power.dtype == jnp.float64
    chart, usage = Chart.at(block, power, floor), Usage.of(power, floor)
    force, sharpness, nat = scales(block, goal, duals, usage)
    firmness, unit = 1e5 if is_exact else 100, lagrangian.units(block)
    base, levels = lagrangian.excess(block, usage), per_weight(block, usage.rates)
    # A constraint binds if its multiplier is larger than its room.
    stiffness = jax.tree.map(
        lambda held, force, over, unit: jnp.where(
            (held / force > -over / unit) & (held > jnp.finfo(held.dtype).eps * force),
            firmness * force / unit,
            0,
        ),
        *(duals.multipliers, force, base, unit),
    )

    def respond(block: Block, usage: Usage, duals: Duals) -> tuple[Usage, Duals]:
        over, shares = lagrangian.excess(block, usage), duals.shares
        new = jax.tree.map(lambda m, s, c, c0: m + s * (c - c0), duals[0], stiffness, over, base)
        if shares is not None:
            shares *= 1 - firmness * sharpness * (per_weight(block, usage.rates) - levels)
            shares = lanes.divide(shares, lanes.total(shares))
        duals = Duals(new, shares)
        return lagrangian.tolls(block, goal, duals, usage).slopes(block.tones), duals

    def conditions(block: Block, step: Power, duals: Duals) -> tuple[Power, Duals]:
        usage, pull_back = jax.vjp(lambda s: _usage_near(block, power, floor, chart, s), step)
        slopes, duals = respond(block, usage, duals)
        return pull_back(slopes)[0], duals

    (slope, _), linear = jax.linearize(conditions, block, jnp.zeros_like(power), duals)
    bound, bound_change = jax.jvp(_plain_bound, (block,), (change,))
    # `clip` may have scaled a power a little below its bound.
    held = power >= bound * (1 - (1e-8 if is_exact else 1e-4))
    forced = jnp.where(held & (slope > 0), bound_change, 0)
    # A power that matters to no one, as above a max-min level, has nothing to fix it.
    tolls = lagrangian.tolls(block, goal, duals, usage)
    _, harm, cost = chart.terms(tolls.slopes(block.tones))
    stake = chart.own * abs(tolls.weight)[:, None]
    free = (power > 0) & ~held & (stake + abs(harm) + abs(cost) > 1e-10 * nat)
    solve = _inverse_hessian(
        chart, usage, free, stiffness.max_sinr, lambda u: respond(block, u, duals)[0]
    )

    def refine(now: tuple[Power, Duals], _: None) -> tuple[tuple[Power, Duals], None]:
        step = now[0] - solve(linear(change, *now)[0])
        return (step, linear(change, step, now[1])[1]), None

    first = lanes.divide(forced, chart.scale), jax.tree.map(jnp.zeros_like, duals)
    return chart.scale * jax.lax.scan(refine, first, length=ROUNDS)[0][0]


def _usage_near(block: Block, power: Power, floor: Power, chart: Chart, step: Power) -> Usage:
    """Each receiver counts in its present floor, because derivatives square it, in float32 too."""
    power, quiet = power + chart.scale * step, 1 / floor
    heard = floor < jnp.inf
    raised = jnp.where(heard, block.noise, 0) * quiet + received(block.crosstalk, power) * quiet
    return Usage(link_rate(power * quiet, jnp.where(heard, raised, 1)), lanes.total(power, 1))


def _plain_bound(block: Block) -> Power:
    bound = jnp.full_like(block.noise, jnp.inf) if block.mask is None else block.mask
    if block.tones > 1:
        return bound
    return jnp.where(bound < block.budget[:, None], bound, block.budget[:, None])


def _inverse_hessian(
    chart: Chart,
    usage: Usage,
    free: Bool[Array, "K N lanes"],
    cap_stiffness: Power | None,
    slopes_at: Callable[[Usage], Usage],
) -> Callable[[Power], Power]:
    """A block on each tone, and by Woodbury's identity what the users' totals add to them."""
    users, tones, _ = free.shape
    slopes, tilt_of = jax.linearize(slopes_at, usage)
    eye = lanes.identity(chart.exposure)
    # [k, r]: the growth of r's rate on the tone, and of what r spends, for a step of k.
    by_rate = eye * chart.own[None] - chart.exposure * chart.share[None]
    spending = lanes.largest(chart.scale, 1)
    spending = jnp.where(spending > 0, spending, 1)
    by_power = eye * (chart.scale / spending[:, None])[None]
    local = slopes.tone_rates + (0 if cap_stiffness is None else cap_stiffness)
    mixed = lanes.matmul(by_rate * slopes.tone_rates[None], chart.exposure.swapaxes(0, 1))
    blocks = -lanes.matmul(by_rate * local[None], by_rate.swapaxes(0, 1))
    blocks -= mixed + mixed.swapaxes(0, 1)

    def column(direction: Float[Array, " 2K"]) -> Float[Array, "2K lanes"]:
        # The change is all on the first tone, and read there without the cap's own part.
        rate = jnp.zeros_like(chart.own).at[:, 0].set(direction[:users, None])
        tilt = tilt_of(Usage(rate, direction[users:, None] * spending))
        shared = tilt.tone_rates + (0 if cap_stiffness is None else cap_stiffness * rate)
        return jnp.concatenate([shared[:, 0], tilt.spent * spending])

    curvature = jax.vmap(column, out_axes=1)(jnp.eye(2 * users, dtype=chart.own.dtype))
    totals = jnp.concatenate([by_rate, by_power], 1)
    if tones == 1:  # Alone, the block can be singular.
        pushed = lanes.matmul(totals, curvature[:, :, None])
        blocks += lanes.matmul(pushed, totals.swapaxes(0, 1))
    both = free[:, None] & free[None]
    inverse = jnp.where(both, _invert(jnp.where(both, blocks, -eye)), 0)
    if tones == 1:
        return lambda rhs: charged(inverse, rhs)
    answers = lanes.matmul(inverse, totals)
    gram = lanes.total(lanes.matmul(totals.swapaxes(0, 1), answers), 2)
    inner = lanes.identity(gram) + lanes.matmul(curvature, gram)
    middle = lanes.matmul(_invert(inner), curvature)

    def solve(rhs: Power) -> Power:
        plain = charged(inverse, rhs)
        tilt = charged(middle, lanes.total(lanes.total(totals * plain[:, None], 2)))
        return plain - lanes.total(answers * tilt[None, :, None], 1)

    return solve


def _invert(matrix: Float[Array, "M M ..."]) -> Float[Array, "M M ..."]:
    """With pivoting, since these are indefinite. The rounds undo the nudge."""
    nudge = 8 * jnp.finfo(matrix.dtype).eps * lanes.largest(abs(matrix))
    return jnp.linalg.inv((matrix - nudge * lanes.identity(matrix)).T).T


@jax.custom_jvp
def _only_once(power: Power) -> Power:
    return power


@_only_once.defjvp
def _refuse_second_derivative(*_: Any) -> Any:
    raise NotImplementedError(
        "solve has only first derivatives under min_rate, max_sinr or stations, and for "
        "Efficiency and max-min on several tones; take finite differences of the gradient"
    )
