"""The hidden file that a save writes first, and the removal of those that killed saves left.

A writer locks its file, and the system drops the lock when the writer dies. Some network file
systems show a lock only on its own host, so another host's file must also be a day old.
"""

import contextlib
import functools
import hashlib
import os
import platform
import re
import secrets
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

if sys.platform != "win32":
    import fcntl

#: The end of an unfinished file's name.
PARTIAL_SUFFIX = ".partial"

_NAME = re.compile(rf"\..+\.([0-9a-f]{{8}})-[0-9a-f]{{12}}{re.escape(PARTIAL_SUFFIX)}", re.S)
_ABANDONED_SECONDS = 24 * 3600
# Listing a sweep's folder for each of its chunks would take quadratic time.
_MANY_FILES = 1000
_large_folders: set[Path] = set()


@contextlib.contextmanager
def partial_file(target: Path) -> Iterator[BinaryIO]:
    """A new, empty file beside `target`. It is locked in the block, and then removed."""
    while True:
        name = f".{target.name[:40]}.{_host()}-{secrets.token_hex(6)}{PARTIAL_SUFFIX}"
        partial = target.with_name(name)
        with contextlib.ExitStack() as stack:
            stack.callback(_unlink, partial)
            file = stack.enter_context(partial.open("x+b"))
            # Before it was locked, another save may have taken it for abandoned.
            if _lock(file.fileno()) is not False and partial.exists():
                yield file
                return


def remove_abandoned(folder: Path) -> None:
    """Remove the partial files in `folder` whose writers have died. Never raises."""
    if folder in _large_folders:
        return
    with contextlib.suppress(OSError), os.scandir(folder) as entries:
        for count, entry in enumerate(entries):
            if count == _MANY_FILES:
                _large_folders.add(folder)
            if match := _NAME.fullmatch(entry.name):
                with contextlib.suppress(OSError):
                    _remove_if_abandoned(folder / entry.name, is_local=match[1] == _host())


def _remove_if_abandoned(path: Path, is_local: bool) -> None:
    if path.is_symlink() or not path.is_file():
        return
    with path.open("r+b") as file:
        is_locked = _lock(file.fileno())
        is_old = time.time() - os.fstat(file.fileno()).st_mtime > _ABANDONED_SECONDS
        if is_locked and (is_local or is_old):
            path.unlink()
    if is_locked is None and is_old:
        path.unlink()


def _lock(descriptor: int) -> bool | None:
    """Whether the lock was free, and is now held. `None` if the file system has no locks."""
    if sys.platform == "win32":
        return None
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return False if isinstance(error, BlockingIOError) else None
    return True


def _unlink(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


@functools.cache
def _host() -> str:
    """Processes with the same value see each other's locks. Containers may share a host's name."""
    boot = Path("/proc/sys/kernel/random/boot_id")
    identity = boot.read_text() if os.access(boot, os.R_OK) else platform.node()
    return hashlib.sha256(identity.encode()).hexdigest()[:8]
