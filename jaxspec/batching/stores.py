"""Where a batch and its results stay while the chunks run: in NumPy, or on an accelerator."""

import collections
import functools
import math
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.batching.rows import take
from jaxspec.machine import on_cpu, placed_on
from jaxspec.model.validation import aligned

# Copying this many bytes from an accelerator and back takes about as long as compiling two kernels.
WORTH_COMPILING = 2**28
# The host may have no room for a larger batch.
MOST_COPIED = 2**31
# Handing a call's results from NumPy to JAX takes as long as copying about this many bytes.
HANDOVER = 2**21

#: For each batch's shapes, the bytes that have gone through NumPy only to be cut up or joined.
_copied: collections.Counter[tuple[Any, ...]] = collections.Counter()


def store_for(leaves: list[Any], rank: int, chunk_size: int) -> "HostStore | DeviceStore":
    """A device must compile its cuts and joins for each batch shape, and NumPy need not.

    So a batch goes through NumPy, until those copies have cost as much as compiling would.
    """
    shapes = tuple(x.shape for x in leaves)
    if on_cpu() and math.prod(shapes[0][:rank]) == 1 and not placed_on(leaves):
        _copied[shapes] += HANDOVER
        is_common = _copied[shapes] > WORTH_COMPILING and jax.sharding.get_abstract_mesh().empty
        return (LoneStore if is_common else HostStore)(leaves, rank)
    there = 0 if on_cpu() else sum(x.nbytes for x in leaves if isinstance(x, jax.Array))
    if not there:
        return HostStore(leaves, rank)
    is_one_chunk = leaves[0].shape[:rank] == (chunk_size,)
    if is_one_chunk or there > MOST_COPIED or _copied[shapes] >= WORTH_COMPILING:
        return DeviceStore(leaves, rank)
    _copied[shapes] += there
    return HostStore(leaves, rank)


class HostStore:
    """A CPU device shares NumPy's memory, so whole chunks and the joined results are not copied."""

    def __init__(self, leaves: list[Any], rank: int) -> None:
        self.rows = [np.asarray(x).reshape(-1, *x.shape[rank:]) for x in leaves]
        self.home, self.lock = home_of(leaves), threading.Lock()
        self.results: Any = None
        self.structure: Any = None

    def cut(self, first: int, count: int, size: int) -> list[Any]:
        """A chunk of `size` rows that begins with the `count` rows from `first`."""

        def window(x: np.ndarray) -> np.ndarray:
            if first + size <= len(x):
                return x[first : first + size]
            padded = aligned((size, *x.shape[1:]), x.dtype)
            padded[:count] = x[first : first + count]
            if not on_cpu():  # A wide block computes on its padding too.
                padded[count:] = x[first]
            return padded

        return [window(x) for x in self.rows]

    def keep(self, first: int, count: int, results: Any) -> None:
        leaves, structure = jax.tree.flatten(results)
        with self.lock:
            if self.results is None:
                size = len(self.rows[0])
                self.results = [aligned((size, *x.shape[1:]), x.dtype) for x in leaves]
                self.structure = structure
        for whole, part in zip(self.results, leaves, strict=True):
            whole[first : first + count] = np.asarray(part)[:count]

    def on_host(self, batch: tuple[int, ...]) -> Any:
        return self.structure.unflatten([x.reshape(batch + x.shape[1:]) for x in self.results])

    def joined(self, batch: tuple[int, ...]) -> Any:
        return jax.device_put(self.on_host(batch), self.home, may_alias=True)


class LoneStore(HostStore):
    """For a script that loops over its channels. One compiled call hands back all the results."""

    def keep(self, first: int, count: int, results: Any) -> None:
        self.results = results

    def on_host(self, batch: tuple[int, ...]) -> Any:
        return jax.tree.map(lambda x: np.array(x)[0].reshape(batch + x.shape[1:]), self.results)

    def joined(self, batch: tuple[int, ...]) -> Any:
        return _join([self.results], batch)


class DeviceStore:
    """Chunks go from device to device. A batch that is one whole chunk is not even copied."""

    def __init__(self, leaves: list[Any], rank: int) -> None:
        self.rows = [x.addressable_data(0) if isinstance(x, jax.Array) else x for x in leaves]
        self.rank, self.parts = rank, dict[int, Any]()

    def cut(self, first: int, count: int, size: int) -> list[Any]:
        if self.rows[0].shape[: self.rank] == (size,):
            return self.rows
        with jax.set_mesh(None):
            return _window(self.rows, np.int32(first), self.rank, size)

    def keep(self, first: int, count: int, results: Any) -> None:
        """Every chunk but the last must be full."""
        self.parts[first] = results

    def on_host(self, batch: tuple[int, ...]) -> Any:
        return jax.device_get(self.joined(batch))

    def joined(self, batch: tuple[int, ...]) -> Any:
        parts = [self.parts[first] for first in sorted(self.parts)]
        whole, mesh = parts[0], jax.sharding.get_mesh()
        some = jax.tree.leaves(whole)[0]
        if batch != some.shape[:1]:
            with jax.set_mesh(None):
                whole = _join(jax.device_put(parts, some.device), batch)
        return whole if mesh.empty else jax.device_put(whole, jax.NamedSharding(mesh, jax.P()))


@functools.partial(jax.jit, static_argnums=(2, 3))
def _window(rows: list[jax.Array], first: jax.Array, rank: int, size: int) -> list[jax.Array]:
    index = first + jnp.arange(size, dtype=jnp.int32)
    return take([x.reshape(-1, *x.shape[rank:]) for x in rows], index)


@functools.partial(jax.jit, static_argnums=1)
def _join(parts: list[Any], batch: tuple[int, ...]) -> Any:
    def join(*x: jax.Array) -> jax.Array:
        return jnp.concatenate(x)[: math.prod(batch)].reshape(batch + x[0].shape[1:])

    return jax.tree.map(join, *parts)


def home_of(leaves: list[Any]) -> jax.Device | None:
    """The one device that the user has put the batch on, if any."""
    devices = placed_on(leaves)
    return devices[0] if len(devices) == 1 else None
