import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxspec as js
from jaxspec.kernels import elementary
from jaxspec.model.validation import aligned

GOOD = {"noise": np.ones((3, 2)), "crosstalk": np.ones((3, 2, 2)), "budget": np.ones(2)}


def test_gains_are_indexed_tone_tx_rx():
    problem = js.Problem.from_gains([[[4.0, 1.0], [3.0, 10.0]]], noise=[1.0, 3.0], budget=2.0)
    np.testing.assert_allclose(js.rates(problem, [[2, 1]]), np.log([1 + 8 / 4, 1 + 10 / 5]))


def test_a_problem_does_not_change_with_the_arrays_that_it_was_made_from():
    """JAX would use an array in place if it starts at a multiple of 64 bytes."""
    arrays = {name: aligned(x.shape, x.dtype) for name, x in GOOD.items()}
    for x in arrays.values():
        x[...] = 1
    problem = js.Problem(**arrays)
    for x in arrays.values():
        x[...] = 2
    assert all((np.asarray(getattr(problem, name)) == 1).all() for name in GOOD)


def test_amplitudes_are_squared_and_the_gap_divides_the_direct_gain():
    problem = js.Problem.from_gains([[[3 + 4j, 1j], [2, 1]]], 1.0, 1.0, gap=5.0)
    np.testing.assert_allclose(js.rates(problem, [[1, 1]]), np.log([1 + 5 / 5, 1 + 0.2 / 2]))


def test_tiny_gains_survive_float32():
    with jax.enable_x64(False):
        problem = js.Problem.from_gains(np.array([[[1e-22]]]), 1e-25 * 1e-20, 3e-23)
        np.testing.assert_allclose(js.sum_rate(problem, [[3e-23]]), np.log(4), rtol=1e-6)


@pytest.mark.parametrize("count", [20_000, 40_000])
@pytest.mark.optimized
def test_large_batches_match_numpy(count):
    problem = js.scenarios.wireless(jax.random.key(0), count, users=3, tones=3)
    power = np.random.default_rng(0).random((count, 3, 3))
    mapped = jax.jit(jax.vmap(js.rates))(problem, power)
    np.testing.assert_allclose(mapped, cases.rates(problem, power), rtol=1e-12)


def test_batch_axes_broadcast():
    problem = js.Problem(np.ones((5, 1, 3, 2)), np.ones((4, 3, 2, 2)), 1.0)
    assert problem.batch_shape == (5, 4) and problem[1, :2].batch_shape == (2,)
    expected = np.full((7, 5, 4), 6 * np.log(1.5))
    np.testing.assert_allclose(js.sum_rate(problem, np.ones((7, 1, 1, 3, 2))), expected)


@pytest.mark.parametrize("bad", [np.nan, -1.0])
@pytest.mark.parametrize("name", ["noise", "crosstalk", "budget", "weights", "mask"])
def test_a_bad_value_is_named_with_its_index(name, bad):
    arrays = cases.small_arrays()
    index = (3, 1, 0, 2)[: arrays[name].ndim]
    arrays[name][index] = bad
    with pytest.raises(ValueError, match=rf"{name}\[{', '.join(map(str, index))}\].*; "):
        js.Problem(**arrays)


@pytest.mark.parametrize(
    "wrong",
    [
        {"noise": np.ones((2, 3))},
        {"crosstalk": np.ones((2, 2))},
        {"budget": np.ones(3)},
        {"mask": np.ones(3)},
        {"budget": np.ones((4, 2)), "noise": np.ones((5, 3, 2))},
    ],
)
def test_a_wrong_shape_is_named(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        js.Problem(**GOOD | wrong)


def test_the_scenario_is_the_papers():
    problem = js.scenarios.wireless(jax.random.key(0), 4000, distance=0.1)
    fading = 1e-4 / np.asarray(problem.noise) * 0.1**3.6
    np.testing.assert_allclose([fading.mean(), fading.std()], 1, atol=0.02)
    decibels = 10 * np.log10(problem.budget)
    np.testing.assert_allclose(np.percentile(decibels, [0, 50, 100]), [10, 13, 16], atol=0.1)


def test_gains_from_positions_and_their_derivative():
    def gains(x):
        return js.scenarios.wireless_gains(jnp.array([[x, 0], [0, 5]]), [[3, 0], [0, 1]])[0]

    distances = np.array([[3, 1], [34**0.5, 4]])
    np.testing.assert_allclose(gains(0.0), distances**-3.6)
    np.testing.assert_allclose(jax.jacfwd(gains)(0.0), [[3.6 * 3**-4.6, 0], [0, 0]])


@pytest.mark.optimized
@given(seed=st.integers(0, 10**6), decades=st.sampled_from([1e-9, 1, 300]))
def test_our_logarithms_match_numpy(seed, decades):
    x = 10 ** np.random.default_rng(seed).uniform(-decades, decades, 1000)
    np.testing.assert_allclose(elementary.log(x), np.log(x), rtol=2e-15)
    np.testing.assert_allclose(elementary.log1p(x), np.log1p(x), rtol=2e-15)
