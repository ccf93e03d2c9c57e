"""`jaxspec sweep`: methods over a grid of scenarios or over a file, saved trial by trial."""

import contextlib
import errno
import functools
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxspec.cli import scenario_table as table
from jaxspec.cli.channels import File
from jaxspec.cli.display import complain, say
from jaxspec.cli.goals import EFFICIENCY, GoalOptions
from jaxspec.cli.options import FileOptions, flag, given
from jaxspec.cli.sweep_summary import show_summary

_grid = functools.partial(flag, "The scenario, and its grid (lists: 1,2,3)")
_cluster = functools.partial(flag, "Several processes or hosts")


def _declare(name: str, setting: table.Flag, help: str) -> tuple[type, Any, str | None]:
    default = setting.default if name in table.SCENARIOS["wireless"].flags else None
    return str, _grid("LIST", help), default


@table.with_flags(table.DRAWN, _declare)
class GridOptions:
    scenario: Annotated[str, _grid("NAME", f"{', '.join(table.DRAWN)}.")] = "wireless"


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
        bool, typer.Option("--show", help="Only print the summary of what FOLDER holds.")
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
    name, axes = _axes(file, chosen, given(source))
    if cluster is None and (processes is not None or process_id is not None):
        raise ValueError("--processes and --process-id need --cluster HOST:PORT")

    import jax

    from jaxspec import runtime, scenarios
    from jaxspec.batching.progress import progress_bar
    from jaxspec.sweeps import run
    from jaxspec.sweeps.cluster import joined
    from jaxspec.sweeps.folder import Folder
    from jaxspec.sweeps.reading import read

    if show:
        with _warnings_as_lines():
            return show_summary(read(folder))
    runtime.configure()
    names, alone = [name.strip() for name in methods.split(",")], cluster is None
    if twice := [method for method in names if names.count(method) > 1]:
        raise ValueError(f"--methods has {twice[0]} twice; list each once")
    with contextlib.nullcontext() if cluster is None else joined(cluster, processes, process_id):
        first = jax.process_index() == 0
        label = "sweep" if alone else f"process {jax.process_index()}"
        goal.require_fit(names)
        unit = _power_unit(file, name, axes) if EFFICIENCY in names else None
        watching = progress_bar(True, label, noun="trials", transient=True)
        with _warnings_as_lines(), watching as bar, _explaining_a_full_disk():
            result = run.sweep(
                folder,
                {method: goal.method(method, unit) for method in names},
                trials if file is None or "trials" in passed else None,
                axes,
                seed=seed,
                scenario=getattr(scenarios, name),
                channels=file,
                random_start=random_start,
                save_powers=save_powers,
                chunk_size=chunk_size,
                progress=bar.update,
            )
    if first:
        if not result.complete:  # The others have ended now.
            with _warnings_as_lines():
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


def _axes(
    file: Path | None, chosen: dict[str, str], flags: dict[str, Any]
) -> tuple[str, dict[str, Any]]:
    """The scenario's name and the grid. A file's grid is one point: how to read it."""
    if file is not None:
        table.require_only(chosen, (), "a file")
        return "wireless", flags
    if (name := chosen.pop("scenario", "wireless")) not in table.DRAWN:
        raise ValueError(f"--scenario is {name!r}; a sweep draws from {', '.join(table.DRAWN)}")
    own, texts = table.SCENARIOS[name].flags, chosen | flags
    table.require_only(texts, [*own, *table.LIMITS], f"a sweep of the {name} scenario")
    replaced = table.outranked(flags, chosen)
    axes = {
        n: table.parse_flag(n, x, texts.get(n, x.default), listed=True)
        for n, x in own.items()
        if n not in replaced
    }
    axes |= {n: _limit_axis(n, flags[n]) for n in table.LIMITS if n in flags}
    if "budget_dbm" in replaced and flags["station_budget"].lower() != "none":
        axes["budget_dbm"] = [_in_dbm(word) for word in axes.pop("station_budget")]
    return name, axes


def _limit_axis(name: str, text: Any) -> Any:
    """Commas part the grid's points here, so colons part the users. Stations are never a grid."""
    if name == "symbol_rate":
        return text
    points = [text.replace(",", ":")] if name == "station" else text.split(",")
    words = [tuple(word.strip() for word in point.split(":")) for point in points]
    return [each if len(each) > 1 else each[0] for each in words]


def _in_dbm(power: Any) -> float:
    """A cellular station's budget is the scenario's own setting, which each link's follows."""
    from jaxspec.io.units import parse_powers

    written, scenario = {"station_budget": power}, {"the cellular scenario": "W"}
    watts = parse_powers(written, scenario, 1, 1, None).values["station_budget"]
    if watts.ndim or not 0 < watts < math.inf:
        raise ValueError(
            f"--station-budget has {table.show_setting(power)}; a sweep of cells takes one "
            "positive power for all stations at each point"
        )
    return round(10 * math.log10(watts) + 30, 12)


def _power_unit(file: Path | None, scenario: str, axes: dict[str, Any]) -> str | None:
    from jaxspec import scenarios
    from jaxspec.scenarios.physical import units_of
    from jaxspec.sweeps.stored import ChannelFile

    if file is None:
        return units_of(getattr(scenarios, scenario)).power
    with warnings.catch_warnings(action="ignore"):  # The sweep itself gives them.
        return ChannelFile(file, axes).power_unit


@contextlib.contextmanager
def _warnings_as_lines() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: complain("warning", str(message))
        yield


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
