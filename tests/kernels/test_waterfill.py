import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jaxspec as js


def by_root(floor, budget, cap):
    if np.minimum(cap, budget).sum() <= budget:
        return np.minimum(cap, budget)
    low, high = floor.min(), floor.max() + budget + 1
    level = optimize.brentq(
        lambda x: np.clip(x - floor, 0, cap).sum() - budget, low, high, xtol=1e-15
    )
    return np.clip(level - floor, 0, cap)


@pytest.mark.parametrize(
    ("noise", "budget", "power"),
    [
        ([0.8, 1, 1.2], 1, [8 / 15, 1 / 3, 2 / 15]),
        ([1, np.inf, 1], 1, [0.5, 0, 0.5]),
        ([np.inf] * 3, 1, [0, 0, 0]),
        ([1, 2, 3], 0, [0, 0, 0]),
        ([1e20, 1e20, 2e20], 1e-3, [5e-4, 5e-4, 0]),
    ],
)
def test_known_answers(noise, budget, power):
    np.testing.assert_allclose(js.water_fill(noise, budget), power, rtol=1e-14)


@given(seed=st.integers(0, 10**6), masked=st.booleans())
def test_matches_a_root_finder(seed, masked):
    rng = np.random.default_rng(seed)
    noise, budget = 10 ** rng.uniform(-2, 1, 9), 10 ** rng.uniform(-2, 2)
    cap = rng.uniform(-0.5, 3, 9).clip(0) if masked else np.full(9, np.inf)
    power = js.water_fill(noise, budget, cap if masked else None)
    np.testing.assert_allclose(power, by_root(noise, budget, cap), atol=1e-12)


@given(seed=st.integers(0, 10**6))
def test_the_projection_and_its_derivative(seed):
    rng = np.random.default_rng(seed)
    budget, mask = np.array([0, 1, 3, 50.0]), rng.uniform(0.1, 2, (6, 4))
    problem = js.Problem(np.ones((6, 4)), np.ones((6, 4, 4)), budget, mask=mask)

    def nearest(wanted):
        boxed = np.clip(wanted, 0, mask)
        spent = np.stack([by_root(-wanted[:, k], budget[k], mask[:, k]) for k in range(4)], 1)
        return np.where(boxed.sum(0) <= budget, boxed, spent)

    wanted, turn = rng.normal(0.5, 1, (2, 6, 4))
    power, change = jax.jvp(lambda x: js.project(problem, x), (wanted,), (turn,))
    np.testing.assert_allclose(power, nearest(wanted), atol=1e-12)
    slope = (nearest(wanted + 1e-7 * turn) - nearest(wanted - 1e-7 * turn)) / 2e-7
    np.testing.assert_allclose(change, slope, atol=1e-6)


def test_bad_input_raises_or_marks_its_row():
    noise = np.array([[1.0, 2.0], [1.0, -2.0]])
    with pytest.raises(ValueError, match=r"noise\[1, 1\]"):
        js.water_fill(noise, 3.0)
    np.testing.assert_array_equal(jax.jit(js.water_fill)(noise, 3.0), [[2, 1], [np.nan] * 2])
