"""The method on Optax, and the utilities."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import jaxspec as js
from jaxspec.utilities import AlphaFair, SmoothMaxMin, proportional_fair, total_rate

pytestmark = pytest.mark.slow

# Weak crosstalk, so that there is one maximum.
PAIR = js.Problem([[0.1, 0.6], [0.3, 2.0]], np.full((2, 2, 2), 0.1), [2.0, 1.0])


def test_the_default_is_above_iwfa_at_each_distance():
    problem = cases.paper_channels()
    ours, iwfa = (js.solve(problem, m).sum_rate.reshape(5, 40) for m in ("gradient", "iwfa"))
    assert (ours.mean(1) > iwfa.mean(1)).all()


@pytest.mark.parametrize(
    ("utility", "expected"),
    [
        (total_rate, 2 + 3 * 4),
        (proportional_fair, np.log(2) + 3 * np.log(4)),
        (AlphaFair(0), 2 + 3 * 4),
        (AlphaFair(1), np.log(2) + 3 * np.log(4)),
        (AlphaFair(2), -1 / 2 - 3 / 4),
        (SmoothMaxMin(0.5), -0.5 * np.log(np.exp(-4) + 3 * np.exp(-8))),
    ],
)
def test_the_utilities(utility, expected):
    value = utility(jnp.array([2.0, 4.0, 0.0]), jnp.array([1.0, 3.0, 0.0]))
    np.testing.assert_allclose(value, expected)


def test_max_min_matches_scipy():
    def loss(x):
        return 0.2 * np.log(np.exp(-cases.rates(PAIR, x.reshape(2, 2)) / 0.2).sum())

    budgets = optimize.LinearConstraint(np.tile(np.eye(2), 2), ub=PAIR.budget)
    best = optimize.minimize(
        loss, np.full(4, 0.4), bounds=[(0, 2)] * 4, constraints=budgets, tol=1e-14
    )
    solution = js.solve(PAIR, "gradient", goal=SmoothMaxMin(0.2))
    assert solution.status == js.Status.CONVERGED
    np.testing.assert_allclose(solution.objective, -best.fun, rtol=1e-9)


def test_a_utility_has_second_derivatives_and_one_from_above_by_a_zero_budget():
    def best(budget):
        problem = js.Problem([[1.0, 1.0]], np.zeros((1, 2, 2)), budget)
        return js.solve(problem, "gradient", goal=SmoothMaxMin(1.0)).objective

    def exact(budget):  # Neither link hears the other, so each spends its budget.
        return -jnp.log((1 / (1 + budget)).sum())

    for derivative, budget in ((jax.hessian, [1.0, 3.0]), (jax.grad, [0.0, 3.0])):
        ours, wanted = (derivative(f)(jnp.array(budget)) for f in (best, exact))
        np.testing.assert_allclose(ours, wanted, 1e-8)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.sgd(0.5, momentum=0.5),
        optax.lbfgs(),
        optax.polyak_sgd(),
        optax.noisy_sgd(0.5, 1e-4, key=0),
    ],
    ids=["sgd", "lbfgs", "polyak", "noisy"],
)
def test_any_optimiser_climbs_unaided(optimizer):
    problem = js.Problem([[1.0], [4.0]], np.ones((2, 1, 1)), 5.0)
    solution = js.solve(problem, js.Gradient(optimizer=optimizer, polish_after=None))
    np.testing.assert_allclose(solution.power[:, 0], [4, 1], atol=0.05)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lookahead(optax.adam(0.1), 5, 0.5),
        optax.contrib.sophia(0.1),
        optax.contrib.sam(optax.adam(0.1), optax.sgd(0.01), opaque_mode=True),
        optax.contrib.dpsgd(0.1, 1.0, 0.1, 0),
    ],
    ids=["lookahead", "sophia", "sam", "dpsgd"],
)
def test_an_optimiser_that_needs_more_is_refused(optimizer):
    with pytest.raises(ValueError, match="optimizer does not suit Gradient.*optax.adam"):
        js.solve(PAIR, js.Gradient(optimizer=optimizer))


def test_a_utility_that_is_not_finite_marks_its_channel():
    problem = js.Problem(PAIR.noise, PAIR.crosstalk, [[2.0, 1.0], [2.0, 0.0]])
    solution = js.solve(problem, js.Gradient(polish_after=None), goal=proportional_fair)
    assert (solution.status == js.Status.NOT_FINITE).tolist() == [False, True]
    cases.assert_feasible(problem, solution.power)


def test_a_utility_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match=r"returned shape \(2,\).*scalar"):
        js.solve(PAIR, "gradient", goal=jnp.log)
