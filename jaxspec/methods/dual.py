"""Algorithm 1 of Hayashi and Luo: dual decomposition of the FDMA problem (see `moves.fdma`).

It minimises the dual function over prices y >= 0 by projected subgradient steps,

    y <- max(y - step size * (budget - power spent at y), 0).
"""

import dataclasses
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, PerUser, Power
from jaxspec.kernels.limits import usable_noise
from jaxspec.kernels.method import Count, Done, Method, Start
from jaxspec.kernels.waterfill import fill_users
from jaxspec.methods.local_search import LocalSearchB
from jaxspec.model.validation import require_choice
from jaxspec.moves import fdma
from jaxspec.moves.stopping import require_stopping_rule

# Stepsize B halves theta when the dual value is no lower than it was this many steps before.
PATIENCE = 10


class DualInfo(NamedTuple):
    """What Algorithm 1 knows about the FDMA optimum (21), which may be below the general one.

    Attributes:
        multipliers: the budget prices at which the dual function was least.
        fdma_bound: that dual value, in nats. No FDMA allocation has a higher objective.
        proven_optimal: whether the answer meets the bound, as in Proposition 5.1.
    """

    multipliers: Float[Array, "*batch K"]
    fdma_bound: Float[Array, "*batch"]
    proven_optimal: Bool[Array, "*batch"]


class Scales(NamedTuple):
    """Each user's first price, and the factors that put prices and subgradients in fit units."""

    first_price: PerUser
    per_price: PerUser
    per_power: PerUser


class Fixed(NamedTuple):
    logs: fdma.ToneLogs
    scales: Scales
    known_value: PerLane  # stepsize B's L*


class Descent(NamedTuple):
    fixed: Fixed
    next_price: PerUser
    recent_values: Float[Array, "patience lanes"]  # a ring, indexed by the step
    value: PerLane
    theta: PerLane
    bound: PerLane
    bound_price: PerUser
    least_norm: PerLane
    least_norm_owner: fdma.Assignment
    answer: fdma.Assignment  # step 4's choice, were the run to stop here


@dataclasses.dataclass(frozen=True, kw_only=True)
class DualDecomposition(Method):
    """Algorithm 1: price each user's power, and give each tone to the highest shadow rate.

    The prices follow the subgradient of the dual function (25). At the end each user water-fills
    its tones. `Solution.info` is a `DualInfo`.

    Attributes:
        stepsize: "a" is 1 / (step + 1). "b" aims at the sum-rate of Algorithm 3.
        distributed: use the last assignment. By default, if that overspends, the one with the
            least subgradient is used, which takes a coordinator.
        tol: stop when the prices move no further than this.
        rescale: let each user measure power in a unit of its own, taken from its water level on
            a fair share of the tones. If false, prices start at 1 in the caller's unit.
    """

    stepsize: Literal["a", "b"] = "b"
    distributed: bool = False
    tol: float = 5e-4
    max_steps: int = 300
    rescale: bool = True

    solves = "assignment"
    takes_start = False
    is_fdma = True
    honours = ("orthogonal",)
    steps_at_once = 4
    traced_settings = ("tol", "max_steps")

    def __post_init__(self) -> None:
        require_choice("stepsize", self.stepsize, ("a", "b"))
        require_stopping_rule(self.tol, self.max_steps)

    @property
    def typical_steps(self) -> int:  # type: ignore[override]
        return 200 if self.stepsize == "a" else 72

    def prerequisites(self) -> tuple[Method, ...]:
        return (LocalSearchB(),) if self.stepsize == "b" else ()

    def start(self, block: Block, given: Start) -> Descent:
        zero = jnp.zeros_like(block.budget[0])
        known = fdma.fdma_value(block, given.earlier[0].power) if given.earlier else zero
        scales = self.scales(block, block.users)
        owner = jnp.zeros(block.noise.shape[1:], jnp.int32)
        return Descent(
            fixed=Fixed(fdma.tone_logs(block), scales, known),
            next_price=scales.first_price,
            recent_values=jnp.full((PATIENCE, *zero.shape), jnp.inf, zero.dtype),
            value=zero + jnp.inf,
            theta=zero + 2,
            bound=zero + jnp.inf,
            bound_price=scales.first_price,
            least_norm=zero + jnp.inf,
            least_norm_owner=owner,
            answer=owner,
        )

    def scales(self, block: Block, users: int) -> Scales:
        """Each row needs only that user's own data, and the number of users."""
        ones = jnp.ones_like(block.budget)
        if not self.rescale:
            return Scales(ones, ones, ones)
        # A share of 1/K of the tones is filled about as deep as all of them with K budgets.
        level = fill_users(usable_noise(block), users * block.budget)[1]
        active = level < jnp.inf
        price = jnp.where(active, block.weighted(1 / level), 0)
        return Scales(price, lanes.divide(ones, price), jnp.where(active, 1 / block.budget, 0))

    def step(self, block: Block, state: Descent, count: Count) -> tuple[Descent, Done]:
        logs, scales, known_value = state.fixed
        price = state.next_price
        value, subgradient, owner = fdma.dual_function(block, logs, price)

        slope = subgradient * scales.per_power
        direction = slope * scales.first_price
        norm = lanes.total(subgradient * direction)
        if self.stepsize == "a":
            stepsize = 1 / (count + 1).astype(price.dtype)
        else:
            stepsize = lanes.divide(state.theta * jnp.maximum(value - known_value, 0), norm)
        next_price = jnp.maximum(price - stepsize * direction, 0)
        moved = lanes.total(((next_price - price) * scales.per_price) ** 2)

        tighter, smaller = value < state.bound, norm < state.least_norm
        feasible = lanes.smallest(subgradient) >= 0
        slot = lax.rem(count, jnp.int32(PATIENCE))
        earlier_value = lax.dynamic_index_in_dim(state.recent_values, slot, keepdims=False)
        state = Descent(
            fixed=state.fixed,
            next_price=next_price,
            recent_values=lax.dynamic_update_index_in_dim(state.recent_values, value, slot, 0),
            value=value,
            theta=jnp.where(value >= earlier_value, state.theta / 2, state.theta),
            bound=jnp.where(tighter, value, state.bound),
            bound_price=jnp.where(tighter, price, state.bound_price),
            least_norm=jnp.where(smaller, norm, state.least_norm),
            least_norm_owner=jnp.where(smaller, owner, state.least_norm_owner),
            answer=jnp.where(smaller | feasible | self.distributed, owner, state.least_norm_owner),
        )
        return state, moved <= self.tol**2

    def finish(self, block: Block, state: Descent) -> Power:
        return fdma.fill_assignment(block, state.answer)[0]

    def info(self, block: Block, state: Descent, power: Power) -> DualInfo:
        # If Proposition 5.1 holds for this assignment, the water levels are the prices to try.
        below_mask = True if block.mask is None else power < block.mask
        level = lanes.largest(jnp.where((power > 0) & below_mask, power + block.noise, 0), 1)
        price = block.weighted(lanes.divide(jnp.ones_like(level), level))
        value = fdma.dual_function(block, state.fixed.logs, price).value
        bound = jnp.minimum(value, state.bound)
        reached = fdma.fdma_value(block, power)
        return DualInfo(
            jnp.where(value < state.bound, price, state.bound_price),
            jnp.maximum(bound, reached),  # Rounding must not put a bound below its own answer.
            bound - reached <= 16 * jnp.finfo(bound.dtype).eps * bound,
        )

    def observe(self, block: Block, state: Descent) -> dict[str, Array]:
        return {"dual_value": state.value, "multipliers": state.next_price}
