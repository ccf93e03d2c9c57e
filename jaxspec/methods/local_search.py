"""Algorithms 2 and 3 of Hayashi and Luo: local search on the FDMA problem (see `moves.fdma`).

They hand out the tones one by one, each to the user whose water-filling rate it raises the most.
"""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerUser, Power
from jaxspec.kernels.limits import usable_noise
from jaxspec.kernels.method import Count, Done, Method, Start
from jaxspec.model.problem import Problem
from jaxspec.moves import fdma
from jaxspec.moves.fenwick_tree import FenwickTree, add_tone, empty_tree
from jaxspec.moves.filling_state import FillingState, no_tones, with_tone

ToneOfUser = Int[Array, "K lanes"]

# Up to this many tones, looking at all of them is quicker than sorting them once.
SCAN_LIMIT = 48


class Auction(NamedTuple):
    noise: Power
    owner: fdma.Assignment  # -1 while a tone is free
    filling: FillingState
    tree: FenwickTree | None
    queue: Any


class _LocalSearch(Method):
    """Steps 1 to 3, which the two algorithms share. They differ in the tones that users bid for."""

    solves = "assignment"
    takes_start = False
    lockstep = True
    is_fdma = True

    @abc.abstractmethod
    def _offer(self, state: Auction, count: Count) -> tuple[ToneOfUser, PerUser, Any]:
        """The tone that each user bids for, its noise there, and the new queue."""

    def _queue(self, noise: Power) -> Any:
        return None

    def steps_allowed(self, users: int, tones: int) -> int:
        return tones

    def working_size(self, users: int, tones: int) -> int:
        # A step touches little memory, so wide blocks pay even when there are many tones.
        return max(users * tones, users * users * tones // 16)

    def start(self, block: Block, given: Start) -> Auction:
        noise = usable_noise(block)
        owner = jnp.full(noise.shape[1:], -1, jnp.int32)
        tree = empty_tree(block) if block.tones > SCAN_LIMIT else None
        return Auction(
            noise=noise, owner=owner, filling=no_tones(block), tree=tree, queue=self._queue(noise)
        )

    def step(self, block: Block, state: Auction, count: Count) -> tuple[Auction, Done]:
        tone, noise, queue = self._offer(state, count)
        gain, grown = with_tone(block, state.filling, state.owner, tone, noise, state.tree)
        winner = lanes.first_largest(block.weighted(gain))
        filling = lanes.choose(lanes.one_hot(winner, block.users), grown, state.filling)
        won, tree = lanes.pick(tone, winner), state.tree
        owner = lanes.put(state.owner, won, winner)
        if tree is not None:
            tree = add_tone(block, tree, winner, won, lanes.pick(noise, winner))
        done = jnp.broadcast_to(count + 1 == block.tones, winner.shape)
        return state._replace(owner=owner, filling=filling, tree=tree, queue=queue), done

    def finish(self, block: Block, state: Auction) -> Power:
        return fdma.fill_assignment(block, state.owner)[0]


@dataclasses.dataclass(frozen=True, kw_only=True)
class LocalSearchA(_LocalSearch):
    """Algorithm 2: take the tones in a fixed order. Ties go to the lowest user.

    Attributes:
        order: a permutation of the tones, counted from 0. By default, first to last.
    """

    order: Sequence[int] | None = None

    honours = ("orthogonal",)

    def __post_init__(self) -> None:
        if self.order is None:
            return
        order = np.asarray(self.order)
        whole = order.ndim == 1 and order.dtype.kind in "iu"
        if not whole or sorted(order) != list(range(len(order))):
            raise ValueError(f"order is {self.order}; list each tone once, counting from 0")
        object.__setattr__(self, "order", tuple(order.tolist()))

    def require_suitable(self, problem: Problem, has_key: bool) -> None:
        if self.order is not None and len(self.order) != problem.tones:
            raise ValueError(f"order has {len(self.order)} tones; list all {problem.tones}")

    def _offer(self, state: Auction, count: Count) -> tuple[ToneOfUser, PerUser, None]:
        tone = count if self.order is None else jnp.asarray(self.order, jnp.int32)[count]
        noise = jax.lax.dynamic_index_in_dim(state.noise, tone, 1, keepdims=False)
        return jnp.broadcast_to(tone, noise.shape), noise, None


class Ranking(NamedTuple):
    """Each user's tones from quietest to noisiest, and how many of them are known to be taken."""

    tones: Int[Array, "N K lanes"]
    passed: ToneOfUser


@dataclasses.dataclass(frozen=True, kw_only=True)
class LocalSearchB(_LocalSearch):
    """Algorithm 3: each user bids for its quietest free tone.

    Ties go to the lowest user, then the lowest tone.
    """

    honours = ("orthogonal",)

    def _queue(self, noise: Power) -> Ranking | None:
        if noise.shape[1] <= SCAN_LIMIT:
            return None
        tones = jnp.argsort(noise, axis=1, stable=True).astype(jnp.int32).swapaxes(0, 1)
        return Ranking(tones, jnp.zeros_like(tones[0]))

    def _offer(self, state: Auction, count: Count) -> tuple[ToneOfUser, PerUser, Ranking | None]:
        noise = state.noise.swapaxes(0, 1)
        if state.queue is None:
            # A free tone comes before a taken one, even if its noise is infinite.
            finite = jnp.minimum(noise, jnp.finfo(noise.dtype).max)
            tone = lanes.first_largest(jnp.where(state.owner[:, None] < 0, -finite, -jnp.inf))
            return tone, lanes.pick(noise, tone), None

        def is_taken(passed: ToneOfUser) -> Array:
            return jnp.take_along_axis(state.owner, lanes.pick(state.queue.tones, passed), 0) >= 0

        passed = jax.lax.while_loop(
            lambda passed: is_taken(passed).any(),
            lambda passed: passed + is_taken(passed),
            state.queue.passed,
        )
        tone = lanes.pick(state.queue.tones, passed)
        quietest = jnp.take_along_axis(state.noise, tone[:, None], 1, mode="clip")[:, 0]
        return tone, quietest, Ranking(state.queue.tones, passed)
