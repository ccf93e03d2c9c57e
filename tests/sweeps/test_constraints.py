"""Sweeps with targets, caps and stations."""

import csv
import dataclasses

import jax
import numpy as np
import pytest

import jaxspec as js
from jaxspec.cli import main

LN2 = np.log(2)
SNR = np.arange(1.0, 9.0)
# Two links that do not hear each other, so each has log(1 + SNR) at the most.
APART = js.Problem(np.ones((8, 1, 2)) / SNR[:, None, None], np.zeros((1, 2, 2)), 1.0)


def fair(folder, *arguments, **options):
    return js.sweep(folder, "auto", *arguments, goal="max-min", **options)


def missing():
    return pytest.warns(RuntimeWarning, match="leave out the trials that missed their targets")


def test_missed_targets_are_counted_and_left_out_of_the_means(tmp_path, capsys):
    grid = {"min_rate": [0.0, float(np.log(3.5)), (5.0, 0.0)]}
    with missing():
        result = fair(tmp_path, channels=APART, grid=grid, chunk_size=4)
    assert result.missed.ravel().tolist() == [0, 2, 8] and not result.invalid.any()
    rates = np.log1p(SNR)
    np.testing.assert_allclose(result.objective.ravel(), [rates.mean(), rates[2:].mean(), np.nan])
    assert result.results("auto", 1).status.tolist() == [js.Status.INFEASIBLE] * 2 + [0] * 6
    assert "10 missed their targets" in repr(result) and "step cap" not in repr(result)
    with (tmp_path / "summary.csv").open() as summary:
        assert [row["missed_trials"] for row in csv.DictReader(summary)] == ["0", "2", "8"]
    assert main(["sweep", str(tmp_path), "--show"]) == 0
    assert "missed targets" in capsys.readouterr().out


@pytest.mark.parametrize("suffix", [".h5", ".npz"])
def test_a_stored_problem_keeps_its_constraints(tmp_path, suffix):
    budget = np.linspace(0.25, 2, 8)[:, None]
    problem = dataclasses.replace(APART, max_sinr=5.0, station=[0, 0], station_budget=budget)
    js.save(file := tmp_path / f"p{suffix}", problem)
    grid = {"max_bits": [None, 1]}
    result = fair(tmp_path / "s", channels=file, grid=grid, chunk_size=4)
    for point, cap in enumerate([5, 1]):
        wanted = np.log1p(np.minimum(SNR * budget[:, 0] / 2, cap))
        np.testing.assert_allclose(result.results("auto", point).objective, wanted)
    with pytest.raises(ValueError, match="IWFA cannot honour.*station"):
        js.sweep(tmp_path / "t", "iwfa", channels=file)
    assert not (tmp_path / "t").exists()


def test_a_folder_with_other_constraints_is_refused(tmp_path):
    problem = dataclasses.replace(APART, max_sinr=5.0, station=[0, 1], station_budget=[1.0, 2.0])
    for _ in range(2):
        fair(tmp_path, channels=problem)
    for change in ({"station": [1, 0]}, {"max_sinr": None}, {"min_rate": 0.0}):
        with pytest.raises(ValueError, match="other settings"):
            fair(tmp_path, channels=dataclasses.replace(problem, **change))


@pytest.mark.slow
def test_the_command_constrains_cells_as_python_does(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxspec.runtime.configure", lambda: None)
    flags = "--cells 2 --users-per-cell 1 --station-budget 20W --min-rate 1bit:0,6bit --trials 8"
    assert (
        main(f"sweep {tmp_path} --scenario cellular --methods auto --goal max-min {flags}".split())
        == 0
    )
    with missing():
        result = js.sweeps.read(tmp_path)
    drawn = js.scenarios.cellular(jax.random.key(0), 8, 2, 1, budget_dbm=10 * np.log10(20e3))
    for point, bits in enumerate([[1, 0], [6, 6]]):
        wanted = js.solve(dataclasses.replace(drawn, min_rate=np.array(bits) * LN2), goal="max-min")
        np.testing.assert_allclose(result.results("auto", point).rates, wanted.rates, rtol=1e-7)
        assert result.missed[point] == (wanted.status == js.Status.INFEASIBLE).sum()


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"min_rate": [1.0, -1.0]}, "min_rate is -1"),
        ({"min_rate": "1Mbit/s"}, "--symbol-rate"),
        ({"station": [[0, 0, 1, 1]]}, "without station_budget"),
        ({"station": "0", "station_budget": "38dBm"}, "has a unit"),
    ],
)
def test_a_bad_constraint_is_refused_before_any_work(tmp_path, grid, message):
    with pytest.raises(ValueError, match=message):
        fair(tmp_path / "s", 4, grid)
    assert not (tmp_path / "s").exists()


def test_a_scenario_keeps_its_own_argument_of_the_same_name(tmp_path):
    def own(key, trials, first_trial, station):
        return js.Problem(np.ones((trials, 1, 2)), np.zeros((1, 2, 2)), len(station))

    result = fair(tmp_path, 8, {"station": "north"}, scenario=own)
    np.testing.assert_allclose(result.objective, np.log(6))


def test_progress_shows_only_on_request(tmp_path, capsys):
    fair(tmp_path / "a", channels=APART)
    assert capsys.readouterr() == ("", "")
    fair(tmp_path / "b", channels=APART, progress=True)
    assert "8 of 8 trials" in capsys.readouterr().err
    with pytest.raises(TypeError, match="pass True"):
        fair(tmp_path / "c", channels=APART, progress="yes")
