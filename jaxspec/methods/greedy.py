"""Greedy scheduling on one tone: a baseline for the problem of `on_off`."""

import dataclasses

import jax.numpy as jnp

from jaxspec.kernels.block import Block, Power
from jaxspec.kernels.curve import link_rate
from jaxspec.kernels.method import Method, Start
from jaxspec.model.problem import Problem
from jaxspec.moves.switching import full_power, require_one_tone, switch_in_turn


@dataclasses.dataclass(frozen=True)
class Greedy(Method):
    """Try the links from the strongest down, each at full power, and keep it if the sum-rate rises.

    It is for one tone. A link's strength is its weighted rate with all the others silent, and
    ties go to the lowest user. Full power is the budget, or the mask if that is less.
    """

    max_steps = 0
    solves = "assignment"
    takes_start = False

    def require_suitable(self, problem: Problem, has_key: bool) -> None:
        require_one_tone("greedy", problem, "'local-b', which hands out tones greedily")

    def start(self, block: Block, given: Start) -> Power:
        alone = block.weighted(link_rate(full_power(block), block.noise))[:, 0]
        order = jnp.argsort(-alone, axis=0, stable=True)
        return switch_in_turn(block, jnp.zeros_like(block.noise), order)
