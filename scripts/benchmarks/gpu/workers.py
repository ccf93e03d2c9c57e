"""Run tasks side by side in processes of their own, which a crash or a deadline may end.

Nearly all of the time is compiling, which takes a core and leaves the card idle.
"""

import contextlib
import fcntl
import multiprocessing
import os
import queue
import signal
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

import jax

import jaxspec as js
from jaxspec import machine
from jaxspec.batching import layout

# A task that is timed must compile within this share of the time that its stage has left.
COMPILING_SHARE = 0.75
# The exit codes of a process that has already said what went wrong.
WRONG, OUT_OF_MEMORY = 10, 11


class Options(NamedTuple):
    rehearse: bool
    precisions: tuple[str, ...]
    has_torch: bool
    workers: int


class Stage(NamedTuple):
    """What the tasks of one stage share. Times are by the clock."""

    options: Options
    deadline: float
    scratch: Path

    @contextlib.contextmanager
    def card(self, *, alone: bool) -> Iterator[None]:
        """Hold the card: with the others to compile, or `alone` to be timed."""
        with (self.scratch / "card").open("a") as file:
            fcntl.flock(file, fcntl.LOCK_EX if alone else fcntl.LOCK_SH)
            # One that compiles for ever would keep all the others from their turn.
            compiled_by = self.deadline - (1 - COMPILING_SHARE) * (self.deadline - time.time())
            _end_at(self.deadline if alone else compiled_by)
            try:
                yield
            finally:
                _end_at(self.deadline)


class WrongAnswer(Exception):
    """A task raises it once it has said what is wrong."""


class Task(NamedTuple):
    """`run` prints its results, and may return a figure.

    Attributes:
        is_timed: it gets no compiled code from disk, and may run out of time or memory.
    """

    name: str
    run: Callable[[Stage], float | None]
    is_timed: bool = False


def say(word: str, name: str, text: str = "") -> None:
    # One write, so that the processes' lines stay whole.
    sys.stdout.write(f"{word:10}{name:48} {text}".rstrip() + "\n")
    sys.stdout.flush()


class Results(NamedTuple):
    """By the tasks' names. A task that is in neither was skipped."""

    figures: dict[str, float | None]
    failed: list[str]


def run_all(tasks: list[Task], options: Options, seconds: float, scratch: str) -> Results:
    """No task runs for longer than `seconds` from now."""
    results = Results({}, [])
    stage = Stage(options, time.time() + seconds, Path(scratch))
    waiting: queue.SimpleQueue[Task] = queue.SimpleQueue()
    for task in tasks:
        waiting.put(task)
    with ThreadPoolExecutor(options.workers) as threads:
        served = [threads.submit(_serve, waiting, stage, results) for _ in range(options.workers)]
        try:
            for one in served:
                one.result()
        finally:
            list(_taken(waiting))  # After Ctrl-C, which the processes get too, begin no more.
    return results


def _taken(waiting: queue.SimpleQueue[Task]) -> Iterator[Task]:
    with contextlib.suppress(queue.Empty):
        while True:
            yield waiting.get_nowait()


def _serve(waiting: queue.SimpleQueue[Task], stage: Stage, results: Results) -> None:
    """Give tasks to one process. After a fault start another, since CUDA's errors stay."""
    context, tasks = multiprocessing.get_context("spawn"), _taken(waiting)
    while (task := next(tasks, None)) is not None:
        ending = -signal.SIGALRM
        if time.time() < stage.deadline:
            ours, theirs = context.Pipe()
            process = context.Process(target=_work, args=(theirs, stage, task.is_timed))
            process.start()
            theirs.close()
            with ours, contextlib.suppress(EOFError, OSError):
                while task is not None:
                    ours.send(task)
                    results.figures[task.name] = ours.recv()
                    task = next(tasks, None)
            process.join()
            ending = process.exitcode
        if task is None or ending == OUT_OF_MEMORY:
            continue
        is_late = ending == -signal.SIGALRM
        if is_late and task.is_timed:
            say("skipped", task.name, "out of time")
            continue
        if ending != WRONG:
            say("FAILED", task.name, "out of time" if is_late else f"crashed with code {ending}")
        results.failed.append(task.name)


def _work(connection: Connection, stage: Stage, is_timed: bool) -> None:
    _end_at(stage.deadline)
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    _prepare(stage, is_timed)
    status = 0
    with contextlib.suppress(EOFError):
        while not status:
            status = _attempt(connection.recv(), stage, connection)
    os._exit(status)  # Shutting XLA down takes seconds, and nothing here needs it.


def _attempt(task: Task, stage: Stage, connection: Connection) -> int:
    try:
        connection.send(task.run(stage))
    except WrongAnswer:
        return WRONG
    except Exception as error:
        is_too_large = isinstance(error, MemoryError) or "out of memory" in str(error).lower()
        if task.is_timed and is_too_large:
            say("skipped", task.name, "out of memory")
            return OUT_OF_MEMORY
        say("FAILED", task.name, traceback.format_exc(limit=-6))
        return WRONG
    return 0


def _prepare(stage: Stage, is_timed: bool) -> None:
    jax.config.update("jax_enable_x64", True)
    os.environ["TORCHINDUCTOR_CACHE_DIR"] = str(stage.scratch / f"torch-{os.getpid()}")
    os.environ["TORCHINDUCTOR_COMPILE_THREADS"] = "1"  # Its helpers would outlive a deadline.
    if is_timed and not stage.options.rehearse:
        jax.config.update("jax_enable_compilation_cache", False)
    else:
        cache = os.environ.get("JAX_COMPILATION_CACHE_DIR", str(stage.scratch / "jax"))
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    js.configure()
    if stage.options.rehearse:
        jax.config.update("jax_num_cpu_devices", 2)
        machine.is_cpu = lambda device: device.id == 0  # The second plays the card.
        layout.FREE_LANES = 8
        jax.config.update("jax_default_device", jax.local_devices()[1])


def _end_at(deadline: float) -> None:
    """The signal ends this process even within compiled code."""
    signal.setitimer(signal.ITIMER_REAL, max(deadline - time.time(), 1e-3))
