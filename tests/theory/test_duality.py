import numpy as np
from theory import reference as ref

import jaxspec as js
from jaxspec import theory

RNG = np.random.default_rng(0)
NOISE, BUDGET = ref.log_uniform(RNG, 0.05, 5, (60, 5, 2)), RNG.uniform(1, 4, (60, 2))
WEIGHTS, MASK = RNG.uniform(0.5, 2, (60, 2)), RNG.uniform(0.3, 5, (60, 5, 2))
PRICES = ref.log_uniform(RNG, 0.05, 5, (2, 60, 2)) * (RNG.random((2, 60, 2)) < 0.9)


def test_the_dual_function_matches_a_search_and_bounds_every_assignment():
    problem = js.Problem(NOISE, np.ones((5, 2, 2)), BUDGET, WEIGHTS, MASK)
    dual = theory.dual_function(problem, PRICES)
    powers = np.linspace(0, 1, 2001)[:, None, None, None, None] * np.minimum(MASK, BUDGET[:, None])
    shadow = WEIGHTS[:, None] * np.log1p(powers / NOISE) - PRICES[:, :, None] * powers
    best = shadow.max(0)
    np.testing.assert_allclose(dual.shadow_rates, best, atol=1e-4)
    at_best = np.take_along_axis(powers, shadow.argmax(0)[None], 0)[0]
    np.testing.assert_allclose(dual.shadow_power, at_best, atol=2e-3)
    assert (dual.assignment == best.argmax(-1)).all()
    value = (PRICES * BUDGET).sum(-1) + best.max(-1).sum(-1)
    np.testing.assert_allclose(dual.value, value, atol=1e-4)

    optimum = np.array(list(map(ref.fdma_optimum, NOISE, BUDGET, WEIGHTS, MASK)))
    assert (dual.value >= optimum - 1e-12).all()
    tangent = dual.value[0] + (dual.subgradient[0] * (PRICES[1] - PRICES[0])).sum(-1)
    assert (dual.value[1] >= tangent - 1e-12).all()


def test_proposition_5_1_picks_out_optimal_assignments():
    every = ref.assignments(5, 2)[:, None]
    power = ref.fill(NOISE, BUDGET, every)
    level = np.where(power > 0, power + NOISE, 0).max(-2)
    prices = 1 / np.where(level > 0, level, np.inf)
    problem = js.Problem(NOISE, np.ones((5, 2, 2)), BUDGET)
    holds = np.asarray(theory.closes_duality_gap(problem, prices).holds)
    value = np.asarray(theory.dual_function(problem, prices).value)
    optimum = np.log1p(power / NOISE).sum((-2, -1)).max(0)
    assert 30 < holds.any(0).sum() < 60
    assert (holds == (value < optimum + 1e-9)).all()
