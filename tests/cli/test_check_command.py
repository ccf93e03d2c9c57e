import re

import numpy as np
import pytest
from checks.reference import BATCH

import jaxspec as js
from jaxspec.cli import main

pytestmark = pytest.mark.slow


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Strong crosstalk, so that one tone each is a local maximum by Proposition 4.1."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxspec.runtime.configure", lambda: None)
    js.save("problem.npz", js.Problem(np.ones((3, 3)), np.full((3, 3, 3), 9.0), 3, 1, np.inf))

    def run(*arguments, **arrays):
        np.savez("result.npz", **arrays)
        return main(["check", "problem.npz", "result.npz", *arguments]), *capsys.readouterr()

    return run


def test_each_channel_gets_its_verdict_and_theorems(run):
    power = np.tile(3 * np.eye(3), (2 * BATCH - 1, 1, 1))
    power[1], power[2, 0, 0], power[-1] = 1, -1, 0
    status, out, err = run(power=power)
    assert (status, err) == (0, "")
    assert re.search(r"^ *0 +local maximum +6 .* yes +Proposition 4.1, Theorem 4.1", out, re.M)
    assert re.search(r"^ *1 +saddle .* no +Theorem 4.1", out, re.M)
    assert re.search(r"^ *2 +infeasible", out, re.M)
    assert re.search(r"^ *198 +not stationary", out, re.M)
    assert "Local maximum on 196 of 199 channels: no small change" in out
    assert re.search(r"Theorem 3.2 .* does not apply\.", out)
    assert "KKT residual" not in run("--summary", power=power)[1]

    # A result that was saved for another problem says so.
    own = {"format": "jaxspec-result", "format_version": 1}
    _, _, err = run("--summary", power=power, sum_rate_bits=np.full(len(power), 6.0), **own)
    assert "differs from this problem's on 3 channels" in err


@pytest.mark.parametrize(
    ("arguments", "arrays", "message"),
    [
        ([], {"power": np.ones((4, 3))}, "4 tones and 3 users, but the problem has 3 and 3"),
        ([], {"power": np.full((3, 3), np.nan)}, "result.npz: power[0, 0, 0] is NaN"),
        ([], {"a": np.eye(3), "b": np.eye(3)}, "--power-variable"),
        (["--tol", "0"], {"power": np.eye(3)}, "--tol is 0"),
        (["--zero-tol", "nan"], {"power": np.eye(3)}, "--zero-tol is nan"),
    ],
)
def test_mistakes_get_one_line(run, arguments, arrays, message):
    status, _, err = run(*arguments, **arrays)
    assert status == 1 and message in err and err.count("\n") == 1


def test_powers_saved_in_float32_get_its_tolerances(run):
    power = 3.00003 * np.eye(3)
    assert "Infeasible on 1 of 1" in run(power=power)[1]
    assert "Local maximum on 1 of 1" in run(power=power.astype(np.float32))[1]


def test_channel_counts_must_match(run):
    js.save("problem.npz", js.Problem(np.ones((2, 3, 3)), np.ones((3, 3, 3)), 3))
    assert "it has 5 channels, but the problem has 2" in run(power=np.ones((5, 3, 3)))[2]
