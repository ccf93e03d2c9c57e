"""Gains by user, base station and tone, in `from_gains` and in files."""

import jax
import numpy as np
import pytest
import scipy.io

import jaxspec as js
from jaxspec.cli import main
from jaxspec.sweeps.stored import ChannelFile

RNG = np.random.default_rng(0)
GAINS, POWER = RNG.exponential(size=(5, 3, 2)), RNG.random((2, 5))  # [user, station, tone]
STATION = [2, 0, 1, 0, 2]


def rates_by_hand(is_downlink):
    rates = np.zeros(5)
    for n, k in np.ndindex(2, 5):
        heard = GAINS[k, STATION, n] if is_downlink else GAINS[:, STATION[k], n]
        signal = heard[k] * POWER[n, k]
        rates[k] += np.log1p(signal / (1 + heard @ POWER[n] - signal))
    return rates


@pytest.mark.parametrize("user", ["rx", "tx"])
def test_every_interface_gives_the_rates_by_hand(tmp_path, user):
    def build(gains):
        return js.Problem.from_gains(gains, 1, 1, axes=f"tone,station,{user}", station=STATION)

    read = {"axes": f"{user},station,tone", "noise": 1, "budget": 1}
    scipy.io.savemat(tmp_path / "g.mat", {"H": GAINS, "station": STATION})
    np.save(tmp_path / "g.npy", [0 * GAINS + 1, GAINS])
    swept = read | {"axes": f"batch,{user},station,tone", "station": "2,0,1,0,2"}
    for problem in (
        build(GAINS.T),
        jax.jit(build)(GAINS.T),
        js.load(tmp_path / "g.mat", **read),
        ChannelFile(tmp_path / "g.npy", swept).read(range(1, 2), 1),
    ):
        np.testing.assert_allclose(js.rates(problem, POWER).ravel(), rates_by_hand(user == "rx"))


def test_two_cells_that_do_not_hear_each_other(tmp_path, capsys):
    gains = np.zeros((4, 2, 2))
    gains[:2, 0] = gains[2:, 1] = [[3, 1], [1, 3]]
    np.save(tmp_path / "g.npy", gains)
    flags = "--axes rx,station,tone --station 0,0,1,1 --noise 1 --station-budget 2 --orthogonal"
    assert main(["solve", str(tmp_path / "g.npy"), *flags.split()]) == 0
    assert "sum-rate 8.000 bits" in capsys.readouterr().out


def test_one_cell(table, load):
    cell = {"axes": "rx,tone", "station_budget": 2, "orthogonal": True}
    gains = [[3, 1, 2], [1, 3, 4]]
    for problem in (
        js.Problem.from_gains(gains, 1, 2, **cell),
        load(table("3,1,2 / 1,3,4"), **cell),
    ):
        np.testing.assert_allclose(problem.noise, 1 / np.transpose(gains))
        assert problem.station.tolist() == [0, 0] and (problem.crosstalk == 1).all()


def test_a_matrix_of_users_and_stations(table, load):
    problem = load(table("a,b,station / 4,0.5,0 / 0.25,2,1 / 1,8,1"), axes="rx,station")
    assert problem.noise.tolist() == [[1 / 4, 1 / 2, 1 / 8]]


def test_the_labels_of_stations_and_tones(table, load, refused):
    cells, path = {"station": [0, 1]}, table(",bs1,bs0 / ue0,0.5,8 / ue1,4,0.25")
    assert load(path, axes="rx,station", **cells).noise.tolist() == [[1 / 8, 1 / 4]]
    refused(path, "pass --axes rx,station", axes="station,rx", **cells)
    refused(table(",tone1,tone2 / ue1,3,1 / ue2,1,3"), "labelled by tone.*rx,tone", axes="tx,rx")
    for header in ("user,tone", "rx,tone"):
        refused(table(f"{header},gain / 0,0,1 / 1,0,2"), "for gains by user, save an array")


def test_a_station_that_serves_no_user():
    cells = {"axes": "rx,station,tone", "station_budget": [1, 2, 3]}
    problem = js.Problem.from_gains(GAINS, 1, 1, station=[1] * 5, **cells)
    assert problem.station_budget[problem.station].tolist() == [2] * 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "3 stations; pass --station"),
        ({"station": [1, 2, 3, 1, 2]}, r"station\[2\] is 3; the gains have stations 0 to 2"),
        ({"axes": None}, "--axes rx,station,tone"),
        ({"axes": "user,station,tone"}, "rx in a downlink and tx in an uplink"),
        ({"axes": "tx,rx,station"}, "name tx and rx once each"),
    ],
)
def test_what_is_left_open(tmp_path, refused, options, message):
    np.save(tmp_path / "g.npy", GAINS)
    refused(tmp_path / "g.npy", message, **{"axes": "rx,station,tone"} | options)
