import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from theory import reference as ref

import jaxspec as js

pytestmark = pytest.mark.slow


def solve(noise, budget, **extras):
    crosstalk = np.ones(noise.shape[-2:] + noise.shape[-1:])
    return js.solve(js.Problem(noise, crosstalk, budget, **extras), js.ExactFDMA())


def test_matches_the_reference_optima(best_known):
    solution = solve(best_known["noise"], best_known["budget"])
    np.testing.assert_allclose(solution.sum_rate, best_known["fdma_optimum"], rtol=0, atol=1e-9)
    assert (solution.status == js.Status.CONVERGED).all()


@given(st.integers(0, 2**32), st.sampled_from([0.01, 1.0, 1e6]))
def test_matches_enumeration_with_weights_masks_and_zeros(seed, snr):
    rng = np.random.default_rng(seed)

    def sometimes(value, values):
        return np.where(rng.random(values.shape) < 0.15, value, values)

    noise = sometimes(np.inf, ref.log_uniform(rng, 0.1, 10, (7, 3)) / snr)
    budget, weights = (sometimes(0, rng.uniform(0.5, 2, 3)) for _ in range(2))
    mask = sometimes(0, sometimes(np.inf, rng.uniform(0.05, 1, (7, 3))))
    solution = solve(noise, budget, weights=weights, mask=mask)
    best = ref.fdma_optimum(noise, budget, weights, mask)
    assert float(solution.objective) == pytest.approx(best, rel=1e-10)
    assert ((solution.power > 0).sum(-1) <= 1).all()


@pytest.mark.parametrize(("tones", "users"), [(1, 5), (9, 2), (2, 40), (500, 1)])
def test_extreme_shapes_match_enumeration(tones, users):
    rng = np.random.default_rng(tones)
    noise, budget = ref.log_uniform(rng, 0.1, 10, (tones, users)), rng.uniform(1, 5, users)
    best = ref.fdma_optimum(noise, budget)
    assert float(solve(noise, budget).sum_rate) == pytest.approx(best, rel=1e-12)


def test_sixteen_tones_and_eight_users():
    # Under masks that leave the budgets slack, each tone simply goes to its best user.
    rng = np.random.default_rng(0)
    noise, mask = ref.log_uniform(rng, 0.1, 10, (16, 8)), rng.uniform(0.5, 1, (16, 8))
    loose = np.log1p(mask / noise).max(-1).sum()
    # At a very low SNR, with budgets that fill two masks, it is a matching of two tones a user.
    rows, columns = linear_sum_assignment(-np.repeat(1 / noise, 2, 1))
    matched = (1 / noise[rows, columns // 2]).sum() * 1e-9
    solution = solve(
        np.stack([noise, noise]),
        [[100.0], [2e-9]],
        mask=np.stack([mask, np.full_like(mask, 1e-9)]),
    )
    np.testing.assert_allclose(solution.sum_rate, [loose, matched], rtol=1e-6)


def test_ties_go_to_the_lowest_user_under_jit_in_float32():
    with jax.enable_x64(False):
        power = jax.jit(lambda noise: solve(noise, 1.0).power)(np.ones((2, 3), np.float32))
    assert power.dtype == np.float32
    assert power.tolist() == [[0, 1, 0], [1, 0, 0]]


@pytest.mark.parametrize(("users", "limit"), [(2, 22), (3, 20), (12, 18), (13, 17), (94, 16)])
def test_refuses_past_its_limit_and_names_another_method(users, limit):
    def problem(tones):
        return js.Problem(np.ones((tones, users)), np.ones((tones, users, users)), 1.0)

    js.ExactFDMA().require_suitable(problem(limit), False)
    with pytest.raises(ValueError, match=f"limit of {limit} .*dual-b"):
        js.solve(problem(limit + 1), js.ExactFDMA())
