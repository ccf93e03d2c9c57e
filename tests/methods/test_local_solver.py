"""The interior-point method, on the kinds of problem that are hard for a local solver."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from methods.constrained import draw, reachable
from scipy.optimize import minimize

import jaxspec as js

pytestmark = pytest.mark.slow

CONVERGED = js.Status.CONVERGED


def dense(count, links, tones=1, fading=True, side=None):
    """D2D at four times the standard density, so that interference drowns the noise."""
    flat = jax.device_get(
        js.scenarios.d2d(jax.random.key(0), count, links, side or 35 * links**0.5)
    )
    shape = (count, tones, links, links)
    fades = np.random.default_rng(0).exponential(size=shape) if fading else np.ones(shape)
    own = np.einsum("bnkk->bnk", fades)
    return js.Problem(
        flat.noise / tones / own, flat.crosstalk * fades / own[:, :, None], flat.budget
    )


def owed_to_the_first(problem, share):
    """A target for one user: this share of its rate while the others are silent."""
    alone = np.log1p(problem.budget[:, None] / problem.tones / problem.noise).sum(1)
    return dataclasses.replace(problem, min_rate=share * alone * np.eye(problem.users)[0])


def slsqp_in_log_powers(one, of_sinr):
    """The optimum of one tone, where the problem is convex in those logarithms."""
    others = one.crosstalk[0] * (1 - np.eye(one.users))

    def sinr(x):
        return np.exp(x) / (one.noise[0] + np.exp(x) @ others)

    def kept(x):
        rows = [np.log(sinr(x)[0] / np.expm1(one.min_rate[0]))] if one.limit is None else []
        return np.append(rows, [] if rows else np.log(one.limit / (np.exp(x) @ one.limit_gains[0])))

    top, weights = np.log(one.budget), np.ones(one.users) if one.weights is None else one.weights
    end = minimize(
        lambda x: -weights @ of_sinr(sinr(x)),
        top - 10 * (np.arange(one.users) > 0),
        method="SLSQP",
        bounds=[(x - 80, x) for x in top],
        constraints={"type": "ineq", "fun": kept},
        options={"ftol": 1e-13, "maxiter": 500},
    )
    assert (kept(end.x) > -1e-8).all()
    return -end.fun


@pytest.mark.parametrize("kind", [0.2, 0.5, 0.99, "limits"])
@pytest.mark.parametrize(
    ("goal", "of_sinr"),
    [("proportional-fair", lambda x: np.log(np.log1p(x))), ("sinr-product", np.log)],
)
def test_on_one_tone_the_convex_goals_reach_the_global_optimum(goal, of_sinr, kind):
    problem, rng = dense(12, 10, fading=False, side=224), np.random.default_rng(1)
    if kind == "limits":
        gains, weights = (
            10 ** rng.uniform(-4, 0, (12, 1, 10, 3)),
            10 ** rng.uniform(-2, 1, (12, 10)),
        )
        limit = problem.budget[:, :3] * 10 ** rng.uniform(-6, -1, (12, 3))
        problem = dataclasses.replace(problem, weights=weights, limit_gains=gains, limit=limit)
    else:
        problem = owed_to_the_first(problem, kind)
    problem = jax.device_get(problem)
    solution = js.solve(problem, goal=goal)
    assert (solution.status == CONVERGED).all()
    best = [slsqp_in_log_powers(problem[i], of_sinr) for i in range(12)]
    np.testing.assert_allclose(solution.objective, best, rtol=0, atol=1e-6)


@pytest.mark.parametrize(("method", "share"), [("auto", 0.5), ("auto", 0.95), ("priced", 0.5)])
def test_one_users_target_silences_no_other_under_proportional_fairness(method, share):
    problem = owed_to_the_first(dense(32, 10, 2, side=224), share)
    solution = js.solve(problem, method, goal="proportional-fair")
    assert (solution.status == CONVERGED).all() and (solution.rates > 0).all()


def test_float32_gives_the_powers_and_derivatives_of_float64():
    def loss(problem):
        solution = js.solve(problem, goal="proportional-fair")
        return jnp.log(solution.power).sum(), solution

    short = jax.tree.map(lambda x: np.asarray(x, np.float32), dense(32, 10, fading=False))
    long = jax.tree.map(lambda x: x.astype(float), short)
    slopes, exact = jax.device_get(jax.grad(loss, has_aux=True)(long))
    with jax.enable_x64(False):
        rough_slopes, rough = jax.jit(jax.grad(loss, has_aux=True))(short)
        forward = jax.jacfwd(lambda x: loss(dataclasses.replace(short[0], budget=x))[0])
        by_budget = forward(short.budget[0])
    assert rough.power.dtype == rough_slopes.noise.dtype == by_budget.dtype == np.float32
    assert (rough.status == CONVERGED).all()
    np.testing.assert_allclose(rough.power, exact.power, 2e-7)
    for ours, theirs, x in zip(*map(jax.tree.leaves, (rough_slopes, slopes, long)), strict=True):
        np.testing.assert_allclose(ours * x, theirs * x, 1e-3, 1e-3)
    np.testing.assert_allclose(
        *(long.budget[0] * x for x in (by_budget, slopes.budget[0])), 0, 1e-3
    )


@pytest.mark.parametrize("tones", [1, 3])
def test_a_goal_whose_optimum_is_zero_converges(tones):
    problem = js.Problem(np.full((tones, 3), 0.1), np.full((tones, 3, 3), 0.05), 1.0)
    wanted = np.array([0.5, 1.0, 1.5])
    solution = js.solve(problem, "priced", goal=lambda rates: -jnp.sum((rates - wanted) ** 2))
    assert solution.status == CONVERGED
    np.testing.assert_allclose(solution.rates, wanted, 1e-9)


@pytest.mark.parametrize("goal", ["sum-rate", "proportional-fair"])
def test_a_target_that_is_the_rate_at_the_cap(goal):
    links = js.scenarios.d2d(jax.random.key(0), 32, 5, side=500.0)
    target = np.log(11) * np.eye(5)[0]
    exact, lower = (
        dataclasses.replace(links, max_sinr=10.0, min_rate=share * target) for share in (1, 0.99999)
    )
    solution = js.solve(exact, goal=goal)
    assert (solution.status == CONVERGED).mean() >= 0.95
    np.testing.assert_allclose(solution.rates[:, 0], np.log(11), 1e-9)
    np.testing.assert_allclose(solution.objective, js.solve(lower, goal=goal).objective, 0, 1e-4)


def test_it_converges_too_where_a_whole_surface_of_powers_gives_those_rates():
    gains = np.random.default_rng(0).exponential(size=(32, 2, 6, 6)) * (0.2 + 0.8 * np.eye(6))
    problem, wanted = js.Problem.from_gains(gains, 0.01, 1.0), np.array([0.3] * 5 + [0.1])
    solution = js.solve(problem, "priced", goal=lambda rates: -jnp.sum((rates - wanted) ** 2))
    assert (solution.status == CONVERGED).all()
    np.testing.assert_allclose(solution.rates, np.tile(wanted, (32, 1)), 1e-8)


def test_a_goal_for_which_silence_is_best_converges_to_it():
    @dataclasses.dataclass(frozen=True)
    class Profit(js.Goal):
        def value(self, rates, spent, weights):
            return rates.sum() - 20 * spent.sum()

    problem = js.Problem(np.full((2, 2), 0.1), np.full((2, 2, 2), 0.05), 1.0)
    solution = js.solve(problem, "priced", goal=Profit())
    assert solution.status == CONVERGED and not solution.power.any()


def test_a_start_at_the_edge_of_the_goals_domain_still_reaches_the_optimum():
    apart = js.Problem([[1.0, 1.0]], np.zeros((1, 2, 2)), budget=[1.73, 10])
    solution = js.solve(apart, "priced", goal=lambda x: jnp.log(x - 1).sum(), start=[[1.73, 3]])
    assert solution.status == CONVERGED
    np.testing.assert_array_equal(solution.power, [[1.73, 10]])


@pytest.mark.parametrize("goal", ["max-min", lambda rates: jnp.sqrt(rates).sum() ** 2])
def test_users_with_no_budget_stall_nothing(goal):
    budget = np.array([[0, 0, 0], [2.0, 2, 0]])
    solution = js.solve(
        js.Problem(np.ones((2, 3)), np.zeros((2, 3, 3)), budget), "priced", goal=goal
    )
    assert (solution.status == CONVERGED).all()
    np.testing.assert_allclose(solution.rates, np.log(2) * budget, 1e-9)


def test_a_station_whose_budget_is_its_links_own_gives_all_of_it_to_the_better_link():
    problem = js.Problem([[0.1, 0.2]], np.ones((1, 2, 2)), 1.0, station=[0, 0], station_budget=1.0)
    solution = js.solve(problem, "priced")
    assert solution.status == CONVERGED
    np.testing.assert_array_equal(solution.power, [[1, 0]])


def test_a_looser_tolerance_takes_fewer_steps_and_keeps_its_promise():
    problem = js.Problem(**reachable(4, 2))
    exact = js.solve(problem, "priced")
    for tol in (1e-2, 1e-4, 1e-7):
        rough = js.solve(problem, js.Priced(tol=tol))
        assert (rough.status == CONVERGED).all() and rough.steps.mean() < exact.steps.mean()
        np.testing.assert_allclose(rough.objective, exact.objective, tol)


def test_targets_far_out_of_reach_are_soon_given_up():
    problem = js.Problem(**draw(4, 2))
    solution = js.solve(dataclasses.replace(problem, min_rate=3 * problem.min_rate + 1), "priced")
    assert (solution.status > js.Status.MAX_STEPS).sum() > 25 and solution.steps.max() < 150


def test_a_target_just_out_of_reach_is_infeasible_and_soon_given_up():
    problem = js.Problem([[1.0, 1.0]], np.ones((1, 2, 2)), 1.0, min_rate=[0.7, 0])
    solution = js.solve(problem, goal="proportional-fair")
    assert solution.status == js.Status.INFEASIBLE and solution.steps < 100
    assert solution.rates[0] == pytest.approx(np.log(2), 1e-5)


@pytest.mark.optimized
@pytest.mark.parametrize(
    "network",
    [
        lambda: dense(3, 40, 20),
        lambda: dense(8, 8, 32, fading=False),
        lambda: js.scenarios.d2d(jax.random.key(0), 2, 300, 500 * 6**0.5),
        lambda: js.scenarios.dsl(0, np.linspace(0.3, 1.2, 10), service="vdsl-up"),
    ],
    ids=["40 x 20", "identical tones", "300 links", "VDSL"],
)
def test_max_min_and_targets_converge_on_large_networks(network):
    problem, method = network(), js.Auto(effort=0.2)
    fair = js.solve(problem, method, goal="max-min")
    owed = dataclasses.replace(problem, min_rate=0.8 * fair.objective[..., None])
    solution = js.solve(owed, method, start=fair)
    assert (fair.status == CONVERGED).all() and (solution.status == CONVERGED).all()
    assert (js.check(owed, solution.power).verdict == js.Verdict.LOCAL_MAXIMUM).all()


def with_targets(problem, share):
    return dataclasses.replace(problem, min_rate=share * js.solve(problem, goal="max-min").rates)


def test_a_run_that_is_cut_short_meets_the_targets_and_keeps_what_it_has_gained():
    problem = with_targets(js.scenarios.d2d(jax.random.key(3), 8, 10, 224.0), 0.5)
    runs = [js.solve(problem, js.Priced(max_steps=n)) for n in (1, 10, 20, 300)]
    assert (runs[1].status == js.Status.MAX_STEPS).all() and (runs[-1].status == CONVERGED).all()
    assert all((run.rates >= problem.min_rate * (1 - 1e-9)).all() for run in runs)
    values = np.array([run.sum_rate for run in runs])
    assert (np.diff(values, axis=0) >= -1e-8).all() and (np.diff(values.mean(1)) > 0).all()


@pytest.mark.optimized
@pytest.mark.parametrize("share", [0.5, 0.9])
def test_small_targets_on_a_thousand_links_leave_most_of_the_rate(share):
    """The least power that meets the targets would get about 2% of FP's rate."""
    free = js.scenarios.d2d(jax.random.key(3), 2, 1000, 500 * 20**0.5)
    problem = with_targets(free, share)
    found = js.solve(problem)
    assert (found.status == CONVERGED).all()
    assert (found.rates >= problem.min_rate * (1 - 1e-9)).all()
    assert (found.sum_rate > 2 / 3 * js.solve(free, "fp").sum_rate).all()


def test_targets_out_of_reach_on_one_tone_end_before_the_step_cap():
    gains = np.random.default_rng(0).exponential(size=(32, 1, 4, 4))
    level = js.solve(js.Problem.from_gains(gains, 1.0, 1.0), goal="max-min").objective
    solution = js.solve(js.Problem.from_gains(gains, 1.0, 1.0, min_rate=1.05 * level[:, None]))
    assert (solution.status == js.Status.INFEASIBLE).all() and solution.steps.max() < 150
