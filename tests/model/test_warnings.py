"""Valid arguments that are usually mistakes warn once, and the advice in each warning ends it."""

import dataclasses
import warnings

import jax
import numpy as np
import pytest

import jaxspec as js

pytestmark = pytest.mark.filterwarnings("error")

GAINS = np.random.default_rng(0).exponential(size=(20, 2, 5, 5))
LOSS_DB = np.array([[[70.0, 110.0], [105.0, 80.0]]])


def warned(call, text):
    with pytest.warns(UserWarning, match=text) as caught:
        result = call()
    assert [x.filename for x in caught] == [__file__]
    return result


def built(**fields):
    return js.Problem.from_gains(GAINS, **{"noise": 0.1, "budget": 1.0} | fields)


@pytest.mark.parametrize(
    "station, budgets, idle",
    [
        ([0, 0, 1, 1, 2], [1, 1, 0.2, 0.2, 3], "3, 4"),
        ([0, 0, 1, 1, 2], [1, 1, 1, 1, 1], "3, 4"),
        ([0, 0, 1, 1, 4], np.tile([1, 1, 0.2, 0.2, 3], (20, 1)), "2, 3"),
        ([1, 1, 2, 2, 2], [1, 2, 3], "0"),
    ],
)
def test_a_budget_of_no_links_station(station, budgets, idle):
    problem = warned(lambda: built(station=station, station_budget=budgets), f"station {idle};")
    assert (np.asarray(problem.station_budget) == budgets).all()


def test_stations_that_are_as_meant():
    built(station=[0, 0, 1, 1, 2], station_budget=[1, 0.2, 3])
    dataclasses.replace(built(station=[1, 1, 4, 4, 4], station_budget=2), budget=3)


@pytest.mark.parametrize(
    "name, shape",
    [
        ("budget", (20, 1, 1)),
        ("budget", (20, 1, 5)),
        ("weights", (20, 1, 5)),
        ("min_rate", (20, 1, 1)),
        ("noise", (20, 1, 1, 1)),
        ("gap", (20, 1, 1, 1)),
        ("mask", (20, 1, 2, 5)),
    ],
)
def test_a_squared_batch(name, shape):
    values = np.ones(shape)
    problem = warned(lambda: built(**{name: values}), rf"{name} has the batch shape \(20, 1\)")
    assert problem.batch_shape == (20, 20)
    assert built(**{name: values[:, 0]}).batch_shape == (20,)
    grid = np.broadcast_to(values, (20, 20, *shape[2:]))
    assert built(**{name: grid}).batch_shape == (20, 20)
    assert built(**{name: values[:3]}).batch_shape == (3, 20)


def test_every_way_to_a_squared_batch():
    plain, column = built(), np.ones((20, 1, 1))
    nested = GAINS.reshape(4, 5, 2, 5, 5)
    for call in (
        lambda: dataclasses.replace(plain, budget=column),
        lambda: jax.jit(lambda x: built(budget=x))(column),
        lambda: js.Problem.from_gains(nested, 1, np.ones((4, 1, 1, 1))),
        lambda: js.rates(plain, np.ones((20, 1, 2, 5))),
        lambda: js.water_fill(np.ones((20, 3)), np.ones((20, 1))),
    ):
        warned(call, "meets each of")


@pytest.mark.parametrize("noise", [1e-13, 1e-9])
def test_path_losses_in_decibels(noise):
    warned(lambda: js.Problem.from_gains(LOSS_DB, noise, 0.2), r"high; .* 10 \*\* \(-loss / 10\)")
    js.Problem.from_gains(10 ** (-LOSS_DB / 10), noise, 0.2)


def test_other_absurd_snrs():
    warned(lambda: js.Problem.from_gains(10 ** (-LOSS_DB / 10), 1, 1), "-75 dB, .* low")
    warned(lambda: js.Problem([[1e-15]], [[[1.0]]], 1), "150 dB, .* high")


def test_what_is_no_absurd_snr():
    built(budget=1e30, mask=1)
    built(budget=1e30, station=[0, 0, 1, 1, 1], station_budget=[1, 2])
    built(budget=[0, 0, 0, 0, 1])
    js.Problem([[1e30, 1, 1], [1, 1e-30, np.inf]], np.zeros((2, 3, 3)), 1)
    js.theory.equipartition_problem(np.arange(1, 50_001))


def test_load_warns_once_in_its_own_words(tmp_path):
    np.save(tmp_path / "loss.npy", LOSS_DB)
    settings = {"axes": "tone,tx,rx", "noise": 1e-13, "budget": 0.2}
    warned(lambda: js.load(tmp_path / "loss.npy", **settings), "--kind loss-db")


@pytest.mark.parametrize("diagonal", [[0.3, 0.3], [1, 1e-6], [2, 0], [0.1, 0.1]])
def test_a_diagonal_that_is_lost(diagonal):
    crosstalk = np.array([[[0, 0.1], [0.2, 0]]]) + np.diag(diagonal)
    problem = warned(lambda: js.Problem([[1, 1]], crosstalk, 1), "self-interference")
    np.testing.assert_array_equal(problem.crosstalk, [[[1, 0.1], [0.2, 1]]])


def test_diagonals_that_hold_nothing():
    js.Problem([[1, 1]], [[[0, 0.1], [0.2, 1 + 1e-7]]], 1)
    js.Problem([[1, 1]] * 2, np.ones((2, 2, 2)) * [[[0.3]], [[2]]], 1)
    js.Problem([[1, np.inf]], [[[1, np.inf], [0.2, np.nan]]], 1)
    built(gap=10)


def test_the_command_shows_a_warning_as_one_line(tmp_path, capsys):
    from jaxspec.cli import main

    np.savez(tmp_path / "x.npz", gains=GAINS[0], power=np.full((2, 5), 0.01))
    flags = "--axes tone,tx,rx --noise 1 --budget 1 --station 0,0,1,1,2 --station-budget 1,1,2,2,3"
    with warnings.catch_warnings(action="default"):
        main(["solve", str(tmp_path / "x.npz"), "--variable=gains", "--method=fp", *flags.split()])
    assert "warning: station_budget has 5 values" in capsys.readouterr().err
