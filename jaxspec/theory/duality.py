"""The dual of the FDMA problem (21): equations (22) to (25), and Proposition 5.1.

Weights multiply the rates and masks lower the cap on each power, so all of it holds with them too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxspec.kernels import lanes
from jaxspec.kernels.block import as_block, from_lanes, to_lanes
from jaxspec.model import validation as v
from jaxspec.model.plausibility import broadcast_batches
from jaxspec.model.problem import Problem, broadcast_problem, is_valid
from jaxspec.moves import fdma
from jaxspec.theory.condition import ROUNDINGS, Condition, judge, unconstrained

Multipliers = Float[Array, "*batch K"]


class Dual(NamedTuple):
    """The dual function at some multipliers.

    Attributes:
        value: (25), in nats. No FDMA allocation has a higher objective; a shared one may.
        subgradient: each user's budget, less what it spends on the tones that it wins.
        assignment: the user with the highest shadow rate on each tone; the lowest, in a tie.
        shadow_rates: (23), each user's best rate on a tone, less the price of its power.
        shadow_power: (24), the power that reaches it.
    """

    value: Float[Array, "*batch"]
    subgradient: Float[Array, "*batch K"]
    assignment: Int[Array, "*batch N"]
    shadow_rates: Float[Array, "*batch N K"]
    shadow_power: Float[Array, "*batch N K"]


@unconstrained
def dual_function(problem: Problem, multipliers: ArrayLike) -> Dual:
    """The dual function (22) of the FDMA problem, in the closed form (23) to (25).

    Args:
        multipliers: `[..., K]` or one number, the price of each user's power in nats a unit. Under
            `jit`, a negative one gives NaN and the assignment -1.
    """
    return _dual_function(*_with_multipliers(problem, multipliers))


@jax.jit
def _dual_function(problem: Problem, multipliers: Multipliers) -> Dual:
    block, price = as_block(problem), to_lanes(multipliers, 1)
    logs, valid = fdma.tone_logs(block), _is_valid(problem, multipliers)
    value, subgradient, owner = fdma.dual_function(block, logs, price)
    shadow, power = fdma.shadow_rates(block, logs, price)

    def public(x: Array, axes: int, blank: float = jnp.nan) -> Array:
        return from_lanes(jnp.where(valid, x, blank), axes)

    return Dual(
        public(value, 0),
        public(subgradient, 1),
        public(owner, 1, -1),
        public(shadow, 2),
        public(power, 2),
    )


@unconstrained
def closes_duality_gap(problem: Problem, multipliers: ArrayLike, *, tol: float = 1e-9) -> Condition:
    """Whether the dual's own assignment and powers solve problem (21): Proposition 5.1.

    The two margins are minus the largest share of a budget that is overspent, and minus the price
    of the unspent power as a share of the dual value. Each may fall short of zero by `tol`, or by
    rounding if that is more.
    """
    v.require("tol", v.as_values("tol", tol), v.NON_NEGATIVE)
    return _closes_duality_gap(*_with_multipliers(problem, multipliers), tol)


@jax.jit
def _closes_duality_gap(problem: Problem, multipliers: Multipliers, tol: float) -> Condition:
    value, unspent = _dual_function(problem, multipliers)[:2]
    feasibility = lanes.divide(jnp.minimum(unspent, 0), problem.budget).min(-1)
    slackness = -lanes.divide((multipliers * jnp.maximum(unspent, 0)).sum(-1), value)
    allowed = jnp.maximum(tol, ROUNDINGS * jnp.finfo(value.dtype).eps)
    met = jnp.minimum(feasibility, slackness) >= -allowed
    parts = {"feasibility": feasibility, "slackness": slackness}
    return judge(_is_valid(problem, multipliers), parts, met)


def _is_valid(problem: Problem, multipliers: Multipliers) -> Bool[Array, "*batch"]:
    return is_valid(problem) & v.NON_NEGATIVE.accepts(multipliers).all(-1)


def _with_multipliers(problem: Problem, multipliers: ArrayLike) -> tuple[Problem, Multipliers]:
    values = v.as_values("multipliers", multipliers)
    own = v.require_trailing("multipliers", values, (problem.users,), "user")
    batch = broadcast_batches(problem=problem.batch_shape, multipliers=own)
    v.require("multipliers", values, v.NON_NEGATIVE)
    values = v.to_device("multipliers", values).astype(problem.noise.dtype)
    return broadcast_problem(problem, batch), jnp.broadcast_to(values, (*batch, problem.users))
