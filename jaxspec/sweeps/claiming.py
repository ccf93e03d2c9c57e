"""Decide whether a folder may hold a sweep, and which of the trials in it still count."""

import dataclasses
import json
import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxspec.io.atomic import PARTIAL_SUFFIX, PathLike
from jaxspec.kernels.method import Method
from jaxspec.methods.registry import METHODS
from jaxspec.scenarios.wireless_links import wireless
from jaxspec.sweeps.chunks import DamagedChunk
from jaxspec.sweeps.description import Describer
from jaxspec.sweeps.engine import Engine
from jaxspec.sweeps.folder import MANIFEST, SUMMARY, Folder
from jaxspec.sweeps.version1 import describe_like

# The methods whose algorithm has been replaced since each release.
_REPLACED = {"0.1.0": (type(METHODS["auto"]),)}
# Rounding can tip a method into another answer on this share of the trials.
_TIPPED = 0.02


def claim(
    path: PathLike,
    settings: dict[str, Any],
    engine: Engine,
    sizes: Sequence[int],
    describer: Describer,
) -> Folder:
    """Start a sweep in a new or empty folder, or resume or extend the same one. Refuse the rest.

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
    if old is not None:
        _require_same(old, settings, engine)
        adds = settings["trials"] > old.settings["trials"]
        if old.settings["jaxspec"] == settings["jaxspec"] and old.version == store.version:
            if describer.may_read_more and _is_reproduced(old, engine, sizes) is False:
                raise ValueError(
                    f"{path} holds a sweep with the same settings, but its trials no longer come "
                    "out the same; a file that the scenario or a method reads may have changed, so "
                    "restore it or name another folder"
                )
            keeps, stays = True, not adds
        else:
            stays = not adds and _is_whole(old)
            keeps = _take_over(old, engine, sizes, stays)
        if keeps and stays:
            return old
        store = dataclasses.replace(store, sweep_id=old.sweep_id) if keeps else store
        (path / SUMMARY).unlink(missing_ok=True)
    store.save()
    return store


def _object_to_opaque(path: Path, kind: str, old: Folder | None) -> None:
    problem = (
        f"the scenario or a method uses a {kind}, whose state cannot be seen, so no other run can "
        f"tell whether {path} holds the same sweep"
    )
    fix = "make that object inside the function, from a path or from numbers"
    if (old is not None and old.version > 1) or jax.process_count() > 1:
        raise ValueError(f"{problem}; {fix}, and name a new folder")
    warnings.warn(f"{problem}, or resume it; to allow that, {fix}", RuntimeWarning, stacklevel=5)


def _require_same(old: Folder, settings: dict[str, Any], engine: Engine) -> None:
    there = old.settings
    here = settings | {"trials": there["trials"], "jaxspec": there["jaxspec"]}
    if old.version == 1:
        there = dict.fromkeys(here) | {"save_powers": False, "files": here["files"]} | there
        scenario = getattr(engine.channels, "scenario", "stored channels")
        here["methods"] = describe_like(there["methods"], engine.methods)
        here["scenario"] = describe_like(there["scenario"], scenario)
    if ("goal" in there) != ("goal" in here):  # Say so, and not that two lists of settings differ.
        there, here = ({"goal": x.get("goal", {}).get("name")} for x in (there, here))
    elif ("fields" in there) != ("fields" in here):
        there, here = ({"fields": x.get("fields", [])} for x in (there, here))
    if difference := _difference(there, here):
        raise ValueError(
            f"{old.path} holds a sweep with other settings: {difference}; repeat its settings "
            "to resume it, or name another folder"
        )
    if settings["trials"] < there["trials"]:
        raise ValueError(
            f"{old.path} holds a larger sweep: trials is {there['trials']} there and "
            f"{settings['trials']} here; ask for as many or more, or name another folder"
        )


def _difference(there: Any, here: Any, name: str = "") -> str | None:
    """The first setting that differs. Order counts, since files index points and methods by it."""
    if isinstance(there, dict) and isinstance(here, dict):
        if list(there) != list(here):
            return f"{name or 'it'} has {list(there)} there and {list(here)} here"
        found = (_difference(there[k], here[k], f"{name}.{k}".lstrip(".")) for k in there)
        return next(filter(None, found), None)
    if json.dumps(there) == json.dumps(here) or there == here:
        return None
    return f"{name} is {json.dumps(there)[:200]} there and {json.dumps(here)[:200]} here"


def _is_whole(old: Folder) -> bool:
    try:
        old.verify()
    except (DamagedChunk, FileNotFoundError):
        return False
    return not any(any(old.missing(point)) for point in range(len(old.points)))


def _take_over(old: Folder, engine: Engine, sizes: Sequence[int], finished: bool) -> bool:
    """Whether another release's trials count as this sweep's. If not, they are moved aside."""
    release = "0.1.0" if old.version == 1 else str(old.settings["jaxspec"])
    kinds = _REPLACED.get(release, ())
    replaced = [n for n, m in engine.methods.items() if _uses(m, lambda x: isinstance(x, kinds))]
    others = {name: method for name, method in engine.methods.items() if name not in replaced}
    changed = f"{' and '.join(replaced)} had another algorithm in jaxspec {release}"
    if not any(any(old.files(point)) for point in range(len(old.points))):
        return False
    if replaced and not finished:
        reason = changed
    elif (finished and _is_certain(old, engine)) or (
        others and _is_reproduced(old, dataclasses.replace(engine, methods=others), sizes)
    ):
        if replaced:
            message = f"{changed}, which made the results in {old.path}; a new folder gets today's"
            warnings.warn(message, RuntimeWarning, stacklevel=5)
        return True
    else:
        reason = f"this scenario and these methods do not reproduce those of jaxspec {release}"
    aside = old.move_to(f"jaxspec-{''.join(c for c in release if c.isalnum() or c == '.')}")
    message = f"every trial is computed anew, because {reason}; the earlier ones are now in {aside}"
    warnings.warn(message, RuntimeWarning, stacklevel=5)
    return False


def _uses(method: Method, test: Callable[[Method], bool]) -> bool:
    held = [x for x in getattr(method, "__dict__", {}).values() if isinstance(x, Method)]
    return test(method) or any(_uses(x, test) for x in (*method.prerequisites(), *held))


def _is_certain(old: Folder, engine: Engine) -> bool:
    """Whether equal settings prove the same sweep. Version 1 saw only part of a user's code."""

    def holds_users_code(method: Method) -> bool:
        if method in METHODS.values():
            return False
        plain = Method | int | float | str | None
        own = type(method).__module__.startswith("jaxspec.")
        return not (own and all(isinstance(x, plain) for x in vars(method).values()))

    return old.version > 1 or (
        getattr(engine.channels, "scenario", None) is wireless
        and not any(_uses(method, holds_users_code) for method in engine.methods.values())
    )


def _is_reproduced(old: Folder, engine: Engine, sizes: Sequence[int]) -> bool | None:
    """Compute the first whole chunk of each point again, and compare. `None` if there is none."""
    places = [list(old.settings["methods"]).index(name) for name in engine.methods]
    compared = None
    for index, (point, size) in enumerate(zip(old.points, sizes, strict=True)):
        for chunk in old.files(index):
            try:
                chunk.verify(old.has_powers)
                stored = [chunk.read(place) for place in places]
            except (DamagedChunk, FileNotFoundError):
                continue
            trials = range(chunk.first, chunk.stop)[:size]
            for was, now in zip(stored, engine.run(point, trials, size)[0], strict=True):
                a, b = (np.c_[x.sum_rate, x.objective][: len(trials)] for x in (was, now))
                tolerance = 1e-6 if now.sum_rate.dtype == np.float64 else 1e-3
                if (~np.isclose(a, b, tolerance, 0, equal_nan=True).all(1)).mean() > _TIPPED:
                    return False
            compared = True
            break
    return compared
