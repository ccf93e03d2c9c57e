"""Send a flat batch to the compiled loop: on all local devices, or inside the caller's trace."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxspec.driver.loop import Inputs, run_batch
from jaxspec.kernels.method import Method
from jaxspec.model.solution import Solution
from jaxspec.model.validation import is_traced

# With less work than this, in channels times crosstalk entries, one device is as quick.
LEAST_SHARED_ELEMENTS = 2**16
# With a device on each core, splitting a kernel between threads only adds waiting.
WHOLE_KERNELS = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}

_run = jax.jit(run_batch, static_argnums=(0, 1))


def dispatch(method: Method, history: bool, inputs: Inputs) -> Solution:
    # Under `jit` even constant inputs give traced results, which a new array reveals.
    if is_traced(inputs, jax.lax.iota(jnp.int32, 1)):
        return _run_traced(method, history, inputs)
    crosstalk, devices = inputs.problem.crosstalk, jax.local_devices()
    if 1 < len(devices) <= len(crosstalk) and crosstalk.size >= LEAST_SHARED_ELEMENTS:
        return _run_on_all(method, history, inputs, Mesh(devices, ("channels",)))
    return _run(method, history, inputs)


def _run_traced(method: Method, history: bool, inputs: Inputs) -> Solution:
    """The caller's `vmap` joins our batch axis, and so runs as fast as a batch does."""

    @jax.custom_batching.custom_vmap
    def run(inputs: Inputs) -> Solution:
        return _run(method, history, inputs)

    @run.def_vmap
    def run_mapped(count: int, mapped: list[Inputs], inputs: Inputs) -> tuple[Solution, Solution]:
        def merge(x: jax.Array, is_mapped: bool) -> jax.Array:
            x = x if is_mapped else jnp.broadcast_to(x, (count, *x.shape))
            return x.reshape(-1, *x.shape[2:])

        flat = run(jax.tree.map(merge, inputs, mapped[0]))
        solution = jax.tree.map(lambda x: x.reshape(count, len(x) // count, *x.shape[1:]), flat)
        return solution, jax.tree.map(lambda _: True, solution)

    return run(inputs)


def _run_on_all(method: Method, history: bool, inputs: Inputs, mesh: Mesh) -> Solution:
    size = len(inputs.problem.noise)
    share = -(-size // mesh.size)
    # The last share overlaps its neighbour, so that nothing has to be padded and copied.
    firsts = [min(i * share, size - share) for i in range(mesh.size)]
    sharding = NamedSharding(mesh, PartitionSpec("channels"))
    on_cpu = mesh.devices[0].platform == "cpu"

    def spread(x: jax.Array) -> jax.Array:
        # CPU devices share memory, and a NumPy view passes between them without a copy.
        is_key = jnp.issubdtype(x.dtype, jax.dtypes.prng_key)
        whole = np.asarray(x) if on_cpu and not is_key else x
        shares = [
            jax.device_put(whole[first : first + share], device)
            for first, device in zip(firsts, mesh.devices, strict=True)
        ]
        shape = (share * mesh.size, *x.shape[1:])
        return jax.make_array_from_single_device_arrays(shape, sharding, shares)

    def gather(x: jax.Array) -> jax.Array:
        # A plain array on one device mixes with whatever the caller does next.
        shards = sorted(x.addressable_shards, key=lambda shard: shard.index[0].start)
        parts = [np.asarray(s.data)[i * share - firsts[i] :] for i, s in enumerate(shards)]
        return jax.device_put(np.concatenate(parts))

    return jax.tree.map(gather, _run_sharded(method, history, mesh, jax.tree.map(spread, inputs)))


@functools.partial(jax.jit, static_argnums=(0, 1, 2), compiler_options=WHOLE_KERNELS)
def _run_sharded(method: Method, history: bool, mesh: Mesh, inputs: Inputs) -> Solution:
    spec = PartitionSpec("channels")
    run = functools.partial(run_batch, method, history)
    return jax.shard_map(run, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)(inputs)
