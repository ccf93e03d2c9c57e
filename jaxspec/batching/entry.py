"""`map_batch`: choose how a job runs, from where its input is."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxspec.batching.eager import run_now
from jaxspec.batching.layout import Job
from jaxspec.batching.meshes import find_shares, run_on_shares
from jaxspec.batching.traced import run_traced
from jaxspec.machine import near
from jaxspec.model.public import public
from jaxspec.model.validation import is_traced, namespace


def map_batch(job: Job, shared: Any, rows: Any, rank: int) -> Any:
    """Run `job` on every channel, and return its results with the batch axes in front.

    Args:
        shared: arrays that every chunk gets. New values compile nothing.
        rows: a pytree of arrays, whose first `rank` axes are one and the same batch shape.
    """
    with near(rows):
        if is_at_hand(rows) and not is_traced(shared):
            return run_now(job, shared, rows, rank)
        if (shares := find_shares(rows, rank)) is not None:
            return run_on_shares(job, rank, shares, shared, rows)
        return run_traced(job, rank, shared, rows)


def is_at_hand(rows: Any) -> bool:
    """Whether a job on `rows` runs at once, and gives results that the host can read."""
    return not is_staged(rows) and not any(map(_is_split, jax.tree.leaves(rows)))


def is_staged(rows: Any) -> bool:
    """Whether a job on `rows` is traced into the caller's program, to run later."""
    # Under `jit` even constant inputs give traced results, which a new array reveals.
    return is_traced(rows) or is_traced(jax.lax.iota(jnp.int32, 1))


@public
def compile_ahead(job: Job, shared: Any, rows: Any, rank: int) -> None:
    """Compile what `map_batch` will run on these known rows."""
    if any(map(_is_split, jax.tree.leaves(rows))):
        jax.block_until_ready(map_batch(job, shared, rows, rank))
        return
    with near(rows):
        run_now(job, shared, rows, rank, compile_only=True)


def broadcast_rows(x: Any, shape: tuple[int, ...]) -> Any:
    """`x` with a row for each channel. Known values stay on the host, and so compile nothing."""
    return x if x.shape == shape else namespace(x).broadcast_to(x, shape)


def _is_split(x: Any) -> bool:
    return isinstance(x, jax.Array) and not x.is_fully_replicated
