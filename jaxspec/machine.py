"""The device that work goes to, and the cores and memory that there are for it.

That device is JAX's default one. JAX traces a function anew for each, so code may ask `on_cpu`
under `jit` too.
"""

import contextlib
import math
import os
from pathlib import Path
from typing import Any

import jax


def current_device() -> jax.Device:
    return usable_devices()[0]


def usable_devices() -> list[jax.Device]:
    """The one that the user has made the default, or else all of the current kind."""
    if isinstance(chosen := jax.default_device.value, jax.Device):
        return [chosen]
    return jax.local_devices(backend=chosen)


def on_cpu() -> bool:
    """Whether to write code for a CPU. If not, it is for an accelerator."""
    return is_cpu(current_device())


def is_cpu(device: jax.Device) -> bool:
    return device.platform == "cpu"


def near(data: Any) -> contextlib.AbstractContextManager[Any]:
    """Within this, work goes to the device that the user has put `data` on, if there is one."""
    devices = placed_on(data)
    if not devices or current_device() in devices:
        return contextlib.nullcontext()
    return jax.default_device(devices[0])


def placed_on(data: Any) -> list[jax.Device]:
    """This process's devices that hold the pytree `data` by choice. A tracer does not tell."""
    for x in jax.tree.leaves(data):
        if isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer) and x.committed:
            return sorted(x.sharding.addressable_devices, key=lambda device: device.id)
    return []


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def usable_memory() -> float:
    """The bytes of an accelerator, or of the machine within a container's or a job's limit."""
    if limit := (current_device().memory_stats() or {}).get("bytes_limit"):
        return limit
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    files = [Path("/sys/fs/cgroup/memory/memory.limit_in_bytes")]
    with contextlib.suppress(OSError):
        own = Path(Path("/proc/self/cgroup").read_text().strip().rpartition("::/")[2])
        files += ["/sys/fs/cgroup" / group / "memory.max" for group in (own, *own.parents)]
    for file in files:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return min(limits)
