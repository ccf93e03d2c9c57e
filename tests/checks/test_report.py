"""What a user reads in a report, on two links and on dense networks."""

import dataclasses
import re

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxspec as js
from jaxspec import Verdict

pytestmark = pytest.mark.slow

PAIR = js.Problem([[0.1, 0.1]], np.full((1, 2, 2), 0.5), 1.0)
# The first link hears the second, which hears nothing. Max-min is (6, 2), at an SINR of 2 each.
ONE_WAY = js.Problem([[1.0, 1.0]], [[[1.0, 0.0], [1.0, 1.0]]], budget=6.0)


@pytest.mark.parametrize("goal", ["max-min", "proportional-fair"])
@pytest.mark.parametrize("power", [[[1.0, 0.0]], [[0.0, 0.0]]])
def test_a_silent_user_who_could_have_power_is_no_maximum(goal, power):
    report = js.check(PAIR, power, goal=goal)
    assert report.verdict == Verdict.NOT_STATIONARY and report.kkt_residual == 1
    rates = js.rates(PAIR, np.add(power, report.direction))
    assert rates.min() > 0
    assert report.improvement == pytest.approx(rates.min() if goal == "max-min" else np.inf)


def test_a_silent_user_who_can_have_no_power():
    problem = dataclasses.replace(PAIR, budget=[1.0, 0.0])
    assert js.check(problem, [[1, 0]], goal="max-min").verdict == Verdict.LOCAL_MAXIMUM
    report = js.check(problem, [[1, 0]], goal="proportional-fair")
    assert report.verdict == Verdict.UNDECIDED and np.isnan(report.kkt_residual)


@pytest.mark.parametrize("far", [[0.06, 0.02], [6.0, 6.0], [6.0, 0.0], [1.0, 5.0]])
def test_max_mins_residual_falls_steadily_towards_the_optimum(far):
    best, shares = np.array([6.0, 2.0]), (0.9, 0.5, 0.1, 1e-2, 1e-4, 1e-6)
    powers = [[best + share * (far - best)] for share in shares]
    residuals = np.array([js.check(ONE_WAY, x, goal="max-min").kkt_residual for x in powers])
    assert (np.diff(residuals) < 0).all()
    assert (residuals > np.array(shares) / 100).all() and (residuals < np.array(shares) * 10).all()


def test_max_min_at_its_optimum():
    report = js.check(ONE_WAY, [[6.0, 2.0]], goal="max-min")
    assert report.verdict == Verdict.LOCAL_MAXIMUM and report.curvature == -np.inf
    assert "no direction to test" in repr(report)
    assert report.active["level"].all() and report.active["budget"].tolist() == [True, False]
    # Both SINRs are s, where s (1 + s) is the first budget. So the level's slope is 1 / (5 * 3).
    np.testing.assert_allclose(report.multipliers, [1 / 15, 0], atol=1e-14)


def solved(power, goal, objective):
    rates = js.rates(ONE_WAY, power)
    zero = np.int32(0)
    return js.Solution(np.array(power), rates, rates.sum(), objective, zero, zero, goal=goal)


def test_a_solution_is_checked_for_its_own_goal():
    fair = solved([[6.0, 2.0]], "max-min", np.log(3))
    assert js.check(ONE_WAY, fair).verdict == Verdict.LOCAL_MAXIMUM
    assert js.check(ONE_WAY, fair, goal="proportional-fair").verdict == Verdict.NOT_STATIONARY
    own = dataclasses.replace(fair, goal="your own Profit")
    with pytest.raises(ValueError, match="your own Profit.*pass that goal as goal="):
        js.check(ONE_WAY, own)
    assert js.check(ONE_WAY, own, goal="max-min").verdict == Verdict.LOCAL_MAXIMUM


def test_a_compiled_check_never_judges_a_solution_by_an_earlier_ones_goal():
    check = jax.jit(js.check)
    fair, plain = solved([[6.0, 2.0]], "max-min", np.log(3)), solved([[6.0, 6.0]], "sum-rate", 0)
    assert check(ONE_WAY, fair).verdict == Verdict.LOCAL_MAXIMUM
    plain = dataclasses.replace(plain, objective=np.float64(plain.sum_rate))
    assert check(ONE_WAY, plain).verdict == Verdict.INVALID_INPUT


def test_what_is_broken_is_named_with_its_size():
    problem = dataclasses.replace(ONE_WAY, min_rate=[0, np.log(3)], mask=[[9.0, 4.0]])
    powers = np.array([[6, 2], [6, 2 - 3e-5], [6, 0], [9, 2], [6, 5], [-0.6, 2]])[:, None]
    report = js.check(problem, powers)
    assert (report.verdict[1:] == Verdict.INFEASIBLE).all()
    np.testing.assert_allclose(report.shortfall[:, 1], [0, 1e-5, np.log(3), 0, 0, 0], 1e-4)
    assert not report.shortfall[:, 0].any()
    found = {name: np.round(x, 4).tolist() for name, x in jax.device_get(report.violations).items()}
    assert found == {
        "min_rate": [0, 0, 1, 0, 0, 0],
        "budget": [0, 0, 0, 0.5, 0, 0],
        "mask": [0, 0, 0, 0, 0.25, 0],
        "zero": [0, 0, 0, 0, 0, 0.1],
    }
    assert re.search(r"budget +broken on 1 channel, by 50%", repr(report))
    assert re.search(r"min_rate +broken on 2 channels, by up to 100%, and 1.099 nats", repr(report))
    assert "1e-05 nats" in repr(report[1]) and "budget" not in repr(report[1])


def test_a_target_missed_within_the_tolerance_still_counts_in_the_residual():
    problem = dataclasses.replace(ONE_WAY, min_rate=[0, np.log(3)], mask=[[9.0, 4.0]])
    report = js.check(problem, [[0, 1.99]], goal="least-power", tol=1e-2)
    assert report.verdict == Verdict.LOCAL_MAXIMUM and report.violations["min_rate"] == 0
    assert report.kkt_residual == pytest.approx(1 - np.log(2.99) / np.log(3))


@pytest.mark.parametrize("check", [js.check, jax.jit(js.check)])
def test_the_tolerances_follow_the_precision_of_the_powers(check):
    power = np.array([[6.0001, 6.0]])
    assert check(ONE_WAY, power).verdict == Verdict.INFEASIBLE
    single = check(ONE_WAY, power.astype(np.float32))
    assert single.verdict == Verdict.LOCAL_MAXIMUM and single.tol == 1e-3
    assert check(ONE_WAY, power.astype(np.int32)).tol == 1e-6


def test_slsqps_answer_passes_at_the_tolerance_that_the_report_gives():
    found = optimize.minimize(
        lambda x: -np.log(np.log1p([x[0] / (1 + x[1]), x[1]])).sum(),
        [1.0, 1.0],
        method="SLSQP",
        bounds=[(1e-3, 6)] * 2,
    )
    report = js.check(ONE_WAY, [found.x], goal="proportional-fair")
    assert report.verdict == Verdict.NOT_STATIONARY and 0 < report.improvement < 1e-6
    assert f"{report.improvement:.4g}" in repr(report)
    tol = float(re.search(r"tol=(\S+)", repr(report))[1])
    assert report.kkt_residual < tol <= 2 * report.kkt_residual
    again = js.check(ONE_WAY, [found.x], goal="proportional-fair", tol=tol)
    assert again.verdict == Verdict.LOCAL_MAXIMUM and "tol=" not in repr(again)


def test_a_report_and_a_solution_are_indexed_as_a_problem_is():
    problem = js.Problem(np.linspace(1, 2, 6).reshape(2, 3, 1, 1), [[[1.0]]], 1.0)
    solution = js.solve(problem, "iwfa")
    report = js.check(problem, solution)
    for index in (1, (1, 2), (..., 0), slice(1), ([0, 1], [2, 0])):
        noise = np.asarray(problem.noise)[..., 0, 0][index]
        np.testing.assert_allclose(solution[index].sum_rate, np.log1p(1 / noise))
        np.testing.assert_allclose(report[index].multipliers[..., 0], 1 / (1 + noise))
        assert report[index].active["zero"].shape == solution[index].power.shape
    assert solution[0].goal == "sum-rate"
    for whole in (solution, report):
        with pytest.raises(IndexError):
            whole[2]


def test_float32_decides_dense_networks_and_refuses_a_hundredth_of_their_power():
    with jax.enable_x64(False):
        problem = js.scenarios.d2d(jax.random.key(0), 16, 10, side=100.0)
    noise, crosstalk, budget = (np.asarray(x, float) for x in jax.tree.leaves(problem)[:3])
    # Max-min's optimum is the Perron vector that keeps every budget.
    others = crosstalk[:, 0].mT * (1 - np.eye(10))
    power = np.zeros((16, 1, 10), np.float32)
    for i, k in np.ndindex(16, 10):
        values, vectors = np.linalg.eig(others[i] + np.outer(noise[i], np.eye(10)[k] / budget[i]))
        vector = abs(vectors[:, values.real.argmax()])
        if vector[k] == vector.max():
            power[i] = budget[i] * vector / vector[k]
    with jax.enable_x64(False):
        best, weak = (js.check(problem, x, goal="max-min") for x in (power, power / 100))
    assert best.kkt_residual.dtype == np.float32 and (weak.kkt_residual < weak.tol).all()
    assert (best.verdict == Verdict.LOCAL_MAXIMUM).all()
    assert (weak.verdict == Verdict.NOT_STATIONARY).all()
