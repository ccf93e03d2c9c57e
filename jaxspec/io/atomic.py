"""Write a file whole or not at all."""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from jaxspec.io.partials import PARTIAL_SUFFIX as PARTIAL_SUFFIX
from jaxspec.io.partials import partial_file, remove_abandoned

PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` once the block ends without an error.

    After an error, a full disk or a kill, `path` is as it was. What a kill leaves beside it is
    removed by a later write to that folder.
    """
    target = _target(path)
    remove_abandoned(target.parent)
    with _naming(path), partial_file(target) as file:
        yield file
        file.flush()
        os.fsync(file.fileno())
        if os.name == "nt":  # It cannot rename an open file. Elsewhere the lock must last.
            file.close()
        if target.exists():
            shutil.copymode(target, file.name)
        os.replace(file.name, target)
        sync_folder(target.parent)


def sync_folder(folder: Path) -> None:
    """Make a new name in `folder` outlast a power cut, on the systems that allow it."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def require_writable(path: PathLike) -> None:
    """Raise now what `atomic_write` would raise after the long work. Nothing is changed."""
    target = _target(path)
    with _naming(path), partial_file(target):
        pass


@contextlib.contextmanager
def _naming(path: PathLike) -> Iterator[None]:
    """Give the system's errors about the partial file the name that the user knows."""
    try:
        yield
    except OSError as error:
        if error.errno is None or not str(error.filename or PARTIAL_SUFFIX).endswith(
            PARTIAL_SUFFIX
        ):
            raise
        raise OSError(error.errno, os.strerror(error.errno), os.fspath(path)) from None


def _target(path: PathLike) -> Path:
    """The file to replace, through any links."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: its folder does not exist; create it first")
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write {path}: it is a folder or a device; name a file")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"cannot write {path}: it is read-only; choose another name")
    return target
