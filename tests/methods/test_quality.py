"""How good the methods beyond the paper are."""

import itertools

import cases
import jax
import numpy as np
import pytest
from scipy import optimize

import jaxspec as js

pytestmark = pytest.mark.slow


def share_of_maxima(problem, power):
    return np.mean(js.check(problem, power).verdict == js.Verdict.LOCAL_MAXIMUM)


def test_auto_matches_the_best_known(best_known):
    problem = js.Problem(*(best_known[name] for name in ("noise", "crosstalk", "budget")))
    solution = jax.device_get(js.solve(problem))
    for distance in np.unique(best_known["distance"]):
        at = best_known["distance"] == distance
        assert solution.sum_rate[at].mean() >= 0.9975 * best_known["best_sum_rate"][at].mean()
    assert share_of_maxima(problem, solution.power) >= 0.99


def test_auto_on_one_tone_is_as_good_as_any_set_of_links():
    gains = np.random.default_rng(0).exponential(size=(64, 1, 8, 8))
    problem = js.Problem.from_gains(gains, 0.01, 1.0)
    switches = np.array(list(itertools.product([0.0, 1.0], repeat=8)))[:, None, None]
    best_set = cases.rates(problem, switches * np.ones((64, 1, 8))).sum(-1).max(0)
    assert (js.solve(problem).sum_rate >= best_set - 1e-9).all()


def test_priced_climbs_to_a_kkt_point_at_the_papers_snr():
    problem = cases.paper_channels()
    solution = js.solve(problem, js.Priced(max_steps=60), history=True)
    assert np.diff(solution.history["objective"]).min() > -1e-10
    assert np.mean(solution.status == js.Status.CONVERGED) > 0.97
    assert share_of_maxima(problem, solution.power) > 0.97


def test_wmmse_takes_the_textbook_steps():
    rng = np.random.default_rng(0)
    gains, budget, weights = rng.exponential(size=(4, 3, 3)), np.array([1, 2, 30.0]), [1, 2, 0.5]
    direct, v = np.sqrt(np.einsum("nkk->nk", gains)), np.sqrt(np.tile(budget / 4, (4, 1)))
    for _ in range(15):
        u = direct * v / (0.1 + np.einsum("ntr,nt->nr", gains, v**2))
        w = weights / (1 - u * direct * v)
        top, bottom = w * u * direct, np.einsum("ntr,nr->nt", gains, w * u**2)
        for k in range(3):

            def excess(price, top=top[:, k], bottom=bottom[:, k], budget=budget[k]):
                return np.sum((top / (bottom + price)) ** 2) - budget

            price = optimize.brentq(excess, 0, 1e3, xtol=1e-15) if excess(0) > 0 else 0
            v[:, k] = top[:, k] / (bottom[:, k] + price)
    problem = js.Problem.from_gains(gains, 0.1, budget, weights=weights, axes="...,tone,tx,rx")
    np.testing.assert_allclose(js.solve(problem, js.WMMSE(max_steps=15)).power, v**2, atol=1e-10)


def test_the_rate_region_of_two_links_that_must_take_turns():
    problem = js.Problem.from_gains([[[1.0, 9.0], [9.0, 1.0]]], 1.0, [3.0, 7.0])
    region = js.rate_region(problem, "local-a", points=4)
    np.testing.assert_allclose(region.weights[:, 0], [1, 2 / 3, 1 / 3, 0])
    np.testing.assert_allclose(region.solution.rates, np.log([[4, 1], [4, 1], [1, 8], [1, 8]]))
