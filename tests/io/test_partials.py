"""What a killed save leaves is removed, and what a live one writes is not."""

import os
import subprocess
import sys

import pytest

from jaxspec.io import partials
from jaxspec.io.atomic import atomic_write

WRITER = """
import sys
from jaxspec.io.atomic import atomic_write
with atomic_write(sys.argv[1]) as file:
    print(flush=True)
    input()
"""


def save(path):
    with atomic_write(path) as file:
        file.write(b"whole")
    return sorted(x.name for x in path.parent.iterdir() if x != path)


def test_a_partial_file_lasts_as_long_as_its_writer(tmp_path):
    command = [sys.executable, "-c", WRITER, tmp_path / "theirs"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        (partial,) = tmp_path.iterdir()
        os.utime(partial, (0, 0))
        assert save(tmp_path / "ours") == [partial.name]
        writer.kill()
    partial.touch()
    assert save(tmp_path / "ours") == []


def test_two_writes_in_one_process(tmp_path):
    with atomic_write(tmp_path / "a") as file:
        assert len(save(tmp_path / "a")) == 1
        file.write(b"last")
    assert (tmp_path / "a").read_bytes() == b"last"


@pytest.mark.parametrize("has_locks", [True, False])
def test_another_hosts_file_must_be_a_day_old(tmp_path, monkeypatch, has_locks):
    if not has_locks:
        monkeypatch.setattr(partials, "_lock", lambda _: None)
    theirs, users = tmp_path / ".a.00000000-0123456789ab.partial", tmp_path / ".notes.partial"
    theirs.touch(), users.touch()
    assert save(tmp_path / "a") == [theirs.name, users.name]
    os.utime(theirs, (0, 0)), os.utime(users, (0, 0))
    assert save(tmp_path / "a") == [users.name]


def test_a_file_that_was_removed_before_its_lock_is_made_again(tmp_path, monkeypatch):
    def late(descriptor):
        monkeypatch.undo()
        partials.remove_abandoned(tmp_path)
        return partials._lock(descriptor)

    monkeypatch.setattr(partials, "_lock", late)
    assert save(tmp_path / "a") == [] and (tmp_path / "a").read_bytes() == b"whole"
