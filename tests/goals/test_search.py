"""The global search for every goal: against brute force, SLSQP and optima that are plain to see."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
from goals.formulas import GOALS
from hypothesis import given
from hypothesis import strategies as st
from methods.constrained import assert_within_limits, channel, draw, rates, reachable, slsqp

import jaxspec as js

pytestmark = pytest.mark.slow

USERS, TONES = 4, 2
ALL = GOALS | {"sum-rate": ("sum-rate", lambda r, p, w, n: (w * r).sum(-1))}


def twins(seed=0):
    """Identical tones, with every constraint, and with targets that can be met."""
    arrays = draw(USERS, TONES, seed)
    for name in ("noise", "crosstalk", "mask", "max_sinr"):
        arrays[name][:, 1] = arrays[name][:, 0]
    some = np.random.default_rng(seed).dirichlet([0.2, 0.2], (32, USERS)).swapaxes(1, 2) / 5
    return arrays | {"min_rate": 0.8 * rates(arrays, some) * (arrays["min_rate"] > 0)}


def brute_force(one, formula):
    """The best of five levels for each power, scaled down to the limits."""
    levels = np.array(list(itertools.product([0, 0.01, 0.07, 0.3, 1], repeat=USERS * TONES)))
    power = levels.reshape(-1, TONES, USERS) * one["mask"]
    power /= np.maximum(power.sum(1) / one["budget"], 1)[:, None]
    loads = power.sum(1).reshape(-1, 2, 2).sum(2) / one["station_budget"]
    power /= np.maximum(loads, 1)[:, None, one["station"]]
    achieved = rates(one, power)
    values = formula(achieved + 1e-300, power.sum(1), one["weights"], TONES)
    return values[(achieved >= one["min_rate"]).all(1)].max(initial=-np.inf)


def crowded(users, tones, **more):
    """Every gain is 1, so that sharing a tone gives next to nothing."""
    return js.Problem(np.full((tones, users), 1e-3), np.ones((tones, users, users)), 1.0, **more)


@pytest.mark.parametrize("name", ALL)
def test_on_identical_tones_no_grid_point_and_no_run_of_slsqp_is_better(name):
    (goal, formula), arrays = ALL[name], twins()
    solution = jax.device_get(js.solve(js.Problem(**arrays), goal=goal))
    assert (solution.status <= js.Status.MAX_STEPS).all()
    assert_within_limits(arrays, solution.power)
    for i in range(5):
        one = channel(arrays, i)

        def value(rates, power, weights=one["weights"]):
            return formula(rates + 1e-12, power.reshape(TONES, -1).sum(0), weights, TONES)

        climbed = slsqp(one, 4, "least" if name == "max-min" else value)
        best = np.fmax(brute_force(one, formula), climbed)
        assert np.isfinite(best) and solution.objective[i] >= best - 3e-3 * abs(best), i


@pytest.mark.parametrize("name", GOALS)
def test_auto_matches_slsqp_under_every_constraint_and_check_agrees(name):
    (goal, formula), arrays = GOALS[name], reachable(USERS, TONES)
    problem = js.Problem(**arrays)
    solution = jax.device_get(js.solve(problem, goal=goal))
    assert_within_limits(arrays, solution.power)
    achieved, spent = rates(arrays, solution.power), solution.power.sum(1)
    assert (achieved >= arrays["min_rate"] * (1 - 1e-9)).all()
    np.testing.assert_allclose(
        solution.objective, formula(achieved, spent, arrays["weights"], TONES)
    )
    best = []
    for i, weights in enumerate(arrays["weights"][:6]):

        def value(rates, power, weights=weights):
            return formula(rates + 1e-12, power.reshape(TONES, -1).sum(0), weights, TONES)

        best.append(slsqp(channel(arrays, i), 6, "least" if name == "max-min" else value))
    assert solution.objective[:6].sum() >= sum(best) - 2e-3 * np.abs(best).sum()
    verdict = np.asarray(js.check(problem, solution.power, goal=goal).verdict)
    assert (solution.status == js.Status.CONVERGED).all()
    assert (verdict == js.Verdict.LOCAL_MAXIMUM).all()


@pytest.mark.parametrize("name", ["max-min", "proportional-fair", "efficiency", "sum-rate"])
@given(seed=st.integers(1, 1000), effort=st.sampled_from([0, 0.02, 0.3]))
def test_no_goal_ends_below_its_start(name, seed, effort):
    goal, arrays = ALL[name][0], twins(seed)
    arrays["min_rate"][:] = 0
    problem = js.Problem(**arrays)
    start = js.solve(problem, goal=goal)
    ours = js.solve(problem, js.Auto(effort), goal=goal, start=start).objective
    assert (ours >= start.objective - 1e-6 * abs(start.objective)).all()


@pytest.mark.parametrize("name", ALL)
def test_a_channels_place_and_neighbours_do_not_matter(name):
    problem, order = js.Problem(**twins()), np.random.default_rng(0).permutation(32)[:20]
    whole, part = (js.solve(x, goal=ALL[name][0]) for x in (problem, problem[order]))
    np.testing.assert_allclose(part.objective, whole.objective[order], 1e-8)
    np.testing.assert_allclose(part.power, whole.power[order], atol=1e-6)


@pytest.mark.parametrize("name", ["max-min", "per-link"])
def test_the_accelerators_layout_finds_the_same(name, card):
    problem, goal = js.Problem(**twins()), ALL[name][0]
    expected = np.asarray(js.solve(problem, goal=goal).objective)
    ours = js.solve(jax.device_put(problem[1:], card), goal=goal)
    np.testing.assert_allclose(ours.objective, expected[1:], 1e-7)


@pytest.mark.parametrize(
    ("goal", "tones"), [("proportional-fair", 12), ("max-min", 12), ("proportional-fair", 72)]
)
def test_crowded_links_share_out_identical_tones_equally(goal, tones):
    each = tones // 4
    solution = js.solve(crowded(4, tones), goal=goal)
    assert solution.status == js.Status.CONVERGED
    np.testing.assert_allclose(solution.rates, each * np.log1p(1000 / each), 1e-6)


def test_effort_buys_max_min_its_quality():
    problem = path_loss(8, 10, 5, 100)
    none, usual = (js.solve(problem, js.Auto(x), goal="max-min") for x in (0, 1))
    # With no effort the local solver still runs, and on some channels that is all that it takes.
    shares = none.objective / usual.objective
    assert shares.min() < 0.9 and shares.max() < 1 + 1e-6


def test_a_silent_link_a_weightless_one_and_any_unit_of_power_upset_nothing():
    arrays = twins()
    arrays["min_rate"][:4] = 0
    arrays["budget"][0, 1] = arrays["weights"][1, 2] = arrays["weights"][2] = 0
    arrays["noise"][3, :, 0] = np.inf
    usual = js.solve(js.Problem(**arrays), goal="max-min")
    for name in ("noise", "budget", "mask", "station_budget"):
        arrays[name] *= 1e-13
    tiny = js.solve(js.Problem(**arrays), goal="max-min")
    assert (tiny.status <= js.Status.MAX_STEPS).all()
    assert tiny.objective[1] > 0 and not np.asarray(tiny.objective)[[0, 2, 3]].any()
    np.testing.assert_allclose(tiny.objective, usual.objective, 1e-6)


def test_six_links_on_three_identical_tones():
    gains = [
        [1, 0.005, 0.01, 0.02, 0.05, 0.01],
        [0.02, 1, 0.5, 5e-4, 1e-5, 0.001],
        [0.05, 2e-6, 1, 1e-5, 0.001, 5e-5],
        [0.05, 1e-5, 1e-4, 1, 0.1, 5e-5],
        [0.02, 0.001, 0.02, 0.02, 1, 5e-6],
        [0.1, 2e-5, 0.001, 1e-4, 5e-5, 1],
    ]
    problem = js.Problem.from_gains([gains] * 3, noise=1e-7, budget=1.0, axes="tone,tx,rx")
    solution = js.solve(problem, goal="max-min")
    assert solution.objective / np.log(2) >= 11.99
    assert js.check(problem, solution.power, goal="max-min").verdict == js.Verdict.LOCAL_MAXIMUM


def test_targets_out_of_reach_fail_one_link_where_one_is_enough():
    gains = [
        [0.01, 0.002, 0.2, 0.5, 0],
        [0.1, 1, 0, 0, 0.1],
        [0.02, 0.1, 1, 0.02, 0.02],
        [0.01, 0.05, 0.005, 2, 0.05],
        [2e-4, 0.2, 0, 0, 0.5],
    ]
    problem = js.Problem.from_gains(gains, noise=1e-3, budget=1.0, axes="tx,rx", min_rate=np.log(2))
    solution = js.solve(problem)
    missing = np.maximum(1 - solution.rates / np.log(2), 0)
    assert solution.status == js.Status.INFEASIBLE
    assert missing.sum() <= 0.1284 and (missing > 1e-6).sum() == 1


def test_whole_bits_meet_targets_that_need_a_tone_each():
    # A tone of its own carries 9 whole bits, and a shared one gives two users less than 1 each.
    problem = crowded(4, 4, min_rate=9 * np.log(2), weights=[1, 2, 3, 4])
    solution = js.solve(problem, "whole-bits")
    assert solution.status == js.Status.CONVERGED
    np.testing.assert_array_equal(np.sort(solution.info.bits, 0), [[0] * 4] * 3 + [[9] * 4])


def test_least_power_converges_where_a_nat_costs_the_lines_very_different_powers():
    lines = js.scenarios.dsl(0, np.linspace(0.3, 1.2, 8), service="vdsl-up")
    problem = dataclasses.replace(lines, min_rate=150.0)
    solution = js.solve(problem, "priced", goal="least-power")
    assert solution.status == js.Status.CONVERGED
    np.testing.assert_allclose(solution.rates, 150, 1e-8)


def test_the_local_solver_converges_where_interference_drowns_the_noise():
    problem = js.scenarios.wireless(jax.random.key(0), 100, 4, 12, 0.02, (27, 33))
    solution = js.solve(problem, goal="proportional-fair")
    assert not solution.status.any()


def test_max_min_alone_is_as_in_a_batch_of_the_papers_channels():
    problem = js.scenarios.wireless(jax.random.key(1), 32, 4, 12, 0.1)
    batch = js.solve(problem, goal="max-min")
    order = np.random.default_rng(0).permutation(32)[:20]
    among_others = js.solve(problem[order], goal="max-min")
    np.testing.assert_array_equal(among_others.power, batch.power[order])
    alone = np.array([js.solve(problem[i], goal="max-min").power for i in range(32)])
    np.testing.assert_array_equal(alone, batch.power)
    assert not batch.status.any()


def path_loss(count, users, tones, side):
    """Identical tones at a very high SNR, where the multipliers span many decades."""
    flat = js.scenarios.d2d(jax.random.key(0), count, users, side)
    noise, crosstalk = (np.repeat(x, tones, 1) for x in (flat.noise / tones, flat.crosstalk))
    return js.Problem(noise, crosstalk, flat.budget)


def test_max_min_and_least_power_end_at_local_maxima_on_many_identical_tones():
    problem = path_loss(24, 4, 12, 40)
    fair = js.solve(problem, goal="max-min")
    owed = dataclasses.replace(problem, min_rate=0.8 * fair.objective[:, None])
    frugal = js.solve(owed, goal="least-power")
    for goal, posed, solution in (("max-min", problem, fair), ("least-power", owed, frugal)):
        assert not solution.status.any(), goal
        verdict = js.check(posed, solution.power, goal=goal).verdict
        # A saddle whose way up gains less than rounding can be neither proved nor refuted.
        others = verdict[verdict != js.Verdict.LOCAL_MAXIMUM].tolist()
        assert others in ([], [js.Verdict.UNDECIDED]), goal


def test_slsqp_cannot_lower_the_shortfall_on_several_tones():
    arrays = draw(USERS, TONES, count=16)
    arrays["min_rate"] = np.linspace(4, 7, 16)[:, None] * np.ones(USERS)
    solution = jax.device_get(js.solve(js.Problem(**arrays)))
    ours = np.maximum(arrays["min_rate"] - rates(arrays, solution.power), 0).sum(1)
    polished = [-slsqp(channel(arrays, i), 1, "shortfall", solution.power[i]) for i in range(16)]
    missed = (ours > 1e-6) & np.isfinite(polished)
    assert missed.sum() >= 12
    np.testing.assert_array_less(ours[missed], 1.002 * np.array(polished)[missed])


def test_a_user_above_the_max_min_level_gets_its_best_rate_and_has_true_derivatives():
    def solve(noise):
        # User 0 sets the level, and hardly hears user 1, who so fills its own noise with water.
        crosstalk = np.broadcast_to([[1, 0], [1e-13, 1]], (2, 2, 2))
        return js.solve(js.Problem(noise, crosstalk, 1.0), goal="max-min")

    noise = np.array([[1, 0.1], [1, 0.3]])
    np.testing.assert_allclose(solve(noise).objective, 2 * np.log(1.5), 1e-11)
    np.testing.assert_allclose(solve(noise).power, [[0.5, 0.6], [0.5, 0.4]], atol=1e-5)
    slopes = jax.grad(lambda x: solve(x).power[0, 1])(noise)
    np.testing.assert_allclose(slopes, [[0, -0.5], [0, 0.5]], atol=1e-4)
