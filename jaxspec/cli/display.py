"""What the commands print. Results go to standard output; progress and errors do not.

Every string is shown as it is: a file's name is never read as markup or as a terminal's command.
"""

import contextlib
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table

# A log gets a line of progress this often.
SECONDS_BETWEEN_LINES = 10.0


def say(line: str = "") -> None:
    print(_printable(line), flush=True)


def complain(level: str, message: str) -> None:
    """One line on standard error. `level` is "error" or "warning"."""
    print(f"{level}: {_printable(' '.join(message.splitlines()))}", file=sys.stderr, flush=True)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def show_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """The first column is aligned left and the others right. No figure is ever cut short."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for index, title in enumerate(header):
        table.add_column(title, justify="right" if index else "left")
    for row in rows:
        table.add_row(*map(_printable, row))
    Console(markup=False, emoji=False, highlight=False, width=10_000).print(table)


@contextlib.contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with each amount done: a bar on a terminal, else a rare line."""
    console = Console(stderr=True)
    if console.is_terminal:
        columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn()
        with Progress(*columns, TimeRemainingColumn(), console=console, transient=True) as bar:
            task = bar.add_task(_printable(label), total=total)
            yield lambda amount: bar.advance(task, amount)
        return
    began = shown = time.monotonic()
    done = 0

    def advance(amount: int) -> None:
        nonlocal done, shown
        done += amount
        now = time.monotonic()
        if now - shown >= SECONDS_BETWEEN_LINES and 0 < done < total:
            shown, left = now, (now - began) * (total - done) / done
            complain(label, f"{done:,} of {total:,}, about {left:.0f} s left")

    yield advance


def _printable(text: str) -> str:
    escaped = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
    encoding = sys.stdout.encoding or "utf-8"
    return escaped.encode(encoding, "backslashreplace").decode(encoding)
