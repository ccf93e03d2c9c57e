"""Run a job inside a user's mesh: each device takes the channels that it holds."""

import functools
import math
from typing import Any, NamedTuple

import jax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from jaxspec.batching.layout import Job
from jaxspec.batching.traced import run_traced
from jaxspec.model.validation import is_traced


class Shares(NamedTuple):
    """A mesh, and for each batch axis the mesh's axes that it is split over."""

    mesh: AbstractMesh
    axes: tuple[Any, ...]


def find_shares(rows: Any, rank: int) -> Shares | None:
    """How the batch is split, or `None` if there is no mesh or the caller has split it by hand."""
    leaves = [x for x in jax.tree.leaves(rows) if isinstance(x, jax.Array)]
    shardings = [jax.typeof(x).sharding if is_traced(x) else x.sharding for x in leaves]
    named = [sharding for sharding in shardings if isinstance(sharding, NamedSharding)]
    meshes = [
        jax.sharding.get_abstract_mesh(),
        *(sharding.mesh.abstract_mesh for sharding in named),
    ]
    mesh = next((mesh for mesh in meshes if not mesh.empty), None)
    if mesh is None or mesh.are_all_axes_manual:
        return None
    for sharding in named:
        if any(axes := tuple(sharding.spec)[:rank]):
            return Shares(mesh, axes)
    # A tracer does not tell how automatic axes split it, so any even split will do.
    devices = math.prod(mesh.shape[name] for name in mesh.auto_axes)
    batch = jax.tree.leaves(rows)[0].shape[:rank]
    even = [axis for axis, size in enumerate(batch) if size % devices == 0]
    return Shares(mesh, (None,) * even[0] + (mesh.auto_axes,) if even and devices > 1 else ())


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def run_on_shares(job: Job, rank: int, shares: Shares, shared: Any, rows: Any) -> Any:
    mesh, spec = shares.mesh, PartitionSpec(*shares.axes)
    if mesh.explicit_axes:
        explicit = PartitionSpec(*(_among(axes, mesh.explicit_axes) for axes in shares.axes))
        rows = jax.sharding.reshard(rows, NamedSharding(mesh, explicit))
    return jax.shard_map(
        functools.partial(run_traced, job, rank),
        mesh=mesh,
        in_specs=(PartitionSpec(), spec),
        out_specs=spec,
        axis_names=set(mesh.axis_names) - set(mesh.manual_axes),
        check_vma=False,
    )(shared, rows)


def _among(axes: Any, allowed: tuple[str, ...]) -> tuple[str, ...] | None:
    names = axes if isinstance(axes, tuple) else (axes,)
    return tuple(name for name in names if name in allowed) or None
