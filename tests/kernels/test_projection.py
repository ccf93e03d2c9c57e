"""`project` with stations, against a general solver."""

import jax
import numpy as np
from scipy.optimize import minimize

import jaxspec as js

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
