"""The better of IWFA and Algorithm 1, as the paper's conclusion suggests."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, Power
from jaxspec.kernels.method import Done, Method, Outcome, Start, Steps
from jaxspec.methods.dual import DualDecomposition
from jaxspec.methods.iwfa import IWFA


@dataclasses.dataclass(frozen=True, kw_only=True)
class Hybrid(Method):
    """Run IWFA and dual B, and keep the higher objective. Status and steps are the winner's."""

    iwfa: IWFA = IWFA()
    dual: DualDecomposition = DualDecomposition()

    max_steps = 0
    traced_settings = ("iwfa", "dual")

    def prerequisites(self) -> tuple[Method, ...]:
        return self.iwfa, self.dual

    def start(self, block: Block, given: Start) -> Outcome:
        return best_outcome(block, given.earlier)

    def finish(self, block: Block, state: Outcome) -> Power:
        return state.power

    def ending(self, state: Outcome, done: Done, steps: Steps) -> tuple[Done, Steps]:
        return state.converged, state.steps


def best_outcome(block: Block, outcomes: Sequence[Outcome]) -> Outcome:
    """Lane by lane, the outcome with the highest objective. Ties go to the first."""
    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *outcomes)
    winner = best_of(block, stacked.power)[1]
    return jax.tree.map(lambda x: lanes.pick(x, winner), stacked)


def best_of(
    block: Block, powers: Float[Array, "choices K N lanes"]
) -> tuple[PerLane, Int[Array, " lanes"]]:
    """The highest weighted sum-rate, and the first of `powers` that has it."""
    values = jax.lax.map(block.weighted_sum_rate, powers)
    return lanes.best(jnp.where(jnp.isnan(values), -jnp.inf, values))
