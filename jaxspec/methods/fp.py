"""Closed-form fractional programming for the weighted sum-rate. `wmmse` has its update.

See Shen and Yu, "Fractional Programming for Communication Systems, Part I: Power Control and
Beamforming".
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from jaxspec.kernels.block import Block, PerUser, Power, own_weights
from jaxspec.kernels.method import Count, Done, Start, TestedOnce
from jaxspec.kkt.stationarity import stationarity
from jaxspec.methods.wmmse import wmmse_step
from jaxspec.moves.starts import first_power
from jaxspec.moves.stopping import reachable, require_stopping_rule


class Iterate(NamedTuple):
    power: Power
    price: PerUser


@dataclasses.dataclass(frozen=True, kw_only=True)
class FP(TestedOnce):
    """Closed-form fractional programming (Shen and Yu, 2018), as papers run it for a baseline.

    Step for step it is `WMMSE`, but it always takes `max_steps` steps, and tests the KKT
    conditions only after the last. Unless given a `start` or a `key`, it begins from full power,
    spread evenly if there are several tones.

    Attributes:
        tol: the relative KKT residual that counts as `CONVERGED`.
    """

    tol: float = 1e-8
    max_steps: int = 100

    honours = ("self_interference",)
    steps_at_once = 10
    traced_settings = ("tol", "max_steps")

    def __post_init__(self) -> None:
        require_stopping_rule(self.tol, self.max_steps)

    def working_size(self, users: int, tones: int) -> int:
        # A step is two passes over the crosstalk, so it pays to keep a block well inside the cache.
        return (2 * users + 30) * users * tones

    def start(self, block: Block, given: Start) -> Iterate:
        return Iterate(block.clip(first_power(block, given)), jnp.zeros_like(block.budget))

    def step(self, block: Block, state: Iterate, count: Count) -> tuple[Iterate, Done]:
        power, price, _ = wmmse_step(block, state.power, state.price)
        # One tone needs no guess at the next price, which spares computing this one.
        price = price if block.tones > 1 else state.price
        return Iterate(power, price), jnp.zeros(power.shape[-1], bool)

    def has_converged(self, block: Block, state: Iterate) -> Done:
        residual = stationarity(block, state.power, own_weights(block)).residual
        return residual <= reachable(self.tol, state.power, 64)

    def finish(self, block: Block, state: Iterate) -> Power:
        return state.power
