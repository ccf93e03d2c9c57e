"""Newton's direction, by truncated conjugate gradients with a diagonal preconditioner.

    maximise  gradient . d + d . H d / 2    over d, subject to  shares . d <= room for each user.

H is used only in products, at K squared operations a tone, where factorising it would take K cubed.
It need not be negative definite: as in Steihaug's truncated conjugate gradients, the iteration ends
along the first direction that curves upward, so it climbs at a saddle too. The budgets are an
active set that only grows.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxspec.kernels import lanes
from jaxspec.kernels.block import PerLane, PerUser, Power
from jaxspec.kernels.folding import fold
from jaxspec.kernels.method import Count

# A direction that is cut short still climbs, so this only bounds the time of one step.
MOST_ITERATIONS = 100
# Along a direction that curves upward the model has no maximum. No entry of d moves further.
LONGEST_MOVE = 0.5


class Quadratic(NamedTuple):
    """The model to maximise.

    Attributes:
        diagonal: the preconditioner, roughly that of -H. Zero holds an entry of d at its start.
    """

    hessian_times: Callable[[Power], Power]
    gradient: Power
    diagonal: Power


class BudgetRows(NamedTuple):
    """For each user, shares . d <= room, with equality where it is `active`."""

    shares: Power
    room: PerUser
    active: Bool[Array, "K lanes"]


class _Iterate(NamedTuple):
    solution: Power
    residual: Power  # the model's gradient there, projected along the active budgets
    direction: Power
    norm: PerLane  # the residual's square, as the preconditioner measures it
    active: Bool[Array, "K lanes"]
    going: Bool[Array, " lanes"]


def truncated_cg(
    model: Quadratic,
    start: Power,
    budgets: BudgetRows,
    accuracy: PerLane,
) -> Power:
    """Climb from `start` until the model's gradient has shrunk to the share `accuracy`."""
    hessian_times, gradient, diagonal = model
    shares, room, active = budgets
    inverse = lanes.divide(jnp.ones_like(diagonal), diagonal)
    # The least step, as the preconditioner measures it, that spends one more unit of a budget.
    unit_step = lanes.divide(inverse * shares, lanes.total(inverse * shares**2, 1)[:, None])

    def project(residual: Power, active: Bool[Array, "K lanes"]) -> Power:
        multiplier = jnp.where(active, lanes.total(unit_step * residual, 1), 0)
        return residual - shares * multiplier[:, None]

    def dot(a: Power, b: Power) -> PerLane:
        return fold(jnp.add, lanes.total(a * b, 1))

    def improve(carry: tuple[Count, _Iterate]) -> tuple[Count, _Iterate]:
        count, now = carry
        product = hessian_times(now.direction)
        curvature = -dot(now.direction, product)
        longest = LONGEST_MOVE / fold(jnp.maximum, lanes.largest(abs(now.direction), 1))
        best = jnp.where(curvature > 0, now.norm / curvature, longest)
        # Stop at the first budget on the way, which then stays spent.
        spending = lanes.total(shares * now.direction, 1)
        left = jnp.maximum(room - lanes.total(shares * now.solution, 1), 0)
        to_budget = jnp.where(~now.active & (spending > 0), left / spending, jnp.inf)
        length = jnp.minimum(best, fold(jnp.minimum, to_budget))
        active = now.active | (to_budget <= length)

        blocked = length < best  # A new active set restarts the conjugate directions.
        residual = project(now.residual + length * product, active)
        norm = dot(residual, inverse * residual)
        new = _Iterate(
            solution=now.solution + length * now.direction,
            residual=residual,
            direction=inverse * residual + jnp.where(blocked, 0, norm / now.norm) * now.direction,
            norm=norm,
            active=active,
            going=(blocked | (curvature > 0)) & (norm > enough),
        )
        return count + 1, lanes.choose(now.going, new, now)

    start += unit_step * jnp.where(active, room - lanes.total(shares * start, 1), 0)[:, None]
    residual = project(gradient + hessian_times(start), active)
    norm = dot(residual, inverse * residual)
    enough = accuracy**2 * norm
    first = _Iterate(
        solution=start,
        residual=residual,
        direction=inverse * residual,
        norm=norm,
        active=active,
        going=norm > 0,
    )
    return jax.lax.while_loop(
        lambda carry: (carry[0] < MOST_ITERATIONS) & lanes.some(carry[1].going),
        improve,
        (jnp.int32(0), first),
    )[1].solution
