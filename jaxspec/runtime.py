"""The JAX settings of the command line and the experiments. The library itself changes none."""

import contextlib
import os
from pathlib import Path

import jax


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def configure() -> None:
    """Enable float64, one CPU device a core, and a cache of compiled code on disk.

    What the user chose through JAX's own environment variables stays.
    """
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)
    flags = os.environ.get("XLA_FLAGS", "")
    if jax.config.values["jax_num_cpu_devices"] < 0 and "host_platform_device_count" not in flags:
        with contextlib.suppress(RuntimeError):  # JAX is already running, with its own devices.
            jax.config.update("jax_num_cpu_devices", usable_cores())
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError, RuntimeError):  # No home to write in: run uncached.
            cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxspec"
            cache.mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(cache))
    if not os.environ.keys() & {"JAX_LOGGING_LEVEL", "JAX_DEBUG_LOG_MODULES", "JAX_LOG_COMPILES"}:
        # XLA logs a false alarm about the processor for each program that it loads from the cache.
        jax.config.update("jax_logging_level", "CRITICAL")
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
