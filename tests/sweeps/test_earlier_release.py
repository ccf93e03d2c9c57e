"""Programs that ran on jaxspec 0.1.0 run again on the folders that it wrote."""

import functools
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxspec as js
from jaxspec.sweeps import read
from jaxspec.sweeps.folder import Folder
from jaxspec.sweeps.version1 import describe_like

SAMPLES = Path(__file__).parent / "samples-0.1.0"
GRID = {"users": 2, "tones": 3, "distance": [0.05, 0.2]}
SECOND = "point-0000/0000000008-0000000015.npz"

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def plain(folder, trials=24, methods=("iwfa", "local-a"), **options):
    return js.sweep(folder, methods, trials, GRID, seed=7, chunk_size=8, **options)


def with_auto(folder):
    return js.sweep(folder, ["iwfa", "auto"], 16, {"users": 2, "tones": 3}, seed=7, chunk_size=8)


def copy(name, tmp_path):
    return Path(shutil.copytree(SAMPLES / name, tmp_path / name))


def files(folder):
    return {p: (p.read_bytes(), p.stat().st_ino) for p in folder.glob("point-*/*")}


def test_every_method_is_recognised_and_a_changed_one_is_not():
    for name, stored in json.loads((SAMPLES / "methods.json").read_text()).items():
        assert describe_like(stored, js.METHODS[name]) == stored
        assert describe_like(stored, js.IWFA(tol=0.1)) != stored


def test_a_finished_folder_is_returned_as_it_is(tmp_path):
    folder = copy("plain", tmp_path)
    before, result = files(folder), plain(folder)
    assert result.complete and files(folder) == before and Folder.open(folder).version == 1
    old = np.genfromtxt(SAMPLES / "plain/summary.csv", delimiter=",", names=True)
    np.testing.assert_allclose(result.mean.ravel(), old["mean_sum_rate_bits"] * np.log(2))
    np.testing.assert_allclose(result.objective, result.mean)
    for changes in ({"methods": {"iwfa": js.IWFA(tol=0.1), "local-a": "local-a"}}, {"trials": 8}):
        with pytest.raises(ValueError, match="there and"):
            plain(folder, **changes)


@pytest.mark.parametrize("trials", [24, 40])
def test_an_unfinished_folder_resumes_and_extends(tmp_path, trials):
    folder = copy("plain", tmp_path)
    (folder / SECOND).unlink()
    before = files(folder)
    assert read(folder).finished.tolist() == [16, 24]
    result = plain(folder, trials)
    assert result.complete and before.items() < files(folder).items()
    assert plain(folder, trials).complete
    wanted = js.solve(js.scenarios.wireless(jax.random.key(7), trials, 2, 3, 0.05), "iwfa")
    np.testing.assert_allclose(read(folder).results("iwfa").rates, wanted.rates, rtol=1e-9)


def test_a_finished_folder_says_that_its_auto_is_the_old_one(tmp_path):
    folder = copy("auto", tmp_path)
    before = files(folder)
    with pytest.warns(RuntimeWarning, match="auto had another algorithm in jaxspec 0.1.0"):
        assert with_auto(folder).complete
    assert files(folder) == before


@pytest.mark.slow
def test_trials_of_the_old_auto_are_set_aside_and_never_mixed(tmp_path):
    folder = copy("auto", tmp_path)
    (folder / SECOND).unlink()
    old = read(folder).results("auto")
    with pytest.warns(RuntimeWarning, match="computed anew, because auto had another algorithm"):
        result = with_auto(folder)
    np.testing.assert_equal(result.results("auto"), with_auto(tmp_path / "new").results("auto"))
    np.testing.assert_equal(read(folder / "jaxspec-0.1.0").results("auto"), old)
    assert with_auto(folder).complete


def shifted(key, trials, *, first_trial, skipped, **point):
    return js.scenarios.wireless(key, trials, first_trial=first_trial + len(skipped), **point)


@pytest.mark.parametrize("skipped", [range(0), range(5)])
def test_a_scenario_that_it_could_not_describe_must_reproduce_the_trials(tmp_path, skipped):
    # Bytecode differs between Pythons, so the sample is given this scenario's description here.
    folder, scenario = copy("plain", tmp_path), functools.partial(shifted, skipped=skipped)
    old, before = Folder.open(folder), files(folder)
    described = describe_like(None, functools.partial(shifted, skipped=range(0)))
    assert described == describe_like(None, scenario)
    Folder(folder, old.settings | {"scenario": described}, old.sweep_id, 1).save()
    if skipped:
        with pytest.warns(RuntimeWarning, match="do not reproduce"):
            result = plain(folder, scenario=scenario)
    else:
        result = plain(folder, scenario=scenario)
        assert files(folder) == before
    wanted = read(SAMPLES / "plain").results("iwfa").rates[len(skipped) :]
    np.testing.assert_allclose(result.results("iwfa").rates[: len(wanted)], wanted, rtol=1e-9)
