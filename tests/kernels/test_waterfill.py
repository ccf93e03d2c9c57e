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


@pytest.mark.parametrize("masked", [False, True])
def test_an_accelerator_fills_alike_with_ties_and_dead_tones(masked, card):
    rng = np.random.default_rng(0)
    noise = rng.choice([0.5, 1, 1, 2, 3, 1e9, np.inf], (400, 6))
    noise[:200] *= rng.uniform(0.5, 2, (200, 6))
    budget = rng.choice([0, 1e-3, 0.5, 1, 2, 3, 50], 400)
    cap = rng.choice([0, 1e-9, 0.5, 1, np.inf] if masked else [np.inf], noise.shape)
    with jax.default_device(card):
        fill = jax.jit(lambda: js.water_fill(noise, budget, cap if masked else None))
        assert "while" not in str(jax.make_jaxpr(fill)())
        power = np.asarray(fill())
    for found, floor, total, most in zip(power, noise, budget, cap, strict=True):
        expected, usable = np.zeros(6), floor < np.inf
        if usable.any() and total > 0:
            expected[usable] = by_root(floor[usable], total, most[usable])
        np.testing.assert_allclose(
            found, expected, atol=1e-5 if floor[usable].sum() > 1e8 else 1e-12
        )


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
