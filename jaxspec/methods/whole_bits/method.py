"""Bit loading, as a modem does it."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxspec.kernels.block import Block, ConstrainedBlock, Power
from jaxspec.kernels.folding import received
from jaxspec.kernels.method import Count, Done, Method, SelfDifferentiating, Start
from jaxspec.kernels.targets import power_solver, target_slack
from jaxspec.methods.auto.method import Auto
from jaxspec.methods.whole_bits import search
from jaxspec.methods.whole_bits.loading import sinr_of
from jaxspec.methods.whole_bits.prices import FILLING_FROM
from jaxspec.moves.rounds import require_effort

# Filling and hops end by themselves, after a few steps. These only set the cap.
FILLING_STEPS, HOP_STEPS = 150, 20


class BitsInfo(NamedTuple):
    """What `WholeBits` reports: `bits`, the integers that each user carries on each tone."""

    bits: Int[Array, "*batch N K"]


@dataclasses.dataclass(frozen=True)
class WholeBits(SelfDifferentiating):
    """Maximise the weighted sum-rate with a whole number of bits for each user on each tone.

    `Solution.info.bits` holds them, and the power is the least that carries them. Rates stay in
    nats. It is a deterministic search that starts from `Auto`'s answer, rounded down, and moves
    the bits of two users at a time at prices for the budgets and the targets.

    A `min_rate` is rounded up to whole bits. If the search cannot meet them all, it returns the
    loading with the least sum of missed shares that it met.

    Derivatives are those at fixed bits.

    Attributes:
        effort: the length of both searches, as a multiple of the default.
    """

    effort: float = 1.0

    honours = ("min_rate", "max_sinr", "station")
    takes_start = False
    typical_steps = FILLING_FROM
    traced_settings = ("effort",)

    def __post_init__(self) -> None:
        require_effort(self.effort)

    def prerequisites(self) -> tuple[Method, ...]:
        return (Auto(effort=self.effort),)

    def steps_allowed(self, users: int, tones: int) -> int:
        cycles = math.ceil(self.effort * search.default_cycles(users, tones))
        period = search.period(users, tones)
        full_cycles = math.ceil(max(cycles, 1) / period) + search.RETRIES
        return full_cycles * (FILLING_FROM + FILLING_STEPS + period * HOP_STEPS) + FILLING_STEPS

    def _as_posed(self, block: Block) -> Block:
        if (target := block.constraints.min_rate) is None:
            return block
        bit, within = math.log(2), 1 - target_slack(target.dtype)
        whole = jnp.ceil(target * within / bit) * bit * (1 + within) / 2
        return ConstrainedBlock.of(block, dataclasses.replace(block.constraints, min_rate=whole))

    def start(self, block: Block, given: Start) -> search.Search:
        cycles = jnp.ceil(self.effort * search.default_cycles(block.users, block.tones))
        return search.begin(block, given.earlier[0].power, jnp.maximum(cycles, 1).astype(jnp.int32))

    def step(self, block: Block, state: search.Search, count: Count) -> tuple[search.Search, Done]:
        return search.advance(block, state, count)

    def finish(self, block: Block, state: search.Search) -> Power:
        return state.best.power

    def info(self, block: Block, state: search.Search, power: Power) -> BitsInfo:
        return BitsInfo(state.best.bits.astype(jnp.int32).swapaxes(0, 1))

    def power_change(self, block: Block, change: Block, power: Power, info: BitsInfo) -> Power:
        sinr = sinr_of(info.bits.swapaxes(0, 1).astype(power.dtype))
        raised = change.noise + received(change.crosstalk, power)
        return power_solver(block, sinr, power)(sinr * raised)
