"""The search for one slot of a schedule: a short `ToneSearch` from an earlier slot's powers."""

import dataclasses

import jax.numpy as jnp

from jaxspec.kernels.block import Block, own_weights
from jaxspec.kernels.method import Method, Start
from jaxspec.methods.auto.tone_search import SearchState, ToneSearch
from jaxspec.moves.pricing import priced_sweeps
from jaxspec.moves.starts import first_power

# Of priced water-filling. More gain next to nothing: the annealing finds the links to switch.
SWEEPS = 2


@dataclasses.dataclass(frozen=True)
class WarmSearch(ToneSearch):
    """In place of the five seeds: a few sweeps from the start, and from equal power."""

    traced_settings = ("effort",)

    def prerequisites(self) -> tuple[Method, ...]:
        return ()

    def start(self, block: Block, given: Start) -> SearchState:
        warm, no_price = block.clip(first_power(block, given)), jnp.zeros_like(block.budget)
        # Equal power serves where the channel has changed much since that slot.
        swept = (
            priced_sweeps(block, power, own_weights(block), no_price, SWEEPS)[0]
            for power in (warm, first_power(block, Start()))
        )
        return self.start_from(block, (warm, *swept))
