"""Water-filling with interference prices, finished by Newton's method."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxspec.block import Block, PerLane, PerUser, Power
from jaxspec.method import Count, Done, Method, Start
from jaxspec.methods import common
from jaxspec.methods.newton import Candidate, keep_better, newton_step
from jaxspec.methods.pricing import priced_sweep
from jaxspec.stationarity import own_weights, stationarity

SWEEPS_PER_STEP = 2


class Ascent(NamedTuple):
    best: Candidate
    price: PerUser
    residual: PerLane


@dataclasses.dataclass(frozen=True, kw_only=True)
class Priced(Method):
    """Each user water-fills against its budget's price plus the harm that it does to the others:

        S = clip(w / (price + harm) - X, 0, mask).

    A step is two such sweeps and a Newton step. The objective never falls, and the run ends at a
    KKT point, which need not be the best one. It starts as `IWFA` does, made feasible.

    Attributes:
        tol: stop at this relative KKT residual.
    """

    tol: float = 1e-11
    max_steps: int = 300

    solves = "kkt"
    typical_steps = 12

    def __post_init__(self) -> None:
        common.require_stopping_rule(self.tol, self.max_steps)

    def start(self, block: Block, given: Start) -> Ascent:
        return begin_ascent(block, block.clip(common.first_power(block, given)))

    def step(self, block: Block, state: Ascent, count: Count) -> tuple[Ascent, Done]:
        return ascend(block, state, self.tol)

    def finish(self, block: Block, state: Ascent) -> Power:
        return state.best.power

    def observe(self, block: Block, state: Ascent) -> dict[str, Array]:
        return {"kkt_residual": state.residual}


def begin_ascent(block: Block, power: Power) -> Ascent:
    value = block.weighted_sum_rate(power)
    return Ascent(Candidate(power, value), jnp.zeros_like(block.budget), jnp.zeros_like(value))


def ascend(block: Block, state: Ascent, tol: float) -> tuple[Ascent, Done]:
    weights = own_weights(block)
    power, price = jax.lax.fori_loop(
        0,
        SWEEPS_PER_STEP,
        lambda _, now: priced_sweep(block, now[0], weights, now[1]),
        (state.best.power, state.price),
    )
    swept = keep_better(state.best, Candidate(power, block.weighted_sum_rate(power)), 16)
    kkt = stationarity(block, swept.power, weights)
    best = newton_step(block, swept, weights, kkt, block.weighted_sum_rate)
    return Ascent(best, price, kkt.residual), kkt.residual <= common.reachable(tol, power, 64)
