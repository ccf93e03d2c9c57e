"""Write a file whole or not at all."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]

#: The end of the name of the hidden folder that holds an unfinished file.
PARTIAL_SUFFIX = ".partial"


@contextlib.contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` once the block ends without an error."""
    target = require_writable(path)
    try:
        with tempfile.TemporaryDirectory(PARTIAL_SUFFIX, ".", target.parent) as folder:
            with open(partial := Path(folder, target.name), "w+b") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, partial)
            partial.replace(target)
        sync_folder(target.parent)
    except OSError as error:  # The user does not know the partial file's name.
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None


def sync_folder(folder: Path) -> None:
    """Make a new name in `folder` outlast a power cut, on the systems that allow it."""
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
        stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
        os.fsync(descriptor)


def require_writable(path: PathLike) -> Path:
    """The file that a write would replace, through any links. Call it before the long work."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: its folder does not exist; create it first")
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write {path}: it is a folder or a device; name a file")
    if not all(os.access(x, os.W_OK) for x in (target, target.parent) if x.exists()):
        raise PermissionError(f"cannot write {path}: it or its folder is read-only; name another")
    return target
