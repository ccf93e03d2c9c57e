"""Run a function of one channel over a batch."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array, Int

from jaxspec.batching.entry import map_batch
from jaxspec.batching.layout import Job
from jaxspec.batching.rows import map_rows
from jaxspec.model.problem import Problem


def map_channels(
    function: Callable[..., Any], static: tuple[Any, ...], *, rows: tuple[Any, ...], brief: bool
) -> Any:
    """`function(*static, *row)` for each channel. The first of `rows` is the problem."""
    problem: Problem = rows[0]
    powers = problem.tones * problem.users
    sizes = powers * problem.users, 4 * powers * problem.users, powers
    # A CPU takes one channel at a time, so that each pays only for the tests that it needs.
    job = Job(_chunk, (function, *static), *sizes, cpu_lanes=False, brief=brief)
    return map_batch(job, None, rows, len(problem.batch_shape))


def _chunk(static: tuple[Any, ...], width: int, _: None, rows: Any, live: Int[Array, ""]) -> Any:
    function, *arguments = static
    with jax.default_matmul_precision("highest"):
        return map_rows(functools.partial(function, *arguments), rows, width, live)
