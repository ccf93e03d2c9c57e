"""JAX's global settings. Nothing changes those but `configure`, and `xla_flags`."""

import contextlib
import logging
import os
from pathlib import Path

import jax
import jaxlib

CACHE_BYTES = 512 * 2**20


def configure() -> None:
    """Turn on float64, and a cache of compiled code on disk. Call it before making any array.

    The cache is `~/.cache/jaxspec`, or `jaxspec` in `XDG_CACHE_HOME`. Only you can read
    it, since compiled code may hold channels. The least recently used entries beyond 512 MB go.

    What you chose stays: `JAX_ENABLE_X64`, the cache's settings and the log levels. A cache folder
    of your own is left as it is. JAX keeps no trace of a `jax.config.update` to its default value,
    so make such a choice, as for float32, after this call or in the environment.
    """
    if _is_untouched("jax_enable_x64", False):
        jax.config.update("jax_enable_x64", True)
    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    if _is_untouched("jax_compilation_cache_dir", None):
        with contextlib.suppress(OSError, RuntimeError):  # No home to write in: run uncached.
            cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxspec"
            cache.mkdir(0o700, parents=True, exist_ok=True)
            cache.chmod(0o700)
            trim_cache(cache, max(CACHE_BYTES, jax.config.values["jax_compilation_cache_max_size"]))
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


def trim_cache(folder: Path, most_bytes: int) -> None:
    """JAX's own limit would lock the folder for every read, and list it for every write."""
    with contextlib.suppress(FileNotFoundError):  # Another process is trimming it too.
        entries = {path: path.stat() for path in folder.glob("*-cache")}
        for path in sorted(entries, key=lambda x: -max(entries[x].st_atime, entries[x].st_mtime)):
            if (most_bytes := most_bytes - entries[path].st_size) < 0:
                path.unlink()
