"""Decide whether a folder may hold a sweep."""

import dataclasses
import functools
import json
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from jaxspec.io.atomic import PARTIAL_SUFFIX, PathLike
from jaxspec.sweeps import schedule
from jaxspec.sweeps.description import Describer
from jaxspec.sweeps.engine import Engine
from jaxspec.sweeps.folder import MANIFEST, SUMMARY, Folder
from jaxspec.sweeps.reproducing import require_reproduced

# What a setting means where a manifest lacks it.
_ABSENT: dict[str, Any] = {"files": [], "save_powers": False, "goal": None}


def claim(
    path: PathLike,
    settings: dict[str, Any],
    engine: Engine,
    sizes: Sequence[int],
    devices: list[jax.Device],
    describer: Describer,
) -> Folder:
    """Start a sweep in a new or empty folder, or resume or extend the same one. Refuse the rest.

    A folder that is refused stays as it was.

    Args:
        sizes: the chunk size at each point.
        describer: what described the methods and the scenario, and knows what it missed.
    """
    path, settings = Path(path), json.loads(json.dumps(settings))
    if path.exists() and not path.is_dir():
        raise NotADirectoryError(f"{path} is a file; name a folder for the sweep")
    names = os.listdir(path) if path.exists() else []
    old = Folder.open(path) if MANIFEST in names else None
    if old is None and not all(name.endswith(PARTIAL_SUFFIX) for name in names):
        raise FileExistsError(f"{path} holds other files; name a new or empty folder")
    if describer.opaque:
        _object_to_opaque(path, describer.opaque[0], old)
    store = Folder.new(path, settings)
    if old is None:
        store.save()
        return store

    _require_same(old, settings)
    store = dataclasses.replace(store, sweep_id=old.sweep_id)
    damaged = [
        file
        for point, size in enumerate(sizes)
        for file in old.damaged(point, functools.partial(schedule.owns_some, point, size))
    ]
    adds = bool(damaged) or any(any(store.missing(point)) for point in range(len(sizes)))
    is_in_doubt = describer.may_read_more or _changed(old.settings, settings, shared_only=False)
    if adds or is_in_doubt:
        require_reproduced(old, engine, sizes, devices)
    if not adds and settings["trials"] == old.settings["trials"]:
        return old
    for file in (path / SUMMARY, *damaged):
        file.unlink(missing_ok=True)
    if damaged:
        more = f" and {len(damaged) - 1:,} more" * (len(damaged) > 1)
        message = f"found damage in {damaged[0]}{more}; those trials are computed again"
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    store.save()
    return store


def _object_to_opaque(path: Path, kind: str, old: Folder | None) -> None:
    problem = (
        f"the scenario or a method uses a {kind}, whose state cannot be seen, so no other run can "
        f"tell whether {path} holds the same sweep"
    )
    fix = "make that object inside the function, from a path or from numbers"
    if old is not None or jax.process_count() > 1:
        raise ValueError(f"{problem}; {fix}, and name a new folder")
    warnings.warn(f"{problem}, or resume it; to allow that, {fix}", RuntimeWarning, stacklevel=5)


def _require_same(old: Folder, settings: dict[str, Any]) -> None:
    there = old.settings
    # Another version may give a method or a problem other fields. Its trials then decide.
    if difference := _changed(there, settings, there["jaxspec"] != settings["jaxspec"]):
        raise ValueError(
            f"{old.path} holds a sweep with other settings: {difference}; repeat its settings "
            "to resume it, or name another folder"
        )
    if settings["trials"] < there["trials"]:
        raise ValueError(
            f"{old.path} holds a larger sweep: trials is {there['trials']} there and "
            f"{settings['trials']} here; ask for as many or more, or name another folder"
        )


def _changed(there: dict[str, Any], here: dict[str, Any], shared_only: bool) -> str | None:
    """The first difference in the settings that decide a trial's result.

    Args:
        shared_only: pass over the entries that only one side's fingerprint has.
    """

    def difference(there: Any, here: Any, name: str) -> str | None:
        if isinstance(there, dict) and isinstance(here, dict):
            # Order counts, since files index points and methods by it.
            if list(there) != list(here) and (name in ("grid", "methods") or not shared_only):
                return f"{name} has {list(there)} there and {list(here)} here"
            found = (difference(there[k], here[k], f"{name}.{k}") for k in there if k in here)
            return next(filter(None, found), None)
        if json.dumps(there) == json.dumps(here) or there == here:
            return None
        return f"{name} is {json.dumps(there)[:200]} there and {json.dumps(here)[:200]} here"

    there, here = _ABSENT | there, _ABSENT | here
    names = (name for name in here if name not in ("trials", "jaxspec"))
    return next(filter(None, (difference(there.get(x), here[x], x) for x in names)), None)
