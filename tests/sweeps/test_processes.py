"""The command in real processes: killed, out of room, and two at once on 127.0.0.1."""

import contextlib
import inspect
import ipaddress
import os
import signal
import socket
import subprocess
import sys
import time
import types
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxspec as js
from jaxspec.sweeps import cluster, read

TRIALS = 4000
FLAGS = f"--methods iwfa --users 2 --tones 3 --trials {TRIALS} --chunk-size 8".split()
OF_A_CLUSTER = ("SLURM_", "OMPI_", "PMIX_", "JAX_COORDINATOR", "JAX_LOCAL", "CUDA_VISIBLE")
OF_A_CLUSTER += ("HIP_VISIBLE", "ROCR_VISIBLE")

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="reads /proc and sets rlimits"),
]


@pytest.fixture(scope="module")
def launch(tmp_path_factory):
    environment = {name: x for name, x in os.environ.items() if "_proxy" not in name.lower()}
    environment = {name: x for name, x in environment.items() if not name.startswith(OF_A_CLUSTER)}
    environment |= {"JAX_COMPILATION_CACHE_DIR": str(tmp_path_factory.mktemp("cache"))}
    environment |= {"JAX_PLATFORMS": "cpu"}
    environment |= {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}  # Compiling is most of the time.
    started = []

    def launch(folder, *flags, before="pass", variables=()):
        code = f"{before}; import sys, jaxspec.cli; sys.exit(jaxspec.cli.main())"
        command = [sys.executable, "-c", code, "sweep", str(folder), *FLAGS, *flags]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen(command, env=environment | dict(variables), **pipes))
        return started[-1]

    yield launch
    for process in started:
        process.kill()
        process.communicate()


def finish(process, status=0):
    output, errors = process.communicate(timeout=300)
    assert process.returncode == status, errors
    return output, errors


def wait_for_chunks(folder, count, process):
    deadline = time.monotonic() + 300
    while len(list(folder.glob("point-*/*.npz"))) < count:
        assert process.poll() is None, process.communicate()[1]
        assert time.monotonic() < deadline
        time.sleep(0.005)


def assert_right(folder):
    wanted = js.solve(js.scenarios.wireless(jax.random.key(0), TRIALS, 2, 3), "iwfa")
    np.testing.assert_allclose(read(folder).results("iwfa").rates, wanted.rates, rtol=1e-9)
    assert (folder / "summary.csv").exists() and not list(folder.rglob("*.partial"))


def listeners(pid):
    """The addresses on which a process of ours accepts TCP connections."""
    own = set()
    for descriptor in Path(f"/proc/{pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            own.add(os.readlink(descriptor))
    found = set()
    for table in Path(f"/proc/{pid}/net").glob("tcp*"):
        for fields in map(str.split, table.read_text().splitlines()[1:]):
            if fields[3] == "0A" and f"socket:[{fields[9]}]" in own:
                host, port = fields[1].split(":")
                words = np.frombuffer(bytes.fromhex(host), ">u4").astype("=u4")
                address = ipaddress.ip_address(words.tobytes())
                found.add((str(getattr(address, "ipv4_mapped", None) or address), int(port, 16)))
    return found


def test_resumes_after_a_kill_and_a_write_that_found_no_room(launch, tmp_path):
    process = launch(tmp_path)
    wait_for_chunks(tmp_path, 3, process)
    process.kill()
    finish(process, -9)
    kept = {path: path.stat().st_ino for path in tmp_path.glob("point-*/*.npz")}
    assert 24 <= read(tmp_path).finished[0] == 8 * len(kept) < TRIALS

    # With this limit the system cuts every chunk's file short, as a full disk does.
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))"
    assert "make room and repeat" in finish(launch(tmp_path, before=limit), 1)[1]
    assert read(tmp_path).finished[0] == 8 * len(kept)

    finish(launch(tmp_path))
    assert kept == {path: path.stat().st_ino for path in kept}
    assert_right(tmp_path)


def test_ctrl_c_ends_the_command_cleanly_while_a_chunk_is_in_compiled_code(launch, tmp_path):
    # Each thread saves a chunk, and then stays in JAX for ever.
    busy = "import jax, signal; from jaxspec.sweeps.chunks import Chunk; w = Chunk.write; "
    busy += "signal.signal(signal.SIGINT, signal.default_int_handler); "
    busy += (
        "spin = jax.jit(lambda x: jax.lax.fori_loop(0, 10**6, lambda _, x: jax.lax.cos(x), x)); "
    )
    busy += "Chunk.write = lambda *x: (w(*x), [float(spin(1.0)) for _ in range(10**9)])"
    process = launch(tmp_path, before=busy)
    wait_for_chunks(tmp_path, 2, process)
    process.send_signal(signal.SIGINT)
    finish(process, 130)


def free_port():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return free.getsockname()[1]


def slurm(index, nodes="localhost"):
    job = {"SLURM_JOB_ID": "12", "SLURM_STEP_NODELIST": nodes, "SLURM_NTASKS": "2"}
    return job | {"SLURM_PROCID": str(index), "SLURM_LOCALID": str(index)}


def ompi(index, on_this_host=2):
    ranks = {"SIZE": 2, "LOCAL_SIZE": on_this_host, "RANK": index, "LOCAL_RANK": index}
    return {f"OMPI_COMM_WORLD_{name}": str(x) for name, x in ranks.items()}


def launch_pair(launch, folder, launcher, port, before=("pass", "pass")):
    if launcher is None:
        return [launch(folder, *by_hand(port, i), before=before[i]) for i in (0, 1)]
    each = [launcher(i) | {"JAX_COORDINATOR_PORT": str(port)} for i in (0, 1)]
    flags = "--cluster", launcher.__name__
    return [launch(folder, *flags, before=before[i], variables=each[i]) for i in (0, 1)]


@pytest.mark.parametrize("launcher", [None, ompi])
def test_two_processes_share_the_work_and_listen_on_loopback_only(launch, tmp_path, launcher):
    count = "import atexit, sys; from jaxspec.sweeps.chunks import Chunk; w = Chunk.write; n = []; "
    count += "Chunk.write = lambda *x: (w(*x), n.append(1)); "
    count += "atexit.register(lambda: print('wrote', len(n), file=sys.stderr))"
    processes = launch_pair(launch, tmp_path, launcher, port := free_port(), (count, count))
    wait_for_chunks(tmp_path, 1, processes[0])
    assert [listeners(process.pid) for process in processes] == [{("127.0.0.1", port)}, set()]
    (table, first), (silence, second) = map(finish, processes)
    assert "4,000" in table and not silence
    assert "wrote 250" in first and "wrote 250" in second
    assert_right(tmp_path)


SLOWLY = "import time; from jaxspec.sweeps.chunks import Chunk; w = Chunk.write; "
SLOWLY += "Chunk.write = lambda *x: (w(*x), time.sleep(1))"


def test_sigterm_ends_a_slurm_job_which_then_resumes(launch, tmp_path):
    processes = launch_pair(launch, tmp_path, slurm, free_port(), (SLOWLY, SLOWLY))
    wait_for_chunks(tmp_path, 8, processes[0])
    for process in reversed(processes):
        process.terminate()
    for process in processes:
        finish(process, -signal.SIGTERM)
    assert 0 < read(tmp_path).finished[0] < TRIALS
    finish(launch(tmp_path))
    assert_right(tmp_path)


@pytest.mark.parametrize(("failing", "other"), [(0, SLOWLY), (1, "pass")], ids=["busy", "waiting"])
def test_an_error_in_one_process_ends_the_other(launch, tmp_path, failing, other):
    before = [other, other]
    before[failing] = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))"
    hurried = "import jaxspec.sweeps.cluster as c; c.HEARTBEAT_SECONDS = 8; "
    processes = launch_pair(launch, tmp_path, None, free_port(), [hurried + x for x in before])
    assert "make room and repeat" in finish(processes[failing], 1)[1]
    processes[1 - failing].communicate(timeout=300)
    assert processes[1 - failing].returncode != 0
    assert read(tmp_path).finished[0] < TRIALS // 2 + (other == "pass")


def by_hand(port, index):
    return "--cluster", f"127.0.0.1:{port}", "--processes", "2", "--process-id", str(index)


def wait_for_line(process, words):
    assert any(words in line for line in process.stderr)


def test_a_taken_port_is_named(launch, tmp_path):
    # XLA would share this one, as it would another sweep's.
    with socket.create_server(("127.0.0.1", 0), reuse_port=True) as taken:
        port = taken.getsockname()[1]
        errors = finish(launch(tmp_path / "s", *by_hand(port, 0)), 1)[1]
    assert f"127.0.0.1:{port}: Address already in use" in errors and "free port" in errors
    assert not (tmp_path / "s").exists()


def test_a_launchers_taken_port_names_the_variable_that_changes_it(monkeypatch):
    for name in [name for name in os.environ if name.startswith(OF_A_CLUSTER)]:
        monkeypatch.delenv(name)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for name, x in (slurm(0) | {"JAX_COORDINATOR_PORT": taken.getsockname()[1]}).items():
            monkeypatch.setenv(name, str(x))
        with pytest.raises(OSError, match="free port above 1023 in JAX_COORDINATOR_PORT"):
            cluster.joined("slurm", None, None).__enter__()


INTERRUPTIBLE = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"


def test_a_process_alone_says_that_it_waits_until_ctrl_c_or_the_limit(launch, tmp_path):
    hurried = "import jaxspec.sweeps.cluster as c; c.JOIN_SECONDS = 1"
    first = launch(tmp_path, *by_hand(port := free_port(), 0), before=INTERRUPTIBLE)
    wait_for_line(first, f"process 0: waiting for all 2 processes to join at 127.0.0.1:{port}")
    first.send_signal(signal.SIGINT)
    finish(first, 130)
    second = launch(tmp_path, *by_hand(port, 1), before=hurried)
    assert "error: waited 1 s for all 2 processes to join" in finish(second, 1)[1]


def test_a_process_that_has_finished_says_that_it_waits_and_hears_ctrl_c(launch, tmp_path):
    quick, slow = launch_pair(launch, tmp_path, None, free_port(), (INTERRUPTIBLE, SLOWLY))
    wait_for_line(quick, "process 0: waiting for the others to finish")
    quick.send_signal(signal.SIGINT)
    finish(quick, 130)
    slow.kill()


@pytest.fixture
def join(monkeypatch):
    """What `joined` passes to JAX in an environment. Nothing is contacted."""

    def join(arguments, variables, has_mpi4py=False):
        passed = {}
        for name in [name for name in os.environ if name.startswith(OF_A_CLUSTER)]:
            monkeypatch.delenv(name)
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        with monkeypatch.context() as patch:
            patch.setattr(cluster.importlib.util, "find_spec", lambda name: has_mpi4py)
            patch.setattr(cluster, "_require_free", lambda *_: None)
            patch.setattr(jax.config, "update", lambda name, value: jax.config.values[name])
            patch.setattr(jax.distributed, "initialize", lambda **options: passed.update(options))
            patch.setattr(jax.distributed, "shutdown", lambda: None)
            with cluster.joined(*arguments):
                pass
        inspect.signature(jax.distributed.initialize).bind(**passed)
        return passed

    return join


ORTE = "OMPI_MCA_orte_hnp_uri"


@pytest.mark.parametrize(
    ("name", "variables", "host"),
    [
        ("slurm", slurm(1, "node7"), "127.0.0.1"),
        ("slurm", slurm(1, "a1,b[2-3]"), "a1"),
        ("slurm", slurm(1, "gpu[03-05,9]-ib,login1"), "gpu03-ib"),
        ("slurm", slurm(1, "rack[1-2]n[07,09]"), "rack1n07"),
        ("ompi", ompi(1), "127.0.0.1"),
        ("ompi", ompi(1, 1) | {ORTE: "65536.0;usock;tcp://127.0.0.2,127.0.0.3:567"}, "127.0.0.2"),
        ("ompi", ompi(1, 1) | {ORTE: "65536.0;tcp6://[::1]:567"}, "[::1]"),
        ("ompi", ompi(1, 1) | {"JAX_COORDINATOR_ADDRESS": "localhost:5000"}, "127.0.0.1"),
        ("first:5000", slurm(0) | ompi(1, 1), "first"),
    ],
)
def test_a_launcher_is_read_without_jaxs_detection(join, name, variables, host):
    passed = join((name, None, None), variables)
    assert passed["cluster_detection_method"] == "deactivate"
    assert passed["coordinator_address"].rpartition(":")[0] == host
    assert [passed[n] for n in ("num_processes", "process_id", "local_device_ids")] == [2, 1, [1]]
    own_gpu = variables | {"CUDA_VISIBLE_DEVICES": "3"}
    assert "local_device_ids" not in join((name, None, None), own_gpu)


@pytest.mark.parametrize(
    ("gpus", "taken"),
    [
        ({}, [1]),
        ({"CUDA_VISIBLE_DEVICES": "2,3"}, [1]),
        ({"CUDA_VISIBLE_DEVICES": "3"}, None),
        ({"ROCR_VISIBLE_DEVICES": "3"}, None),
        ({"JAX_LOCAL_DEVICE_IDS": "0"}, None),
    ],
)
def test_open_mpi_5_on_several_hosts_asks_mpi4py_for_the_host(join, monkeypatch, gpus, taken):
    world = types.SimpleNamespace(bcast=lambda own, root: "127.0.0.2")
    monkeypatch.setitem(sys.modules, "mpi4py.MPI", types.SimpleNamespace(COMM_WORLD=world))
    passed = join(("ompi", None, None), ompi(1, 1) | {"JAX_COORDINATOR_PORT": "5000"} | gpus, True)
    assert passed["cluster_detection_method"] == "deactivate"
    assert (passed["coordinator_address"], passed["process_id"]) == ("127.0.0.2:5000", 1)
    assert passed.get("local_device_ids") == taken


def test_an_address_with_numbers_serves_where_the_launcher_is_unreadable(join):
    passed = join(("127.0.0.1:5000", 2, 1), {"SLURM_STEP_NODELIST": "localhost"})
    assert (passed["num_processes"], passed["process_id"]) == (2, 1)


@pytest.mark.parametrize(
    ("arguments", "variables", "message"),
    [
        (("127.0.0.1", 2, 0), {}, "HOST:PORT"),
        (("127.0.0.1:5000", None, None), {}, "are needed too"),
        (("127.0.0.1:5000", 2, 2), {}, "count from 0 to 1"),
        (("slurm", 2, 0), {}, "leave out"),
        (("slurm", None, None), {}, "start it with srun"),
        (("slurm", None, None), {"SLURM_STEP_NODELIST": "localhost"}, "SLURM_JOB_ID is not set"),
        (("slurm", None, None), slurm(0) | {"JAX_COORDINATOR_PORT": "99999"}, "PORT is '99999'"),
        (("slurm", None, None), slurm(0) | {"JAX_COORDINATOR_ADDRESS": "::"}, "ADDRESS is '::'"),
        (("localhost:5000", 2, 0), {"JAX_COORDINATOR_BIND_ADDRESS": "localhost"}, "BIND_ADDRESS"),
        (("ompi", None, None), slurm(0), "start it with mpirun"),
        (("ompi", None, None), ompi(0, 1), "Open MPI 5 .* pass --cluster HOST:PORT"),
    ],
)
def test_a_bad_cluster_is_refused_before_joining(join, arguments, variables, message):
    with pytest.raises(ValueError, match=message):
        join(arguments, variables)
