"""`jaxspec sweep --show`: flags pick a folder's methods and points, or must agree with it."""

import contextlib
import dataclasses
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxspec.cli import scenario_table as table
from jaxspec.cli.display import complain
from jaxspec.cli.goals import GoalOptions
from jaxspec.cli.options import given
from jaxspec.cli.sweep_grid import grid_of
from jaxspec.cli.sweep_summary import show_summary
from jaxspec.model.fields import as_flag

if TYPE_CHECKING:
    from jaxspec.sweeps.folder import Folder
    from jaxspec.sweeps.reading import Sweep

_OF_EVERY_TRIAL = ("trials", "seed", "random_start", "save_powers")
# These never change a result, so the sweep's own command may keep them.
_OF_RUNNING = ("chunk_size", "cluster", "processes", "process_id")


def show_folder(
    folder: Path,
    file: Path | None,
    methods: list[str],
    passed: Mapping[str, Any],
    chosen: dict[str, str],
    flags: dict[str, Any],
    goal: GoalOptions,
) -> None:
    """`passed` has every flag on the command line. `chosen` and `flags` are as for `grid_of`."""
    from jaxspec.sweeps.folder import Folder
    from jaxspec.sweeps.reading import read

    store = Folder.open(folder)
    for name in (name for name in _OF_EVERY_TRIAL if name in passed):
        _require_among(store, as_flag(name), [passed[name]], [store.settings.get(name, False)])
    labels = list(store.settings["methods"])
    methods = methods if "methods" in passed else labels
    _require_among(store, "--methods", methods, labels)
    points = _points(store, *_asked_grid(store, file, chosen, flags))
    _require_goal(store, goal)
    if idle := [as_flag(name) for name in _OF_RUNNING if name in passed]:
        complain("warning", f"--show runs nothing, so it has no use for {', '.join(idle)}")
    show_summary(_part(read(folder), points, list(map(labels.index, methods))))


def _require_among(
    store: "Folder", flag: str, wanted: Collection[Any], held: Collection[Any]
) -> None:
    if lacking := [value for value in wanted if value not in held]:
        has = ", ".join("none" if x is None else table.show_setting(x) for x in held)
        raise ValueError(
            f"{flag} is {table.show_setting(lacking[0])}, but the sweep in {store.path} has {has}; "
            "leave it out to show that sweep"
        )


def _asked_grid(
    store: "Folder", file: Path | None, chosen: dict[str, str], flags: dict[str, Any]
) -> tuple[str, dict[str, Any]]:
    """The folder's scenario, or "" if the command has no such one, and the axes that flags set."""
    from jaxspec.sweeps.description import file_digest

    described = store.settings["scenario"]
    name = described.get("name", "").removeprefix("jaxspec.")
    if described.get("code", "") is None:  # Format version 1 names our scenarios so.
        name = described.get("function")
    scenario = name if name in table.DRAWN else ""
    if "scenario" in chosen:
        asked_for = chosen["scenario"].replace("-", "_")
        _require_among(store, "--scenario", [asked_for], [scenario or "other channels"])
    if file is not None and described.get("contents") != file_digest(file):
        raise ValueError(
            f"the sweep in {store.path} has other channels than those in {file}; leave the file "
            "out to show that sweep"
        )
    if "contents" in described:
        return "", grid_of(store.path, chosen, flags)[1]
    if not scenario:
        table.require_only(chosen | flags, (), "a sweep of your own channels from Python")
        return "", {}
    axes = grid_of(None, chosen | {"scenario": scenario}, flags)[1]
    asked = {*chosen, *flags, *["budget_dbm"] * ("station_budget" in flags.keys() - axes.keys())}
    return scenario, {name: values for name, values in axes.items() if name in asked}


def _points(store: "Folder", scenario: str, axes: dict[str, Any]) -> list[int]:
    """The indices of the points on `axes`. A setting that the grid lacks has its default."""
    from jaxspec.sweeps.settings import grid_axes

    own = table.SCENARIOS[scenario].flags if scenario else {}
    defaults = {name: flag.parse(flag.default) for name, flag in own.items()}
    points, kept = [defaults | point for point in store.points], list(range(len(store.points)))
    for name, values in grid_axes(axes).items():
        held, wanted = [_value(point.get(name)) for point in points], list(map(_value, values))
        _require_among(store, as_flag(name), wanted, dict.fromkeys(held))
        kept = [index for index in kept if held[index] in wanted]
    return kept


def _value(setting: Any) -> Any:
    """Python may have given a number where the command gives text."""
    if isinstance(setting, str):
        with contextlib.suppress(ValueError):
            return float(setting)
    return tuple(map(_value, setting)) if isinstance(setting, tuple) else setting


def _require_goal(store: "Folder", goal: GoalOptions) -> None:
    from jaxspec.goals.names import name_of

    if not given(goal):
        return
    unit = "W" if isinstance(_value(goal.circuit_power), str) else None  # It is written with one.
    goal.require_fit([])
    if (wanted := goal.chosen(unit)) is not None:
        _require_among(
            store, "--goal", [name_of(wanted)], [store.settings.get("goal", {}).get("name")]
        )


def _part(whole: "Sweep", points: list[int], methods: list[int]) -> "Sweep":
    tables = {n: x[points][:, methods] for n, x in vars(whole).items() if getattr(x, "ndim", 0) > 1}
    return dataclasses.replace(
        whole,
        points=[whole.points[index] for index in points],
        methods=[whole.methods[index] for index in methods],
        finished=whole.finished[points],
        **tables,
    )
