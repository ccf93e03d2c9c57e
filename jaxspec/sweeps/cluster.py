"""Join the processes of one sweep through `jax.distributed`."""

import contextlib
import ipaddress
import os
from collections.abc import Iterator

import jax

from jaxspec.model import validation as v

# A process that finishes early waits for the rest, which JAX allows five minutes by default.
_WAIT_SECONDS = 14 * 24 * 3600
_LAUNCHERS = {"slurm": "SLURM_STEP_NODELIST", "ompi": "OMPI_COMM_WORLD_SIZE"}


@contextlib.contextmanager
def joined(cluster: str, processes: int | None, process_id: int | None) -> Iterator[None]:
    """Be one of several processes. Leaving the block waits for all of them.

    Args:
        cluster: a launcher that JAX reads the rest from, "slurm" or "ompi"; or the `HOST:PORT` at
            which process 0 listens, with `processes` and `process_id`.
    """
    if cluster in _LAUNCHERS:
        if processes is not None or process_id is not None:
            raise ValueError(f"{cluster} numbers the processes; leave out their count and id")
        if _LAUNCHERS[cluster] not in os.environ:
            raise ValueError(f"{cluster} did not launch this process; start it with srun or mpirun")
        options: dict = {"cluster_detection_method": cluster}
    else:
        options = _by_address(cluster, processes, process_id)
    # Trials are independent. Left on, the CPU's collectives would listen on the network.
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.distributed.initialize(shutdown_timeout_seconds=_WAIT_SECONDS, **options)
    yield
    jax.distributed.shutdown()


def _by_address(address: str, processes: int | None, process_id: int | None) -> dict:
    host, _, port = address.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise ValueError(f"cluster is {address!r}; use slurm, ompi, or process 0's HOST:PORT")
    if processes is None or process_id is None:
        raise ValueError(f"cluster is {address}, so --processes and --process-id are needed too")
    v.require_count("processes", processes)
    if not 0 <= process_id < processes:
        raise ValueError(f"process id is {process_id}; count from 0 to {processes - 1}")
    address = f"127.0.0.1:{port}" if host == "localhost" else address
    # JAX would listen on every interface. A name may mean loopback on its own host and another
    # address elsewhere, so only a numeric address can narrow that.
    numeric = host == "localhost"
    with contextlib.suppress(ValueError):
        numeric = bool(ipaddress.ip_address(host.strip("[]")))
    chosen = os.environ.get("JAX_COORDINATOR_BIND_ADDRESS")
    return {
        "coordinator_address": address,
        "coordinator_bind_address": chosen or (address if numeric else None),
        "num_processes": processes,
        "process_id": process_id,
        "cluster_detection_method": "deactivate",
    }
