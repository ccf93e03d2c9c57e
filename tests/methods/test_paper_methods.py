"""The paper's five methods, against plain NumPy loops and known figures."""

import cases
import jax
import numpy as np
import pytest

import jaxspec as js
from scripts.benchmarks import plain

PROBLEM = cases.paper_channels()
HOST = jax.device_get(PROBLEM)
START = np.random.default_rng(0).uniform(0, 40, HOST.noise.shape)
CYCLE = js.Problem.from_gains([[[1, 2, 0], [0, 1, 2], [2, 0, 1]]] * 2, 1.0, 1.0, axes="tone,tx,rx")
ON_ONE_TONE = [[1.0] * 3, [0.0] * 3]


@pytest.mark.parametrize("name", js.PAPER_METHODS)
def test_the_literal_methods_match_plain_loops(name):
    given = {"start": START} if name == "iwfa" else {}
    power = np.asarray(js.solve(PROBLEM, js.PAPER_METHODS[name], **given).power)
    for i in range(0, 200, 5):
        expected = plain.solve(name, HOST.noise[i], HOST.crosstalk[i], HOST.budget[i], START[i])
        np.testing.assert_allclose(power[i], expected, atol=1e-7)


@pytest.mark.parametrize("name", ["iwfa", "dual-b", "local-a"])
def test_float32_is_within_a_thousandth(name):
    with jax.enable_x64(False):
        single = js.solve(js.Problem(HOST.noise, HOST.crosstalk, HOST.budget), name).sum_rate
    double = js.solve(PROBLEM, name).sum_rate
    assert single.dtype == np.float32
    np.testing.assert_allclose(*(np.reshape(x, (5, 40)).mean(1) for x in (single, double)), 1e-3)


@pytest.mark.parametrize("quietest_first", [False, True])
def test_local_search_on_many_tones_that_dry_up(quietest_first):
    rng = np.random.default_rng(0)
    noise, budget, order = 10 ** rng.uniform(-1, 1, (4, 60, 3)), np.ones(3), rng.permutation(60)
    method = js.LocalSearchB() if quietest_first else js.LocalSearchA(order=order)
    power = js.solve(js.Problem(noise, np.ones((60, 3, 3)), budget), method).power
    expected = [plain.local_search(x[order], budget, quietest_first) for x in noise]
    np.testing.assert_allclose(power[:, order], expected, atol=1e-12)


def test_the_dual_bound_and_its_proof(best_known):
    problem = js.Problem(*(best_known[name] for name in ("noise", "crosstalk", "budget")))
    solution, optimum = jax.device_get(js.solve(problem, "dual-b")), best_known["fdma_optimum"]
    prices, bound, proven = solution.info
    assert (bound >= optimum - 1e-9).all() and (bound < optimum * 1.005).all()
    assert proven.sum() > 10 and np.mean(solution.sum_rate > optimum - 1e-9) > 0.85
    np.testing.assert_allclose(solution.sum_rate[proven], optimum[proven], rtol=1e-12)
    noise, budget, price = best_known["noise"], best_known["budget"][:, None], prices[:, None]
    demand = np.clip(1 / np.maximum(price, 1e-300) - noise, 0, budget)
    shadow = (np.log1p(demand / noise) - price * demand).max(-1).sum(-1)
    np.testing.assert_allclose(bound, shadow + (price * budget).sum((1, 2)), rtol=1e-12)


@pytest.mark.parametrize("update", ["sequential", "simultaneous", "asynchronous"])
def test_every_update_ends_at_a_nash_equilibrium(update):
    arrays = cases.small_arrays()
    problem = js.Problem(
        arrays["noise"], cases.unit_diagonal(arrays["crosstalk"] / 10), arrays["budget"]
    )
    keys = jax.random.split(jax.random.key(0), 32)
    solution = js.solve(problem, js.IWFA(update=update, tol=1e-10), key=keys)
    assert (solution.status == js.Status.CONVERGED).all()
    power, others = (
        np.asarray(solution.power),
        cases.unit_diagonal(arrays["crosstalk"] / 10) * (1 - np.eye(3)),
    )
    floor = arrays["noise"] + np.einsum("bntr,bnt->bnr", others, power)
    for i, k in np.ndindex(32, 3):
        response = plain.water_fill(floor[i, :, k], arrays["budget"][i, k])
        np.testing.assert_allclose(power[i, :, k], response, atol=1e-8)


def test_a_cycle_hits_the_cap_and_shows_in_the_history():
    solution = js.solve(CYCLE, js.IWFA(max_steps=40), start=ON_ONE_TONE, history=True)
    assert (solution.status, solution.steps) == (js.Status.MAX_STEPS, 40)
    assert solution.history["change"].shape == (40,) and solution.history["change"].min() > 0.5
    np.testing.assert_allclose(solution.history["sum_rate"][-1], solution.sum_rate)
    cases.assert_feasible(CYCLE, solution.power)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: js.IWFA(update="parallel"), "update"),
        (lambda: js.IWFA(tol=-1), "tol"),
        (lambda: js.DualDecomposition(max_steps=0), "max_steps"),
        (lambda: js.LocalSearchA(order=[0, 0]), "each tone once"),
        (lambda: js.Auto(effort=np.nan), "effort"),
        (lambda: js.solve(CYCLE, js.LocalSearchA(order=[0, 1, 2])), "list all 2"),
        (lambda: js.solve(CYCLE, js.IWFA(update="asynchronous")), "pass key="),
        (lambda: js.solve(CYCLE, "dual_b"), "did you mean 'dual-b'"),
        (lambda: js.solve(CYCLE, "dual-b", start=ON_ONE_TONE), "no meaning"),
        (lambda: js.solve(CYCLE, "iwfa", start=-np.ones((2, 3))), r"start\[0, 0\]"),
    ],
)
def test_bad_settings_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
