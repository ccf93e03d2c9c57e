"""FP, FPLinQ, ITLinQ, greedy and on-off, with few links and with many."""

import itertools

import cases
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from methods import networks

import jaxspec as js

pytestmark = pytest.mark.slow

COUNT = 8


@pytest.mark.parametrize("links", [7, 43])
@given(seed=st.integers(0, 10**6))
def test_they_equal_plain_loops_with_weights_and_masks(links, seed):
    arrays = networks.uneven(seed, COUNT, links)
    problem, one = js.Problem(**arrays), networks.Network(arrays, seed % COUNT)
    fp, fplinq, greedy = (
        js.solve(problem, name).power[seed % COUNT, 0] for name in ("fp", "fplinq", "greedy")
    )
    np.testing.assert_allclose(fp, one.fp(), atol=1e-9)
    np.testing.assert_array_equal(fplinq, one.full * (one.fp() > one.full / 4))
    np.testing.assert_array_equal(greedy, one.greedy())


@pytest.mark.parametrize("name", ["fp", "fplinq", "greedy", "itlinq"])
def test_they_equal_the_fields_code(shared_data, name):
    problem, _, reference, arguments = networks.shared_case(shared_data, "d2d-50")
    expected = getattr(reference, name)(*arguments)
    np.testing.assert_allclose(js.solve(problem, name).power[:, 0], expected, atol=1e-9)


@pytest.mark.parametrize("settings", [{}, {"margin_db": -3.0, "exponent": 0.9}])
def test_itlinq_equals_a_plain_loop_with_traced_weights(settings):
    @jax.jit
    def power(arrays):
        return js.solve(js.Problem(**arrays), js.ITLinQ(**settings)).power[:, 0]

    for seed in range(10):
        arrays = networks.uneven(seed, COUNT, 7)
        arrays["noise"] /= 1000
        arrays["weights"][:, seed % 7] = 0
        expected = [networks.Network(arrays, i).itlinq(**settings) for i in range(COUNT)]
        assert COUNT < np.count_nonzero(expected) < 5 * COUNT
        np.testing.assert_array_equal(power(arrays), expected)


def test_itlinq_breaks_ties_by_user_and_a_silent_link_bars_nobody():
    weights = np.ones((COUNT, 7))
    weights[1, 0], weights[2, 4] = 0, 2
    problem = js.Problem(np.full((1, 7), 1e-6), np.ones((1, 7, 7)), 1.0, weights, np.inf)
    np.testing.assert_array_equal(js.solve(problem, "itlinq").power[:3, 0], np.eye(7)[[0, 1, 4]])


def test_itlinq_refuses_constraints_and_bad_settings():
    with pytest.raises(ValueError, match="ITLinQ.*orthogonal"):
        js.solve(js.Problem([[1.0]], [[[1.0]]], 1.0, orthogonal=True), "itlinq")
    for name, bad in [("margin_db", np.nan), ("margin_db", "25dB"), ("exponent", -1)]:
        with pytest.raises(ValueError, match=f"{name} is"):
            js.ITLinQ(**{name: bad})


def test_fp_takes_all_its_steps_and_says_whether_they_sufficed():
    problem = js.Problem(**networks.uneven(0, COUNT, 7))
    short, long = (js.solve(problem, js.FP(max_steps=steps)) for steps in (2, 100_000))
    assert (short.status == js.Status.MAX_STEPS).all() and (short.steps == 2).all()
    assert (long.status == js.Status.CONVERGED).all() and (long.steps == 100_000).all()


def test_on_off_finds_the_best_of_all_schedules():
    schedules = np.array(list(itertools.product([0.0, 1.0], repeat=7)))
    for seed in range(10):
        arrays = networks.uneven(seed, COUNT, 7)
        solution = jax.device_get(js.solve(js.Problem(**arrays), "on-off"))
        assert (solution.status == js.Status.CONVERGED).all()
        for index in range(COUNT):
            one = networks.Network(arrays, index)
            best = schedules[one.value(schedules * one.full).argmax()]
            np.testing.assert_array_equal(solution.power[index, 0], best * one.full)


@pytest.mark.parametrize("name", js.ONE_TONE_METHODS)
def test_useless_links_stay_silent_and_bad_channels_are_marked(name):
    arrays = networks.uneven(0, COUNT, 7)
    arrays["budget"][0, 1] = arrays["weights"][1, 1] = arrays["mask"][2, 0, 1] = 0
    arrays["budget"][4] = 0
    arrays["noise"][3, 0, 1] = np.inf
    arrays["noise"][7, 0, 0] = np.nan
    solution = js.solve(cases.unchecked(arrays), name)
    assert solution.status.tolist() == [js.Status.CONVERGED] * 7 + [js.Status.INVALID_INPUT]
    assert not solution.power[:5, 0, 1].any() and (solution.objective[:4] > 0).all()


def test_a_schedules_power_follows_its_budget_or_its_mask():
    arrays = networks.uneven(0, COUNT, 7)
    problem = js.Problem(**arrays)
    slope = jax.grad(lambda problem: js.solve(problem, "greedy").power.sum())(problem)
    on = np.asarray(js.solve(problem, "greedy").power[:, 0] > 0)
    masked = arrays["mask"][:, 0] < arrays["budget"]
    np.testing.assert_allclose(slope.budget, on & ~masked, atol=1e-12)
    np.testing.assert_allclose(slope.mask[:, 0], on & masked, atol=1e-12)
    np.testing.assert_allclose(slope.crosstalk, 0, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "instead"),
    [("fplinq", "'fp'"), ("greedy", "'local-b'"), ("on-off", "'auto'"), ("itlinq", "'local-b'")],
)
def test_several_tones_are_refused(name, instead):
    with pytest.raises(ValueError, match=f"{name} is defined for one tone.*{instead}"):
        js.solve(js.Problem(**cases.small_arrays()), name)
    assert name in js.ONE_TONE_METHODS and name not in js.METHODS
