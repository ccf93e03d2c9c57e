"""Bit loading, as a modem does it."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxspec.goals.goal import Goal
from jaxspec.kernels.block import Block, Power
from jaxspec.kernels.conditions import Answer, Conditions, Parameters
from jaxspec.kernels.folding import received
from jaxspec.kernels.method import Count, Done, GoalMethod, Method, Start
from jaxspec.kernels.targets import power_solver
from jaxspec.methods.auto.method import Auto
from jaxspec.methods.whole_bits import least_power, search
from jaxspec.methods.whole_bits.loading import sinr_of
from jaxspec.methods.whole_bits.multipliers import GREEDY_FROM
from jaxspec.model.constraints import CONSTRAINTS
from jaxspec.moves.rounds import require_effort

# Greedy loading and restarts end by themselves, after a few steps. These only set the cap.
GREEDY_STEPS, RESTART_STEPS = 150, 20


class BitsInfo(NamedTuple):
    """What `WholeBits` reports: `bits`, the integers that each user carries on each tone."""

    bits: Int[Array, "*batch N K"]


class AtFixedBits(Conditions):
    """Each power gives just the SINR that its bits need, which `Answer.others` holds."""

    def answer(self, power: Power, info: BitsInfo) -> Answer:
        return Answer(power, sinr_of(info.bits.swapaxes(0, 1).astype(power.dtype)))

    def answer_change(self, given: Parameters, change: Parameters, at: Answer) -> Answer:
        power, sinr = at
        raised = change.block.noise + received(change.block.crosstalk, power)
        return Answer(power_solver(given.block, sinr, power)(sinr * raised), jnp.zeros_like(sinr))


@dataclasses.dataclass(frozen=True)
class WholeBits(Method):
    """Maximise the weighted sum-rate with a whole number of bits for each user on each tone.

    `Solution.info.bits` holds them, and the power is the least that carries them. Rates stay in
    nats. It is a deterministic search that starts from `Auto`'s answer, rounded down, and moves
    the bits of two users at a time at prices for the budgets and the targets.

    With `goal="least-power"` it moves each user's bits to the tones where they cost the least
    power, which for one link is exact.

    A `min_rate` is rounded up to whole bits. If the search cannot meet them all, it returns the
    loading with the least sum of missed shares that it met.

    Derivatives are those at fixed bits.

    Attributes:
        effort: the length of both searches, as a multiple of the default.
    """

    effort: float = 1.0

    solves = AtFixedBits()
    # A floor would raise powers that the bits alone decide.
    honours = tuple(x for x in CONSTRAINTS if x != "min_power")
    takes_start = False
    typical_steps = GREEDY_FROM
    traced_settings = ("effort",)

    def __post_init__(self) -> None:
        require_effort(self.effort)

    def prerequisites(self) -> tuple[Method, ...]:
        return (Auto(effort=self.effort),)

    def steps_allowed(self, users: int, tones: int) -> int:
        period = search.period(users, tones)
        full_cycles = math.ceil(int(self._cycles(users, tones, np)) / period) + search.RETRIES
        return full_cycles * (GREEDY_FROM + GREEDY_STEPS + period * RESTART_STEPS) + GREEDY_STEPS

    def start(self, block: Block, given: Start) -> Any:
        return search.begin(block, given.earlier[0].power, self._cycles(block.users, block.tones))

    def step(self, block: Block, state: Any, count: Count) -> tuple[Any, Done]:
        return search.advance(block, state, count)

    def finish(self, block: Block, state: Any) -> Power:
        return state.incumbent.power

    def info(self, block: Block, state: Any, power: Power) -> BitsInfo:
        return BitsInfo(state.incumbent.bits.astype(jnp.int32).swapaxes(0, 1))

    def _cycles(self, users: int, tones: int, xp: Any = jnp) -> Count:
        cycles = xp.ceil(self.effort * search.default_cycles(users, tones))
        return xp.maximum(cycles, 1).astype(xp.int32)


@dataclasses.dataclass(frozen=True, kw_only=True)
class LeastPowerBits(GoalMethod, WholeBits):
    """`WholeBits` for least power."""

    goal: Goal

    traced_settings = ("effort",)

    def steps_allowed(self, users: int, tones: int) -> int:
        cycles = int(self._cycles(users, tones, np)) + least_power.RETRIES
        return cycles * least_power.LONGEST_CYCLE

    def start(self, block: Block, given: Start) -> least_power.MarginAdaptive:
        cycles = self._cycles(block.users, block.tones)
        return least_power.begin(block, given.earlier[0].power, cycles)

    def step(self, block: Block, state: Any, count: Count) -> tuple[Any, Done]:
        return least_power.advance(block, state, count)
