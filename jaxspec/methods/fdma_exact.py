"""The global optimum of the FDMA problem (21), by dynamic programming over sets of tones.

A set of tones is an integer, with bit n set if it holds tone n. A table has one row for each set.
"""

import dataclasses
import itertools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, Power
from jaxspec.kernels.curve import link_rate
from jaxspec.kernels.limits import usable_noise
from jaxspec.kernels.method import Method, Start
from jaxspec.kernels.waterfill import fill
from jaxspec.model.problem import Problem
from jaxspec.moves import fdma

Table = Float[Array, "sets lanes"]
ToneSet = Int[Array, "..."]

# The limits. Each keeps one channel to seconds of work and under a gigabyte.
MOST_TONES = 22
MOST_SPLITS = 4 * 10**9

# All the splits of this many tones form one vector; a loop runs over the splits of the others.
VECTOR_TONES = 6
SETS_FILLED_AT_ONCE = 256


@dataclasses.dataclass(frozen=True)
class ExactFDMA(Method):
    """The best allocation in which no tone is shared: the global optimum of problem (21).

    It finds each user's water-filling rate on all 2 ** N sets of tones. It then adds the users one
    by one, trying every split of every set between the newcomer and those before. Weights and masks
    are handled exactly. The crosstalk plays no part, so a shared tone may still do better.

    The problem is NP-hard (Theorem 5.1), so there is a limit: 22 tones, and (K - 2) * 3 ** N splits
    up to 4e9. That allows 20 tones for 3 users, 18 for up to 12, and 16 for up to 94. One user may
    have any number of tones. Past the limit `solve` raises at once.
    """

    max_steps = 0
    solves = "assignment"
    takes_start = False
    is_fdma = True
    honours = ("orthogonal",)

    def require_suitable(self, problem: Problem, has_key: bool) -> None:
        if problem.users > 1 and problem.tones > (limit := _most_tones(problem.users)):
            raise ValueError(
                f"problem has {problem.tones} tones, past the limit of {limit} that fdma-exact has "
                f"for {problem.users} users; use the method 'dual-b', which also bounds the FDMA "
                "optimum from above"
            )

    def working_size(self, users: int, tones: int) -> int:
        if users == 1:
            return tones
        tables = 2 * users * 2**tones + 3 * tones * min(2**tones, SETS_FILLED_AT_ONCE)
        low = min(tones, VECTOR_TONES)
        return users * users * tones + tables + (users > 2) * 2 * 2 ** (tones - low) * 3**low

    def start(self, block: Block, given: Start) -> fdma.Assignment:
        if block.users == 1:
            return jnp.zeros(block.noise.shape[1:], jnp.int32)
        users = (usable_noise(block), block.budget, block.mask)
        alone = block.weighted(lax.map(lambda user: _rate_on_every_set(*user), users))

        def add_user(before: Table, newcomer: Table) -> tuple[Table, Table]:
            return (_best_splits(before, newcomer),) * 2

        # Row k is the best that users 0 to k can do. With the last user only the full set matters.
        together = alone[:1]
        if block.users > 2:
            together = jnp.concatenate([together, lax.scan(add_user, alone[0], alone[1:-1])[1]])
        return _trace_back(together, alone[1:], block.tones)

    def finish(self, block: Block, state: fdma.Assignment) -> Power:
        return fdma.fill_assignment(block, state)[0]


def _most_tones(users: int) -> int:
    return max(n for n in range(MOST_TONES + 1) if (users - 2) * 3**n <= MOST_SPLITS)


def _members(sets: ToneSet, tones: int) -> Array:
    """A new first axis that tells whether each tone is in the set."""
    return (sets >> lax.broadcasted_iota(jnp.int32, (tones, *sets.shape), 0)) & 1 == 1


def _rate_on_every_set(
    noise: Float[Array, "N lanes"], budget: PerLane, mask: Float[Array, "N lanes"] | None
) -> Table:
    tones = len(noise)
    at_once = min(2**tones, SETS_FILLED_AT_ONCE)

    def rates(first: ToneSet) -> Table:
        members = _members(first + jnp.arange(at_once, dtype=jnp.int32), tones)
        interference = jnp.where(members[..., None], noise[:, None], jnp.inf)
        cap = None if mask is None else mask[:, None]
        power = fill(interference, jnp.broadcast_to(budget, interference.shape[1:]), cap)[0]
        return lanes.total(link_rate(power, interference))

    return lax.map(rates, jnp.arange(0, 2**tones, at_once, dtype=jnp.int32)).reshape(2**tones, -1)


def _best_splits(first: Table, second: Table) -> Table:
    """For each set S, the most that first[S without T] + second[T] can be, over T within S."""
    sets, width = first.shape
    low = min(sets.bit_length() - 1, VECTOR_TONES)
    # Each low tone is outside S (0), with the first party (1), or with the second (2).
    places = np.array(list(itertools.product(range(3), repeat=low)))
    bits = 2 ** np.arange(low, dtype=np.int32)[::-1]
    first = first.reshape(-1, 2**low, width)[:, (places == 1) @ bits]
    second = second.reshape(-1, 2**low, width)[:, (places == 2) @ bits]

    def split(high: ToneSet) -> Table:
        def try_part(carry: tuple[ToneSet, Array]) -> tuple[ToneSet, Array]:
            part, best = carry
            return (part - 1) & high, jnp.maximum(best, first[high ^ part] + second[part])

        best = lax.while_loop(lambda carry: carry[0] > 0, try_part, (high, first[high] + second[0]))
        table = best[1]
        for tone in range(low):  # Keep the better party for each low tone that is in S.
            outside, one, other = jnp.unstack(table.reshape(2**tone, 3, -1), axis=1)
            table = jnp.stack([outside, jnp.maximum(one, other)], 1)
        return table

    return lax.map(split, jnp.arange(len(first), dtype=jnp.int32)).reshape(sets, width)


def _trace_back(
    earlier: Float[Array, "users sets lanes"], own: Float[Array, "users sets lanes"], tones: int
) -> fdma.Assignment:
    """From the last user down, each takes its best part of the tones left. User 0 has the rest."""
    parts = jnp.arange(2**tones, dtype=jnp.int32)[:, None]

    def take_part(left: ToneSet, tables: tuple[Table, Table]) -> tuple[ToneSet, ToneSet]:
        value = jnp.take_along_axis(tables[0], left & ~parts, 0, mode="clip") + tables[1]
        part = lanes.first_largest(jnp.where(parts & ~left == 0, value, -jnp.inf))
        return left ^ part, part

    everything = jnp.full(own.shape[-1], 2**tones - 1, jnp.int32)
    taken = lax.scan(take_part, everything, (earlier, own), reverse=True)[1]
    users = jnp.arange(1, len(own) + 1, dtype=jnp.int32)[:, None]
    return lanes.total(jnp.where(_members(taken, tones), users, 0), 1)
