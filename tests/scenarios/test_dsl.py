"""The DSL binder against published loss figures and plain arithmetic."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxspec as js
from jaxspec.scenarios import cable_gain, dsl, dsl_frequencies, dsl_gains, mbit_per_second


@pytest.mark.parametrize(
    ("gauge", "loss"), [(26, [14.457, 25.405, 85.312]), (24, [11.064, 20.379, 67.458])]
)
def test_the_loss_of_a_kilometre(gauge, loss):
    gain = cable_gain([0.3e6, 1e6, 10e6], 1, gauge)
    np.testing.assert_allclose(-10 * np.log10(gain), loss, atol=5e-4)


def test_the_tones():
    assert (dsl_frequencies() / 4312.5).tolist() == list(range(32, 256))
    assert (dsl_frequencies("vdsl-up") / 4312.5).tolist() == [*range(870, 1206), *range(1972, 2783)]


@pytest.mark.parametrize(
    ("service", "paths"), [("adsl-down", [[1.5, 2], [1, 1.5]]), ("vdsl-up", [[1.5, 1], [2, 1.5]])]
)
def test_crosstalk_runs_from_the_disturber_to_the_victim(service, paths):
    frequency = dsl_frequencies(service)[:, None, None]
    gains = dsl_gains([0, 0.5], [1.5, 2], service=service)  # They share one kilometre.
    factor = 10 * np.log10(gains / cable_gain(frequency, paths))
    expected = (1 - np.eye(2)) * (-45.95 + 20 * np.log10(frequency / 1e6))
    np.testing.assert_allclose(factor, expected, atol=5e-3)


@given(st.floats(0.01, 3), st.floats(0, 3), st.floats(0.01, 3))
def test_lines_that_share_no_cable_do_not_couple(first, space, second):
    gains = dsl_gains([0, first + space], [first, first + space + second])
    assert not gains[:, [0, 1], [1, 0]].any()
    assert ((gains[:, [0, 1], [0, 1]] > 0) & (gains[:, [0, 1], [0, 1]] < 1)).all()


@pytest.mark.parametrize(
    ("service", "budget", "mask"), [("adsl-down", 20.4, -36.5), ("vdsl-up", 11.5, -60)]
)
def test_budget_mask_noise_and_gap(service, budget, mask):
    def dbm(watts):
        return 10 * np.log10(np.asarray(watts) * 1000)

    problem = dsl(0, 1, service=service)
    gain = cable_gain(dsl_frequencies(service), 1)
    np.testing.assert_allclose(dbm(problem.budget), budget)
    np.testing.assert_allclose(dbm(problem.mask / 4312.5), mask)
    np.testing.assert_allclose(dbm(problem.noise[:, 0] * gain / 4312.5), -140 + 12.8)


def test_mbit_per_second():
    assert mbit_per_second(250 * np.log(2)) == pytest.approx(1)


@pytest.mark.parametrize(
    "method", ["iwfa", "dual-a", pytest.param("local-b", marks=pytest.mark.slow)]
)
def test_float32_gives_the_same_rates(method):
    ends = [[0.3, 0.9, 2.4], [2.0, 2.3, 2.4], [0.1, 4.0, 30.0]]
    assert dsl_gains(0, ends[0], service="vdsl-up")[-1, 2, 2] < 1e-22
    exact = js.solve(dsl(0, ends, service="vdsl-up"), method)
    with jax.enable_x64(False):
        rough = js.solve(dsl(0, ends, service="vdsl-up"), method)
    assert rough.power.dtype == np.float32
    np.testing.assert_allclose(rough.sum_rate, exact.sum_rate, rtol=1e-4)


def test_under_jit_and_vmap():
    ends = np.array([[5.0, 7.0], [5.0, 3.0]])
    traced = jax.jit(jax.vmap(lambda end: dsl([0.0, 4.0], end)))(ends)
    np.testing.assert_allclose(traced.crosstalk[0], dsl().crosstalk, rtol=1e-10)
    np.testing.assert_allclose(traced.noise[0], dsl().noise, rtol=1e-10)
    assert np.isnan(traced.noise[1, :, 1]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"end": [5000, 7000]}, r"end\[0\] is 5000; use kilometres"),
        ({"end": [5, 4]}, r"end\[1\] is 4; a line must end beyond its start"),
        ({"start": [0, np.nan]}, r"start\[1\] is NaN"),
        ({"end": [5, 6, 7]}, "one of each for every line"),
        ({"service": "vdsl"}, "adsl-down, vdsl-up"),
        ({"gauge": 22}, "24 or 26"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        dsl(**options)


def test_a_short_line_carries_15_bits_on_each_tone_and_no_more():
    problem = js.scenarios.dsl(0, 1, max_bits=15, min_rate=js.scenarios.nats_per_symbol(1))
    rate = js.scenarios.mbit_per_second(js.rates(problem, problem.mask))
    np.testing.assert_allclose(rate, 224 * 15 * 4000 / 1e6)
    np.testing.assert_allclose(problem.min_rate, 250 * np.log(2))
    assert js.scenarios.dsl(0, 1).max_sinr is None
    with pytest.raises(ValueError, match="max_bits is 32767"):
        js.scenarios.dsl(max_bits=2**15 - 1)
