"""The command in real processes: killed, out of room, and two at once on 127.0.0.1."""

import contextlib
import ipaddress
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxspec as js
from jaxspec.sweeps import cluster, read

TRIALS = 4000
FLAGS = f"--methods iwfa --users 2 --tones 3 --trials {TRIALS} --chunk-size 8".split()

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc and sets rlimits")


@pytest.fixture(scope="module")
def launch(tmp_path_factory):
    environment = {name: x for name, x in os.environ.items() if "_proxy" not in name.lower()}
    environment.pop("JAX_COORDINATOR_BIND_ADDRESS", None)
    environment |= {"JAX_COMPILATION_CACHE_DIR": str(tmp_path_factory.mktemp("cache"))}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1"}
    environment |= {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}  # Compiling is most of the time.
    started = []

    def launch(folder, *flags, before="pass"):
        code = f"{before}; import sys, jaxspec.cli; sys.exit(jaxspec.cli.main())"
        command = [sys.executable, "-c", code, "sweep", str(folder), *FLAGS, *flags]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen(command, env=environment, **pipes))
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


def test_two_processes_share_the_work_and_listen_on_loopback_only(launch, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    count = "import atexit, sys; from jaxspec.sweeps.chunks import Chunk; w = Chunk.write; n = []; "
    count += "Chunk.write = lambda c, m: (w(c, m), n.append(1)); "
    count += "atexit.register(lambda: print('wrote', len(n), file=sys.stderr))"
    flags = "--cluster", f"127.0.0.1:{port}", "--processes", "2", "--process-id"
    processes = [launch(tmp_path, *flags, index, before=count) for index in "01"]
    wait_for_chunks(tmp_path, 1, processes[0])
    assert [listeners(process.pid) for process in processes] == [{("127.0.0.1", port)}, set()]
    (table, first), (silence, second) = map(finish, processes)
    assert "4,000" in table and not silence
    assert "wrote 250" in first and "wrote 250" in second
    assert_right(tmp_path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("127.0.0.1", 2, 0), "HOST:PORT"),
        (("127.0.0.1:5000", None, None), "are needed too"),
        (("127.0.0.1:5000", 2, 2), "count from 0 to 1"),
        (("slurm", 2, 0), "leave out"),
        (("slurm", None, None), "start it with srun"),
    ],
)
def test_a_bad_cluster_is_refused_before_joining(monkeypatch, arguments, message):
    monkeypatch.delenv("SLURM_STEP_NODELIST", raising=False)
    monkeypatch.setattr(jax.distributed, "initialize", lambda **_: pytest.fail("it tried to join"))
    with pytest.raises(ValueError, match=message), cluster.joined(*arguments):
        pass
