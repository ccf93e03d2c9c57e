"""Run a job as part of the caller's own program: under `jit`, `vmap` or `grad`."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxspec.batching.layout import Job, Layout, call_kernel, divide_up, fitted_layout
from jaxspec.batching.rows import take
from jaxspec.model.public import public


def run_traced(job: Job, rank: int, shared: Any, rows: Any) -> Any:
    """The caller's `vmap` joins our batch axes, and so runs as fast as a batch does."""

    @jax.custom_batching.custom_vmap
    def run(shared: Any, rows: Any) -> Any:
        return _run(job, rank, shared, rows)

    @run.def_vmap
    @public
    def run_mapped(count: int, mapped: list[Any], shared: Any, rows: Any) -> tuple[Any, Any]:
        def spread(x: jax.Array, is_mapped: bool) -> jax.Array:
            return x if is_mapped else jnp.broadcast_to(x, (count, *x.shape))

        rows = jax.tree.map(spread, rows, mapped[1])
        if any(jax.tree.leaves(mapped[0])):  # The lanes of a block cannot differ in these.
            each = jax.tree.map(spread, shared, mapped[0]), rows
            results = jax.lax.map(lambda own: run_traced(job, rank, *own), each)
        else:
            results = run_traced(job, rank + 1, shared, rows)
        return results, jax.tree.map(lambda _: True, results)

    return run(shared, rows)


def _run(job: Job, rank: int, shared: Any, rows: Any) -> Any:
    batch = jax.tree.leaves(rows)[0].shape[:rank]
    return map_chunks(job, fitted_layout(job, math.prod(batch)), batch, shared, rows)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def map_chunks(job: Job, layout: Layout, batch: tuple[int, ...], shared: Any, rows: Any) -> Any:
    """One chunk after another, so that working memory is that of one."""
    size, step = math.prod(batch), layout.chunk_size
    chunks = divide_up(size, step)
    rows = jax.tree.map(lambda x: x.reshape(size, *x.shape[len(batch) :]), rows)

    def stack(x: jax.Array) -> jax.Array:
        padded = jnp.pad(x, [(0, chunks * step - size)] + [(0, 0)] * (x.ndim - 1))
        return padded.reshape(chunks, step, *x.shape[1:])

    def run(first: jax.Array, chunk: Any) -> Any:
        if chunk is None:
            chunk = take(rows, first + jnp.arange(step, dtype=jnp.int32))
        live = jnp.minimum(step, size - first)
        return call_kernel(job.kernel, job.static, layout.width, shared, chunk, live)

    # Padding copies the whole input, so only a single chunk is padded.
    stacked = jax.tree.map(stack, rows) if chunks == 1 else None
    firsts = step * jnp.arange(chunks, dtype=jnp.int32)
    results = jax.lax.map(lambda pair: run(*pair), (firsts, stacked))
    return jax.tree.map(
        lambda x: x.reshape(chunks * step, *x.shape[2:])[:size].reshape(batch + x.shape[2:]),
        results,
    )
