"""Every goal through `solve`: against SLSQP, closed forms and finite differences."""

import dataclasses

import jax
import numpy as np
import pytest
from cases import unit_diagonal
from goals.formulas import GOALS
from hypothesis import given
from hypothesis import strategies as st
from methods.constrained import COUNT, reachable
from scipy.optimize import minimize
from scipy.special import logsumexp

import jaxspec as js

pytestmark = pytest.mark.slow

USERS, TONES = 4, 2


@pytest.mark.parametrize("method", ["priced", "gradient"])
@pytest.mark.parametrize("name", ["max-min", "sinr-product", "least-power", "own"])
def test_the_local_methods_end_at_a_local_maximum_of_any_goal(method, name):
    problem, goal = js.Problem(**reachable(USERS, TONES)), GOALS[name][0]
    solution = js.solve(problem, method, goal=goal)
    verdict = np.asarray(js.check(problem, solution.power, goal=goal).verdict)
    assert (solution.status == js.Status.CONVERGED).all()
    assert (verdict == js.Verdict.LOCAL_MAXIMUM).all()


@pytest.mark.parametrize(
    ("name", "tones"),
    [("least-power", 1), ("least-power", 2), ("sinr-product", 1), ("per-link", 2), ("own", 2)],
)
def test_derivatives_match_finite_differences(name, tones):
    arrays, rng = reachable(USERS, tones), np.random.default_rng(1)
    station, mix = arrays.pop("station"), rng.normal(size=arrays["noise"].shape)

    def solve(arrays, start):
        problem, method = js.Problem(**arrays, station=station), "auto" if tones == 1 else "priced"
        return js.solve(problem, method, goal=GOALS[name][0], start=start)

    # Equal power can lie on the divide between two maxima. The derivative is that of one of them.
    start = None if tones == 1 else solve(arrays, np.full(mix.shape, 0.1)).power

    def loss(arrays):
        solution = solve(arrays, start)
        return solution.objective + (mix * solution.power).sum((1, 2)), solution.status

    _, pull_back, status = jax.vjp(loss, arrays, has_aux=True)
    (gradient,) = pull_back(np.ones(COUNT))
    solved = np.asarray(status == js.Status.CONVERGED)
    assert solved.sum() >= COUNT - 1 and js.Status.MAX_STEPS not in status
    for field, x in arrays.items():
        step = 1e-6 * x * rng.normal(size=x.shape)
        high, low = (loss(arrays | {field: x + sign * step})[0] for sign in (1, -1))
        predicted = (gradient[field] * step).reshape(COUNT, -1).sum(1)
        np.testing.assert_allclose(predicted[solved], (high - low)[solved] / 2, 1e-3, 1e-10, field)


@pytest.mark.parametrize("links", [5, 50])
def test_on_one_tone_the_sinr_product_is_that_of_its_geometric_program(links):
    problem = jax.device_get(js.scenarios.d2d(jax.random.key(1), 4, links=links, side=200.0))
    weights = np.random.default_rng(0).uniform(0.5, 2, links)
    solution = js.solve(dataclasses.replace(problem, weights=weights), goal="sinr-product")
    assert (solution.status == js.Status.CONVERGED).all()
    for i in range(4):
        with np.errstate(divide="ignore"):
            gains = np.log(problem.crosstalk[i, 0] * (1 - np.eye(links)))

        def loss(x, gains=gains, noise=problem.noise[i]):
            terms = np.vstack([gains + x[:, None], np.log(noise)])
            heard = logsumexp(terms, 0)
            return weights @ (heard - x), np.exp(terms - heard)[:-1] @ weights - weights

        top = np.log(problem.budget[i])
        options = {"ftol": 0, "gtol": 1e-11}
        end = minimize(loss, top, jac=True, bounds=[(x - 50, x) for x in top], options=options)
        assert solution.objective[i] == pytest.approx(-end.fun, abs=1e-8)


def test_a_start_that_silences_a_user_still_reaches_the_fair_point():
    apart = js.Problem([[1.0, 1.0]], np.zeros((1, 2, 2)), budget=[3.0, 7.0])
    solution = js.solve(apart, "priced", goal="proportional-fair", start=[[3.0, 0.0]])
    assert solution.status == js.Status.CONVERGED
    np.testing.assert_allclose(solution.power, [[3, 7]])


def test_two_links_on_two_identical_tones_each_take_one():
    problem = js.Problem(np.full((2, 2), 0.01), np.ones((2, 2, 2)), 1.0)
    np.testing.assert_allclose(js.solve(problem, goal="proportional-fair").rates, np.log(101))


@given(st.integers(0, 1000), st.integers(-13, 3))
def test_on_one_tone_least_power_is_the_linear_systems_solution(seed, decades):
    rng, unit = np.random.default_rng(seed), 10.0**decades
    crosstalk, noise = rng.uniform(0, 0.2, (16, 5, 5)), rng.uniform(0.01, 0.1, (16, 5)) * unit
    sinr = rng.uniform(0, 4, (16, 5)) * (rng.random((16, 5)) < 0.8)
    weights = rng.choice([0, 1, 3], (16, 5))
    problem = js.Problem(
        noise[:, None], unit_diagonal(crosstalk)[:, None], unit, weights, min_rate=np.log1p(sinr)
    )
    solution = jax.device_get(js.solve(problem, goal="least-power"))
    matrix = np.eye(5) - sinr[..., None] * (crosstalk * (1 - np.eye(5))).swapaxes(1, 2)
    least = np.linalg.solve(matrix, (sinr * noise)[..., None])[..., 0] * (sinr > 0)
    possible = ((least >= 0) & (least <= unit)).all(1)
    np.testing.assert_array_equal(solution.status, np.where(possible, 0, js.Status.INFEASIBLE))
    np.testing.assert_allclose(solution.power[possible, 0], least[possible], 1e-9)
    np.testing.assert_allclose(solution.objective[possible], -(weights * least).sum(1)[possible])


@pytest.mark.parametrize("method", ["priced", "auto"])
def test_one_link_water_fills_for_its_target_at_any_scale(method):
    # At 6 bits the level is 1, and at 1 bit only the quietest tone is wet.
    unit, bits = np.array([1, 1e-13, 1e3, 1]), np.array([6, 6, 6, 1])
    noise = np.outer(unit, [0.125, 0.25, 0.5, 40])[..., None]
    problem = js.Problem(
        noise, np.ones((4, 1, 1)), 50 * unit[:, None], min_rate=bits[:, None] * np.log(2)
    )
    solution = js.solve(problem, method, goal="least-power")
    assert (solution.status == js.Status.CONVERGED).all()
    np.testing.assert_allclose(-solution.objective / unit, [2.125] * 3 + [0.125], 1e-8)
