"""A progress bar on standard error, which also says when JAX is compiling.

Around work that goes through `map_batch`, add `eager.reporting_to(bar.advance)`.
"""

import contextlib
import shutil
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax.monitoring
import numpy as np
from tqdm import tqdm

from jaxspec.model.describing import printable

SECONDS_BETWEEN_FRAMES, SECONDS_IN_A_LOG = 0.2, 10.0
# JAX announces the start and the end of tracing, lowering and compiling under these names.
_COMPILING = "/jax/core/compile/"
_FORMAT = "{desc}: {bar:16} {n:,} of {total:,} {unit}, {elapsed}, {remaining} left{postfix}"


class Bar(tqdm):
    """How far some work is. Any thread may advance it."""

    # The defaults would start a thread, and take a lock between processes.
    monitor_interval, _lock = 0, threading.RLock()
    compilations = 0

    def advance(self, amount: int = 1) -> None:
        with self._lock:
            self.update(amount)

    def reach(self, done: int, total: int) -> None:
        self.total = total
        self.advance(done - self.n)

    def count_compilation(self, change: int) -> None:
        with self._lock:
            is_first = self.postfix is None and not self.delay
            self.compilations = max(0, self.compilations + change)
            self.set_postfix_str("compiling" * bool(self.compilations), refresh=is_first)


def is_wanted(progress: object) -> bool:
    if progress is not None and not isinstance(progress, bool | np.bool_):
        raise TypeError(f"progress is {progress!r}; pass True or False")
    return bool(progress)


@contextlib.contextmanager
def progress_bar(
    shown: bool, label: str, total: int = 0, noun: str = "channels", *, transient: bool = False
) -> Iterator[Bar]:
    """Yield a `Bar`, and keep it on view if `shown`. Otherwise nothing is printed.

    Args:
        shown: the user's `progress=`. What is not `True` or `False` raises.
        noun: what is counted, in the plural.
        transient: leave nothing behind, as a command does before it prints its result. A log then
            hears only of long work.
    """
    is_log = not (sys.stderr.isatty() or "ipykernel" in sys.modules)
    size = shutil.get_terminal_size()  # tqdm would draw nothing where a terminal reports 0 by 0.
    bar = Bar(
        desc=printable(label),
        total=total,
        unit=noun,
        disable=not is_wanted(shown),
        leave=not transient,
        delay=SECONDS_IN_A_LOG * (is_log and transient),
        mininterval=SECONDS_IN_A_LOG if is_log else SECONDS_BETWEEN_FRAMES,
        miniters=1,
        ncols=size.columns - 1 if sys.stderr.isatty() else 200,
        nrows=size.lines,
        bar_format=_FORMAT,
    )
    with bar, _hearing_compilations(bar) if shown else contextlib.nullcontext():
        yield bar


@contextlib.contextmanager
def _hearing_compilations(bar: Bar) -> Iterator[None]:
    def listener(change: int) -> Callable[..., None]:
        def hear(event: str, value: float, **_: Any) -> None:
            if event.startswith(_COMPILING):
                bar.count_compilation(change)

        return hear

    jax.monitoring.register_event_duration_secs_listener(ended := listener(-1))
    jax.monitoring.register_scalar_listener(began := listener(+1))
    try:
        yield
    finally:
        jax.monitoring.unregister_scalar_listener(began)
        jax.monitoring.unregister_event_duration_listener(ended)
