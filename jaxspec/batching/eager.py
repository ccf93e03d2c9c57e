"""Run a job on known values: threads take chunks of a fixed size until none is left.

JAX sees all of a CPU's cores as one device, so the threads are what spreads a batch over them.
Cutting and joining happen in `stores`, so that a new batch size compiles nothing.
"""

import contextlib
import contextvars
import dataclasses
import functools
import math
import os
import queue
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxspec.batching.layout import Job, Layout, call_kernel, divide_up, fixed_layout
from jaxspec.batching.stores import home_of, store_for
from jaxspec.batching.threads import side_by_side
from jaxspec.machine import current_device, on_cpu, usable_cores, usable_devices

# With a chunk on each core, splitting a kernel between threads only adds waiting.
WHOLE_KERNELS = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# LLVM's first level compiles a third sooner than its third, and a search then runs twice as fast.
LIGHTLY_OPTIMISED = {"xla_backend_optimization_level": 1}
UNOPTIMISED = {"xla_backend_optimization_level": 0}
# Compiled code cannot be stopped, so a call gets no more channels than take about this long.
LONGEST_CALL = 0.25
# Less work than this, in seconds, is not worth starting a thread for.
LEAST_SHARE = 2e-4

_listener: contextvars.ContextVar[Callable[[int], None] | None]
_listener = contextvars.ContextVar("listener", default=None)


@contextlib.contextmanager
def reporting_to(advance: Callable[[int], None]) -> Iterator[None]:
    """Within this, `advance` is called with the number of channels in each finished chunk.

    Any thread may call it, and several at once.
    """
    token = _listener.set(advance)
    try:
        yield
    finally:
        _listener.reset(token)


def run_now(
    job: Job, shared: Any, rows: Any, rank: int, compile_only: bool = False, to_host: bool = False
) -> Any:
    """With `to_host` the results are NumPy arrays, which a loop on the host gets sooner."""
    leaves, structure = jax.tree.flatten(rows)
    batch = leaves[0].shape[:rank]
    # A batch that the user has put on one accelerator stays there.
    devices = [] if on_cpu() else usable_devices()[: 1 if home_of(leaves) else None]
    workers = len(devices) or usable_cores()
    layout = fixed_layout(job, math.prod(batch), workers)
    store = store_for(leaves, rank, layout.chunk_size)
    kinds = tuple((x.shape[rank:], x.dtype) for x in leaves)
    # Learned values are JAX's arrays, and change with every call.
    values = (
        x.tobytes() if isinstance(x, np.ndarray) else x.shape for x in jax.tree.leaves(shared)
    )
    pace = _pace(job, layout, structure, kinds, *values)
    shared = jax.tree.map(np.asarray, shared)
    compiled = _compiled(current_device().platform, job.brief)

    def cut(worker: int, first: int, count: int) -> Any:
        chunk = store.cut(first, count, layout.chunk_size)
        chunk = jax.device_put(chunk, devices[worker]) if devices else chunk
        return jax.tree.unflatten(structure, chunk)

    def run_chunk(worker: int, first: int, count: int) -> None:
        def run(kernel: Any, static: Any, shared: Any, chunk: Any) -> Any:
            results = compiled(kernel, static, layout.width, shared, chunk, np.int32(count))
            return jax.block_until_ready(results)

        in_parts = job.in_parts or functools.partial(_in_one_part, job.kernel)
        store.keep(first, count, in_parts(job.static, shared, cut(worker, first, count), run))

    if job.in_parts and pace.seconds == math.inf and not _is_uncompiled():
        _compile_parts(job, compiled, layout.width, shared, cut(0, 0, 0))
    if compile_only:  # An accelerator's block takes long even with no live row.
        return None if job.in_parts and devices else run_chunk(0, 0, 0)
    _Schedule(math.prod(batch), layout, workers, pace).run(run_chunk)
    return store.on_host(batch) if to_host else store.joined(batch)


def _in_one_part(kernel: Any, static: Any, shared: Any, chunk: Any, run: Callable[..., Any]) -> Any:
    # JAX 0.10 has an empty mesh in a backward pass and none in a new thread, and compiles for each.
    with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
        return run(kernel, static, shared, chunk)


def _compile_parts(job: Job, compiled: Any, width: int, shared: Any, chunk: Any) -> None:
    """Tracing holds the interpreter and compiling does not, so later parts are traced meanwhile."""
    assert job.in_parts is not None
    in_parts, cores, stopped = job.in_parts, usable_cores(), threading.Event()
    traced: queue.SimpleQueue[tuple[Any, ...] | None] = queue.SimpleQueue()

    def trace(kernel: Any, static: Any, shared: Any, rows: Any) -> Any:
        arguments = kernel, static, width, shared, rows, np.int32(0)
        shapes = compiled.eval_shape(*arguments)
        traced.put(arguments)
        # Where a part's input lies is part of what it is compiled for.
        zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
        return zeros if on_cpu() else jax.device_put(zeros, jax.tree.leaves(chunk)[0].device)

    def trace_all() -> None:
        try:
            in_parts(job.static, shared, chunk, trace)
        finally:
            for _ in range(cores):
                traced.put(None)

    def compile_some() -> None:
        while (arguments := traced.get()) is not None and not stopped.is_set():
            compiled.lower(*arguments).compile()

    with side_by_side([trace_all, *[compile_some] * cores], stopped.set) as ended:
        list(ended)


def _is_uncompiled() -> bool:
    return jax.config.jax_disable_jit  # type: ignore[attr-defined]


@functools.cache
def _compiled(platform: str, brief: bool) -> Callable[..., Any]:
    def run_chunk(kernel: Any, static: Any, width: int, shared: Any, rows: Any, live: Any) -> Any:
        return call_kernel(kernel, static, width, shared, rows, live)

    options = cpu_options(brief) if platform == "cpu" else None
    return jax.jit(run_chunk, static_argnums=(0, 1, 2), compiler_options=options)


def cpu_options(brief: bool = False) -> dict[str, Any]:
    """XLA's options for a program that runs on one core."""
    level = UNOPTIMISED if brief else LIGHTLY_OPTIMISED
    is_chosen = any(name in os.environ.get("XLA_FLAGS", "") for name in level)
    return {**WHOLE_KERNELS, **({} if is_chosen else level)}


@dataclasses.dataclass
class _Pace:
    """How long a block took when the same job last ran. It affects no answer."""

    seconds: float = math.inf


@functools.lru_cache(maxsize=1024)
def _pace(*key: Any) -> _Pace:
    return _Pace()


class _Schedule:
    """Hands out the channels, in equal parts that are as large as a chunk and the pace allow."""

    def __init__(self, size: int, layout: Layout, workers: int, pace: _Pace) -> None:
        self.size, self.layout, self.pace = size, layout, pace
        self.blocks = divide_up(size, layout.width)
        self.expected = self.blocks * pace.seconds
        self.workers = max(1, int(min(workers, self.blocks, self.expected / LEAST_SHARE)))
        self.first, self.lock, self.advance = 0, threading.Lock(), _listener.get()

    def run(self, run_chunk: Callable[[int, int, int], None]) -> None:
        calls = [functools.partial(self._work, run_chunk, worker) for worker in range(self.workers)]
        # The caller joins in a short job. Through a long one it must stay free for Ctrl-C.
        helps = self.expected < LONGEST_CALL and jax.sharding.get_abstract_mesh().empty
        if _is_uncompiled() or (helps and len(calls) == 1):
            return calls[0]()
        with side_by_side(calls[helps:], self._stop) as ended:
            if helps:
                calls[0]()
            list(ended)

    def _work(self, run_chunk: Callable[[int, int, int], None], worker: int) -> None:
        while (part := self._take())[1]:
            began = time.perf_counter()
            run_chunk(worker, *part)
            blocks = divide_up(part[1], self.layout.width)
            self.pace.seconds = (time.perf_counter() - began) / blocks
            if self.advance is not None:
                self.advance(part[1])

    def _take(self) -> tuple[int, int]:
        most = max(1, int(min(self.layout.blocks, LONGEST_CALL / self.pace.seconds)))
        parts = self.workers * divide_up(self.blocks, most * self.workers)
        with self.lock:
            first = self.first
            self.first = min(self.size, first + divide_up(self.blocks, parts) * self.layout.width)
            return first, self.first - first

    def _stop(self) -> None:
        with self.lock:
            self.first = self.size
