"""`progress=True` shows a bar wherever it runs, and without it nothing is printed."""

import sys

import jax
import numpy as np
import pytest

import jaxspec as js
from jaxspec.batching.progress import progress_bar


def copies(count):
    return js.Problem(np.ones((count, 2, 2)), np.zeros((2, 2, 2)), 2.0)


def compile_something():
    jax.jit(lambda x: x + 1)(1.0)


def test_solve_counts_its_channels_only_when_asked(capfd):
    js.solve(copies(300), "iwfa")
    assert capfd.readouterr() == ("", "")
    np.testing.assert_allclose(js.solve(copies(300), "iwfa", progress=True).power, 1)
    out, err = capfd.readouterr()
    assert not out and "300 of 300 channels" in err and "compiling" not in err


@pytest.mark.parametrize("terminal", [False, True])
def test_it_says_when_it_is_compiling(terminal, capsys, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    with progress_bar(True, "[red]a\x1b[5m", 4) as bar:
        compile_something()
        assert "compiling" not in str(bar)
        bar.advance(3)
    err = capsys.readouterr().err
    assert err.index("compiling") < err.index("3 of 4 channels")
    assert "[red]a\\x1b[5m" in err
    compile_something()
    assert not capsys.readouterr().err


def test_a_commands_short_work_leaves_nothing_in_a_log(capsys):
    with progress_bar(True, "solve", 2, transient=True) as bar:
        compile_something()
        bar.advance(2)
    assert capsys.readouterr() == ("", "")


def test_progress_that_cannot_be_shown_is_refused():
    problem = copies(300)
    with pytest.raises(ValueError, match="progress=True cannot be shown under jit"):
        jax.jit(lambda: js.solve(problem, "iwfa", progress=True))()
    with pytest.raises(TypeError, match="pass True or False"):
        js.solve(problem, "iwfa", progress=print)


def test_a_batch_on_a_mesh_ends_with_a_full_bar(capsys):
    mesh = jax.sharding.Mesh(jax.devices(), ("channel",))
    split = jax.device_put(copies(4), jax.NamedSharding(mesh, jax.P("channel")))
    js.solve(split, js.IWFA(max_steps=1), progress=True)
    assert "4 of 4 channels" in capsys.readouterr().err
