"""The solvers under targets, caps and stations."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from methods.constrained import COUNT, assert_within_limits, channel, draw, rates, sinr, slsqp

import jaxspec as js

pytestmark = pytest.mark.slow

Status = js.Status
USERS, TONES = 4, 2


def solve(arrays, method="auto", **options):
    return js.solve(js.Problem(**arrays), method, **options)


def assert_honest(arrays, solution, slack=1e-12):
    """The limits hold, and the status says whether the targets do."""
    assert_within_limits(arrays, solution.power, slack)
    achieved = rates(arrays, np.asarray(solution.power, float))
    np.testing.assert_allclose(solution.rates, achieved, rtol=1e3 * slack)
    met = (achieved >= arrays["min_rate"] * (1 - max(1e-9, 10 * slack))).all(-1)
    np.testing.assert_array_equal(solution.status <= Status.MAX_STEPS, met)


@pytest.mark.parametrize(("users", "tones"), [(USERS, TONES), (5, 1)])
def test_auto_matches_many_runs_of_slsqp(users, tones):
    arrays = draw(users, tones)
    solution = solve(arrays)
    assert_honest(arrays, solution)
    best = np.array([slsqp(channel(arrays, i), 8) for i in range(12)])
    ours = np.where(solution.status == Status.CONVERGED, solution.objective, 0)[:12]
    assert np.isfinite(best).sum() >= 7
    assert ours[np.isfinite(best)].sum() >= 0.999 * np.nansum(best)
    verdict = js.check(js.Problem(**arrays), solution.power).verdict
    assert (verdict[solution.status == Status.CONVERGED] == js.Verdict.LOCAL_MAXIMUM).all()


def test_targets_out_of_reach_end_at_the_least_total_shortfall():
    arrays = draw(USERS, TONES)
    arrays["min_rate"] = 3 * arrays["min_rate"] + 1
    solution = solve(arrays)
    assert_honest(arrays, solution)
    shortfall = np.maximum(arrays["min_rate"] - solution.rates, 0).sum(-1)[:8]
    least = -np.array([slsqp(channel(arrays, i), 6, "shortfall") for i in range(8)])
    assert (least > 0.1).sum() >= 6 and shortfall.sum() <= 1.01 * least.sum()


def test_constraints_that_do_not_bind_cost_nothing_and_its_own_rates_can_be_asked_for():
    arrays = draw(USERS, TONES)
    free = js.solve(js.Problem(*(arrays[name] for name in list(arrays)[:5])))
    arrays["max_sinr"][:] = arrays["station_budget"][:] = np.inf
    for share in (0, 1):
        solution = solve(arrays | {"min_rate": share * np.asarray(free.rates)})
        assert (solution.status <= Status.MAX_STEPS).all()
        assert (solution.objective >= free.objective * (1 - 1e-6)).all()


@given(st.integers(1, 1000), st.integers(-12, 6))
def test_priced_keeps_every_constraint_in_any_unit_of_power(seed, decades):
    arrays = draw(USERS, TONES, seed)
    for name in ("noise", "budget", "mask", "station_budget"):
        arrays[name] *= 10.0**decades
    solution = solve(arrays, "priced")
    assert_honest(arrays, solution)
    assert Status.MAX_STEPS not in solution.status
    usual = solve(draw(USERS, TONES, seed), "priced")
    np.testing.assert_array_equal(solution.status, usual.status)


def test_a_channel_gets_the_same_answer_in_any_batch():
    arrays = draw(USERS, TONES)
    whole, part = solve(arrays, "priced"), solve(channel(arrays, slice(20, 4, -1)), "priced")
    np.testing.assert_array_equal(part.power, whole.power[20:4:-1])


def test_degenerate_channels():
    arrays = draw(USERS, TONES)
    arrays["min_rate"] /= 4
    arrays["budget"][0, 1] = arrays["station_budget"][1, 0] = arrays["mask"][2, :, 1] = 0
    arrays["noise"][3, :, 1] = arrays["noise"][4] = np.inf
    arrays["min_rate"][:5] = arrays["weights"][5] = arrays["weights"][6, 0] = 0
    arrays["min_rate"][6] = [0.3, 0, 0, 0]
    arrays["budget"][7, 0], arrays["min_rate"][7, 0] = 0, 0.1
    arrays["min_rate"][8] = [np.log1p(arrays["max_sinr"][8, :, 0]).sum(), 0, 0, 0]
    arrays["noise"][8] = 1e-5
    solution = solve(arrays, "priced")
    assert_honest(arrays, solution)
    assert solution.status[:9].tolist() == [0] * 7 + [Status.INFEASIBLE, 0]
    # A user who counts for nothing gets its target and no more.
    assert solution.rates[6, 0] == pytest.approx(0.3, rel=1e-8)


def test_a_deaf_user_beside_a_remnant_of_power_stalls_nothing():
    arrays = draw(USERS, TONES)
    arrays["min_rate"][:], arrays["noise"][:, 0, 0] = 0, np.inf
    start = np.full(arrays["noise"].shape, 0.1)
    start[:, 0] = 1e-280
    assert (solve(arrays, "priced", start=start).status == Status.CONVERGED).all()


def test_on_one_tone_the_targets_are_met_or_proved_infeasible():
    arrays = draw(5, 1)
    for max_steps in (1, 300):
        solution = solve(arrays, js.Priced(max_steps=max_steps))
        assert_honest(arrays, solution)
        assert Status.INFEASIBLE in solution.status and Status.TARGETS_MISSED not in solution.status


def test_float32_comes_close():
    arrays = draw(USERS, TONES)
    exact = solve(arrays, "priced")
    for name in ("noise", "budget", "mask", "station_budget"):
        arrays[name] *= 1e-14
    with jax.enable_x64(False):
        rough = solve(arrays, "priced")
    assert rough.power.dtype == np.float32
    assert_honest(arrays, rough, slack=2e-6)
    solved = np.asarray(exact.status == Status.CONVERGED)
    assert (np.asarray(rough.status)[solved] == Status.CONVERGED).all()
    np.testing.assert_allclose(np.asarray(rough.objective)[solved], exact.objective[solved], 1e-5)


def test_gradient_maximises_its_utility_within_the_constraints():
    arrays = draw(USERS, TONES)
    solution = solve(arrays, "gradient", goal="proportional-fair", history=True)
    assert_honest(arrays, solution)
    np.testing.assert_allclose(solution.history["objective"][:, -1], solution.objective, rtol=1e-6)
    near = []
    for i in np.flatnonzero(solution.status == Status.CONVERGED)[:6]:
        weights = arrays["weights"][i]
        best = slsqp(channel(arrays, i), 4, lambda r, _, w=weights: w @ np.log(r + 1e-12))
        near.append(solution.objective[i] > best - 0.01)
    assert sum(near) >= 4
    with pytest.raises(ValueError, match=r"polish_after=None\) cannot honour min_rate"):
        solve(arrays, js.Gradient(polish_after=None))


@pytest.mark.parametrize("update", ["sequential", "simultaneous"])
def test_iwfa_water_fills_up_to_the_cap(update):
    arrays = {name: x for name, x in draw(USERS, TONES).items() if "stat" not in name}
    arrays = {**arrays, "min_rate": None, "max_sinr": arrays["max_sinr"] / 10}
    solution = solve(arrays, js.IWFA(update=update, tol=1e-11, max_steps=2000))
    power = np.asarray(solution.power)
    others = arrays["crosstalk"] * (1 - np.eye(USERS))
    floor = arrays["noise"] + np.einsum("bntr,bnt->bnr", others, power)
    most = np.minimum(arrays["mask"], arrays["max_sinr"] * floor)
    response = js.water_fill(floor.swapaxes(1, 2), arrays["budget"], most.swapaxes(1, 2))
    done = solution.status == Status.CONVERGED
    assert done.mean() > 0.9 and np.isclose(sinr(arrays, power), arrays["max_sinr"]).mean() > 0.1
    np.testing.assert_allclose(power[done], response.swapaxes(1, 2)[done], atol=1e-8)


def test_a_dsl_line_carries_at_most_its_bits():
    line = js.scenarios.dsl(0, [1.0], max_bits=15)
    for method in ("iwfa", "priced"):
        assert js.solve(line, method).sum_rate / np.log(2) == pytest.approx(224 * 15, rel=1e-7)


def test_the_near_far_pair_converges_though_its_high_tones_are_nearly_worthless():
    owed = js.scenarios.nats_per_symbol(np.array([[0.6, 0], [1, 0], [1.2, 0]]))
    problem = dataclasses.replace(js.scenarios.dsl(max_bits=15), min_rate=owed)
    solution = js.solve(problem, "priced")
    assert (solution.status == Status.CONVERGED).all()
    np.testing.assert_allclose(solution.rates[:, 0], owed[:, 0], rtol=1e-8)


def test_fifty_links_each_get_half_the_rate_that_all_could_have():
    layouts = js.scenarios.d2d(jax.random.key(0), 4, links=50)
    fair = js.solve(layouts, goal="max-min")
    problem = dataclasses.replace(layouts, min_rate=fair.objective[:, None] / 2)
    solution = js.solve(problem)
    assert (solution.status == Status.CONVERGED).all() and (
        solution.rates >= problem.min_rate
    ).all()
    assert (solution.sum_rate > 2 * fair.sum_rate).all()
    assert (js.check(problem, solution.power).verdict == js.Verdict.LOCAL_MAXIMUM).all()


def test_max_min_on_two_tones_matches_slsqp():
    arrays = draw(USERS, TONES)
    arrays["min_rate"] /= 2
    solution = solve(arrays, goal="max-min")
    assert_honest(arrays, solution)
    np.testing.assert_allclose(solution.objective, (solution.rates / arrays["weights"]).min(-1))
    best = np.array([slsqp(channel(arrays, i), 6, "least") for i in range(8)])
    assert solution.objective[:8].sum() >= 0.998 * best.sum()


@pytest.mark.parametrize(
    ("method", "goal", "users", "tones"),
    [
        ("priced", None, USERS, TONES),
        ("priced", None, 5, 1),
        ("auto", "max-min", USERS, TONES),
        ("auto", None, USERS, TONES),
        ("auto", js.goals.Efficiency(1.0, 4.0), USERS, TONES),
        (js.IWFA(tol=1e-13, max_steps=3000), None, USERS, TONES),
    ],
)
def test_derivatives_match_finite_differences(method, goal, users, tones):
    arrays = draw(users, tones)
    fixed = {"station": arrays.pop("station")}
    if isinstance(method, js.IWFA):
        del arrays["min_rate"], arrays["station_budget"], fixed["station"]
    rng = np.random.default_rng(1)
    mix = rng.normal(size=arrays["noise"].shape)

    def loss(arrays):
        solution = solve(arrays | fixed, method, goal=goal)
        return solution.objective + (mix * solution.power).sum((1, 2)), solution.status

    middle, pull_back, status = jax.vjp(loss, arrays, has_aux=True)
    (gradient,) = pull_back(np.ones(COUNT))
    solved, moved = np.asarray(status != Status.MAX_STEPS), 0
    for name, x in arrays.items():
        step = 1e-6 * x * rng.normal(size=x.shape)
        high, low = (loss(arrays | {name: x + sign * step})[0] for sign in (1, -1))
        predicted = (np.where(x == 0, 0, gradient[name]) * step).reshape(COUNT, -1).sum(1)
        # At a kink, or where a search ends elsewhere, the two one-sided differences disagree.
        is_smooth = solved & np.isclose(high - middle, middle - low, rtol=1e-2, atol=1e-9)
        assert (solved & ~is_smooth).sum() <= 2, name
        central = (high - low) / 2
        np.testing.assert_allclose(predicted[is_smooth], central[is_smooth], 1e-3, 1e-9, name)
        moved += abs(predicted).max() > 1e-8
    assert moved >= 5


def test_an_invalid_channel_has_no_objective():
    def fair(budget):
        return js.solve(
            js.Problem([[1.0, 1.0]], np.ones((1, 2, 2)), budget), goal="max-min"
        ).objective

    np.testing.assert_allclose(jax.jit(fair)(np.array([[1.0], [-1.0]])), [np.log(1.5), np.nan])


def test_a_target_that_no_whole_number_of_bits_meets_is_infeasible():
    # The link can carry log2(7) = 2.8 bits.
    problem = js.Problem([[1.0]], [[[1.0]]], 6.0, min_rate=np.log(2) * np.array([[2], [2.5]]))
    assert js.solve(problem, "whole-bits").status.tolist() == [0, Status.INFEASIBLE]
