"""Each refusal's advice, followed. The other files follow that on damage, disks and clusters."""

import json
import os
import re
import threading

import jax
import numpy as np
import pytest

import jaxspec as js
from jaxspec.cli import main
from jaxspec.sweeps import read

GRID = {"users": 2, "tones": 3}
USUAL = {"methods": "iwfa", "trials": 8, "grid": GRID, "chunk_size": 8}
EIGHT = js.scenarios.wireless(jax.random.key(0), 8, 2, 3)
STORED = {"channels": EIGHT, "grid": None}
LINKS = {"scenario": js.scenarios.gaussian, "grid": {"links": 3}}
CELLS = {"cells": 2, "users_per_cell": 1}
IN_FILE = {"axes": "batch,tone,tx,rx", "noise": 0.1, "budget": 1.0}


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxspec.runtime.configure", lambda: None)
    np.save("gains.npy", np.ones((8, 3, 2, 2)))


def run(folder="s", **changes):
    return js.sweep(folder, **USUAL | changes)


def refused(advice, folder="s", **changes):
    with pytest.raises((ValueError, TypeError, OSError), match=re.escape(advice)):
        run(folder, **changes)


@pytest.mark.parametrize(
    ("wrong", "advice", "right"),
    [
        ({"trials": None}, "say how many", {"trials": 8}),
        ({"seed": 2**32}, "at most 4294967295", {"seed": 2**32 - 1}),
        ({"seed": jax.random.key(0)}, "seed=0 for jax.random.key(0)", {"seed": 0}),
        ({"seed": jax.random.PRNGKey(0)}, "a whole number", {"seed": 0}),
        ({"progress": "yes"}, "or a function", {"progress": lambda done, total: None}),
        ({"methods": ["iwfa"] * 2}, "pass a dict", {"methods": {"a": "iwfa", "b": "iwfa"}}),
        ({"methods": js.IWFA(update="asynchronous")}, "random_start=True", {"random_start": True}),
        ({"grid": [0.1]}, "pass a dict", {"grid": GRID | {"distance": [0.05, 0.1]}}),
        ({"grid": {"budget_db": (1, 6)}}, "[1, 6] for 2", {"grid": GRID | {"budget_db": [1, 6]}}),
        ({"grid": {"budget_db": (1, 6)}}, "[(1, 6)] for", {"grid": GRID | {"budget_db": [(1, 6)]}}),
        ({"grid": {"users": ()}}, "one value or more", {"grid": GRID}),
        ({"grid": {"users": {2}}}, "lists of them", {"grid": GRID | {"users": [2]}}),
        ({"grid": {"links": 2}}, "the scenario's own settings", {"grid": GRID}),
        ({"scenario": "gaussian"}, "pass a function", LINKS),
        ({"scenario": EIGHT}, "as channels=", STORED | {"scenario": js.scenarios.wireless}),
        ({"scenario": js.scenarios.dsl}, "Problem as channels=", LINKS),
        (LINKS | {"channels": EIGHT}, "pass one", {"channels": None}),
        (STORED | {"seed": 1}, "only a random start", {"random_start": True}),
        (STORED | {"trials": 9}, "only 8 channels", {"trials": 8}),
        ({"channels": EIGHT}, "no settings to vary", STORED),
        ({"channels": np.ones((8, 3, 2, 2))}, "or a Problem", STORED),
        ({"channels": "."}, "name a file", {"channels": "gains.npy", "grid": IN_FILE}),
        ({"channels": "gains.npy"}, "a file's settings are", {"grid": IN_FILE}),
        (
            {"scenario": js.scenarios.cellular, "grid": CELLS},
            'grid={"station": "none"}',
            {"grid": CELLS | {"station": "none"}},
        ),
    ],
)
def test_the_advice_on_settings_leads_to_a_sweep_in_the_same_folder(wrong, advice, right):
    refused(advice, **wrong)
    assert run(**wrong | right).complete


def test_the_advised_chunk_size_fits(monkeypatch):
    # Three copies of 3 × 2 × 2 gains of 8 bytes, for 8 channels.
    monkeypatch.setattr("jaxspec.machine.usable_memory", lambda: 3 * 12 * 8 * 8)
    refused("8 at a time, as a sweep does with that chunk size", trials=16, chunk_size=16)
    assert run(trials=16, chunk_size=8).complete


def test_a_scenario_that_ignores_trials_is_named_and_saves_nothing(tmp_path):
    refused("gave the batch shape (1,) for trials=8", scenario=lambda *_, **__: EIGHT[:1])
    refused("gave no Problem", "t", scenario=lambda *_, **__: 1.0)
    assert not list(tmp_path.rglob("*.npz"))


def test_the_advice_on_folders(tmp_path):
    refused("name a folder", "gains.npy")
    refused("name a new or empty folder", ".")
    with pytest.raises(ValueError, match="in a new folder with save_powers=True"):
        run().powers("iwfa")
    assert run("t", save_powers=True).powers("iwfa").shape == (8, 3, 2)
    refused("repeat its settings to resume it", seed=1)
    refused("ask for as many or more", trials=7)
    assert run(trials=16).complete

    first, second = sorted(tmp_path.glob("s/point-0000/*"))
    second.write_bytes(next(tmp_path.glob("t/point-0000/*")).read_bytes())
    refused("remove it, and run the sweep again", trials=16)
    first.unlink(), second.unlink()
    with pytest.raises(ValueError, match="run the sweep again to resume"):
        read("s").results("iwfa")
    assert len(run(trials=16).results("iwfa").trial) == 16


@pytest.mark.parametrize(("version", "advice"), [(7, "newer"), (0, "damaged"), (None, "damaged")])
def test_only_a_later_format_is_sent_to_a_newer_release(tmp_path, version, advice):
    manifest = {"format": "jaxspec-sweep", "version": version}
    (tmp_path / "sweep.json").write_text(json.dumps(manifest))
    refused(advice, ".")


def test_an_object_that_cannot_be_seen_is_made_inside_the_scenario():
    lock = threading.Lock()

    def outside(key, trials, **_):
        with lock:
            return EIGHT[:trials]

    def inside(key, trials, **_):
        with threading.Lock():
            return EIGHT[:trials]

    with pytest.warns(RuntimeWarning, match="make that object inside the function") as caught:
        run(scenario=outside)
    assert caught[0].filename == __file__
    refused("and name a new folder", scenario=outside)
    assert run("t", scenario=inside).complete and run("t", scenario=inside).complete


def test_a_file_that_changed_is_swept_in_a_new_folder():
    def change(done, total):
        np.save("gains.npy", np.full((8, 3, 2, 2), 2.0))
        os.utime("gains.npy", (0, 0))

    refused("in a new folder", channels="gains.npy", grid=IN_FILE, progress=change)
    assert run("t", channels="gains.npy", grid=IN_FILE).complete


@pytest.mark.parametrize(
    ("wrong", "advice", "right"),
    [
        ("", "--station none", "--station none"),
        ("--max-sinr-db 900", "inf for no cap", "--max-sinr-db inf --station none"),
        ("--fading maybe", "yes or no", "--fading yes --station none"),
        ("--station-budget 1W:2W", "one positive power", "--station-budget 1W --station none"),
    ],
)
def test_the_commands_advice(capsys, wrong, advice, right):
    command = "sweep s --scenario cellular --cells 2 --users-per-cell 1 --methods iwfa --trials 8"
    assert main(f"{command} --chunk-size 8 {wrong}".split()) == 1
    assert advice in capsys.readouterr().err
    assert main(f"{command} --chunk-size 8 {right}".split()) == 0
