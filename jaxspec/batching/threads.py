"""Run calls side by side, with the caller's JAX settings, and stay open to Ctrl-C."""

import atexit
import contextlib
import os
import queue
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax

# JAX keeps these for each thread, so a new thread must be told of the caller's.
_SETTINGS: tuple[Any, ...] = (
    jax.enable_x64,
    jax.default_device,
    jax.default_matmul_precision,
    jax.default_prng_impl,
    jax.threefry_partitionable,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
    jax.debug_nans,
    jax.debug_infs,
    jax.log_compiles,
)
# After Ctrl-C, a call that is in compiled code gets this long to end before it is left behind.
GRACE_SECONDS = 0.5
# Not every system wakes a waiting thread for Ctrl-C.
POLL_SECONDS = 0.1

_left_behind: list[threading.Thread] = []


@contextlib.contextmanager
def side_by_side(
    calls: Sequence[Callable[[], Any]], stop: Callable[[], None]
) -> Iterator[Iterator[Any]]:
    """Start a thread for each call, and yield their results as they come.

    What a call raises is raised here. On leaving, `stop` must tell the calls to end soon.
    """
    settings = [(setting, setting.value) for setting in _SETTINGS]
    ended: queue.SimpleQueue[tuple[Any, BaseException | None]] = queue.SimpleQueue()

    def work(call: Callable[[], Any]) -> None:
        try:
            with contextlib.ExitStack() as stack:
                for setting, value in settings:
                    if setting.value != value:
                        stack.enter_context(setting(value))
                ended.put((call(), None))
        except BaseException as error:
            ended.put((None, error))

    def results() -> Iterator[Any]:
        for _ in calls:
            result, error = wait_for(ended)
            if error is not None:
                raise error
            yield result

    threads = [threading.Thread(target=work, args=(call,), daemon=True) for call in calls]
    try:
        for thread in threads:
            thread.start()
        yield results()
    except BaseException:
        stop()
        deadline = time.monotonic() + GRACE_SECONDS
        for thread in filter(threading.Thread.is_alive, threads):
            thread.join(max(0.0, deadline - time.monotonic()))
        _left_behind[:] = filter(threading.Thread.is_alive, _left_behind + threads)
        raise


@atexit.register
def _join_those_left_behind() -> None:
    """A thread that is still in compiled code would crash the interpreter as it shuts down."""
    # But a script that Ctrl-C has ended dies of that signal, with no shutdown of XLA.
    if isinstance(getattr(sys, "last_value", None), KeyboardInterrupt) and not hasattr(sys, "ps1"):
        return
    for thread in _left_behind:
        thread.join()


def has_left_any_behind() -> bool:
    return any(map(threading.Thread.is_alive, _left_behind))


def exit_without_waiting(status: int) -> None:
    """When Python exits, end with `status` before the handlers that wait: ours and JAX's."""

    @atexit.register
    def leave() -> None:
        with contextlib.suppress(OSError, ValueError):
            sys.stdout.flush()
            sys.stderr.flush()
        os._exit(status)


def wait_for(items: queue.SimpleQueue) -> Any:
    while True:
        with contextlib.suppress(queue.Empty):
            return items.get(timeout=POLL_SECONDS)
