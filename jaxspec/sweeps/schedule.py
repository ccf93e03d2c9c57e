"""Cut each point's trials into chunks, and deal them out to the processes and their threads."""

import bisect
import functools
import itertools
import queue
from collections.abc import Callable, Iterable
from typing import TypeVar

import jax

from jaxspec import runtime
from jaxspec.batching.threads import side_by_side, wait_for
from jaxspec.model.problem import Problem
from jaxspec.scenarios.drawing import WORKING_COPIES

Task = TypeVar("Task")

# Crosstalk entries in a chunk: 16 MB in float64 on a CPU. An accelerator wants more at once.
_CPU_ELEMENTS, _ACCELERATOR_ELEMENTS = 2**21, 2**25
_LONGEST_CHUNK = 2**18
_MANY_ROUNDS = 16
# Processes must agree on the chunks, so their own numbers of cores cannot count.
_ASSUMED_CORES = 32


def default_chunk_size(trials: int, problem: Problem) -> int:
    """Chunks that fit in memory. In a short sweep, every core gets the same number of them."""
    elements, shares = _ACCELERATOR_ELEMENTS, jax.device_count()
    if jax.default_backend() == "cpu":
        processes = jax.process_count()
        elements = _CPU_ELEMENTS
        shares = runtime.usable_cores() if processes == 1 else processes * _ASSUMED_CORES
    most = min(max(1, elements // (problem.tones * problem.users**2)), _LONGEST_CHUNK)
    rounds = -(-trials // (most * shares))
    if rounds >= _MANY_ROUNDS:
        return most  # Long sweeps then share their compiled code, and waste little at the end.
    return -(-trials // (rounds * shares))


def owns_some(point: int, size: int, first: int, stop: int) -> bool:
    """Whether one of the trials from `first` to `stop` falls to this process.

    Who owns a chunk depends on its place alone, never on what is finished. So processes agree
    without talking, even if one looks at the folder after another has begun to write.
    """
    ahead = (jax.process_index() + point - first // size) % jax.process_count()
    return (first // size + ahead) * size < stop


def own_chunks(point: int, size: int, missing: list[range]) -> list[range]:
    """This process's chunks of one point, each cut down to the span of its missing trials."""
    processes, chunks = jax.process_count(), []
    turn = (jax.process_index() + point) % processes
    for first in range(turn * size, missing[-1].stop if missing else 0, size * processes):
        low = bisect.bisect_right(missing, first, key=lambda gap: gap.stop)
        high = bisect.bisect_left(missing, first + size, key=lambda gap: gap.start)
        if low < high:
            stop = min(first + size, missing[high - 1].stop)
            chunks.append(range(max(first, missing[low].start), stop))
    return chunks


def worker_devices(chunk_bytes: int) -> list[jax.Device]:
    """A device for each thread. A spare one keeps the cores busy while another waits to save."""
    devices = jax.local_devices()
    room = max(1, runtime.usable_memory() / (WORKING_COPIES * chunk_bytes))
    if jax.default_backend() == "cpu":
        return devices[:1] * int(min(room, runtime.usable_cores() + 1))
    return devices * int(min(room, 2))


def work_through(
    tasks: Iterable[Task],
    work: Callable[[Task], None],
    devices: list[jax.Device],
    finished: Callable[[Task], None],
) -> None:
    """Call `work` on each task in a thread for each device, and then `finished` in this one."""
    waiting: queue.SimpleQueue[Task | None] = queue.SimpleQueue()
    done: queue.SimpleQueue[Task | None] = queue.SimpleQueue()

    def serve(device: jax.Device) -> None:
        try:
            with jax.default_device(device):
                while (task := waiting.get()) is not None:
                    work(task)
                    done.put(task)
        finally:
            done.put(None)

    def stop() -> None:
        for _ in devices:
            waiting.put(None)

    supply = itertools.chain(tasks, itertools.repeat(None))
    for task in itertools.islice(supply, len(devices)):
        waiting.put(task)
    with side_by_side([functools.partial(serve, device) for device in devices], stop) as ended:
        for _ in devices:
            while (task := wait_for(done)) is not None:
                finished(task)
                waiting.put(next(supply))
            next(ended)  # A thread has ended. If it did so by an error, this raises it.
