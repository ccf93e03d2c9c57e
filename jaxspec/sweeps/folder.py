"""A sweep's folder. A file appears whole or not at all, so the names say what is finished."""

import contextlib
import dataclasses
import functools
import json
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from jaxspec.io.atomic import PARTIAL_SUFFIX, PathLike, atomic_write, sync_folder
from jaxspec.sweeps.chunks import Chunk, DamagedChunk
from jaxspec.sweeps.description import digest
from jaxspec.sweeps.listing import chunk_name, names_in, saved_trials
from jaxspec.sweeps.settings import Point, grid_points

FORMAT, VERSION = "jaxspec-sweep", 6
MANIFEST, SUMMARY = "sweep.json", "summary.csv"


@dataclasses.dataclass(frozen=True)
class Folder:
    """`settings` holds whatever decides the results, and nothing about how they are computed.

    Each chunk carries `sweep_id`, so that one from another sweep is never counted.
    """

    path: Path
    settings: dict[str, Any]
    sweep_id: str

    @classmethod
    def new(cls, path: PathLike, settings: dict[str, Any]) -> "Folder":
        """Nothing is written until `save`."""
        return cls(Path(path), settings, digest(json.dumps(settings).encode()))

    @classmethod
    def open(cls, path: PathLike) -> "Folder":
        file = Path(path) / MANIFEST
        if not file.is_file():
            raise FileNotFoundError(f"{path} is not a sweep's folder: it has no {MANIFEST}")
        manifest = None
        with contextlib.suppress(ValueError):
            manifest = json.loads(file.read_bytes())
        if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
            raise ValueError(f"{file} is damaged, or not from jaxspec; choose another folder")
        version, settings = manifest.get("version"), manifest.get("settings")
        if isinstance(version, int) and version > VERSION:
            raise ValueError(
                f"{file} has format version {version}, and this jaxspec reads versions up to "
                f"{VERSION}; use a newer jaxspec"
            )
        if not isinstance(version, int) or version < 1:
            raise ValueError(f"{file} is damaged: it has no version; choose another folder")
        needed = {"grid", "methods", "trials", "scenario", "jaxspec"}
        if not isinstance(settings, dict) or not needed <= set(settings):
            raise ValueError(f"{file} is damaged: it lacks settings; choose another folder")
        sweep_id = manifest.get("sweep_id") or cls.new(path, settings).sweep_id
        return cls(Path(path), settings, sweep_id)

    def save(self) -> None:
        """Write the manifest. Every process of a sweep writes the same bytes."""
        self.path.mkdir(parents=True, exist_ok=True)
        sync_folder(self.path.parent)
        manifest = {"format": FORMAT, "version": VERSION, "sweep_id": self.sweep_id}
        with atomic_write(self.path / MANIFEST) as file:
            text = json.dumps(manifest | {"settings": self.settings}, indent=2)
            file.write(text.encode() + b"\n")

    @functools.cached_property
    def points(self) -> list[Point]:
        return grid_points(self.settings["grid"])

    @property
    def has_powers(self) -> bool:
        return self.settings.get("save_powers", False)

    def new_chunk(self, point: int, trials: range) -> Chunk:
        path = self._point_folder(point) / chunk_name(trials)
        return Chunk(path, self.sweep_id, trials.start, trials.stop)

    def files(self, point: int) -> Iterator[Chunk]:
        return (self.new_chunk(point, trials) for trials in saved_trials(self._point_folder(point)))

    def chunks(self, point: int) -> Iterator[Chunk]:
        """The files that add trials, in order. They overlap after a change of chunk size."""
        reached = 0
        for chunk in self.files(point):
            if chunk.stop > reached:
                yield chunk._replace(repeated=max(reached - chunk.first, 0))
                reached = chunk.stop

    def missing(self, point: int) -> Iterator[range]:
        """The runs of trials that no chunk holds, in order."""
        reached, trials = 0, self.settings["trials"]
        for saved in saved_trials(self._point_folder(point)):
            if gap := range(reached, min(saved.start, trials)):
                yield gap
            reached = max(reached, saved.stop)
        if reached < trials:
            yield range(reached, trials)

    def verify(self) -> None:
        """Check every file that counts. Raises `DamagedChunk`."""
        for point in range(len(self.points)):
            for chunk in self.chunks(point):
                chunk.verify(self.has_powers)

    def damaged(self, point: int, concerns: Callable[[int, int], bool]) -> Iterator[Path]:
        """Check the files for which `concerns(first, stop)` holds. Yields those that fail."""
        for chunk in (c for c in self.files(point) if concerns(c.first, c.stop)):
            try:
                chunk.verify(self.has_powers)
            except DamagedChunk:
                yield chunk.path
            except FileNotFoundError:  # Another process has removed it.
                pass

    def remove_partial_chunks(self) -> None:
        """Clear what killed runs left. Call it only when nothing remains to be written."""
        for folder in map(self._point_folder, range(len(self.points))):
            for name in names_in(folder):
                if name.startswith(".") and name.endswith(PARTIAL_SUFFIX):
                    shutil.rmtree(folder / name, ignore_errors=True)
                    (folder / name).unlink(missing_ok=True)

    def _point_folder(self, point: int) -> Path:
        return self.path / f"point-{point:04d}"
