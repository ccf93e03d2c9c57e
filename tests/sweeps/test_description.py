import collections
import dataclasses
import datetime
import decimal
import enum
import functools
import itertools
import json
import os
import subprocess
import sys
import threading
import types
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxspec as js
from jaxspec.sweeps.description import Describer

NOISE = 1.0


def describe(thing):
    return json.loads(json.dumps(Describer()(thing)))


class Slotted:
    __slots__ = ("value",)

    def __init__(self, value):
        self.value = value


def scaled(factor):
    def decorate(function):
        return functools.wraps(function)(lambda x: factor * function(x))

    return decorate


def own_method(steps):
    @dataclasses.dataclass(frozen=True)
    class Own(js.IWFA):
        def steps_allowed(self, users, tones):
            return steps

    return Own()


def things():
    """No two behave alike."""
    pair, mode = collections.namedtuple("Pair", "a b"), enum.IntEnum("Mode", "A B")
    loop = [1]
    loop.append(loop)
    return [
        *(Path("a"), Path("b"), "a", range(2), range(3), {1}, {2}, b"a", b"b", 1j, 2j, 1, mode.A),
        *(np.inf, "inf", [1, 2], (1, 2), pair(1, 2), {1: 0}, {"1": 0}, slice(1), slice(2), loop),
        *(np.zeros((2, 3)), np.zeros((3, 2)), np.zeros((2, 3), int), np.float32(1), np.float32(2)),
        *(np.ma.array([1, 2], mask=[0, 1]), np.ma.array([1, 2]), np.array([{1}]), np.array([{2}])),
        *(jax.random.key(0), jax.random.key(1), np.random.default_rng(0), np.random.default_rng(1)),
        *(decimal.Decimal(1), decimal.Decimal(2), datetime.date(2020, 1, 1), datetime.date.min),
        *(Slotted(1), Slotted(2), collections.deque([1]), collections.deque([2]), np.dtype("f4")),
        *(np.sin, np.cos, jax.numpy.sin, jax.numpy.add, jax.numpy.multiply, min, max, [1].count),
        *(scaled(1)(abs), scaled(2)(abs), jax.jit(scaled(1)(abs)), jax.jit(scaled(2)(abs))),
        *(jax.vmap(abs), jax.vmap(abs, 1), lambda: 1j, lambda: 2j, lambda: b"a", lambda: b"b"),
        *(lambda x: x in {1, 2}, lambda x: x in {1, 3}, lambda a, b: a, lambda b, a: b),
        *(own_method(1), own_method(2), js.utilities.AlphaFair(2.0)),
        *js.METHODS.values(),
    ]


def test_things_that_differ_are_told_apart_and_each_equals_its_copy():
    described = [describe(functools.partial(print, x)) for x in things()]
    for (a, first), (b, second) in itertools.combinations(zip(things(), described, strict=True), 2):
        assert first != second, (a, b)
    for thing, first in zip(things(), described, strict=True):
        assert describe(functools.partial(print, thing)) == first, thing


def test_a_wrapper_of_our_function_is_the_users_own_code():
    wrapped = functools.wraps(js.scenarios.wireless)
    wrappers = lambda x=1: x, lambda x=2: x, lambda x=1: -x
    first, *others = (describe(wrapped(function)) for function in wrappers)
    assert first not in others


def test_another_process_describes_alike():
    code = f"import runpy; m = runpy.run_path({__file__!r}); print(m['describe'](m['things']()))"
    shown = {
        subprocess.check_output(
            [sys.executable, "-c", code], env=os.environ | {"PYTHONHASHSEED": x}
        )
        for x in "12"
    }
    assert len(shown) == 1


def test_globals_helpers_and_own_modules_count(monkeypatch):
    model = types.ModuleType("model")
    model.gain = 1

    def helper():
        return [NOISE * model.gain for _ in range(2)]

    seen = [describe(lambda: helper())]
    monkeypatch.setitem(globals(), "NOISE", 2.0)
    seen.append(describe(lambda: helper()))
    model.gain = 2
    seen.append(describe(lambda: helper()))
    model.unused = 3
    assert seen[0] != seen[1] != seen[2] == describe(lambda: helper())


def from_file(key, trials, *, first_trial, path, lock=None):
    return js.Problem(np.full((trials, 1, 1), np.load(path)), np.ones((1, 1, 1)), 1.0)


@pytest.mark.parametrize("kind", [Path, str, "grid"])
def test_a_sweep_never_returns_the_results_of_another_file(tmp_path, kind):
    def run(folder, name):
        path = tmp_path / name
        if kind == "grid":
            return js.sweep(tmp_path / folder, "iwfa", 1, {"path": str(path)}, scenario=from_file)
        scenario = functools.partial(from_file, path=kind(path))
        return js.sweep(tmp_path / folder, "iwfa", 1, scenario=scenario)

    np.save(tmp_path / "a.npy", 1.0)
    np.save(tmp_path / "b.npy", 0.5)
    assert run("one", "a.npy").mean == run("one", "a.npy").mean == pytest.approx(np.log(2))
    np.save(tmp_path / "a.npy", 0.25)
    for name in ("a.npy", "b.npy"):
        with pytest.raises(ValueError, match="other settings"):
            run("one", name)
    assert run("two", "a.npy").mean == pytest.approx(np.log(5))


def test_what_cannot_be_seen_runs_once_and_is_never_resumed(tmp_path):
    np.save(tmp_path / "a.npy", 1.0)
    scenario = functools.partial(from_file, path=tmp_path / "a.npy", lock=threading.Lock())
    assert describe(scenario) != describe(scenario)
    with pytest.warns(RuntimeWarning, match="uses a lock"):
        assert js.sweep(tmp_path / "sweep", "iwfa", 1, scenario=scenario).complete
    with pytest.raises(ValueError, match="uses a lock"):
        js.sweep(tmp_path / "sweep", "iwfa", 1, scenario=scenario)


@pytest.mark.parametrize("how", ["folder", "pieces"])
def test_a_changed_file_that_is_not_named_whole_is_noticed(tmp_path, monkeypatch, how):
    def in_folder(key, trials, *, first_trial, folder=Path("data")):
        return from_file(key, trials, first_trial=0, path=next(folder.iterdir()))

    def in_pieces(key, trials, *, first_trial, stem="data/noise"):
        return from_file(key, trials, first_trial=0, path=f"{stem}.npy")

    def run(folder):
        return js.sweep(folder, "iwfa", 1, scenario=in_folder if how == "folder" else in_pieces)

    monkeypatch.chdir(tmp_path)
    os.mkdir("data")
    np.save("data/noise.npy", 1.0)
    assert run("one").mean == run("one").mean == pytest.approx(np.log(2))
    next(Path("one").glob("point-0000/*")).unlink()
    assert run("one").mean == pytest.approx(np.log(2))  # With nothing to compare, it resumes.
    np.save("data/noise.npy", 0.25)
    with pytest.raises(ValueError, match="no longer come out the same"):
        run("one")
    assert js.sweeps.read("one").mean == pytest.approx(np.log(2))
    assert run("two").mean == pytest.approx(np.log(5))
