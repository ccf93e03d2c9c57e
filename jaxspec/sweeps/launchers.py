"""Where a process stands among those that Slurm or Open MPI started, from its environment.

JAX can read these too, but which Open MPI it knows depends on its version, it misreads some of
Slurm's lists of nodes, and left to guess it asks cloud metadata servers.
"""

import os
import re
import zlib
from typing import NamedTuple

LOOPBACK = "127.0.0.1"
_FIRST_PORT, _PORTS = 61440, 4096


class Launch(NamedTuple):
    """`host` is that of process 0, if the launcher tells. `local_id` counts within one host."""

    processes: int
    process_id: int
    local_id: int
    host: str | None
    port: int


def slurm() -> Launch | None:
    if not (nodes := os.environ.get("SLURM_STEP_NODELIST")):
        return None
    # A list such as "gpu[03-05,9]-ib,login1" begins with gpu03-ib.
    first = re.sub(r"\[(\d+)[^\]]*\]", r"\1", nodes).split(",")[0]
    job = _number("SLURM_JOB_ID") + 997 * _number("SLURM_STEP_ID", default=0)
    return Launch(
        _number("SLURM_STEP_NUM_TASKS", "SLURM_NTASKS"),
        _number("SLURM_PROCID"),
        _number("SLURM_LOCALID"),
        LOOPBACK if first == nodes else first,
        _port(job),
    )


def ompi() -> Launch | None:
    if "OMPI_COMM_WORLD_SIZE" not in os.environ:
        return None
    processes = _number("OMPI_COMM_WORLD_SIZE")
    # Open MPI 4 gives mpirun's address, as in "1234.0;tcp://10.0.0.1,10.0.1.1:567". 5 gives none.
    uri = os.environ.get("OMPI_MCA_orte_hnp_uri", "")  # noqa: SIM112
    host = None
    if _number("OMPI_COMM_WORLD_LOCAL_SIZE", default=1) == processes:
        host = LOOPBACK
    elif found := re.search(r"tcp://([^,:]+)", uri):
        host = found[1]
    elif found := re.search(r"tcp6://\[([^,\]]+)", uri):
        host = f"[{found[1]}]"
    job = os.environ.get("PMIX_NAMESPACE") or uri
    return Launch(
        processes,
        _number("OMPI_COMM_WORLD_RANK"),
        _number("OMPI_COMM_WORLD_LOCAL_RANK"),
        host,
        _port(zlib.crc32(job.encode())),
    )


#: Open MPI comes first, because `mpirun` inside a Slurm job inherits Slurm's variables.
LAUNCHERS = {"ompi": (ompi, "mpirun"), "slurm": (slurm, "srun")}


def _port(job: int) -> int:
    """The same in all of a job's processes, and seldom that of another job on the host."""
    port = os.environ.get("JAX_COORDINATOR_PORT") or str(_FIRST_PORT + job % _PORTS)
    if not (port.isdecimal() and 0 < int(port) < 2**16):
        raise ValueError(f"JAX_COORDINATOR_PORT is {port!r}; use a free port up to 65535")
    return int(port)


def _number(*names: str, default: int | None = None) -> int:
    """The first of these variables that is set."""
    name = next((name for name in names if name in os.environ), names[-1])
    text = os.environ.get(name)
    if text is None and default is not None:
        return default
    if text is None or not text.isdecimal():
        raise ValueError(
            f"{name} is {'not set' if text is None else repr(text)}, where the launcher should "
            "give a number; pass --cluster HOST:PORT with --processes and --process-id"
        )
    return int(text)
