"""Iterative water-filling, as Section VI of Hayashi and Luo runs it. It seeks a fixed point of

power[k] = clip(level[k] - interference[k], 0, mask[k]),    with level[k] set by k's budget.
"""

import dataclasses
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, UInt32

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, Power, relaxed
from jaxspec.kernels.limits import usable_noise
from jaxspec.kernels.method import Count, Done, Method, Start
from jaxspec.kernels.waterfill import refill
from jaxspec.model.problem import Problem
from jaxspec.model.settings import is_learned
from jaxspec.model.validation import require_choice
from jaxspec.moves.capping import plain_cap, trim, useful_power
from jaxspec.moves.response import fill_with_self_interference, respond_at_once
from jaxspec.moves.starts import first_power, lane_uniform
from jaxspec.moves.stopping import reachable, require_stopping_rule


class Iterate(NamedTuple):
    power: Power
    change: PerLane
    seed: UInt32[Array, "2 lanes"] | None


@dataclasses.dataclass(frozen=True, kw_only=True)
class IWFA(Method):
    """Iterative water-filling: each user maximises its own rate against the others' interference.

    Its fixed points are Nash equilibria, which may be far below the best sum-rate, and it can
    cycle. Positive weights do not change it; a user with zero weight stays silent. It begins from
    `start`, or with a `key` from entries uniform in [0, largest budget], or from equal power.
    Under `max_sinr` a user fills each tone up to the cap at most, and may leave power unspent.
    Under `self_interference` it levels the slopes of its true rate, own interference included.

    Attributes:
        update: "sequential", in turn, as in the paper's Section VI; "simultaneous", all at once;
            or "asynchronous", each user with `probability` at each step, which needs a `key`.
        damping: the share of its old power that a user keeps in a simultaneous update.
        tol: stop when the best responses are within this Euclidean distance of the powers.
        rescale: measure that distance in each user's budget, so that units do not matter.
    """

    update: Literal["sequential", "simultaneous", "asynchronous"] = "sequential"
    damping: float = 0.5
    probability: float = 0.5
    tol: float = 5e-6
    max_steps: int = 300
    rescale: bool = True

    solves = "water-filling"
    honours = ("max_sinr", "self_interference")
    typical_steps = 7
    steps_at_once = 4
    traced_settings = ("damping", "probability", "tol", "max_steps")

    def __post_init__(self) -> None:
        require_choice("update", self.update, ("sequential", "simultaneous", "asynchronous"))
        require_stopping_rule(self.tol, self.max_steps)
        if not is_learned(self.damping) and not 0 <= self.damping < 1:
            raise ValueError(f"damping is {self.damping!r}; use 0 <= damping < 1")
        if not 0 < self.probability <= 1:
            raise ValueError(f"probability is {self.probability!r}; use 0 < probability <= 1")

    def require_suitable(self, problem: Problem, has_key: bool) -> None:
        if self.update == "asynchronous" and not has_key:
            raise ValueError(
                "asynchronous updates are random; pass key=jax.random.key(seed) to solve, or where "
                "no key can be given, use the update 'sequential' or 'simultaneous'"
            )

    def start(self, block: Block, given: Start) -> Iterate:
        seed = None
        if self.update == "asynchronous" and given.key is not None:
            seed = jax.vmap(_schedule_seed, out_axes=-1)(given.key)
        return Iterate(first_power(block, given), jnp.zeros_like(block.budget[0]), seed)

    def step(self, block: Block, state: Iterate, count: Count) -> tuple[Iterate, Done]:
        block = block._replace(noise=usable_noise(block))
        old = state.power
        response = (_respond_in_turn if self.update == "sequential" else respond_at_once)(
            block, old
        )

        moved, tol = jax.lax.stop_gradient(response - old), jnp.asarray(self.tol, old.dtype)
        if self.rescale:
            moved = moved * jax.lax.stop_gradient(lanes.divide(1, block.budget))[:, None]
            tol = reachable(tol, old)
        change = jnp.sqrt(lanes.total(lanes.stored(lanes.total(moved**2, 1))))
        done = change <= tol

        power = response
        if self.update == "simultaneous":
            # End on the response itself: a damped power never reaches zero, and at high SNR what
            # is left of it would drown another user's noise.
            power = jnp.where(done, response, old + (1 - self.damping) * (response - old))
        elif state.seed is not None:
            keys = jax.vmap(lambda seed: _step_key(seed, count), in_axes=-1)(state.seed)
            wakes = lane_uniform(keys, (block.users,)) < self.probability
            power = jnp.where(done | wakes[:, None], response, old)
        return Iterate(power, change, state.seed), done

    def finish(self, block: Block, state: Iterate) -> Power:
        return trim(block, state.power)

    def observe(self, block: Block, state: Iterate) -> dict[str, Array]:
        return {"change": state.change}


def _respond_in_turn(block: Block, power: Power) -> Power:
    parts, others = (
        (block.mask, plain_cap(block), block.constraints.self_interference),
        relaxed(block),
    )

    def respond(user: Count, power: Power) -> Power:
        mask, max_sinr, own = jax.tree.map(lambda x: x[user], parts)
        interference = others.interference_at(user, power)
        cap = useful_power(mask, max_sinr, interference)
        if own is None:
            response = refill(interference, block.budget[user], cap, power[user] > 0)
        else:
            response = fill_with_self_interference(interference, own, block.budget[user], cap)
        return jax.lax.dynamic_update_index_in_dim(power, response, user, 0)

    return jax.lax.fori_loop(0, block.users, respond, power)


def _schedule_seed(key: Array) -> UInt32[Array, " 2"]:
    return jax.random.bits(jax.random.fold_in(key, 1), (2,), jnp.uint32)


def _step_key(seed: UInt32[Array, " 2"], count: Count) -> Array:
    return jax.random.fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), count)
