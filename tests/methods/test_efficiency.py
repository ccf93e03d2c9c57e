"""Energy efficiency, against a grid and against many local searches."""

import jax
import numpy as np
import pytest
from methods.constrained import assert_within_limits, channel, draw, slsqp
from scipy.optimize import minimize

import jaxspec as js

pytestmark = pytest.mark.slow

CIRCUIT, INEFFICIENCY = 1.0, 4.0


def rayleigh(links, count):
    rng = np.random.default_rng(links)
    gains = rng.exponential(size=(count, 1, links, links))
    return js.Problem.from_gains(gains, 10 ** rng.uniform(-3, 0, (count, 1, 1)), 1.0)


def efficiency(problem, index, power):
    others = np.asarray(problem.crosstalk[index, 0]) * (1 - np.eye(problem.users))
    rate = np.log1p(power / (np.asarray(problem.noise[index, 0]) + power @ others)).sum(-1)
    return rate / (INEFFICIENCY * power.sum(-1) + CIRCUIT)


def test_three_links_reach_the_best_point_of_a_grid():
    problem, levels = rayleigh(3, 32), np.r_[0, np.geomspace(1e-3, 1, 40)]
    solution = js.solve(problem, goal=js.goals.Efficiency(CIRCUIT, INEFFICIENCY))
    grid = np.stack(np.meshgrid(levels, levels, levels), -1).reshape(-1, 3)
    assert (solution.status == js.Status.CONVERGED).all()
    for i, power in enumerate(np.asarray(solution.power[:, 0])):
        assert solution.objective[i] == pytest.approx(efficiency(problem, i, power), rel=1e-12)
        assert solution.objective[i] >= efficiency(problem, i, grid).max() * (1 - 1e-9)


def test_ten_links_reach_the_best_of_many_local_searches():
    problem, rng = rayleigh(10, 32), np.random.default_rng(0)
    solution = js.solve(problem, goal=js.goals.Efficiency(CIRCUIT, INEFFICIENCY))
    problem = jax.tree.map(np.asarray, problem)
    for i in range(32):
        starts = 10 ** rng.uniform(-2, 0, (20000, 10)) * (rng.random((20000, 10)) < 0.25)
        for start in starts[np.argsort(-efficiency(problem, i, starts))[:40:8]]:
            end = minimize(lambda p, i=i: -efficiency(problem, i, p), start, bounds=[(0, 1)] * 10)
            assert solution.objective[i] >= -end.fun * (1 - 1e-7)


def test_it_keeps_every_constraint():
    arrays = draw(4, 2)
    arrays["min_rate"] /= 2
    solution = js.solve(js.Problem(**arrays), goal=js.goals.Efficiency(CIRCUIT, INEFFICIENCY))
    assert_within_limits(arrays, solution.power)
    assert (solution.rates >= arrays["min_rate"]).all()
    for i, weights in enumerate(arrays["weights"][:6]):

        def goal(rates, power, weights=weights):
            return weights @ rates / (INEFFICIENCY * power.sum() + CIRCUIT)

        assert solution.objective[i] >= slsqp(channel(arrays, i), 5, goal) * (1 - 1e-6)


@pytest.mark.parametrize(
    ("settings", "name"),
    [((0,), "circuit_power"), (([1, 2],), "circuit_power"), ((1, -1), "inefficiency")],
)
def test_bad_settings_are_named(settings, name):
    with pytest.raises(ValueError, match=f"{name} is"):
        js.goals.Efficiency(*settings)
