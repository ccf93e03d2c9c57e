"""`from_gains` reads text with units, as `load` does."""

import functools
import math

import jax
import numpy as np
import pytest

import jaxspec as js

from_gains = functools.partial(js.Problem.from_gains, axes="tone,tx,rx")
GAINS = np.full((4, 2, 2), 1e-11) + np.eye(2) * 1e-9


@pytest.mark.parametrize(
    "text, numbers",
    [
        ({}, {}),
        (
            {"budget": ["20dBm", "1W"], "mask": "10mW,inf"},
            {"budget": [0.1, 1], "mask": [0.01, np.inf]},
        ),
        ({"noise": "-140dBm/Hz", "tone_spacing": "10kHz"}, {}),
        (
            {"min_rate": "1bit,0", "weights": "1,2"},
            {"min_rate": [math.log(2), 0], "weights": [1, 2]},
        ),
        ({"min_rate": "8kbit/s", "symbol_rate": 4000}, {"min_rate": math.log(4)}),
        ({"min_rate": "8kbit/s", "tone_spacing": "8kHz"}, {"min_rate": math.log(2)}),
        ({"gap": "10dB", "max_sinr": "30dB"}, {"gap": 10, "max_sinr": 1000}),
        ({"station": "0", "station_budget": "0dBW"}, {"station": [0, 0], "station_budget": 1}),
    ],
)
def test_text_gives_the_problem_in_watts_and_nats(text, numbers):
    found = from_gains(GAINS, **{"noise": "-100dBm", "budget": "200mW"} | text)
    wanted = from_gains(GAINS, **{"noise": 1e-13, "budget": 0.2} | numbers)
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, rtol=1e-12), found, wanted)


def test_text_beside_traced_values():
    def noise(gains, weights):
        return from_gains(gains, "-100dBm", "1W", weights=weights).noise

    np.testing.assert_allclose(jax.jit(noise)(GAINS, 1.0), 1e-13 / 1.01e-9)
    targets = jax.jit(lambda x: from_gains(GAINS, 1e-13, x, min_rate="2nat").min_rate)
    np.testing.assert_array_equal(targets(1.0), [2, 2])


@pytest.mark.parametrize(
    "fields, error",
    [
        ({"budget": 23}, "^noise -100dBm has a unit and budget has none"),
        ({"noise": "-140dBm/Hz"}, "also pass tone_spacing,"),
        ({"min_rate": "1Mbit/s"}, "pass symbol_rate,"),
        ({"min_rate": "1"}, "^min_rate 1 has no unit"),
        ({"budget": "1W,2W,3W"}, "^budget has 3 values"),
    ],
)
def test_errors_name_keywords(fields, error):
    with pytest.raises(ValueError, match=error):
        from_gains(GAINS, **{"noise": "-100dBm", "budget": "1W"} | fields)


def test_a_solution_stands_for_its_power():
    problem = from_gains(GAINS, 1e-13, 0.2)
    solution = js.solve(problem, "iwfa")
    for function in (js.rates, js.sum_rate, js.sum_rate_gradient, js.project):
        np.testing.assert_array_equal(
            function(problem, solution), function(problem, solution.power)
        )
    assert not js.theory.is_fdma(problem, solution)
    assert js.solve(problem, "iwfa", start=solution).steps == 1
