"""Before a folder gains trials, those that it holds must come out the same, whoever saved them."""

import dataclasses
import functools
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from compatibility import samples

import jaxspec as js
from jaxspec.sweeps import read
from jaxspec.sweeps.engine import Engine
from jaxspec.sweeps.folder import Folder

FIRST_RELEASE = Path(__file__).parent / "samples-0.1.0"
RELEASES = sorted(Path(samples.__file__).parent.glob("samples-*"))
GRID = {"users": 2, "tones": 3, "distance": [0.05, 0.2]}
SECOND = "point-0000/0000000008-0000000015.npz"

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def run(folder, trials=24, methods=("iwfa", "local-a"), **options):
    return js.sweep(folder, methods, trials, GRID, **{"seed": 7, "chunk_size": 8} | options)


def copy(folder, tmp_path):
    return Path(shutil.copytree(folder, tmp_path / "copy"))


def files(folder, pattern="**/*.*"):
    return {p: (p.read_bytes(), p.stat().st_ino) for p in folder.glob(pattern)}


def edit_settings(folder, change):
    manifest = json.loads((folder / "sweep.json").read_text())
    change(manifest["settings"])
    (folder / "sweep.json").write_text(json.dumps(manifest))


def change_the_algorithm(monkeypatch, factor, point=0.2):
    """As another commit of the same version might: local-a's results change at one point."""
    usual = Engine.run

    def changed(self, at, trials, size):
        (iwfa, local), *rest = usual(self, at, trials, size)
        scale = np.broadcast_to(factor, 1000)[trials] if at["distance"] == point else 1
        return [iwfa, local._replace(sum_rate=local.sum_rate * scale)], *rest

    monkeypatch.setattr(Engine, "run", changed)


@pytest.mark.parametrize("lack", ["more trials", "a lost chunk", "a damaged chunk"])
def test_trials_of_a_changed_algorithm_are_never_added(tmp_path, monkeypatch, lack):
    run(tmp_path)
    if lack == "a lost chunk":
        (tmp_path / SECOND).unlink()
    elif lack == "a damaged chunk":
        (tmp_path / SECOND).write_bytes(b"cut short")
    before = files(tmp_path)
    change_the_algorithm(monkeypatch, 1.004)
    with pytest.raises(ValueError, match="the same: 8 of 8 with local-a at point 1"):
        run(tmp_path, 40 if lack == "more trials" else 24)
    assert files(tmp_path) == before


def test_a_finished_folder_is_returned_and_nothing_is_computed(tmp_path, monkeypatch):
    wanted, before = run(tmp_path).mean, files(tmp_path, "point-*/*")
    edit_settings(tmp_path, lambda settings: settings.update(jaxspec="0.3.0"))
    monkeypatch.setattr(Engine, "run", None)
    np.testing.assert_array_equal(run(tmp_path).mean, wanted)
    assert files(tmp_path, "point-*/*") == before


@pytest.mark.parametrize(
    ("trials", "factor", "agrees"),
    [
        (slice(None), 1 + 1e-9, True),
        (slice(63, 64), 1.03, True),  # Rounding tipped one search.
        (slice(63, 64), 1.25, False),
        (slice(63, 64), np.nan, False),
        (slice(60, 64), 1.0001, False),
    ],
)
def test_only_rounding_may_differ_in_any_part_of_the_chunk(
    tmp_path, monkeypatch, trials, factor, agrees
):
    run(tmp_path, 64, chunk_size=64)
    factors = np.ones(1000)
    factors[trials] = factor
    change_the_algorithm(monkeypatch, factors)
    if agrees:
        assert run(tmp_path, 72).complete
    else:
        with pytest.raises(ValueError, match="no longer come out the same"):
            run(tmp_path, 72)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_a_sweep_of_any_release_resumes_and_keeps_its_trials(tmp_path, release):
    folder = copy(release / "sweep", tmp_path)
    wanted = read(folder).objective
    next(folder.glob("point-0000/*4-*")).unlink()
    before = files(folder, "point-*/*")
    np.testing.assert_allclose(js.sweep(folder, **samples.SWEEP).objective, wanted, 1e-9)
    assert before.items() < files(folder, "point-*/*").items()
    assert json.loads((folder / "sweep.json").read_text())["version"] == 6


def test_a_finished_folder_of_version_1_is_returned_as_it_is(tmp_path):
    folder = copy(FIRST_RELEASE / "plain", tmp_path)
    before, result = files(folder, "point-*/*"), run(folder)
    assert result.complete and files(folder, "point-*/*") == before
    assert json.loads((folder / "sweep.json").read_text())["version"] == 1
    old = np.genfromtxt(FIRST_RELEASE / "plain/summary.csv", delimiter=",", names=True)
    np.testing.assert_allclose(result.mean.ravel(), old["mean_sum_rate_bits"] * np.log(2))
    np.testing.assert_allclose(result.objective, result.mean)
    for changes in (
        {"methods": {"iwfa": js.IWFA(tol=0.1), "local-a": "local-a"}},
        {"methods": ["local-a", "iwfa"]},
        {"trials": 8},
        {"save_powers": True},
        {"goal": "max-min"},
    ):
        with pytest.raises(ValueError, match="there and"):
            run(folder, **changes)


@pytest.mark.parametrize("trials", [24, 40])
def test_an_unfinished_folder_of_version_1_resumes_and_extends(tmp_path, trials):
    folder = copy(FIRST_RELEASE / "plain", tmp_path)
    (folder / SECOND).unlink()
    before = files(folder, "point-*/*")
    assert read(folder).finished.tolist() == [16, 24]
    result = run(folder, trials)
    assert result.complete and before.items() < files(folder, "point-*/*").items()
    assert run(folder, trials).complete
    wanted = js.solve(js.scenarios.wireless(jax.random.key(7), trials, 2, 3, 0.05), "iwfa")
    np.testing.assert_allclose(read(folder).results("iwfa").rates, wanted.rates, rtol=1e-9)


def shifted(key, trials, *, first_trial, by, **point):
    return js.scenarios.wireless(key, trials, first_trial=first_trial + by, **point)


def test_where_fingerprints_cannot_be_compared_the_trials_decide(tmp_path):
    folder = copy(FIRST_RELEASE / "plain", tmp_path)
    with pytest.raises(ValueError, match="no longer come out the same.* jaxspec 0.1.0 saved"):
        run(folder, scenario=functools.partial(shifted, by=5))
    assert run(folder, scenario=functools.partial(shifted, by=0)).complete
    with pytest.raises(ValueError, match="no longer come out the same"):
        run(folder, methods={"iwfa": "iwfa", "local-a": "iwfa"}, scenario=js.scenarios.wireless)


def test_a_setting_that_a_method_has_lost_since_is_no_obstacle(tmp_path):
    def as_an_earlier_version(settings):
        settings["jaxspec"], settings["methods"]["iwfa"]["utility"] = "0.3.0", "total_rate"

    run(tmp_path, 16)
    edit_settings(tmp_path, as_an_earlier_version)
    assert run(tmp_path).complete
    assert "utility" not in Folder.open(tmp_path).settings["methods"]["iwfa"]


def test_stored_channels_of_an_earlier_version_are_still_told_apart(tmp_path):
    folder = copy(Path(samples.__file__).parent / "samples-0.3.0/sweep-limits", tmp_path)
    other = dataclasses.replace(samples.plain_problem(), **samples.LIMITS | {"limit": [2, 9]})
    with pytest.raises(ValueError, match="scenario.limit.values is"):
        js.sweep(folder, "priced", channels=other, save_powers=True)
