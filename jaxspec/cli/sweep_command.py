"""`jaxspec sweep`: methods over a grid of wireless scenarios, saved trial by trial."""

import contextlib
import errno
import functools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxspec.cli.display import counted, progress, say, show_table
from jaxspec.cli.options import flag

if TYPE_CHECKING:
    from jaxspec.sweeps.reading import Sweep

_grid = functools.partial(typer.Option, metavar="LIST", rich_help_panel="The grid (lists: 1,2,3)")
_cluster = functools.partial(flag, "Several processes or hosts")


def sweep(
    folder: Annotated[Path, typer.Argument(help="A new folder, or one to resume.")],
    methods: Annotated[
        str, typer.Option(metavar="LIST", help="The methods, with commas between them.")
    ] = "iwfa,dual-b",
    trials: Annotated[int, typer.Option(help="Channels at each point of the grid.")] = 1000,
    seed: Annotated[int, typer.Option(help="With its index, it decides a trial's channel.")] = 0,
    random_start: Annotated[
        bool, typer.Option("--random-start", help="Start each trial from its own random power.")
    ] = False,
    chunk_size: Annotated[
        int | None, typer.Option(help="Trials that a device takes at once. Default: by size.")
    ] = None,
    show: Annotated[
        bool, typer.Option("--show", help="Only print the summary of what FOLDER holds.")
    ] = False,
    users: Annotated[str, _grid(help="Links.")] = "4",
    tones: Annotated[str, _grid(help="Tones.")] = "12",
    distance: Annotated[str, _grid(help="From each transmitter to its receiver.")] = "0.1",
    budget_db: Annotated[str, _grid(help="Budgets in dB, each a number or LOW:HIGH.")] = "10:16",
    cluster: Annotated[
        str | None, _cluster("WHERE", "slurm, ompi, or the HOST:PORT of process 0.")
    ] = None,
    processes: Annotated[int | None, _cluster("COUNT", "With HOST:PORT: how many.")] = None,
    process_id: Annotated[
        int | None, _cluster("INDEX", "With HOST:PORT: this one, from 0.")
    ] = None,
) -> None:
    """Run methods over a grid of wireless scenarios. The same command resumes after a kill."""
    grid = {
        "users": _values("--users", users, int, "whole numbers, such as 2,4,8"),
        "tones": _values("--tones", tones, int, "whole numbers, such as 12,24"),
        "distance": _values("--distance", distance, float, "numbers, such as 0.05,0.1"),
        "budget_db": _values(
            "--budget-db", budget_db, _span, "numbers or ranges, such as 20,10:16"
        ),
    }
    if cluster is None and (processes is not None or process_id is not None):
        raise ValueError("--processes and --process-id need --cluster HOST:PORT")

    import jax

    from jaxspec import runtime
    from jaxspec.sweeps import run
    from jaxspec.sweeps.cluster import joined
    from jaxspec.sweeps.reading import read

    if show:
        return _show(read(folder))
    runtime.configure()
    alone = cluster is None
    with contextlib.nullcontext() if cluster is None else joined(cluster, processes, process_id):
        first = jax.process_index() == 0
        label = "trials" if alone else f"trials of process {jax.process_index()}"
        with _progress(label) as report, _explaining_a_full_disk():
            result = run.sweep(
                folder,
                [name.strip() for name in methods.split(",")],
                trials,
                grid,
                seed=seed,
                random_start=random_start,
                chunk_size=chunk_size,
                progress=report,
            )
    if first:
        result = result if result.complete else run.conclude(folder)  # The others have ended now.
        _show(result)
        if not result.complete:
            raise ValueError(
                f"{folder} lacks trials; every process needs the same folder, on a shared file "
                "system, and the same --chunk-size"
            )
        say(f"Saved each trial and summary.csv in {folder}")


def _values(name: str, text: str, convert: Callable[[str], Any], wanted: str) -> list[Any]:
    try:
        return [convert(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"{name} is {text!r}; use {wanted}") from None


def _span(text: str) -> float | tuple[float, float]:
    low, colon, high = text.partition(":")
    return (float(low), float(high)) if colon else float(low)


@contextlib.contextmanager
def _progress(label: str) -> Iterator[Callable[[int, int], None]]:
    """A progress bar whose total is known only once the folder has been looked at."""
    with contextlib.ExitStack() as stack:
        advance, shown = None, 0

        def report(done: int, total: int) -> None:
            nonlocal advance, shown
            advance = advance or stack.enter_context(progress(label, total))
            advance(done - shown)
            shown = done

        yield report


@contextlib.contextmanager
def _explaining_a_full_disk() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise OSError(
            f"{error.filename}: {error.strerror}; the finished trials are kept (--show "
            "summarises them), so make room and repeat the command"
        ) from None


def _show(result: "Sweep") -> None:
    names = list(result.points[0])
    varied = [name for name in names if len({point[name] for point in result.points}) > 1]
    fixed = [f"{name} {_text(result.points[0][name])}" for name in names if name not in varied]
    say(", ".join([*fixed, f"{counted(result.trials, 'trial')} a point"]))
    rows = []
    for p, point in enumerate(result.points):
        for m, method in enumerate(result.methods):
            rates = (x[p, m] / math.log(2) for x in (result.mean, result.margin))
            figures = [*(_figure(x, ".3f") for x in rates), _figure(result.converged[p, m], ".2%")]
            settings = (_text(point[name]) for name in varied)
            rows.append([*settings, method, f"{result.finished[p]:,}", *figures])
    show_table([*varied, "method", "trials", "mean sum-rate (bits)", "95% +/-", "converged"], rows)
    if not result.complete:
        say("Not finished: repeat the sweep's command to resume it.")


def _figure(value: float, form: str) -> str:
    return "-" if math.isnan(value) else format(value, form)


def _text(setting: Any) -> str:
    return (
        ":".join(map(_text, setting))
        if isinstance(setting, tuple)
        else str(setting).removesuffix(".0")
    )
