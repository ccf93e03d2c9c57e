import shlex

# An old Matplotlib warns on import, which would count as the output of the first test that draws.
import matplotlib.pyplot  # noqa: F401
import numpy as np
import pytest

from jaxspec import runtime
from jaxspec.batching import progress
from jaxspec.cli import main


@pytest.fixture(autouse=True)
def no_progress_on_a_slow_machine(monkeypatch):
    monkeypatch.setattr(progress, "SECONDS_IN_A_LOG", 3600)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runtime, "configure", lambda: None)  # Leave the user's cache alone.
    np.save("link.npy", [[[1.0]], [[0.25]]])

    def run(command, status=0):
        returned, printed = main(shlex.split(command)), capsys.readouterr()
        assert returned == status, printed.err
        return printed

    return run
