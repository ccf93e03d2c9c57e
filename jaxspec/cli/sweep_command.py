"""`jaxspec sweep`: methods over a grid of scenarios or over a file, saved trial by trial."""

import contextlib
import errno
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from jaxspec.cli.channels import File
from jaxspec.cli.display import say
from jaxspec.cli.goals import GoalOptions
from jaxspec.cli.options import FileOptions, flag, given
from jaxspec.cli.sweep_grid import GridOptions, grid_of, power_unit_of
from jaxspec.cli.sweep_show import show_folder
from jaxspec.cli.sweep_summary import show_summary

_cluster = functools.partial(flag, "Several processes or hosts")


def sweep(
    context: typer.Context,
    folder: Annotated[Path, typer.Argument(help="A new folder, or one to resume or extend.")],
    file: File = None,
    *,
    methods: Annotated[
        str, typer.Option(metavar="LIST", help="The methods, with commas between them.")
    ] = "iwfa,dual-b",
    trials: Annotated[
        int, typer.Option(help="Channels at each point of the grid. Of a file, by default all.")
    ] = 1000,
    seed: Annotated[int, typer.Option(help="With its index, it decides a trial's channel.")] = 0,
    random_start: Annotated[
        bool, typer.Option("--random-start", help="Start each trial from its own random power.")
    ] = False,
    save_powers: Annotated[
        bool, typer.Option("--save-powers", help="Save each trial's allocation too.")
    ] = False,
    chunk_size: Annotated[
        int | None, typer.Option(help="Trials that a core takes at once. Default: by size.")
    ] = None,
    show: Annotated[
        bool,
        typer.Option(
            "--show", help="Only summarise FOLDER. Other flags pick its methods and points."
        ),
    ] = False,
    grid: GridOptions,
    source: FileOptions,
    goal: GoalOptions,
    cluster: Annotated[
        str | None, _cluster("WHERE", "slurm, ompi, or the HOST:PORT of process 0.")
    ] = None,
    processes: Annotated[int | None, _cluster("COUNT", "With HOST:PORT: how many.")] = None,
    process_id: Annotated[
        int | None, _cluster("INDEX", "With HOST:PORT: this one, from 0.")
    ] = None,
) -> None:
    """Run methods over a grid of scenarios, or over a file. The same command resumes it."""
    passed = [n for n in context.params if _is_passed(context, n)]
    chosen = {name: value for name, value in vars(grid).items() if name in passed}
    names = [name.strip() for name in methods.split(",")]
    if twice := [method for method in names if names.count(method) > 1]:
        raise ValueError(f"--methods has {twice[0]} twice; list each once")
    if show:
        settings = {name: context.params[name] for name in passed}
        return show_folder(folder, file, names, settings, chosen, given(source), goal)
    name, axes = grid_of(file, chosen, given(source))
    if cluster is None and (processes is not None or process_id is not None):
        raise ValueError("--processes and --process-id need --cluster HOST:PORT")

    import jax

    from jaxspec import runtime, scenarios
    from jaxspec.batching.progress import progress_bar
    from jaxspec.sweeps import run
    from jaxspec.sweeps.cluster import joined
    from jaxspec.sweeps.folder import Folder

    goal.require_fit(names)
    with contextlib.nullcontext() if cluster is None else joined(cluster, processes, process_id):
        runtime.configure()  # Not sooner: it may hide the errors that XLA logs while joining.
        first = jax.process_index() == 0
        label = "sweep" if cluster is None else f"process {jax.process_index()}"
        unit = power_unit_of(file, name, axes) if goal.circuit_power else None
        watching = progress_bar(True, label, noun="trials", transient=True)
        with watching as bar, _explaining_a_full_disk():
            result = run.sweep(
                folder,
                names,
                trials if file is None or "trials" in passed else None,
                axes,
                goal=goal.chosen(unit),
                seed=seed,
                scenario=getattr(scenarios, name),
                channels=file,
                random_start=random_start,
                save_powers=save_powers,
                chunk_size=chunk_size,
                progress=bar.reach,
            )
    if first:
        if not result.complete:  # The others have ended now.
            result = run.conclude(Folder.open(folder))
        show_summary(result)
        if not result.complete:
            raise ValueError(
                f"{folder} lacks trials; every process needs the same folder, on a shared file "
                "system, and the same --chunk-size"
            )
        say(f"Saved each trial and summary.csv in {folder}")


def _is_passed(context: typer.Context, name: str) -> bool:
    return getattr(context.get_parameter_source(name), "name", None) == "COMMANDLINE"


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
