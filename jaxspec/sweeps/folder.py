"""A sweep's folder. A file appears whole or not at all, so the names say what is finished."""

import contextlib
import dataclasses
import functools
import hashlib
import json
import os
import re
from pathlib import Path
from typing import Any

from jaxspec.io.atomic import PARTIAL_SUFFIX, PathLike, atomic_write
from jaxspec.sweeps.chunks import Chunk

FORMAT, VERSION = "jaxspec-sweep", 1
_MANIFEST = "sweep.json"
_CHUNK_NAME = re.compile(r"(\d{10})-(\d{10})\.npz")


@dataclasses.dataclass(frozen=True)
class Folder:
    """`settings` holds whatever decides the results, and nothing about how they are computed."""

    path: Path
    settings: dict[str, Any]

    @classmethod
    def open(cls, path: PathLike) -> "Folder":
        file = Path(path) / _MANIFEST
        if not file.is_file():
            raise FileNotFoundError(f"{path} is not a sweep's folder: it has no {_MANIFEST}")
        manifest = None
        with contextlib.suppress(ValueError):
            manifest = json.loads(file.read_bytes())
        if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
            raise ValueError(f"{file} is damaged, or not from jaxspec; choose another folder")
        if manifest.get("version") != VERSION:
            raise ValueError(
                f"{file} has format version {manifest.get('version')}, and this jaxspec reads "
                f"version {VERSION}; use a newer jaxspec"
            )
        settings = manifest.get("settings")
        if not isinstance(settings, dict) or not {"grid", "methods", "trials"} <= set(settings):
            raise ValueError(f"{file} is damaged: it lacks settings; choose another folder")
        return cls(Path(path), settings)

    @classmethod
    def claim(cls, path: PathLike, settings: dict[str, Any]) -> "Folder":
        """Start a sweep in a new or empty folder, or resume the same one. Refuse anything else."""
        path = Path(path)
        if path.exists() and not path.is_dir():
            raise NotADirectoryError(f"{path} is a file; name a folder for the sweep")
        path.mkdir(parents=True, exist_ok=True)
        if not any(not name.endswith(PARTIAL_SUFFIX) for name in os.listdir(path)):
            manifest = {"format": FORMAT, "version": VERSION, "settings": settings}
            with atomic_write(path / _MANIFEST) as file:  # Every process writes the same bytes.
                file.write(json.dumps(manifest, indent=2).encode() + b"\n")
        elif not (path / _MANIFEST).exists():
            raise FileExistsError(f"{path} holds other files; name a new or empty folder")
        folder = cls.open(path)
        if difference := _difference(folder.settings, json.loads(json.dumps(settings))):
            raise ValueError(
                f"{path} holds a sweep with other settings: {difference}; repeat its settings "
                "to resume it, or name another folder"
            )
        return folder

    @functools.cached_property
    def sweep_id(self) -> str:
        """Each chunk carries this, so that one from another sweep is never counted."""
        return hashlib.sha256(json.dumps(self.settings).encode()).hexdigest()[:16]

    def new_chunk(self, point: int, first: int, stop: int) -> Chunk:
        self._point_folder(point).mkdir(exist_ok=True)
        path = self._point_folder(point) / f"{first:010d}-{stop - 1:010d}.npz"
        return Chunk(path, self.sweep_id, first, stop)

    def chunks(self, point: int) -> list[Chunk]:
        """The finished chunks in order. They overlap after a change of chunk size."""
        chunks, reached = [], 0
        for path in sorted(self._point_folder(point).glob("*.npz")):
            if name := _CHUNK_NAME.fullmatch(path.name):
                first, stop = int(name[1]), int(name[2]) + 1
                if stop > reached:
                    chunks.append(Chunk(path, self.sweep_id, first, stop, max(reached - first, 0)))
                    reached = stop
        return chunks

    def missing(self, point: int) -> list[range]:
        """The runs of trials that no chunk holds, in order."""
        chunks = self.chunks(point)
        firsts = [0] + [chunk.stop for chunk in chunks]
        stops = [chunk.first for chunk in chunks] + [self.settings["trials"]]
        return [gap for gap in map(range, firsts, stops) if gap]

    def remove_partial_chunks(self) -> None:
        """Clear what killed runs left. Call it only when nothing remains to be written."""
        for path in self.path.glob(f"point-*/.*.npz.*{PARTIAL_SUFFIX}"):
            path.unlink(missing_ok=True)

    def _point_folder(self, point: int) -> Path:
        return self.path / f"point-{point:04d}"


def _difference(there: Any, here: Any, name: str = "") -> str | None:
    """The first setting that differs. Order counts, since files index points and methods by it."""
    if isinstance(there, dict) and isinstance(here, dict):
        if list(there) != list(here):
            return f"{name or 'it'} has {list(there)} there and {list(here)} here"
        found = (_difference(there[k], here[k], f"{name}.{k}".lstrip(".")) for k in there)
        return next(filter(None, found), None)
    if there == here:
        return None
    return f"{name} is {json.dumps(there)} there and {json.dumps(here)} here"
