"""A progress bar for a terminal, a notebook or a log, which also says when JAX is compiling.

    with progress_bar(progress, "certify", channels) as bar:
        for channel in ...:
            bar.advance()

Around work that goes through `map_batch`, add `eager.reporting_to(bar.advance)`. Where the total is
known only later, call `bar.update(done, total)`. Compiling needs no call: JAX announces it.
"""

import contextlib
import html
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax.monitoring
import numpy as np
from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from jaxspec.model.describing import as_html, printable

SECONDS_BETWEEN_FRAMES = 0.2
SECONDS_BETWEEN_LINES = 10.0
# JAX announces the start and the end of tracing, lowering and compiling under these names.
_COMPILING = "/jax/core/compile/"


class Bar:
    """How far some work is. Any thread may advance it, and `label` may be set at any time."""

    def __init__(self, label: str, total: int, noun: str) -> None:
        self.label, self.total, self.noun, self.done = label, total, noun, 0
        self.compilations, self.ended = 0, False
        #: Called, on the compiling thread, when JAX first compiles.
        self.announce: Callable[[], None] = lambda: None
        self._lock, self._began = threading.Lock(), time.monotonic()
        self._first: tuple[float, int] | None = None

    def advance(self, amount: int = 1) -> None:
        with self._lock:
            self.update(self.done + amount, self.total)

    def update(self, done: int, total: int) -> None:
        self.done, self.total = done, total
        if done and self._first is None:  # The time until now is mostly that of compiling.
            self._first = time.monotonic(), done

    def words(self) -> str:
        now = time.monotonic()
        parts = [f"{self.done:,} of {self.total:,} {self.noun}"] if self.total else []
        parts.append(f"{now - self._began:.1f} s")
        if self.ended:
            return ", ".join(parts)
        since, first = self._first or (now, 0)
        if self.compilations:
            parts.append("compiling")
        elif now - since > 1 and first < self.done < self.total:  # Any sooner, the pace is noise.
            left = (now - since) * (self.total - self.done) / (self.done - first)
            parts.append(f"about {left:.0f} s left")
        return ", ".join(parts)

    def line(self) -> str:
        filled = 20 * self.done // max(self.total, 1)
        return f"{printable(self.label)}: [{'#' * filled:.<20}] {self.words()}"

    def count_compilation(self, change: int) -> None:
        with self._lock:
            self.compilations = max(0, self.compilations + change)
            if self.compilations:
                announce, self.announce = self.announce, lambda: None
                announce()


def is_wanted(progress: object) -> bool:
    if progress is not None and not isinstance(progress, bool | np.bool_):
        raise TypeError(f"progress is {progress!r}; pass True or False")
    return bool(progress)


@contextlib.contextmanager
def progress_bar(
    shown: bool, label: str, total: int = 0, noun: str = "channels", *, transient: bool = False
) -> Iterator[Bar]:
    """Yield a `Bar`, and keep it on view if `shown`. Otherwise nothing is printed.

    A notebook gets an output that updates itself, and a terminal a bar on standard error. Any other
    standard error gets a line when compiling begins, one every ten seconds, and one at the end.

    Args:
        shown: the user's `progress=`. What is not `True` or `False` raises.
        noun: what is counted, in the plural.
        transient: leave nothing behind, as a command does before it prints its result. A log then
            gets only the line every ten seconds, once some of the work is done.
    """
    bar = Bar(label, total, noun)
    if not is_wanted(shown):
        yield bar
        return
    console = Console(stderr=True)
    view = _in_terminal if console.is_terminal and not console.is_dumb_terminal else _in_log
    with (_in_notebook if _has_kernel() else view)(bar, transient), _hearing_compilations(bar):
        try:
            yield bar
        finally:
            bar.ended = True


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


@contextlib.contextmanager
def _in_terminal(bar: Bar, transient: bool) -> Iterator[None]:
    def frame() -> Table:
        row = Table.grid(padding=(0, 1))
        drawn = ProgressBar(max(bar.total, 1), bar.done, width=24)
        row.add_row(Text(printable(bar.label)), drawn, Text(bar.words()))
        return row

    with Live(
        get_renderable=frame,
        console=Console(stderr=True),
        refresh_per_second=1 / SECONDS_BETWEEN_FRAMES,
        transient=transient,
        redirect_stdout=sys.stdout.isatty(),  # What is piped elsewhere must go there.
    ) as live:
        bar.announce = live.refresh
        yield


@contextlib.contextmanager
def _in_notebook(bar: Bar, transient: bool) -> Iterator[None]:
    """rich's own display needs ipywidgets, which many kernels lack."""
    from IPython.display import display

    def frame() -> dict[str, str]:
        drawn = f'<progress value="{bar.done}" max="{max(bar.total, 1)}"></progress>'
        shown = f"{as_html(bar.label)} {drawn} {html.escape(bar.words())}"
        return {"text/html": shown, "text/plain": bar.line()}

    output = display(frame(), raw=True, display_id=True)

    def draw() -> None:
        output.update(frame(), raw=True)

    bar.announce = draw
    try:
        with _every(SECONDS_BETWEEN_FRAMES, draw):
            yield
    finally:
        output.update({"text/plain": ""} if transient else frame(), raw=True)


@contextlib.contextmanager
def _in_log(bar: Bar, transient: bool) -> Iterator[None]:
    def write() -> None:
        print(bar.line(), file=sys.stderr, flush=True)

    if not transient:
        bar.announce = write

    def remind() -> None:
        if not transient or 0 < bar.done < bar.total:
            write()

    with _every(SECONDS_BETWEEN_LINES, remind):
        yield
    if not transient:
        write()


@contextlib.contextmanager
def _every(seconds: float, call: Callable[[], None]) -> Iterator[None]:
    stopped = threading.Event()

    def repeat() -> None:
        while not stopped.wait(seconds):
            call()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopped.set()
        thread.join()


def _has_kernel() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
