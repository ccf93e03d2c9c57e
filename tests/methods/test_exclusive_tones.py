"""`solve` under `max_tones` and `orthogonal`."""

import dataclasses

import jax
import numpy as np
import pytest
from cases import rates
from hypothesis import given, settings
from hypothesis import strategies as st
from methods import exclusive
from methods.exclusive import COUNT, STATION, keeps_rules, two_cells

import jaxspec as js
from jaxspec import Status, Verdict

FDMA_METHODS = ("dual-a", "dual-b", "local-a", "local-b", "fdma-exact")


def cell(noise, **more):
    """One station with a budget of 1. Each link's own is 2."""
    users = noise.shape[-1]
    usual = {"station": [0] * users, "station_budget": 1.0, "max_tones": np.inf, "min_rate": 0.0}
    return js.Problem(noise, np.ones((*noise.shape, users)), 2.0, orthogonal=True, **usual | more)


@pytest.fixture(scope="module")
def demands():
    """Three users on six tones, with targets that are from 90% to 104% of what can be met.

    In the first half the users' channels are identical, and their demands differ twentyfold.
    """
    rng = np.random.default_rng(0)
    noise = 10 ** rng.uniform(-3, -1, (COUNT, 1, 3)) / rng.exponential(size=(COUNT, 6, 3))
    shares = rng.uniform(0.3, 1, (COUNT, 3))
    noise[: COUNT // 2], shares[: COUNT // 2] = noise[: COUNT // 2, :, :1], [0.05, 0.3, 1]
    targets = []
    for one, share, load in zip(noise, shares, [0.9, 0.97, 0.995, 1.04] * 4, strict=True):
        low, high = 0, 64
        for _ in range(12):
            middle = (low + high) / 2
            is_met = exclusive.best_in_cell(one, middle * share, 1) > 0
            low, high = (middle, high) if is_met else (low, middle)
        targets.append(load * low * share)
    return noise, np.array(targets)


@pytest.mark.slow
def test_seven_links_choose_the_best_of_three_tones():
    rng = np.random.default_rng(0)
    gains = rng.exponential(size=(6, 3, 7, 7)) * 10 ** rng.uniform(-2, 0, (6, 1, 7, 7))
    problem = js.Problem.from_gains(gains + np.eye(7), noise=0.01, budget=1.0, max_tones=1)
    solution = js.solve(problem)
    channels = np.asarray(problem.noise), np.asarray(problem.crosstalk)
    best = np.array(list(map(exclusive.best_on_one_tone_each, *channels)))
    assert keeps_rules(problem, solution.power).all()
    share = rates(problem, solution.power).sum(-1) / best
    assert (share >= 0.998).all() and (share <= 1.002).all()


@pytest.mark.slow
def test_orthogonal_links_reach_the_exact_fdma_optimum_on_the_papers_scenario():
    free = js.scenarios.wireless(jax.random.key(0), 32)
    problem = dataclasses.replace(free, orthogonal=True)
    solution, best = js.solve(problem), js.solve(free, "fdma-exact").sum_rate
    assert keeps_rules(problem, solution.power).all()
    share = rates(problem, solution.power).sum(-1) / best
    assert share.mean() >= 0.9999 and share.max() <= 1 + 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("circuit_power", [None, 0.2], ids=["sum-rate", "efficiency"])
def test_a_cell_with_tight_demands_matches_brute_force(demands, circuit_power):
    noise, targets = demands
    problem = cell(noise, min_rate=targets)
    goal = js.goals.Efficiency(circuit_power) if circuit_power else "sum-rate"
    solution = js.solve(problem, goal=goal)
    best = np.array(
        [exclusive.best_in_cell(*x, 1, circuit_power) for x in zip(*demands, strict=True)]
    )
    met, power = best > 0, np.asarray(solution.power)
    assert met.sum() == 12 and keeps_rules(problem, power).all()
    assert (power.sum((1, 2)) <= 1 + 1e-12).all()
    assert (solution.status[met] == Status.CONVERGED).all()
    assert np.isin(solution.status[~met], [Status.INFEASIBLE, Status.TARGETS_MISSED]).all()
    own = rates(problem, power)
    assert (own >= targets * (1 - 1e-8))[met].all()
    value = own.sum(1) / (power.sum((1, 2)) + circuit_power if circuit_power else 1)
    np.testing.assert_allclose(value[met], best[met], 1e-3)


@pytest.mark.slow
def test_too_few_tones_are_proved_infeasible_but_just_enough_are_not():
    # On its own budget a user carries 2.4 nats on one tone, 3.6 on two and 4.4 on three.
    cases = [
        ([2.3, 3.5, 4.3], [1, 2, 3], Status.CONVERGED),
        ([4.3, 0, 4.3], [6, 0, 6], Status.CONVERGED),
        ([2.5, 2.5, 4.9], [6, 6, 6], Status.INFEASIBLE),
        ([2.5, 0, 0], [1, 6, 6], Status.INFEASIBLE),
        ([1e-3, 0, 0], [0, 6, 6], Status.INFEASIBLE),
    ]
    targets, most, status = map(np.array, zip(*cases, strict=True))
    problem = cell(np.full((6, 3), 0.2), min_rate=targets, max_tones=most, station_budget=6.0)
    assert js.solve(problem).status.tolist() == status.tolist()


@pytest.mark.slow
def test_max_min_shares_identical_tones_evenly_at_any_snr():
    noise = np.logspace(-4, 4, COUNT)
    solution = js.solve(cell(noise[:, None, None] * np.ones((6, 3))), goal="max-min")
    np.testing.assert_allclose(solution.objective, 2 * np.log1p(1 / 6 / noise), 1e-5)


@pytest.mark.slow
@settings(max_examples=6)
@given(seed=st.integers(0, 2**32 - 1), zeros=st.floats(0, 0.5))
def test_the_power_keeps_the_rules_and_is_a_local_maximum(seed, zeros):
    arrays, rng = two_cells(seed), np.random.default_rng(seed)
    for name in ("budget", "weights", "max_tones", "station_budget"):
        arrays[name][rng.random(arrays[name].shape) < zeros / 2] = 0
    arrays["noise"][rng.random(arrays["noise"].shape) < zeros / 2] = np.inf
    problem = js.Problem(**arrays)
    solution = js.solve(problem)
    spent = np.asarray(solution.power).sum(1)
    assert keeps_rules(problem, solution.power).all() and (solution.power >= 0).all()
    assert (spent <= arrays["budget"] * (1 + 1e-12)).all()
    assert (spent @ np.eye(2)[STATION] <= arrays["station_budget"] * (1 + 1e-12)).all()
    assert (solution.status == Status.CONVERGED).all()
    assert (js.check(problem, solution).verdict == Verdict.LOCAL_MAXIMUM).all()


@pytest.mark.slow
def test_an_answer_does_not_depend_on_its_batch():
    problem = js.Problem(**two_cells())
    forward, backward = js.solve(problem), js.solve(problem[::-1])
    np.testing.assert_allclose(forward.power, backward.power[::-1], atol=1e-9)
    np.testing.assert_allclose(forward.power[9], js.solve(problem[9]).power, atol=1e-9)


@pytest.mark.slow
def test_a_start_that_breaks_the_rules_still_gives_an_answer_that_keeps_them():
    problem = js.Problem(**two_cells())
    solution = js.solve(problem, start=np.ones((3, 4)))
    assert keeps_rules(problem, solution.power).all()
    np.testing.assert_allclose(solution.objective, js.solve(problem).objective, 1e-3)


@pytest.mark.slow
def test_gradients_match_finite_differences():
    arrays, rng = two_cells(), np.random.default_rng(1)
    names = "noise", "crosstalk", "budget", "weights", "station_budget"
    change = {name: arrays[name] * rng.normal(size=arrays[name].shape) for name in names}

    def solved(step):
        solution = js.solve(js.Problem(**arrays | {x: arrays[x] + step * change[x] for x in names}))
        return solution.objective, solution.power

    above, below = solved(1e-5), solved(-1e-5)
    assert ((above[1] > 0) == (below[1] > 0)).all()
    for slope, high, low in zip(jax.jvp(solved, (0.0,), (1.0,))[1], above, below, strict=True):
        np.testing.assert_allclose(slope, (high - low) / 2e-5, 1e-6, 1e-6)


@pytest.mark.slow
def test_float32_comes_near_float64():
    arrays = two_cells()
    best = np.asarray(js.solve(js.Problem(**arrays)).objective)
    with jax.enable_x64(False):
        problem = js.Problem(**arrays)
        solution = js.solve(problem)
        assert solution.power.dtype == np.float32 and keeps_rules(problem, solution.power).all()
        np.testing.assert_allclose(solution.objective, best, 2e-3)


@pytest.mark.slow
def test_whole_bits_keep_both_rules():
    problem = js.Problem(**two_cells())
    solution = js.solve(problem, "whole-bits")
    bits = np.asarray(solution.info.bits)
    assert keeps_rules(problem, solution.power).all() and bits[COUNT // 2 :].any((1, 2)).all()
    np.testing.assert_allclose(rates(problem, solution.power) / np.log(2), bits.sum(1), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", FDMA_METHODS)
def test_the_fdma_methods_honour_orthogonal_but_no_stations(method):
    arrays = two_cells()
    free = js.Problem(arrays["noise"], arrays["crosstalk"], arrays["budget"])
    problem = dataclasses.replace(free, orthogonal=True)
    power = js.solve(problem, method).power
    assert keeps_rules(problem, power).all()
    np.testing.assert_allclose(power, js.solve(free, method).power, atol=1e-12)
    with pytest.raises(ValueError, match="cannot honour station"):
        js.solve(dataclasses.replace(problem, station=STATION, station_budget=1.0), method)
    with pytest.raises(ValueError, match="cannot honour max_tones"):
        js.solve(dataclasses.replace(problem, max_tones=1), method)


@pytest.mark.parametrize("rule", [{"max_tones": 1}, {"orthogonal": True}], ids=str)
def test_what_cannot_keep_a_rule_refuses_it_by_name(rule):
    problem, message = js.Problem(np.ones((2, 2)), np.ones((2, 2, 2)), 1.0, **rule), [*rule][0]
    for method in {*js.METHODS} - {
        "auto",
        *FDMA_METHODS,
        *["equal-power"] * ("orthogonal" in rule),
    }:
        with pytest.raises(ValueError, match=f"cannot honour {message}"):
            js.solve(problem, method)
    for function in (js.project, js.theory.is_fdma):
        with pytest.raises(ValueError, match=f"cannot honour {message}"):
            function(problem, np.eye(2))
