"""Newton's direction by conjugate gradients: K squared operations a tone, and no matrix."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxspec.kernels import lanes
from jaxspec.kernels.block import PerLane, PerUser, Power
from jaxspec.kernels.folding import fold
from jaxspec.kernels.method import Count

MOST_ITERATIONS = 100
LONGEST_MOVE = 0.5  # of a power, along a direction that curves upward


class Model(NamedTuple):
    """The quadratic slope . d + d . times(d) / 2.

    `stiffness` is roughly minus its Hessian's diagonal, and zero for an entry that may not move.
    """

    times: Callable[[Power], Power]
    slope: Power
    stiffness: Power


class Budgets(NamedTuple):
    """For each user, border . d <= room, with equality where it is `tight`."""

    border: Power
    room: PerUser
    tight: Bool[Array, "K lanes"]


class _Iterate(NamedTuple):
    solution: Power
    slope: Power  # of the quadratic model, within the tight budgets
    heading: Power
    size: PerLane  # the slope's squared length, as the preconditioner measures it
    tight: Bool[Array, "K lanes"]
    going: Bool[Array, " lanes"]


def climb_model(
    model: Model,
    start: Power,
    budgets: Budgets | None,
    accuracy: PerLane,
    most_iterations: int = MOST_ITERATIONS,
) -> Power:
    """Climb from `start` until the model's slope has shrunk to the share `accuracy`.

    A budget that the path meets stays spent. Where the model curves upward the path goes on for a
    while and ends, so it climbs at a saddle too.
    """
    times, slope, stiffness = model
    # Without budgets these are placeholders, and the compiler drops all that uses them.
    border, room, tight = budgets or (slope, slope[:, 0], jnp.zeros(slope[:, 0].shape, bool))
    give = lanes.divide(jnp.ones_like(stiffness), stiffness)
    along = lanes.divide(give * border, lanes.total(give * border**2, 1)[:, None])

    def within(slope: Power, tight: Bool[Array, "K lanes"]) -> Power:
        if budgets is None:
            return slope
        return slope - border * jnp.where(tight, lanes.total(along * slope, 1), 0)[:, None]

    def dot(a: Power, b: Power) -> PerLane:
        return fold(jnp.add, lanes.total(a * b, 1))

    def improve(carry: tuple[Count, _Iterate]) -> tuple[Count, _Iterate]:
        count, now = carry
        bend = times(now.heading)
        curvature = -dot(now.heading, bend)
        longest = LONGEST_MOVE / fold(jnp.maximum, lanes.largest(abs(now.heading), 1))
        best = jnp.where(curvature > 0, now.size / curvature, longest)
        length, tight = best, now.tight
        if budgets is not None:
            spending = lanes.total(border * now.heading, 1)
            left = jnp.maximum(room - lanes.total(border * now.solution, 1), 0)
            to_budget = jnp.where(~tight & (spending > 0), left / spending, jnp.inf)
            length = jnp.minimum(best, fold(jnp.minimum, to_budget))
            tight |= to_budget <= length

        blocked = length < best
        slope = within(now.slope + length * bend, tight)
        size = dot(slope, give * slope)
        heading = give * slope + jnp.where(blocked, 0, size / now.size) * now.heading
        going = (blocked | (curvature > 0)) & (size > enough)
        new = _Iterate(now.solution + length * now.heading, slope, heading, size, tight, going)
        return count + 1, lanes.choose(now.going, new, now)

    if budgets is not None:
        start += along * jnp.where(tight, room - lanes.total(border * start, 1), 0)[:, None]
    slope = within(slope + times(start), tight)
    size = dot(slope, give * slope)
    enough = accuracy**2 * size
    first = jnp.int32(0), _Iterate(start, slope, give * slope, size, tight, size > 0)
    return jax.lax.while_loop(
        lambda carry: (carry[0] < most_iterations) & lanes.some(carry[1].going), improve, first
    )[1].solution
