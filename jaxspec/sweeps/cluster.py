"""Join the processes of one sweep through `jax.distributed`."""

import contextlib
import errno
import importlib.util
import ipaddress
import os
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxspec.batching.threads import exit_without_waiting, side_by_side
from jaxspec.model import validation as v
from jaxspec.sweeps.launchers import LAUNCHERS, LOOPBACK, Launch

# A process that finishes early waits for the rest, which JAX allows five minutes by default.
_WAIT_SECONDS = 14 * 24 * 3600
#: When a process has been gone for this long, JAX ends the others.
HEARTBEAT_SECONDS = 30
#: The processes must all start within this time.
JOIN_SECONDS = 300
#: A wait that is longer than this is announced.
QUIET_SECONDS = 1.0
_VISIBLE_GPUS = ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")


@contextlib.contextmanager
def joined(cluster: str, processes: int | None, process_id: int | None) -> Iterator[None]:
    """Be one of several processes. Leaving the block waits for all of them, unless by an error.

    Args:
        cluster: the launcher, "slurm" or "ompi"; or the `HOST:PORT` at which process 0 listens,
            with `processes` and `process_id` unless a launcher gives them.
    """
    options = _options(cluster, processes, process_id)
    address, index = options["coordinator_address"], options["process_id"]
    if index == 0:
        _require_free(options["coordinator_bind_address"] or f"[::]:{_split(address)[1]}", cluster)
    # Trials are independent. Left on, the CPU's collectives would listen on the network.
    jax.config.update("jax_cpu_collectives_implementation", None)
    # This service would swallow SIGTERM, which is how a scheduler stops a job.
    jax.config.update("jax_enable_preemption_service", False)

    def join() -> None:
        jax.distributed.initialize(
            initialization_timeout=JOIN_SECONDS + 60,  # JAX would abort, so our limit comes first.
            shutdown_timeout_seconds=_WAIT_SECONDS,
            heartbeat_timeout_seconds=HEARTBEAT_SECONDS,
            **options,
        )
        jax.devices()  # This waits for the others too.

    meeting = f"all {options['num_processes']} processes to join at {address}"
    try:
        if not _wait(join, f"process {index}: waiting for {meeting}", JOIN_SECONDS):
            raise TimeoutError(
                f"waited {JOIN_SECONDS} s for {meeting}; start each with the same --cluster and "
                "its own id, on hosts that can reach that address"
            )
        yield
        _wait(jax.distributed.shutdown, f"process {index}: waiting for the others to finish")
    except BaseException as error:
        # At exit JAX would wait for the others, and they for us.
        exit_without_waiting(130 if isinstance(error, KeyboardInterrupt) else 1)
        raise


def _wait(call: Callable[[], None], notice: str, seconds: float | None = None) -> bool:
    """Whether `call` ends in time. It gets a thread, since JAX's waits are deaf to Ctrl-C."""
    over = threading.Event()

    def work() -> bool:
        call()
        return True

    def watch() -> bool:
        if not over.wait(QUIET_SECONDS):
            print(notice, file=sys.stderr, flush=True)
        return over.wait(seconds)

    with side_by_side([work, watch], over.set) as ended:
        in_time = next(ended)
        over.set()
    return in_time


def _require_free(address: str, cluster: str) -> None:
    """Where XLA cannot listen it crashes, and it would share a port with another sweep's XLA."""
    host, port = _split(address)
    try:
        if host == "[::]":  # Every interface, of both families where the host has both.
            both = socket.has_dualstack_ipv6()
            family = socket.AF_INET6 if both else socket.AF_INET
            socket.create_server(("", int(port)), family=family, dualstack_ipv6=both).close()
        else:
            family, *_, place = socket.getaddrinfo(host.strip("[]"), port)[0]
            socket.create_server(place, family=family).close()
    except OSError as error:
        setting = "--cluster"
        if cluster in LAUNCHERS:
            has_address = os.environ.get("JAX_COORDINATOR_ADDRESS")
            setting = "JAX_COORDINATOR_ADDRESS" if has_address else "JAX_COORDINATOR_PORT"
        if os.environ.get("JAX_COORDINATOR_BIND_ADDRESS"):
            setting += " and JAX_COORDINATOR_BIND_ADDRESS"
        wanted = "an address of process 0's own host"
        if error.errno in (errno.EADDRINUSE, errno.EACCES):
            wanted = "a free port above 1023"
        cause = error if isinstance(error, socket.gaierror) else os.strerror(error.errno or 0)
        raise OSError(
            f"process 0 cannot listen at {address}: {cause}; give every process {wanted} in "
            f"{setting}"
        ) from None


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
    if address := _from_environment("JAX_COORDINATOR_ADDRESS"):
        return _launched(address, launch)
    if launch.host is not None:
        return _launched(f"{launch.host}:{launch.port}", launch)
    if importlib.util.find_spec("mpi4py"):
        world = importlib.import_module("mpi4py.MPI").COMM_WORLD
        return _launched(f"{world.bcast(socket.gethostname(), root=0)}:{launch.port}", launch)
    raise ValueError(
        "Open MPI 5 does not tell a process where rank 0 runs; pass --cluster HOST:PORT with that "
        "host and a free port (mpirun still numbers the processes), or install mpi4py"
    )


def _launched(address: str, launch: Launch) -> dict[str, Any]:
    options = _by_address(address, launch.processes, launch.process_id)
    # A process takes one GPU, unless the launcher or the user has already chosen for it.
    lists = filter(None, map(os.environ.get, _VISIBLE_GPUS))
    if "JAX_LOCAL_DEVICE_IDS" not in os.environ and all("," in visible for visible in lists):
        options["local_device_ids"] = [launch.local_id]
    return options


def _from_environment(name: str) -> str | None:
    if address := os.environ.get(name):
        _split(address, name)
    return address or None


def _split(address: str, name: str = "cluster") -> tuple[str, str]:
    host, _, port = address.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        launchers = "slurm, ompi, or " * (name == "cluster")
        raise ValueError(f"{name} is {address!r}; use {launchers}process 0's HOST:PORT")
    return LOOPBACK if host == "localhost" else host, port


def _by_address(address: str, processes: int, process_id: int) -> dict[str, Any]:
    host, port = _split(address)
    v.require_count("processes", processes)
    if not 0 <= process_id < processes:
        raise ValueError(f"process id is {process_id}; count from 0 to {processes - 1}")
    # JAX would listen on every interface. A name may mean loopback on its own host and another
    # address elsewhere, so only a numeric address can narrow that.
    bind = _from_environment("JAX_COORDINATOR_BIND_ADDRESS")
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
