from fractions import Fraction

import numpy as np
import pytest
from cases import unit_diagonal
from theory import reference as ref

import jaxspec as js
from jaxspec import theory


def random_tones(rng, count=300):
    noise = ref.log_uniform(rng, 0.2, 5, (count, 2))
    return noise, unit_diagonal(ref.log_uniform(rng, 0.02, 2, (count, 2, 2)))


def test_the_factored_curvature_matches_exact_fractions():
    rng = np.random.default_rng(0)
    noise, crosstalk = random_tones(rng)
    noise[::2] *= 1e-9
    power = ref.log_uniform(rng, 0.01, 20, noise.shape) * (rng.random(noise.shape) < 0.8)
    gradient, hessian = ref.derivatives(*map(ref.exact, (noise, crosstalk, power)))
    contour = gradient[:, ::-1] * [1, -1]
    expected = (contour[:, :, None] * hessian * contour[:, None]).sum((1, 2)).astype(float)
    curvature = theory.contour_curvature(js.Problem(noise, crosstalk, 1.0), power)
    np.testing.assert_allclose(curvature, expected, rtol=1e-11)


def test_quasi_convexity_holds_just_where_no_segment_peaks_inside():
    rng = np.random.default_rng(1)
    noise, crosstalk = random_tones(rng)
    problem = js.Problem(noise, crosstalk, 1.0)
    holds = np.asarray(theory.is_quasi_convex(problem).holds)
    at_any_noise = np.asarray(theory.is_quasi_convex_at_any_noise(problem).holds)
    assert (at_any_noise == (crosstalk[:, 0, 1] * crosstalk[:, 1, 0] > 0.25)).all()
    assert 30 < at_any_noise.sum() < holds.sum() < 250 and holds[at_any_noise].all()

    def rate(power):
        return ref.sum_rate(noise[:, None], crosstalk[:, None], power[..., None, :])

    ends = ref.log_uniform(rng, 1e-3, 100, (2, 200, *noise.shape))
    ends[:, 0] = 1e-3 * noise * np.eye(2)[:, None]  # along the contour next to the origin
    peaks = (rate(ends.mean(0)) > rate(ends).max(0)).any(0)
    assert (peaks == ~holds).all()


def largest_count_by_equation_11(noise, budget):
    """The inequality as printed, raised to the power m, in exact fractions."""
    tones, users = noise.shape
    noise, budget = ref.exact(noise), ref.exact(budget)
    least, most = (budget / noise).min(), (budget / noise).max()
    average = budget.sum() / users / noise.min()
    count = 0
    for m in range(2, tones + 1):
        ratio = ((1 + least / m) / (1 + users * average / (tones - m + 1))) ** m
        while (c := max(count + 1, 2)) <= m and ratio > (1 + most / (c - 1)) ** (c - 1):
            count = c
    return count


def test_guaranteed_tones_matches_equation_11_as_printed():
    rng = np.random.default_rng(2)
    noise = rng.integers(16, 20, (40, 90, 2)) / 16
    budget = np.round(ref.log_uniform(rng, 2, 3000, (40, 1))) + [0, 1]
    problem = js.Problem(noise, np.full((90, 2, 2), 0.5), budget)
    expected = np.array(list(map(largest_count_by_equation_11, noise, budget)))
    assert theory.guaranteed_tones(problem).tolist() == expected.tolist()
    assert {0, 2, 3} <= set(expected)
    for count in (2, 3, 200):
        assert (theory.optimum_uses_tones(problem, count).holds == (expected >= count)).all()
    weaker = js.Problem(noise, np.full((90, 2, 2), 0.49), budget)
    assert not theory.guaranteed_tones(weaker).any()


@pytest.mark.parametrize(("users", "fewest"), [(2, 23), (3, 34), (4, 44)])
def test_equation_11_needs_many_tones_even_on_a_flat_channel(users, fewest):
    def ever_holds(tones):
        budget = np.geomspace(0.1, 1000, 200)[:, None]
        flat = js.Problem(np.ones((tones, users)), np.ones((tones, users, users)), budget)
        return bool(theory.guaranteed_tones(flat).any())

    assert ever_holds(fewest) and not ever_holds(fewest - 1)


@pytest.mark.parametrize(("users", "tones", "quanta"), [(2, 40, 20), (3, 48, 6)])
def test_where_the_data_guarantee_fdma_a_full_grid_search_agrees(users, tones, quanta):
    rng = np.random.default_rng(users)
    noise, budget = rng.uniform(1, 1.05, (8, tones, users)), rng.uniform(6, 6.2, (8, users))
    # For two users, one way is far below 1/2: only Proposition 3.7 and Theorem 3.3 cover that.
    crosstalk = rng.uniform(1, 1.1, (8, tones, users, users))
    crosstalk[:, :, 0, 1] *= 0.2 if users == 2 else 0.51
    crosstalk[:, :, 1, 0] *= 5 if users == 2 else 2
    crosstalk[-2:] *= 1e-3
    problem = js.Problem(noise, unit_diagonal(crosstalk), budget)
    assert theory.optimum_is_fdma(problem).holds.tolist() == [True] * 6 + [False] * 2
    counts = np.asarray(theory.guaranteed_tones(problem))
    for b in range(6):
        used = ref.grid_optimum(noise[b], crosstalk[b], budget[b], quanta) > 0
        assert used.sum(1).max() == 1 and used.sum(0).min() >= counts[b] >= 2
    # The grid is too coarse to want every tone, so also climb from a point that shares them all.
    start = rng.dirichlet(np.ones(tones), users).T
    for b, most_users in [(0, 1), (-1, users)]:
        top = ref.local_maximum(noise[b], crosstalk[b], budget[b], start * budget[b])
        assert (top > 0).sum(1).max() == most_users


@pytest.mark.parametrize(("users", "tones"), [(2, 5), (3, 7)])
def test_under_strong_crosstalk_a_local_maximum_with_two_tones_each_is_fdma(users, tones):
    rng = np.random.default_rng(4)
    noise, budget = rng.uniform(0.5, 1, (60, tones, users)), rng.uniform(2, 4, (60, users))
    crosstalk = rng.uniform(1, 1.2, (60, tones, users, users))
    crosstalk[40:] /= 20
    crosstalk = unit_diagonal(crosstalk)
    holds = theory.crosstalk_is_strong(js.Problem(noise, crosstalk, budget), 2).holds
    assert holds.tolist() == [True] * 40 + [False] * 20
    starts = rng.dirichlet(np.ones(tones), (60, users)).swapaxes(1, 2) * budget[:, None]
    used = np.array(list(map(ref.local_maximum, noise, crosstalk, budget, starts))) > 0
    assumption_a, is_fdma = used.sum(1).min(1) >= 2, used.sum(2).max(1) == 1
    assert assumption_a[:40].sum() > 15
    assert is_fdma[:40][assumption_a[:40]].all() and not is_fdma[40:].any()


def test_the_threshold_is_squared_and_strict():
    assert theory.crosstalk_threshold([2, 3, 5]).tolist() == [1, Fraction(9, 16), Fraction(25, 64)]
    crosstalk = np.array([0.7, 0.75, 0.76])[:, None, None, None] * np.ones((5, 2, 2))
    condition = theory.crosstalk_is_strong(js.Problem(np.ones((5, 2)), crosstalk, 1.0), 3)
    assert condition.holds.tolist() == [False, False, True]
    np.testing.assert_allclose(condition.margin + 1, np.array([0.49, 0.5625, 0.5776]) / 0.5625)


def test_three_users_also_need_each_crosstalk_above_a_half():
    crosstalk = unit_diagonal(np.full((7, 3, 3), 4.0))
    crosstalk[3, 0, 1] = 0.5
    condition = theory.crosstalk_is_strong(js.Problem(np.ones((7, 3)), crosstalk, 1.0), 2)
    assert not condition and condition.parts == {"(12)": 1, "crosstalk": 0}
