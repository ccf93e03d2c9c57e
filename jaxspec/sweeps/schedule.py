"""Cut each point's trials into chunks, and deal them out to the processes and their threads."""

import functools
import itertools
import queue
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import jax

from jaxspec import machine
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
    if machine.on_cpu():
        processes = jax.process_count()
        elements = _CPU_ELEMENTS
        shares = machine.usable_cores() if processes == 1 else processes * _ASSUMED_CORES
    most = min(max(1, elements // (problem.tones * problem.users**2)), _LONGEST_CHUNK)
    rounds = -(-trials // (most * shares))
    if rounds >= _MANY_ROUNDS:
        return most  # Long sweeps then share their compiled code, and waste little at the end.
    return -(-trials // (rounds * shares))


def owns_some(point: int, size: int, first: int, stop: int) -> bool:
    """Whether one of the trials from `first` to `stop` falls to this process."""
    return own_count(point, size, [range(first, stop)]) > 0


def own_chunks(point: int, size: int, missing: Iterable[range]) -> Iterator[range]:
    """This process's chunks of one point, each cut down to the span of its missing trials."""
    offset, stride = _turn(point, size)
    for gap in _bridged(missing, size):
        for first in range(gap.start - (gap.start - offset) % stride, gap.stop, stride):
            if chunk := range(max(first, gap.start), min(first + size, gap.stop)):
                yield chunk


def own_count(point: int, size: int, missing: Iterable[range]) -> int:
    """The trials in `own_chunks`, without a step for each chunk."""
    offset, stride = _turn(point, size)

    def before(trial: int) -> int:
        rounds, rest = divmod(trial - offset, stride)
        return rounds * size + min(rest, size)

    return sum(before(gap.stop) - before(gap.start) for gap in _bridged(missing, size))


def _turn(point: int, size: int) -> tuple[int, int]:
    """Where this process's first chunk begins, and how far it is to its next.

    Who owns a chunk depends on its place alone, never on what is finished. So processes agree
    without talking, even if one looks at the folder after another has begun to write.
    """
    processes = jax.process_count()
    return (jax.process_index() + point) % processes * size, processes * size


def _bridged(gaps: Iterable[range], size: int) -> Iterator[range]:
    """Join the gaps that meet in one chunk, which is then computed once."""
    held = range(0)
    for gap in gaps:
        if held and held[-1] // size == gap.start // size:
            gap = range(held.start, gap.stop)
        elif held:
            yield held
        held = gap
    if held:
        yield held


def worker_devices(chunk_bytes: int) -> list[jax.Device]:
    """A device for each thread. A spare one keeps the cores busy while another waits to save."""
    devices = machine.usable_devices()
    room = max(1, machine.usable_memory() / (WORKING_COPIES * chunk_bytes))
    if machine.on_cpu():
        return devices[:1] * int(min(room, machine.usable_cores() + 1))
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
