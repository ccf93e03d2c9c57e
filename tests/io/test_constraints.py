"""Targets, caps and stations in files and as text."""

import dataclasses
import types

import h5py
import numpy as np
import pytest
import scipy.io

import jaxspec as js
from jaxspec.model.plausibility import trusting
from tests.io.test_saving import LN2, SHAPES, assert_same, made_up_solution, random_problem

GAINS = {"axes": "batch,tone,tx,rx", "noise": "1mW"}


def with_everything(batch, tones, users, stations):
    draw, problem = np.random.default_rng(1).uniform, random_problem(batch, tones, users)
    return dataclasses.replace(
        problem,
        min_rate=draw(size=(*batch, users)),
        max_sinr=np.where(problem.noise < 0.3, np.inf, problem.noise),
        station=np.arange(users)[::-1] % stations,
        station_budget=draw(size=(*batch, stations)),
    )


def as_matlab_saves(path):
    contents = {n: x for n, x in scipy.io.loadmat(path).items() if not n.startswith("__")}
    for name in contents:
        while contents[name].ndim > 2 and contents[name].shape[-1] == 1:
            contents[name] = contents[name][..., 0]
    scipy.io.savemat(path, contents)


@pytest.fixture
def gains(tmp_path):
    np.save(tmp_path / "gains.npy", np.ones((5, 2, 3, 3)))
    return tmp_path / "gains.npy"


@pytest.mark.parametrize("shape", [*SHAPES, ((3,), 3, 3)])
@pytest.mark.parametrize("stations", [1, 2, 3])
def test_a_problem_comes_back_exactly(tmp_path, shape, stations):
    with trusting("station"):  # An earlier release saved the budgets of stations with no link.
        problem = with_everything(*shape, stations)
    for suffix in (".npz", ".h5", ".mat"):
        js.save(tmp_path / f"p{suffix}", problem)
        assert_same(js.load(tmp_path / f"p{suffix}"), problem)
    as_matlab_saves(tmp_path / "p.mat")
    assert_same(js.load(tmp_path / "p.mat"), problem)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5", ".csv", ".tsv"])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_result_keeps_its_constraints_statuses_and_bits(tmp_path, suffix, shape):
    problem, solution = with_everything(*shape, shape[2]), made_up_solution(*shape)
    bits = np.floor(solution.power * 16)
    solution = dataclasses.replace(
        solution, status=solution.status * 5, info=types.SimpleNamespace(bits=bits)
    )
    solution = dataclasses.replace(solution, objective=solution.steps / 3)
    js.save(tmp_path / f"r{suffix}", solution, problem=problem)
    if suffix == ".mat":
        as_matlab_saves(tmp_path / "r.mat")
    values = js.io.load_result(tmp_path / f"r{suffix}").values
    assert (values["status"] == js.Status.TARGETS_MISSED).all()
    assert values["station"].tolist() == problem.station.tolist()
    wanted = {"bits": bits, "min_rate_bits": problem.min_rate / LN2, "max_sinr": problem.max_sinr}
    for name, x in (
        wanted | {"station_budget": problem.station_budget, "objective": solution.objective}
    ).items():
        flat = np.reshape(x, (-1, *x.shape[len(shape[0]) :]))
        assert values[name].shape == flat.shape
        np.testing.assert_allclose(values[name], flat, rtol=1e-15)


def test_a_result_refuses_the_constraints_of_another_problem(tmp_path):
    with pytest.raises(ValueError, match="the problem that was solved"):
        js.save(tmp_path / "x.npz", made_up_solution((), 2, 2), problem=random_problem((3,), 2, 2))


def test_another_solvers_columns_with_the_new_names_stay_its_own(tmp_path):
    (tmp_path / "p.csv").write_text("user,power,station,bits,objective\n0,1,north,2.5,fair\n")
    assert js.io.load_result(tmp_path / "p.csv").values == {}


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_variables_beside_raw_gains_and_what_replaces_them(tmp_path, suffix):
    def write(**contents):
        if suffix == ".h5":
            with h5py.File(path, "w") as file:
                file.update(contents)
        elif suffix == ".mat":
            scipy.io.savemat(path, contents, oned_as="column")
        else:
            np.savez(path, **contents)

    path, read = tmp_path / f"g{suffix}", {"axes": "batch,tx,rx", "noise": 1}
    limits = {"min_rate": [1, 0, 2], "max_sinr": [[5, 6, 7], [8, 9, 10]], "station": [0, 1, 0]}
    write(H=np.ones((2, 3, 3)), station_budget=[3, 4], **limits)
    problem = js.load(path, **read)
    assert problem.min_rate.tolist() == [[1, 0, 2]] * 2 and problem.station.tolist() == [0, 1, 0]
    assert problem.max_sinr.tolist() == [[[5, 6, 7]], [[8, 9, 10]]]
    assert problem.station_budget.tolist() == [[3, 4]] * 2
    assert problem.budget.tolist() == [[3, 4, 3]] * 2
    changed = js.load(path, **read, budget=1, min_rate="none", max_bits=2, station="none")
    assert changed.min_rate is changed.station is changed.station_budget is None
    assert (changed.max_sinr == 3).all()

    write(H=np.ones((2, 3, 3)), station=[[0.5, 1.5], [2.5, 3.5]])  # Places, as a user's file may.
    assert js.load(path, **read, budget=1).station is None


@pytest.mark.parametrize(
    ("text", "options", "bits"),
    [
        ("2bit", {}, 2),
        ("2 bits, 0, 0.5 bit/symbol", {}, [2, 0, 0.5]),
        ("1nat", {}, 1 / LN2),
        ([1.0, 0, 2], {}, [1 / LN2, 0, 2 / LN2]),
        ("1Mbit/s,500kbps,2 Mb/s", {"symbol_rate": 4000}, [250, 125, 500]),
        ("30kbit/s", {"tone_spacing": "15kHz"}, 2),
        ("1Gbit/s", {"tone_spacing": 4312.5, "symbol_rate": "4MHz"}, 250),
    ],
)
def test_rates_with_units(gains, text, options, bits):
    problem = js.load(gains, **GAINS, budget="1W", min_rate=text, **options)
    np.testing.assert_allclose(problem.min_rate, np.broadcast_to(bits, (5, 3)) * LN2)


def test_caps_and_stations_with_units(gains):
    problem = js.load(
        gains, **GAINS, max_sinr="30dB,inf,0dB", station="1,0,1", station_budget="30dBm,2W", gap=2
    )
    np.testing.assert_allclose(problem.max_sinr[4, 1], [1000, np.inf, 1])
    np.testing.assert_allclose(problem.station_budget[4], [1, 2])
    np.testing.assert_allclose(problem.budget[4], [2, 1, 2])
    one = js.load(gains, **GAINS, budget="1W", max_bits="15", station="0", station_budget="2W")
    assert (one.max_sinr == 32767).all() and one.station.tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_rate": "2"}, "--min-rate 2 has no unit; write 2bit or 2nat"),
        ({"min_rate": "1MB/s"}, "unknown unit 'MB/s'"),
        ({"min_rate": "1Mbit/s"}, "pass --symbol-rate"),
        ({"min_rate": "1bit/s/Hz"}, "such as 2bit for that mean"),
        ({"min_rate": "-1bit"}, "--min-rate has -1bit"),
        ({"min_rate": "1bit,2bit"}, "--min-rate has 2 values"),
        ({"max_bits": "0"}, "--max-bits is 0"),
        ({"max_bits": 15, "max_sinr": "30dB"}, "pass one"),
        ({"max_sinr": "30dBm"}, "--max-sinr is '30dBm'"),
        ({"station": "0,0,1"}, "pass --station-budget"),
        ({"station_budget": "1W"}, "pass --station,"),
        ({"station": "0,1,2", "station_budget": "1W,2W"}, r"station\[2\] is 2"),
        ({"station": "0,0,1", "station_budget": "2"}, "--station-budget 2 has none"),
        ({"station": "none", "station_budget": "2W"}, "leave out the other"),
    ],
)
def test_bad_values_are_named(gains, options, message):
    with pytest.raises(ValueError, match=message):
        js.load(gains, **GAINS, budget="1W", **options)
