"""Find a feasible step along which the objective rises, and prove that it does."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxspec.checks.first_order import Channel, Entries, PerUser, Point, Scalar
from jaxspec.kernels import lanes
from jaxspec.kernels.elementary import log1p

# A line is sampled at this many halvings of its longest feasible step.
_HALVINGS = 56
# How many halvings below the chosen step must rise too, when only curvature lifts the line. Below
# them a slope that is within the tolerance may win.
_CURVED_HALVINGS = 10
# A transfer starts at most this far beyond its Newton step, so that the halvings reach below it.
_OVERSHOOT = 2.0**32


def best_transfer(channel: Channel, point: Point, tol: Scalar) -> Entries:
    """The most promising move of one user's power between two tones, or to or from its reserve."""
    block, terms, power = channel.block, point.terms, point.power
    root = jnp.sqrt(abs(point.worth))[:, None]
    root_q = jnp.sqrt(terms.difference) * jnp.sqrt(terms.of_floor + terms.of_total)
    # The square root of each power's curvature, to within a small factor.
    stiffness = jnp.maximum(root * terms.of_total, (block.crosstalk * root * root_q).max(1))

    # The unspent budget is one more tone, worth nothing and without a cap.
    nothing = jnp.zeros_like(block.budget)
    reserve = jnp.where(point.spent, 0, block.budget - power.sum(1))
    gradient = jnp.column_stack([point.gradient, nothing])
    stiffness = jnp.column_stack([stiffness, nothing])
    stock = jnp.column_stack([power, reserve])
    room = jnp.column_stack(
        [jnp.minimum(channel.mask, block.budget[:, None]) - power, power.sum(1)]
    )

    def newton(slope: Array, stiffness: Array) -> Array:
        return jnp.where(stiffness > 0, slope / stiffness / stiffness, jnp.inf)

    def promise(slope: Array, stiffness: Array, limit: Array) -> Array:
        return jnp.where(slope > 0, slope * jnp.minimum(newton(slope, stiffness), limit), 0)

    # Each user's worst-placed power, then its best partner, then the best of the users.
    surplus = gradient - point.multipliers[:, None]
    alone = promise(abs(surplus), stiffness, jnp.where(surplus > 0, room, stock))
    worst = lanes.first_largest(jnp.where(point.violation > tol, alone[:, :-1], -1).T)
    anchor = lanes.one_hot(worst, block.tones + 1).T
    # Each array that is picked from costs a kernel to compile, so they go together.
    excess, own_gradient, own_stiffness, own_room, own_stock = jnp.where(
        anchor, jnp.stack([surplus, gradient, stiffness, room, stock]), 0
    ).sum(2, keepdims=True)

    sign = jnp.where(excess > 0, 1, -1)
    slope = sign * (own_gradient - gradient)
    stiffness = jnp.maximum(own_stiffness, stiffness)
    limit = jnp.where(excess > 0, jnp.minimum(own_room, stock), jnp.minimum(own_stock, room))
    violates = (point.violation > tol).any(1, keepdims=True)
    paired = jnp.where(violates, promise(slope, stiffness, limit), 0)
    partner = lanes.one_hot(lanes.first_largest(paired.ravel()), paired.size).reshape(paired.shape)
    amount = sign * jnp.minimum(limit, _OVERSHOOT * newton(slope, stiffness))
    taken = jnp.where(partner & (paired > 0), amount, 0)
    return (anchor * taken.sum(1, keepdims=True) - taken)[:, :-1]


def longest_step(channel: Channel, point: Point, direction: Entries) -> Entries:
    """`direction`, scaled to end on the first constraint that it meets."""
    power, total = point.power, direction.sum(1)
    room = jnp.where(direction > 0, channel.mask - power, power)
    to_bound = jnp.where(direction != 0, room / abs(direction), jnp.inf)
    reserve = channel.block.budget - power.sum(1)
    # A total that is level but for rounding, as it is for every spent budget, sets no limit.
    grows = total > jnp.finfo(power.dtype).eps ** 0.75 * abs(direction).sum(1)
    to_budget = jnp.where(grows, jnp.maximum(reserve, 0) / total, jnp.inf)
    length = jnp.minimum(to_bound.min(), to_budget.min())
    return jnp.where(jnp.isfinite(length), length * direction, 0)


def proven_step(
    channel: Channel, given: Entries, start: Entries, move: Entries, curved: Bool[Array, ""]
) -> tuple[Entries, Scalar]:
    """Shorten `move` until the objective rises all the way from `start`.

    Returns the step from `given`, which may differ from `start` by residue, and the rise. Both are
    zero unless the rise exceeds its own rounding error.
    """
    halving = np.arange(_HALVINGS)
    fractions = jnp.asarray(0.5**halving, start.dtype)
    rise, error = _rises(channel, start, move, fractions)
    climbs = rise + error >= jnp.append(rise - error, 0)[1:]
    below = halving - halving[:, None]
    matters = (below >= 0) & (~curved | (below <= _CURVED_HALVINGS))
    usable = (rise > error) & (climbs | ~matters).all(1)
    if_curved = halving < _HALVINGS - _CURVED_HALVINGS
    usable &= ~curved | (if_curved & (jnp.roll(rise + error, -_CURVED_HALVINGS) >= 0))
    chosen = fractions[jnp.where(usable, rise, 0).argmax()]

    # The proof is repeated for the very numbers that the caller will add up.
    step = jnp.clip(start + chosen * move, 0, channel.mask) - given
    step = jnp.where(given + step > channel.mask, jnp.nextafter(step, -jnp.inf), step)
    rise, error = _rises(channel, given, step, jnp.array([1, 1e-1, 1e-2, 1e-3], start.dtype))
    proven = usable.any() & (rise[0] > error[0]) & (rise >= -error).all()
    return jnp.where(proven, step, 0), jnp.where(proven, rise[0], 0)


def _rises(
    channel: Channel, power: Entries, move: Entries, fractions: Float[Array, " T"]
) -> tuple[Float[Array, " T"], Float[Array, " T"]]:
    """The objective's change at each fraction of `move`, and a bound on the error of that."""
    block = channel.block
    rounding = (8 + block.users) * jnp.finfo(power.dtype).eps
    heard = block.noise < jnp.inf
    floor = jnp.where(heard, block.interference(power), 1)
    last_floor = jnp.where(heard, block.interference(jnp.maximum(power + move, 0)), 1)
    noiseless = block._replace(noise=jnp.zeros_like(floor))
    drift = noiseless.interference(move) / floor
    gross_drift = noiseless.interference(abs(move)) / floor
    before = jnp.where(heard, log1p(power / floor), 0)

    def at(fraction: Scalar) -> tuple[Scalar, Scalar]:
        new_floor = (1 - fraction) * floor + fraction * last_floor
        # (1 + new SINR) / (1 + old SINR) - 1, with the parts that cancel taken out by hand.
        common = fraction * (floor / new_floor)
        growth = (move - power * drift) / (floor + power) * common
        gross = (abs(move) + power * gross_drift) / (floor + power) * common
        small = gross < 0.5
        logarithm = log1p(
            jnp.where(small, growth, jnp.maximum(power + fraction * move, 0) / new_floor)
        )
        change = jnp.where(small, logarithm, logarithm - before)
        doubt = rounding * jnp.where(small, 2 * gross, logarithm + before)
        change, doubt = (lanes.total(jnp.where(heard, x, 0), 1) for x in (change, doubt))
        return objective_rise(channel, before.sum(1), change, doubt)

    return jax.vmap(at)(fractions)


def objective_rise(
    channel: Channel, rates: PerUser, change: PerUser, doubt: PerUser
) -> tuple[Scalar, Scalar]:
    """What a `change` in the rates, known to within `doubt`, adds; and a bound on the error.

    For a utility: a plain difference where that has digits to spare, else Simpson's rule.
    """
    if channel.utility is None:
        return channel.objective(change), channel.objective(doubt)
    rounding = (8 + len(rates)) * jnp.finfo(rates.dtype).eps
    path = jnp.maximum(rates + jnp.array([0, 0.5, 1], rates.dtype)[:, None] * change, 0)
    values, worths = jax.vmap(jax.value_and_grad(channel.objective))(path)
    steepest, slopes = abs(worths).max(0), worths @ change
    plain = values[2] - values[0]
    plain_error = rounding * (abs(values).max() + steepest @ rates)
    simpson = (slopes[0] + 4 * slopes[1] + slopes[2]) / 6
    simpson_error = abs(simpson - slopes[1]) + rounding * steepest @ abs(change)
    integrate = (simpson_error < plain_error) & (abs(simpson - plain) <= plain_error)
    error = jnp.where(integrate, simpson_error, plain_error) + steepest @ doubt
    rise = jnp.where(integrate, simpson, plain)
    return jnp.where(jnp.isfinite(rise + error), rise, jnp.nan), error
