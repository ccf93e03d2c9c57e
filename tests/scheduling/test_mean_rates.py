"""How good a schedule's mean rates are."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_feasible, rates
from methods.exclusive import keeps_rules
from scheduling import mixtures
from scheduling.rivals import ALONE, METHOD, rivals

import jaxspec as js
from jaxspec import Status

WEIGHTS = np.array([3.0, 1.0, 2.0])


def layouts(side):
    """Twelve layouts of ten links, and the rates of all their on/off sets."""
    problem = js.scenarios.d2d(jax.random.key(0), 12, 10, side)
    return problem, [mixtures.on_off_rates(problem[i]) for i in range(12)]


def mean_rates(problem, found):
    """From the powers alone."""
    means = []
    for i, power in enumerate(np.asarray(found.power)):
        assert_feasible(problem[i], power)
        means.append(rates(problem[i], power).mean(0))
    np.testing.assert_allclose(found.mean_rates, means, 1e-9)
    return np.array(means)


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("side, least", [(500, 1), (220, 0.999)])
def test_proportional_fairness_reaches_the_best_mixture_of_on_off_sets(side, least):
    # On the denser layouts that mixture is often the optimum, which whole slots can only near.
    problem, tables = layouts(side)
    found = js.schedule(problem, 400)
    logs = np.log(mean_rates(problem, found))
    bounds = np.array([*map(mixtures.geometric_mean_bound, tables)])
    assert (np.exp(logs.mean(1)) >= least * bounds).all()
    np.testing.assert_allclose(found.objective, logs.sum(1))
    assert (found.status == Status.CONVERGED).all()


@pytest.mark.slow
def test_weighted_max_min_nears_the_best_mixture():
    (problem, tables), weights = layouts(500), np.linspace(1, 3, 10)
    found = js.schedule(dataclasses.replace(problem, weights=weights), 400, goal="max-min")
    least = (mean_rates(problem, found) / weights).min(1)
    assert (least >= [0.97 * mixtures.max_min(table, weights) for table in tables]).all()


@pytest.mark.slow
@pytest.mark.parametrize("goal, load", [("proportional-fair", 0.9), ("sum-rate", 0.7)])
def test_targets_hold_on_the_mean(goal, load):
    (problem, tables), shares = layouts(500), np.array([1.0, 0.0, 0.2, 0.6, 1.0] * 2)
    targets = np.array([load * mixtures.max_min(table, shares) * shares for table in tables])
    found = js.schedule(dataclasses.replace(problem, min_rate=targets), 400, goal=goal)
    means = mean_rates(problem, found)
    assert (means >= targets).all() and (found.status == Status.CONVERGED).all()
    if goal == "sum-rate":
        assert (means.sum(1) >= 0.96 * np.array([*map(mixtures.sum_rate, tables, targets)])).all()


@pytest.mark.slow
def test_max_min_keeps_up_with_fixed_powers_when_one_link_is_far_weaker():
    # One slot gives a strong link what it needs for hundreds, and it must still be served again.
    gains = np.random.default_rng(0).exponential(size=(12, 1, 10, 10)) * ([1e-4] + [1] * 9)
    problem = js.Problem.from_gains(gains + np.diag([1e-4] + [1] * 9), noise=0.01, budget=1.0)
    so_far = np.cumsum(js.schedule(problem, 600, goal="max-min").rates, 1).min(-1)
    best = np.asarray(js.solve(problem, goal="max-min").objective)[:, None]
    assert (so_far >= 0.95 * best * np.arange(1, 601))[:, 300:].all()


@dataclasses.dataclass(frozen=True)
class Roots(js.Goal):
    def value(self, rates, spent, weights):
        return weights @ jnp.sqrt(rates)


@dataclasses.dataclass(frozen=True)
class Silent(js.Method):
    max_steps = 0
    honours = ("max_sinr", "station", "self_interference", "max_tones")

    def start(self, block, given):
        return jnp.zeros_like(block.noise)


def least(rates):
    return jnp.min(rates)


def near_a_fifth(rates):
    return -((rates - 0.2) ** 2).sum()


@pytest.mark.parametrize(
    "goal, weights, shares",
    [
        ("proportional-fair", WEIGHTS, WEIGHTS),
        ("proportional-fair", [1.0, 0.0, 2.0], [1, 0, 2]),
        ("sum-rate", [5.0, 1.0, 1.0], [1, 0, 0]),
        ("max-min", WEIGHTS, WEIGHTS / ALONE),
        ("max-min", [0.0, 1.0, 1.0], [0, 2, 1]),
        (js.utilities.AlphaFair(2), WEIGHTS, np.sqrt(WEIGHTS / ALONE)),
        (Roots(), WEIGHTS, WEIGHTS**2 * ALONE),
        (least, None, 1 / ALONE),
    ],
)
def test_rivals_share_the_time_as_the_goal_demands(goal, weights, shares):
    found = js.schedule(rivals(weights=weights), 400, goal=goal, method=METHOD)
    np.testing.assert_allclose(found.mean_rates / ALONE, shares / np.sum(shares), atol=0.01)


def test_users_stay_silent_once_more_rate_would_harm_the_goal():
    apart = rivals(crosstalk=np.zeros((1, 3, 3)))
    found = js.schedule(apart, 400, goal=near_a_fifth, method="iwfa")
    np.testing.assert_allclose(found.mean_rates, 0.2, atol=0.01)


@pytest.mark.parametrize(
    "limit, most",
    [
        ({"mask": 0.5}, 2 * np.log(1.5)),
        ({"max_sinr": 0.5}, 2 * np.log(1.5)),
        ({"station": [0], "station_budget": 0.5}, 2 * np.log(1.5)),
        ({"self_interference": 1.0}, 2 * np.log(1.5)),
        ({"max_tones": 1}, np.log(2)),
    ],
)
def test_the_proof_of_infeasibility_counts_what_limits_a_link_alone(limit, most):
    targets = most * np.array([[0.99], [1.01]])
    link = js.Problem(np.ones((2, 1)), np.zeros((2, 1, 1)), 1.0, min_rate=targets, **limit)
    status = js.schedule(link, 2, method=Silent()).status
    assert status.tolist() == [Status.TARGETS_MISSED, Status.INFEASIBLE]


@pytest.mark.parametrize(
    "shares, status",
    [
        ([0.6, 0.0, 0.3], Status.CONVERGED),
        ([0.6, 0.0, 0.6], Status.TARGETS_MISSED),
        ([1.1, 0.0, 0.0], Status.INFEASIBLE),
    ],
)
def test_a_miss_has_a_status(shares, status):
    found = js.schedule(rivals(min_rate=shares * ALONE), 200, method=METHOD)
    assert found.status == status
    assert (found.mean_rates >= shares * ALONE).all() == (status == Status.CONVERGED)


@pytest.mark.parametrize("memory", [None, 0.99])
def test_under_fading_each_user_sends_at_its_peaks(memory):
    # The users fade alike, so in the long run each slot goes to the one nearest to its own peak.
    shares = np.random.default_rng(0).uniform(size=(8, 300, 3))
    best = (ALONE * shares * (shares == shares.max(-1, keepdims=True))).mean(1)
    found = js.schedule(rivals(ALONE * shares), method=METHOD, memory=memory)
    np.testing.assert_allclose(np.log(found.mean_rates).mean(1), np.log(best).mean(1), atol=0.02)


@pytest.mark.slow
def test_a_cell_with_more_users_than_tones_serves_them_in_turn():
    noise = np.array([0.01, 0.03, 0.1, 0.3, 1.0])
    cell = js.Problem(
        np.tile(noise, (2, 1)), np.ones((2, 5, 5)), 1.0,
        station=[0] * 5, station_budget=1.0, orthogonal=True, max_tones=1,
    )  # fmt: skip
    found = js.schedule(cell, 50)
    assert keeps_rules(cell, found.power).all() and (found.power.sum((1, 2)) <= 1 + 1e-12).all()
    in_turn = 2 / 5 * np.log1p(0.5 / noise)
    assert np.log(rates(cell, found.power).mean(0)).sum() >= np.log(in_turn).sum()
