"""Budgets, noise and masks with units."""

import numpy as np
import pytest

import jaxspec as js


@pytest.fixture
def load(tmp_path):
    np.save(tmp_path / "g.npy", np.broadcast_to(np.eye(2), (4, 2, 2)))
    return lambda **options: js.load(tmp_path / "g.npy", axes="tone,tx,rx", **options)


@pytest.mark.parametrize(
    ("budget", "watts"),
    [
        ("30dBm", [1, 1]),
        ("110mW", [0.11, 0.11]),
        ("-10 dBW, 5 µW", [0.1, 5e-6]),
        (["20dbm", "2e3nW"], [0.1, 2e-6]),
        ("0,1W", [0, 1]),
        ("-30dBm/Hz", [0.06, 0.06]),  # over four tones of 15 kHz
    ],
)
def test_budgets(load, budget, watts):
    problem = load(noise="1pW", budget=budget, tone_spacing="15kHz")
    np.testing.assert_allclose(problem.budget, watts, rtol=1e-12)


def test_densities_gap_and_weights(load):
    options = {"noise": "-140dBm/Hz", "mask": "1uW/Hz,inf", "gap": "10dB", "weights": "1,2.5"}
    problem = load(budget="1W", tone_spacing=4312.5, **options)
    np.testing.assert_allclose(problem.noise, 4.3125e-13, rtol=1e-12)
    np.testing.assert_allclose(problem.mask, [[4.3125e-3, np.inf]] * 4, rtol=1e-12)
    assert problem.weights.tolist() == [1, 2.5]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": 1e-13}, "--budget 1W has a unit and --noise has none"),
        ({"mask": "0.1"}, "ambiguous"),
        ({"budget": "20,23dBm"}, "ambiguous"),
        ({"noise": "-140dBm/Hz"}, "--tone-spacing"),
        ({"budget": "20dB"}, "unknown unit 'dB'"),
        ({"budget": "1MW"}, "unknown unit"),
        ({"budget": "1W,1W,1W"}, "3 values, but the number of users is 2"),
        ({"budget": "lots"}, "no number"),
        ({"budget": "-1W"}, "budget is -1"),
        ({"budget": None}, "pass --budget"),
        ({"gap": "12,8dB"}, "--gap"),
        ({"weights": "1,-1"}, r"weights\[1\] is -1"),
        ({"tone_spacing": 0}, "--tone-spacing"),
    ],
)
def test_bad_quantities(load, options, message):
    with pytest.raises(ValueError, match=message):
        load(**({"noise": "1pW", "budget": "1W"} | options))
