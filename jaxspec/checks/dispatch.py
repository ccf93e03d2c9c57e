"""Run the checker on a batch: a block of channels at a time, in float64."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxspec.batching.entry import is_at_hand, map_batch
from jaxspec.batching.layout import Job
from jaxspec.batching.precision import as_floats, in_float64
from jaxspec.batching.rows import map_blocks
from jaxspec.checks.feasibility import Question, Tolerances
from jaxspec.checks.first_order import FirstOrder, first_order
from jaxspec.driver.loop import harmless, laid_out
from jaxspec.goals.goal import Goal
from jaxspec.kernels import lanes
from jaxspec.kernels.block import to_lanes
from jaxspec.kernels.method import Count, Done
from jaxspec.model.problem import Problem, is_valid

# Up to this many crosstalk entries take less time to check than their code takes to optimise.
_BRIEF_ENTRIES = 2**12

Finish = Callable[[Question, FirstOrder], Any]


class Inputs(NamedTuple):
    problem: Problem
    power: Float[Array, "*batch N K"]
    tolerances: Tolerances


def dispatch(finish: Finish, goal: Goal, inputs: Inputs, result_size: int = 0) -> Any:
    """`finish` of `first_order`, which gives each channel about `result_size` numbers, or few."""
    problem = inputs.problem
    powers = problem.tones * problem.users
    entries = powers * problem.users
    sizes = max(entries, result_size), max(4 * entries, result_size), powers
    brief = problem.crosstalk.size <= _BRIEF_ENTRIES and is_at_hand(inputs)
    job = Job(_chunk, (finish, goal), *sizes, brief=brief)
    return map_batch(job, None, inputs, len(problem.batch_shape))


def _chunk(static: tuple[Finish, Goal], width: int, _: None, inputs: Inputs, live: Count) -> Any:
    finish, goal = static

    def on_block(own: Inputs, is_live: Done) -> Any:
        problem, power, tolerances = own
        valid = lanes.stored(is_live & is_valid(problem) & jnp.isfinite(power).all((1, 2)))
        loaded = harmless(valid, (laid_out(problem), to_lanes(power, 2), tolerances))
        block, in_lanes, tolerances = as_floats(loaded, np.float64)
        question = Question(block, in_lanes, tolerances, valid, goal, power.dtype)
        # Reversing the axes puts the lanes first again, and the tones before the users.
        found = jax.tree.map(jnp.transpose, finish(question, first_order(question)))
        return as_floats(found, power.dtype)

    return map_blocks(functools.partial(in_float64, on_block), inputs, width, live)
