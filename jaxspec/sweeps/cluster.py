"""Join the processes of one sweep through `jax.distributed`."""

import contextlib
import importlib.util
import ipaddress
import os
from collections.abc import Iterator
from typing import Any

import jax

from jaxspec.batching.threads import exit_without_waiting
from jaxspec.model import validation as v
from jaxspec.sweeps.launchers import LAUNCHERS, LOOPBACK, Launch

# A process that finishes early waits for the rest, which JAX allows five minutes by default.
_WAIT_SECONDS = 14 * 24 * 3600
#: When a process has been gone for this long, JAX ends the others.
HEARTBEAT_SECONDS = 30


@contextlib.contextmanager
def joined(cluster: str, processes: int | None, process_id: int | None) -> Iterator[None]:
    """Be one of several processes. Leaving the block waits for all of them, unless by an error.

    Args:
        cluster: the launcher, "slurm" or "ompi"; or the `HOST:PORT` at which process 0 listens,
            with `processes` and `process_id` unless a launcher gives them.
    """
    options = _options(cluster, processes, process_id)
    # Trials are independent. Left on, the CPU's collectives would listen on the network.
    jax.config.update("jax_cpu_collectives_implementation", None)
    # This service would swallow SIGTERM, which is how a scheduler stops a job.
    jax.config.update("jax_enable_preemption_service", False)
    jax.distributed.initialize(
        shutdown_timeout_seconds=_WAIT_SECONDS,
        heartbeat_timeout_seconds=HEARTBEAT_SECONDS,
        **options,
    )
    try:
        yield
    except BaseException as error:
        # At exit JAX would wait for the others, and they for us.
        exit_without_waiting(130 if isinstance(error, KeyboardInterrupt) else 1)
        raise
    jax.distributed.shutdown()


def _options(cluster: str, processes: int | None, process_id: int | None) -> dict[str, Any]:
    """The arguments of `jax.distributed.initialize`. They never leave it to find the cluster."""
    if cluster not in LAUNCHERS:
        _split(cluster)
        if processes is None and process_id is None:
            for find, _ in LAUNCHERS.values():
                if launch := find():
                    return _launched(cluster, launch)
        if processes is None or process_id is None:
            raise ValueError(
                f"cluster is {cluster}, so --processes and --process-id are needed too"
            )
        return _by_address(cluster, processes, process_id)
    if processes is not None or process_id is not None:
        raise ValueError(f"{cluster} numbers the processes; leave out their count and id")
    find, command = LAUNCHERS[cluster]
    if (launch := find()) is None:
        raise ValueError(f"{cluster} did not launch this process; start it with {command}")
    if address := os.environ.get("JAX_COORDINATOR_ADDRESS"):
        return _launched(address, launch)
    if launch.host is not None:
        return _launched(f"{launch.host}:{launch.port}", launch)
    if importlib.util.find_spec("mpi4py"):
        return {"cluster_detection_method": "mpi4py"}
    raise ValueError(
        "Open MPI 5 does not tell a process where rank 0 runs; pass --cluster HOST:PORT with that "
        "host and a free port (mpirun still numbers the processes), or install mpi4py"
    )


def _launched(address: str, launch: Launch) -> dict[str, Any]:
    options = _by_address(address, launch.processes, launch.process_id)
    # A process takes one GPU, unless the launcher or the user has already chosen for it.
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    if "JAX_LOCAL_DEVICE_IDS" not in os.environ and (not visible or "," in visible):
        options["local_device_ids"] = [launch.local_id]
    return options


def _split(address: str) -> tuple[str, str]:
    host, _, port = address.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise ValueError(f"cluster is {address!r}; use slurm, ompi, or process 0's HOST:PORT")
    return LOOPBACK if host == "localhost" else host, port


def _by_address(address: str, processes: int, process_id: int) -> dict[str, Any]:
    host, port = _split(address)
    v.require_count("processes", processes)
    if not 0 <= process_id < processes:
        raise ValueError(f"process id is {process_id}; count from 0 to {processes - 1}")
    # JAX would listen on every interface. A name may mean loopback on its own host and another
    # address elsewhere, so only a numeric address can narrow that.
    bind = os.environ.get("JAX_COORDINATOR_BIND_ADDRESS")
    with contextlib.suppress(ValueError):
        ipaddress.ip_address(host.strip("[]"))
        bind = bind or f"{host}:{port}"
    return {
        "coordinator_address": f"{host}:{port}",
        "coordinator_bind_address": bind,
        "num_processes": processes,
        "process_id": process_id,
        "cluster_detection_method": "deactivate",
    }
