"""`--show` with the other flags."""

from pathlib import Path

import jax
import numpy as np
import pytest

import jaxspec as js
from jaxspec.cli import main

FLAGS = "--methods iwfa,local-a --users 2 --tones 3 --distance 0.05,0.2 --trials 8 --seed 7"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    grid = {"users": 2, "tones": 3, "distance": [0.05, 0.2]}
    place = tmp_path_factory.mktemp("shown")
    return js.sweep(place, ["iwfa", "local-a"], 8, grid, seed=7, chunk_size=8).folder


@pytest.fixture
def show(capsys):
    def show(folder, flags="", status=0):
        assert main(["sweep", str(folder), "--show", *flags.split()]) == status
        return capsys.readouterr()

    return show


def test_flags_pick_methods_and_points(folder, show):
    *_, rule, row = show(folder, "--methods local-a --distance 2e-1").out.splitlines()
    solution = js.solve(js.scenarios.wireless(jax.random.key(7), 8, 2, 3, 0.2), "local-a")
    assert row.split()[:3] == ["local-a", "8", f"{solution.sum_rate.mean() / np.log(2):.3f}"]
    assert "iwfa" not in rule


def test_the_sweeps_own_command_shows_all_of_it(folder, show):
    plain = show(folder)
    assert show(folder, f"{FLAGS} --scenario wireless --budget-db 10:16") == plain
    out, err = show(folder, "--chunk-size 8 --cluster slurm")
    assert out == plain.out and "no use for --chunk-size, --cluster" in err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--methods iwfa,dual-b", "--methods is dual-b, but the sweep in {} has iwfa, local-a"),
        ("--trials 1000", "--trials is 1000, but the sweep in {} has 8"),
        ("--seed 0", "--seed is 0, but the sweep in {} has 7"),
        ("--distance 0.1", "--distance is 0.1, but the sweep in {} has 0.05, 0.2"),
        ("--budget-db 3", "has 10:16"),
        ("--scenario d2d", "has wireless"),
        ("--links 3", "--links does not apply"),
        ("--axes tx,rx", "--axes does not apply"),
        ("--min-rate 1bit", "has none"),
        ("--goal max-min", "has none"),
        ("--inefficiency 2", "--inefficiency belongs to --goal efficiency"),
        ("--random-start", "has no"),
        ("--save-powers", "has no"),
    ],
)
def test_a_flag_that_the_folder_contradicts_is_refused(folder, show, flags, message):
    out, err = show(folder, flags, 1)
    assert message.format(folder) in err and not out


def test_a_file_and_a_goal_must_be_the_folders(tmp_path, show):
    for name, gain in (("a.npy", 1.0), ("b.npy", 2.0)):
        np.save(tmp_path / name, np.full((8, 3, 2, 2), gain))
    grid, goal = {"axes": "batch,tone,tx,rx", "noise": 0.1, "budget": 1}, js.goals.Efficiency(1.0)
    js.sweep(tmp_path / "s", "iwfa", None, grid, channels=tmp_path / "a.npy", goal=goal)
    same = f"{tmp_path}/a.npy --axes batch,tone,tx,rx --noise 1e-1 --goal efficiency"
    for power in ("1", "30dBm"):
        assert show(tmp_path / "s", f"{same} --circuit-power {power}") == show(tmp_path / "s")
    assert "--goal is" in show(tmp_path / "s", f"{same} --circuit-power 2", 1).err
    assert "other channels" in show(tmp_path / "s", f"{tmp_path}/b.npy", 1).err
    assert "has 0.1" in show(tmp_path / "s", "--noise 1", 1).err


def test_a_folder_of_version_1_takes_flags_too(show):
    old = Path(__file__).parent / "sample-v1"
    assert show(old, "--scenario wireless --users 1 --budget-db 0 --seed 0") == show(old)
