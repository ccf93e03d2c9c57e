"""`max_tones` and `orthogonal` in the commands, and in sweeps."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxspec as js
from jaxspec.sweeps.channels import Drawn
from jaxspec.sweeps.constraining import with_constraints
from jaxspec.sweeps.description import Describer

pytestmark = pytest.mark.slow

# Each link has its own best tone, with an SNR of 3 at full power.
NOISE = np.tile([[1 / 3, 50], [50, 1 / 3]], (4, 1, 1))
PAIR = js.Problem(NOISE, np.ones((2, 2, 2)), 1.0)


def test_solve_shows_and_saves_orthogonal_and_a_refusal_names_the_flags(run):
    js.save("p.npz", PAIR)
    out = run("solve p.npz --orthogonal --method dual-b --out r.csv").out
    assert "Constraints: no two links share a tone" in out and "sum-rate 4" in out
    assert js.io.load_result("r.csv").values["orthogonal"]

    js.save("p.npz", dataclasses.replace(PAIR, orthogonal=True, max_tones=1))
    out, err = run("solve p.npz --method iwfa", 1)
    assert "at most 1 tone a link" in out and "with --max-tones none --no-orthogonal" in err
    assert (
        "Constraints" not in run("solve p.npz --max-tones none --no-orthogonal --method dual-b").out
    )


@pytest.mark.parametrize(
    ("scenario", "whose"),
    [("cellular --cells 1 --trials 1", "links of a station"), ("dsl", "links")],
)
def test_the_flags_reach_the_scenarios(run, scenario, whose):
    out = run(f"solve --scenario {scenario} --max-tones 1,3 --orthogonal --method iwfa", 1).out
    assert f"at most 1 to 3 tones a link; no two {whose} share a tone" in out


def test_a_sweep_takes_them_from_a_file_and_from_its_grid(run):
    js.save("p.h5", dataclasses.replace(PAIR, orthogonal=True))
    for folder, flag in [("a", ""), ("b", "--no-orthogonal")]:
        for _ in range(2):  # The second resumes.
            run(f"sweep {folder} p.h5 --methods dual-b {flag}")
        np.testing.assert_allclose(js.sweeps.read(folder).results("dual-b").sum_rate, np.log(16))
    assert "other settings" in run("sweep a p.h5 --methods dual-b --no-orthogonal", 1).err

    both = js.sweep("c", "dual-b", channels=PAIR, grid={"orthogonal": [False, True]})
    np.testing.assert_allclose(both.mean, np.log([[16], [16]]))
    assert (
        "IWFA cannot honour max_tones or orthogonal"
        in run("sweep d --methods iwfa --max-tones 1,2 --orthogonal", 1).err
    )


@pytest.mark.parametrize("max_tones", [(1, 2), (1.0, 2.0), ("1", "2")])
def test_a_grid_constrains_each_trial(max_tones):
    point = {"users": 2, "tones": 2, "max_tones": max_tones, "orthogonal": True}
    source = with_constraints(Drawn.of(js.scenarios.wireless, 0, [], Describer()), point)
    problem = source.take(point, range(2), 2)
    assert problem.max_tones.tolist() == [[1, 2]] * 2 and problem.orthogonal is True


def test_orthogonal_cells_have_the_same_channels():
    shared, own = (
        js.scenarios.cellular(jax.random.key(0), 1, 1, **x) for x in ({}, {"orthogonal": True})
    )
    assert (shared.orthogonal, own.orthogonal) == (False, True)
    np.testing.assert_array_equal(own.noise, shared.noise)
    with pytest.raises(ValueError, match="orthogonal is 'no'"):
        js.scenarios.cellular(jax.random.key(0), orthogonal="no")


def test_an_uplink_needs_no_station_budget(run):
    js.save("p.npz", PAIR)
    out = run("solve p.npz --station 0,0 --orthogonal --method iwfa", 1).out
    assert "1 station with no limit on the power; no two links of a station share a tone" in out
    assert "pass --station-budget" in run("solve p.npz --station 0,0 --no-orthogonal", 1).err

    uplink = dataclasses.replace(PAIR, station=[0, 1], orthogonal=True)
    assert uplink.station_budget.tolist() == [[np.inf, np.inf]] * 4
    js.save("p.mat", uplink)
    assert js.load("p.mat").station.tolist() == [0, 1]


def test_a_missing_argument_shows_the_usage(run):
    assert "the usage is jaxspec check [OPTIONS] " in run("check result.npz", 2).err
