"""Where a batch and its results stay while the chunks run: in NumPy, or on an accelerator."""

import math
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# XLA's CPU client uses an array in place if it starts at a multiple of this many bytes.
ALIGNMENT = 64


class HostStore:
    """A CPU device shares NumPy's memory, so whole chunks and the joined results are not copied."""

    def __init__(self, leaves: list[Any], rank: int) -> None:
        self.rows = [np.asarray(x).reshape(-1, *x.shape[rank:]) for x in leaves]
        self.home, self.lock = _home(leaves), threading.Lock()
        self.results: Any = None
        self.structure: Any = None

    def cut(self, worker: int, first: int, count: int, size: int) -> list[Any]:
        """A chunk of `size` rows that begins with the `count` rows from `first`."""

        def window(x: np.ndarray) -> np.ndarray:
            if first + size <= len(x):
                return x[first : first + size]
            padded = _aligned((size, *x.shape[1:]), x.dtype)
            padded[:count] = x[first : first + count]
            return padded

        return [window(x) for x in self.rows]

    def keep(self, first: int, count: int, results: Any) -> None:
        leaves, structure = jax.tree.flatten(results)
        with self.lock:
            if self.results is None:
                size = len(self.rows[0])
                self.results = [_aligned((size, *x.shape[1:]), x.dtype) for x in leaves]
                self.structure = structure
        for whole, part in zip(self.results, leaves, strict=True):
            whole[first : first + count] = np.asarray(part)[:count]

    def on_host(self, batch: tuple[int, ...]) -> Any:
        return self.structure.unflatten([x.reshape(batch + x.shape[1:]) for x in self.results])

    def joined(self, batch: tuple[int, ...]) -> Any:
        return jax.device_put(self.on_host(batch), self.home, may_alias=True)


class DeviceStore:
    """Chunks go from device to device, and never through the host."""

    def __init__(self, leaves: list[Any], rank: int) -> None:
        self.home = _home(leaves)
        # A batch that the user has put on one device stays there.
        self.devices = jax.local_devices() if self.home is None else [self.home]
        local = [x.addressable_data(0) if isinstance(x, jax.Array) else x for x in leaves]
        self.rows, self.rank = local, rank
        self.parts: dict[int, Any] = {}

    def cut(self, worker: int, first: int, count: int, size: int) -> list[Any]:
        def window(x: Any) -> jax.Array:
            index = np.minimum(first + np.arange(size), first + max(count, 1) - 1)
            return x[np.unravel_index(index, x.shape[: self.rank])] if self.rank else x[None][index]

        return jax.device_put([window(x) for x in self.rows], self.devices[worker])

    def keep(self, first: int, count: int, results: Any) -> None:
        part = jax.device_put(jax.tree.map(lambda x: x[:count], results), self.devices[0])
        self.parts[first] = jax.block_until_ready(part)

    def on_host(self, batch: tuple[int, ...]) -> Any:
        return jax.device_get(self.joined(batch))

    def joined(self, batch: tuple[int, ...]) -> Any:
        def join(*parts: jax.Array) -> jax.Array:
            return jnp.concatenate(parts).reshape(batch + parts[0].shape[1:])

        mesh = jax.sharding.get_mesh()
        with jax.set_mesh(None):
            whole = jax.tree.map(join, *(self.parts[first] for first in sorted(self.parts)))
        return whole if mesh.empty else jax.device_put(whole, jax.NamedSharding(mesh, jax.P()))


def _home(leaves: list[Any]) -> Any:
    """The one device that the user has put the batch on, if any."""
    for x in leaves:
        if isinstance(x, jax.Array) and x.committed and len(devices := x.devices()) == 1:
            return next(iter(devices))
    return None


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + ALIGNMENT, np.uint8)
    skip = -memory.__array_interface__["data"][0] % ALIGNMENT
    return memory[skip : skip + size].view(dtype).reshape(shape)
