"""FPLinQ: a baseline for the problem of `on_off`, which rounds the answer of `fp`."""

import dataclasses

import jax.numpy as jnp

from jaxspec.kernels.block import Block, Power
from jaxspec.kernels.method import Method, Start
from jaxspec.methods.fp import FP
from jaxspec.model.problem import Problem
from jaxspec.model.validation import require_count
from jaxspec.moves.switching import full_power, require_one_tone

# The amplitude is rounded to the nearer of silence and full power.
LEAST_SHARE = 1 / 4


@dataclasses.dataclass(frozen=True, kw_only=True)
class FPLinQ(Method):
    """FPLinQ (Shen and Yu, 2017): a link is on if `FP` gives it over a quarter of its full power.

    It is for one tone. Full power is the budget, or the mask if that is less. Its steps are part
    of its definition, so it always ends as `CONVERGED`.

    Attributes:
        fp_steps: how many steps of `FP` come before the rounding.
    """

    fp_steps: int = 100

    max_steps = 0
    solves = "assignment"
    traced_settings = ("fp_steps",)

    def __post_init__(self) -> None:
        require_count("fp_steps", self.fp_steps)

    def require_suitable(self, problem: Problem, has_key: bool) -> None:
        require_one_tone("fplinq", problem, "'fp', which does not round")

    def prerequisites(self) -> tuple[Method, ...]:
        return (FP(max_steps=self.fp_steps),)

    def start(self, block: Block, given: Start) -> Power:
        full = full_power(block)
        return jnp.where(given.earlier[0].power > LEAST_SHARE * full, full, 0)
