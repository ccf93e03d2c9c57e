"""`project` against a general solver."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxspec as js

pytestmark = pytest.mark.slow

STATION = np.array([2, 0, 2, 2, 1])


def nearest(wanted, budget, mask, station_budget):
    links = np.tile(np.eye(5), 3)
    rows = np.vstack([links, (np.arange(3)[:, None] == STATION) @ links])
    bounds = np.r_[budget, station_budget]
    found = minimize(
        lambda x: (((x - wanted.ravel()) ** 2).sum() / 2, x - wanted.ravel()),
        np.zeros(15),
        jac=True,
        method="SLSQP",
        bounds=[(0, top) for top in mask.ravel()],
        constraints={"type": "ineq", "fun": lambda x: bounds - rows @ x, "jac": lambda x: -rows},
        tol=1e-14,
    )
    return found.x.reshape(3, 5)


def test_the_nearest_power_within_links_and_stations_and_its_derivative():
    rng = np.random.default_rng(0)
    budget, mask = rng.uniform(0, 3, (20, 5)), rng.uniform(0.1, 2, (20, 3, 5))
    shared = rng.uniform(0, 4, (20, 3)) * (rng.random((20, 3)) < 0.9)
    parts = {"mask": mask, "station": STATION, "station_budget": shared}
    problem = js.Problem(np.ones((3, 5)), np.ones((3, 5, 5)), budget, **parts)
    wanted, turn = rng.normal(0.7, 1, (2, 20, 3, 5))

    def expected(step):
        return np.array(list(map(nearest, wanted + step * turn, budget, mask, shared)))

    power, change = jax.jvp(lambda x: js.project(problem, x), (wanted,), (turn,))
    np.testing.assert_allclose(power, expected(0), atol=1e-9)
    np.testing.assert_allclose(change, (expected(1e-5) - expected(-1e-5)) / 2e-5, atol=1e-4)


def test_powers_far_above_their_budgets_end_within_them():
    wanted = np.random.default_rng(0).uniform(0, 1e14, (20, 3, 5))
    parts = {"mask": 0.7, "station": STATION, "station_budget": np.full((20, 3), 1.3)}
    power = js.project(js.Problem(np.ones((3, 5)), np.ones((3, 5, 5)), 1.1, **parts), wanted)
    assert power.sum(1).max() <= 1.1 + 1e-12
    assert power[..., STATION == 2].sum((1, 2)).max() <= 1.3 + 1e-12


def limited(tones, seed=0, count=16, users=4):
    """Limits on any number of tones, and on one tone targets that some powers meet."""
    rng = np.random.default_rng(seed)
    x = {
        "gains": rng.exponential(0.2, (count, tones, users, users)) + np.eye(users),
        "noise": rng.uniform(0.05, 0.2, (count, tones, users)),
        "budget": rng.uniform(0.5, 2, (count, users)),
        "mask": rng.uniform(0.4, 2, (count, tones, users)),
        "self_interference": rng.uniform(0, 0.1, (count, tones, users)),
        "limit_gains": rng.exponential(size=(count, tones, users, 2)),
        "limit": rng.uniform(1, 3, (count, 2)),
    }
    x["limit"][0, 0], x["limit_gains"][0, :, ::2, 0] = 0, 0
    x["limit"][1, 0], x["mask"][2, 0, 1], x["budget"][3, 1] = np.inf, 0, 0
    x["limit"][4], x["limit_gains"][4] = 1, x["limit_gains"][4, ..., :1]  # The same limit twice.
    if tones == 1:
        rates = js.rates(js.Problem.from_gains(**x), np.full((1, users), 0.08))
        x["min_rate"] = np.asarray(rates) * [1, 0, 1, 0]
    return x, rng.normal(0.4, 0.8, (count, tones, users))


def by_slsqp(x, wanted):
    tones, users = wanted.shape
    # SLSQP may stall on a limit of zero, so that becomes a mask.
    finite = np.isfinite(x["limit"]) & (x["limit"] > 0)
    mask = np.where(x["limit_gains"] @ (x["limit"] == 0) > 0, 0, x["mask"])
    rows = [np.tile(np.eye(users), tones), x["limit_gains"].reshape(tones * users, -1).T[finite]]
    bounds = [x["budget"], x["limit"][finite]]
    if "min_rate" in x:
        direct, sinr = np.diag(np.diag(x["gains"][0])), np.expm1(x["min_rate"])
        heard = x["gains"][0].T - direct + np.diag(x["self_interference"][0])
        rows, bounds = [*rows, sinr[:, None] * heard - direct], [*bounds, -sinr * x["noise"][0]]
    rows, bounds = np.vstack(rows), np.concatenate(bounds)
    return minimize(
        lambda p: (((p - wanted.ravel()) ** 2).sum() / 2, p - wanted.ravel()),
        np.zeros(wanted.size),
        jac=True,
        method="SLSQP",
        bounds=[(0, top) for top in mask.ravel()],
        constraints={"type": "ineq", "fun": lambda p: bounds - rows @ p, "jac": lambda p: -rows},
        tol=1e-15,
    ).x.reshape(wanted.shape)


def projected(x, wanted):
    return js.project(js.Problem.from_gains(**x), wanted)


@pytest.mark.parametrize("tones", [1, 3])
def test_limits_and_targets_and_the_derivative_by_everything(tones):
    rng, point = np.random.default_rng(1), limited(tones)
    turn = jax.tree.map(lambda x: np.nan_to_num(x, posinf=0) * rng.normal(size=x.shape), point)
    # These rise from zero. The twin limits must move as one, or they would make a kink.
    turn[0]["limit"][0, 0] = turn[0]["mask"][2, 0, 1] = turn[0]["budget"][3, 1] = 1
    turn[0]["limit"][4] = turn[0]["limit_gains"][4] = 0
    if tones == 1:
        turn[0]["min_rate"][5:, 1] = 1

    def expected(step):
        moved = jax.tree.map(lambda x, change: x + step * change, point, turn)
        return np.array([by_slsqp(*jax.tree.map(lambda x, i=i: x[i], moved)) for i in range(16)])

    power, change = jax.jvp(projected, point, turn)
    np.testing.assert_allclose(power, expected(0), atol=1e-9)
    np.testing.assert_allclose(projected(point[0], power), power, atol=1e-10)
    slope = (4 * expected(1e-5) - expected(2e-5) - 3 * expected(0)) / 2e-5
    np.testing.assert_allclose(change, slope, atol=2e-4)
    with jax.enable_x64(False):
        gradient = jax.jit(jax.grad(lambda w: (projected(point[0], w) ** 2).sum()))(+point[1])
    in_float64 = jax.grad(lambda w: (projected(point[0], w) ** 2).sum())(point[1])
    np.testing.assert_allclose(gradient, in_float64, atol=1e-4)


def test_targets_out_of_reach_are_an_error_or_under_jit_nan():
    x, wanted = limited(1)
    x["min_rate"][6, 0] = 9
    with pytest.raises(ValueError, match=r"no powers within the limits meet min_rate\[6\]"):
        projected(x, wanted)
    is_feasible = np.arange(16) != 6
    assert np.isfinite(jax.jit(projected)(x, wanted)).all((1, 2)).tolist() == is_feasible.tolist()
    gradient = jax.jit(jax.grad(lambda w: projected(x, w)[is_feasible].sum()))(wanted)
    assert np.isfinite(gradient).all()


def test_targets_at_a_high_snr_in_physical_units():
    problem = js.scenarios.d2d(jax.random.key(0), 32, links=20)
    level = js.solve(problem, goal="max-min").objective
    problem = dataclasses.replace(problem, min_rate=0.99 * level[:, None])
    wanted = np.random.default_rng(0).normal(size=(32, 1, 20)) * problem.budget[:, None]
    power = js.project(problem, wanted)
    assert (js.rates(problem, power) >= problem.min_rate * (1 - 1e-9)).all()
    # No feasible point lies beyond the plane that touches the set there.
    for other in (js.solve(problem, goal=goal).power for goal in ("max-min", "least-power")):
        assert ((wanted - power) * (other - power)).sum(
            (1, 2)
        ).max() < 1e-9 * problem.budget.max() ** 2
