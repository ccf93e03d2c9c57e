"""JAX's global settings. Nothing changes those but `configure`, and `xla_flags`."""

import contextlib
import importlib
import logging
import os
import zlib
from pathlib import Path

import jax
import jaxlib

CACHE_BYTES = 512 * 2**20
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


def configure() -> None:
    """Turn on float64, and a cache of compiled code on disk. Call it before making any array.

    The cache is `~/.cache/jaxspec`, or `jaxspec` in `XDG_CACHE_HOME`. On the first call in a
    process, damaged entries go, and then the least recently used ones beyond 512 MB.

    What you chose stays: `JAX_ENABLE_X64`, the cache's settings and the log levels. A cache folder
    of your own is not tidied. JAX keeps no trace of a `jax.config.update` to its default value, so
    make such a choice, as for float32, after this call or in the environment.
    """
    if _is_untouched("jax_enable_x64", False):
        jax.config.update("jax_enable_x64", True)
    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    if _is_untouched("jax_compilation_cache_dir", None):
        with contextlib.suppress(OSError, RuntimeError):  # No home to write in: run uncached.
            cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxspec"
            cache.mkdir(parents=True, exist_ok=True)
            tidy_cache(cache, max(CACHE_BYTES, jax.config.values["jax_compilation_cache_max_size"]))
            jax.config.update("jax_compilation_cache_dir", str(cache))
    if _is_untouched("jax_persistent_cache_min_compile_time_secs", 1.0):
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    if jaxlib.__version__.startswith("0.10."):
        _hide_false_alarm()


def _is_untouched(setting: str, default: object) -> bool:
    return setting.upper() not in os.environ and jax.config.values[setting] == default


def _hide_false_alarm() -> None:
    """jaxlib 0.10 logs an error about the processor for each program that it loads from the cache.

    Only XLA's log level hides it, and with it every error of XLA's that is not fatal.
    """
    # Importing JAX sets that variable to 1, unless the user has set it.
    chosen = os.environ.get("TF_CPP_MIN_LOG_LEVEL", "1") != "1"
    if chosen or not _is_untouched("jax_logging_level", "NOTSET"):
        return
    levels = {logger: logger.level for logger in map(logging.getLogger, ("jax", "jaxlib"))}
    jax.config.update("jax_logging_level", "CRITICAL")
    jax.config.update("jax_logging_level", "NOTSET")  # XLA's level stays.
    for logger, level in levels.items():
        logger.setLevel(level)


def tidy_cache(folder: Path, most_bytes: int) -> None:
    """Remove damaged entries, which JAX would never replace, and old ones beyond `most_bytes`.

    JAX's own limit fails for good on an entry that a kill cut short, and locks on every read.
    """
    stamp = folder / "checked"  # Entries that last changed before this file's time are whole.
    checked = stamp.stat().st_mtime_ns if stamp.exists() else 0
    os.utime(folder)
    began = folder.stat().st_mtime_ns  # By the file system's clock, which may not be ours.
    entries = []
    for path in folder.glob("*-cache"):
        with contextlib.suppress(FileNotFoundError):  # Another process is tidying too.
            found = path.stat()
            if found.st_ctime_ns >= checked and not _is_whole(path):
                path.unlink()
            else:
                entries.append((max(found.st_atime, found.st_mtime), found.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        most_bytes -= size
        if most_bytes < 0:
            path.unlink(missing_ok=True)
    stamp.touch()
    os.utime(stamp, ns=(began, began))


def _is_whole(entry: Path) -> bool:
    """Whether it decompresses. JAX uses Zstandard where that is installed, and else zlib."""
    with entry.open("rb") as file:
        data = file.read()
        with contextlib.suppress(OSError):
            os.fsync(file.fileno())  # It is not checked again, so it must outlast a power cut.
    for name in ("compression.zstd", "zstandard") if data.startswith(_ZSTD_MAGIC) else ():
        with contextlib.suppress(ImportError):
            codec = importlib.import_module(name)
            try:
                return bool(codec.decompress(data))
            except codec.ZstdError:
                return False
    try:
        return data.startswith(_ZSTD_MAGIC) or bool(zlib.decompress(data))
    except zlib.error:
        return False
