"""`min_power`, through `solve`, `check`, `project`, `certify`, `compare` and `schedule`."""

import dataclasses
import itertools

import cases
import jax
import numpy as np
import pytest
from scipy import optimize

import jaxspec as js
from jaxspec import Status, Verdict
from jaxspec.cli import main
from jaxspec.methods.registry import BY_NAME

pytestmark = pytest.mark.slow

COUNT, TONES, USERS = 12, 2, 3


def one_link(**more):
    return js.Problem.from_gains([4.0, 0.5], 1.0, 1.0, axes="tone", **{"min_power": 0.25} | more)


def drawn(seed, tones=TONES, **more):
    """Some floors are zero, and in the first channels a user has no weight, or no room to move."""
    rng, shape = np.random.default_rng(seed), (COUNT, tones, USERS)
    arrays = {
        "noise": rng.uniform(0.01, 0.1, shape),
        "crosstalk": cases.unit_diagonal(10 ** rng.uniform(-2, 0, (*shape, USERS))),
        "budget": np.ones((COUNT, USERS)),
        "weights": rng.uniform(0.5, 2, (COUNT, USERS)),
        "min_power": rng.uniform(0, 0.4 / tones, shape) * (rng.random(shape) < 0.8),
    }
    arrays["weights"][0, 0], arrays["min_power"][1, :, 1] = 0, 1 / tones
    return js.Problem(**arrays | more)


def rates(one, power):
    heard = one.noise + np.einsum("ntr,nt->nr", one.crosstalk * (1 - np.eye(USERS)), power)
    return np.log1p(
        np.minimum(power / heard, np.inf if one.max_sinr is None else one.max_sinr)
    ).sum(0)


def slack(one, power):
    parts = [one.budget - power.sum(0)]
    if one.min_rate is not None:
        parts.append(rates(one, power) - one.min_rate)
    if one.station is not None:
        parts.append(one.station_budget - np.bincount(one.station, power.sum(0)))
    if one.limit is not None:
        parts.append(one.limit - np.einsum("nk,nkl->l", power, one.limit_gains))
    return np.concatenate(parts)


def best_by_slsqp(one, value, floor, top, starts):
    rng, best = np.random.default_rng(0), -np.inf
    for _ in range(starts):
        found = optimize.minimize(
            lambda x: -value(one, x.reshape(floor.shape)),
            (floor + rng.random(floor.shape) ** 3 * (top - floor) / len(floor)).ravel(),
            method="SLSQP",
            bounds=optimize.Bounds(floor.ravel(), top.ravel()),
            constraints={"type": "ineq", "fun": lambda x: slack(one, x.reshape(floor.shape))},
            options={"ftol": 1e-12},
        )
        if slack(one, found.x.reshape(floor.shape)).min() > -1e-8:
            best = max(best, -found.fun)
    return best


def fair(one, power):
    return one.weights @ np.log(rates(one, power) + 1e-300)


def least_rate(one, power):
    return (rates(one, power)[one.weights > 0] / one.weights[one.weights > 0]).min()


VALUES = {
    "sum-rate": lambda one, power: one.weights @ rates(one, power),
    "proportional-fair": fair,
    "max-min": least_rate,
    "least-power": lambda one, power: -one.weights @ power.sum(0),
    js.goals.Efficiency(0.2): lambda one, p: one.weights @ rates(one, p) / (p.sum() + 0.2),
}
SHARED = {"station": [0, 0, 1], "station_budget": 1.5, "limit_gains": [0.5, 0.2, 1], "limit": 0.9}


@pytest.mark.parametrize("method", ["auto", "priced"])
def test_one_link_keeps_its_floor_on_the_poor_tone(method):
    solution = js.solve(one_link(), method)
    np.testing.assert_allclose(solution.power[:, 0], [0.75, 0.25], 1e-10)
    assert solution.power[1, 0] == 0.25 and solution.status == Status.CONVERGED


def test_its_multiplier_and_its_gradient_are_the_gap_between_the_two_slopes():
    report = js.check(one_link(), [0.75, 0.25])
    assert report.verdict == Verdict.LOCAL_MAXIMUM
    assert report.active["min_power"].tolist() == [[False], [True]]
    np.testing.assert_allclose(report.min_power_multipliers[:, 0], [0, 1 - 1 / 2.25], 1e-9)
    slope = jax.grad(lambda x: js.solve(one_link(min_power=x), "priced").sum_rate)(0.25)
    np.testing.assert_allclose(slope, 1 / 2.25 - 1, 1e-8)


def test_check_finds_a_broken_floor_and_a_way_up_that_keeps_it():
    report = js.check(one_link(), [[0.8, 0.2], [0.5, 0.5]])
    assert report.verdict.tolist() == [Verdict.INFEASIBLE, Verdict.NOT_STATIONARY]
    np.testing.assert_allclose(report.violations["min_power"], [0.2, 0])
    assert 0.25 <= 0.5 + report.direction[1, 1, 0] < 0.5


@pytest.mark.parametrize(
    ("goal", "tones", "more"),
    [
        ("sum-rate", 2, SHARED),
        ("sum-rate", 2, {"max_sinr": 2.0}),
        ("sum-rate", 1, {"max_sinr": 2.0, "min_rate": [0, 0.3, 0]}),
        ("proportional-fair", 2, {}),
        ("max-min", 1, {}),
        ("least-power", 1, {"min_rate": [0.3, 0.6, 0]}),
        ("least-power", 2, {"min_rate": [1.0, 0.6, 0.2]}),
        (js.goals.Efficiency(0.2), 2, {}),
    ],
    ids=str,
)
def test_every_goal_is_as_good_as_scipy_and_passes_check(goal, tones, more):
    problem = drawn(0, tones, **more)
    solution = jax.device_get(js.solve(problem, goal=goal))
    verdict = js.check(problem, solution.power, goal=goal).verdict
    assert (solution.power >= problem.min_power).all()
    for i in range(COUNT):
        one, power = jax.device_get(problem[i]), solution.power[i]
        best = best_by_slsqp(one, VALUES[goal], one.min_power, np.ones_like(power), 8)
        if best == -np.inf:
            assert solution.status[i] == (
                Status.INFEASIBLE if tones == 1 else Status.TARGETS_MISSED
            )
            continue
        assert solution.status[i] == Status.CONVERGED and slack(one, power).min() > -1e-8
        assert VALUES[goal](one, power) >= best - 1e-6 * abs(best)
        assert verdict[i] in (Verdict.LOCAL_MAXIMUM, Verdict.UNDECIDED)


@pytest.mark.parametrize(
    "rule",
    [{"max_tones": 1}, {"orthogonal": True}, {"orthogonal": True, "station": [0, 0, 1]}],
    ids=str,
)
def test_under_a_rule_on_tones_a_power_is_off_or_on_its_floor(rule):
    problem, goal = drawn(1, min_power=0.6, **rule), js.goals.Efficiency(0.2)
    solution = jax.device_get(js.solve(problem, goal=goal))
    assert ((solution.power == 0) | (solution.power >= 0.6)).all()
    assert (js.check(problem, solution.power, goal=goal).verdict == Verdict.LOCAL_MAXIMUM).all()
    groups = np.eye(USERS)[rule.get("station", [0, 0, 0] if "orthogonal" in rule else [0, 1, 2])]
    # Two floors exceed a budget, so each link has one tone at most.
    choices = (np.eye(3)[list(x), :2].T for x in itertools.product(range(3), repeat=USERS))
    choices = [on for on in choices if on.any() and (on @ groups).max() <= 1]
    for i in range(4):
        one = dataclasses.replace(problem[i], station=None, station_budget=None)
        one = jax.device_get(one)
        best = max(best_by_slsqp(one, VALUES[goal], 0.6 * on, on, 2) for on in choices)
        np.testing.assert_allclose(solution.objective[i], best, 1e-6)


@pytest.mark.parametrize(
    ("more", "named"),
    [
        ({"min_power": 0.51}, r"needs 1.02 over all tones, but budget\[0\] is 1"),
        ({"mask": [1, 0.2]}, r"needs 0.25, but mask\[1, 0\] is 0.2"),
        ({"station": [0], "station_budget": 0.4}, r"station_budget\[0\] is 0.4"),
        ({"limit_gains": [[3.0]], "limit": 1.0}, r"needs 1.5 over all tones, but limit\[0\]"),
        ({"min_power": 1.1, "max_tones": 1}, r"needs 1.1, but budget\[0\]"),
    ],
)
def test_floors_that_do_not_fit_are_an_error_or_else_invalid(more, named):
    with pytest.raises(ValueError, match=named):
        one_link(**more)
    floor = more.get("min_power", 0.25)
    solve = jax.jit(lambda x: js.solve(one_link(**more | {"min_power": x}), "equal-power").status)
    assert "max_tones" in more or solve(floor) == Status.INVALID_INPUT


def test_floors_may_fill_a_budget_to_rounding():
    problem = js.Problem(np.arange(1.0, 11)[:, None], np.ones((10, 1, 1)), 0.3, min_power=0.03)
    solution = js.solve(problem, "priced")
    assert (solution.power == 0.03).all() and solution.status == Status.CONVERGED


@pytest.mark.parametrize(
    "name", sorted(BY_NAME.keys() - {"auto", "priced", "gradient", "equal-power"})
)
def test_other_methods_refuse_it_by_name(name):
    with pytest.raises(ValueError, match="cannot honour min_power"):
        js.solve(js.Problem([[1.0]], [[[1.0]]], 1.0, min_power=0.1), name)


@pytest.mark.parametrize(
    ("tones", "more"),
    [(2, {"station": [0, 0, 1], "station_budget": 1.5}), (2, SHARED), (1, {"min_rate": 0.05})],
    ids=str,
)
def test_project_gives_the_nearest_powers_and_their_derivative(tones, more):
    problem = drawn(2, tones, mask=1.0, **more)[2:]
    wanted = np.random.default_rng(0).normal(0.3, 0.6, problem.noise.shape)
    found = np.asarray(js.project(problem, wanted))
    for i, power in enumerate(wanted):
        one = jax.device_get(problem[i])

        def nearness(_, x, power=power):
            return -((x - power) ** 2).sum()

        best = best_by_slsqp(one, nearness, one.min_power, one.mask, 1)
        np.testing.assert_allclose(nearness(one, found[i]), best, 1e-6, 1e-9)
    assert (found >= problem.min_power).all()

    def projected(scale):
        return js.project(dataclasses.replace(problem, min_power=scale * problem.min_power), wanted)

    slope = (projected(1 + 1e-6) - projected(1 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.jacfwd(projected)(1.0), slope, atol=1e-5)


def test_certify_and_compare_refuse_a_power_below_the_floor_and_the_bound_holds():
    assert js.certify(one_link(), [0.75, 0.25]).upper_bound >= np.log(4 * 1.125)
    for call in (js.certify, lambda *x: js.compare(x[0], [], powers=x[1])):
        with pytest.raises(ValueError, match="below its min_power"):
            call(one_link(), [1.0, 0.0])


def test_a_schedule_keeps_the_floor_of_a_user_with_no_weight():
    problem = drawn(0)[0]
    found = js.schedule(problem, 4)
    assert (found.power >= problem.min_power).all() and found.status == Status.CONVERGED


def test_the_flag_takes_a_unit_and_a_result_keeps_it(tmp_path, capsys):
    np.save(path := tmp_path / "g.npy", [4.0, 0.5])
    flags = f"{path} --axes tone --noise 1W --budget 1W --min-power 250mW".split()
    assert main(["solve", *flags, "--method", "priced", "--out", str(tmp_path / "r.csv")]) == 0
    result = js.io.load_result(tmp_path / "r.csv")
    np.testing.assert_allclose(result.power.ravel(), [0.75, 0.25])
    assert result.values["min_power"].ravel().tolist() == [0.25, 0.25]
    assert "at least 0.25" in capsys.readouterr().out
