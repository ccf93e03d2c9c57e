from fractions import Fraction

import numpy as np
from cases import unit_diagonal
from hypothesis import given
from hypothesis import strategies as st
from theory import reference as ref

import jaxspec as js
from jaxspec import theory

COUNT, TONES, USERS = 200, 6, 3


def draw(rng, spread=3.0):
    noise = ref.log_uniform(rng, 1, spread, (COUNT, TONES, USERS))
    scale = ref.log_uniform(rng, 0.03, 3, (COUNT, 1, 1, 1))
    crosstalk = unit_diagonal(scale * ref.log_uniform(rng, 1, spread, (COUNT, TONES, USERS, USERS)))
    budget = ref.log_uniform(rng, 0.3, 300, (COUNT, 1)) * rng.uniform(1, 1.5, (COUNT, USERS))
    return noise, crosstalk, budget


def test_filling_an_assignment_matches_bisection():
    rng = np.random.default_rng(0)
    noise, crosstalk, budget = draw(rng)
    assignment, mask = rng.integers(-1, USERS, (COUNT, TONES)), rng.uniform(0, 5, noise.shape)
    for cap in (None, mask):
        filling = theory.fill_assignment(js.Problem(noise, crosstalk, budget, mask=cap), assignment)
        power = ref.fill(noise, budget, assignment, cap)
        np.testing.assert_allclose(filling.power, power, atol=1e-11)
        np.testing.assert_allclose(filling.sum_rate, ref.sum_rate(noise, crosstalk, power))
        free = (power > 0) & (power < (np.inf if cap is None else cap))
        level = np.broadcast_to(np.asarray(filling.level)[:, None], power.shape)
        np.testing.assert_allclose(level[free], (power + noise)[free])


def test_proposition_4_1_holds_just_where_no_small_move_gains():
    rng = np.random.default_rng(1)
    noise, crosstalk, budget = draw(rng)
    assignment = rng.permuted(np.tile([0, 0, 0, 1, 1, 2], (COUNT, 1)), axis=1)
    problem, power = js.Problem(noise, crosstalk, budget), ref.fill(noise, budget, assignment)
    all_wet = (power > 0).any(-1).all(-1)
    assert (theory.fills_every_tone(problem, assignment).holds == all_wet).all()
    holds = np.asarray(theory.assignment_is_local_maximum(problem, assignment).holds)
    gain = np.array(list(map(ref.best_nearby_gain, noise, crosstalk, power)))
    assert min(holds.sum(), (~all_wet).sum(), (all_wet & ~holds).sum()) > 20
    assert (holds == (all_wet & (gain < 1e-13))).all()
    # Nor does a move of all users at once.
    target = rng.dirichlet(np.ones(TONES), (50, COUNT, USERS)).swapaxes(-2, -1) * budget[:, None]
    nearby = ref.sum_rate(noise, crosstalk, power + 1e-6 * (target - power)).max(0)
    assert (nearby < ref.sum_rate(noise, crosstalk, power))[holds].all()


def test_theorem_4_1_covers_every_assignment():
    noise, crosstalk, budget = draw(np.random.default_rng(2), spread=1.3)
    problem = js.Problem(noise, crosstalk, budget)
    every = ref.assignments(TONES, USERS)
    fewest = (every[..., None] == np.arange(USERS)).sum(1).min(1)
    for count in (1, 2):
        holds = np.asarray(theory.every_assignment_is_local_maximum(problem, count).holds)
        assert 40 < holds.sum() < 160
        chosen = every[fewest >= count]
        for b in np.flatnonzero(holds)[:40]:
            power = ref.fill(noise[b], budget[b], chosen)
            gradient, used = ref.derivatives(noise[b], crosstalk[b], power)[0], power > 0
            assert used.any(-1).all()
            price = np.where(used, gradient, np.inf).min(1)
            assert (np.where(used, -np.inf, gradient).max(1) < price).all()


@given(st.integers(0, 2**32))
def test_the_margins_of_theorem_4_1_are_those_of_the_printed_inequalities(seed):
    noise, crosstalk, budget = draw(np.random.default_rng(seed))
    problem, pairs = js.Problem(noise, crosstalk, budget), ~np.eye(USERS, dtype=bool)
    alpha = crosstalk[..., pairs].min((1, 2))
    product = (crosstalk * crosstalk.swapaxes(2, 3))[..., pairs].min((1, 2))
    low, high = noise.min((1, 2)), noise.max((1, 2))
    top, bottom = budget.max(1) + high, budget.min(1) / 4 + low
    left = product * top * (bottom - high) ** 2
    left += alpha * (top * low + bottom * high) * (bottom - high)
    condition = theory.every_assignment_is_local_maximum(problem, 1)
    np.testing.assert_allclose(condition.parts["(18)"], bottom / high - 1, atol=1e-12)
    expected = np.where(bottom > high, left / (high * bottom * (top - low)), 0) - 1
    np.testing.assert_allclose(condition.parts["(19)"], expected, atol=1e-12)

    threshold = np.asarray(theory.budget_threshold(problem, 1))
    np.testing.assert_allclose(threshold, 4 * (1 / product + product**-0.5 + 1) * high)
    assert (theory.budget_is_large(problem, 1).holds == (budget.min(1) >= threshold)).all()
    just_enough = js.Problem(noise, crosstalk, threshold[:, None] * [1, 1, 1000])
    assert theory.budget_is_large(just_enough, 1).holds.all()
    assert theory.every_assignment_is_local_maximum(just_enough, 1).holds.all()


def test_equality_in_17_is_not_enough():
    noise, half = np.array([[1, Fraction(5, 6)], [Fraction(5, 6), 1]]), Fraction(1, 2)
    power, move = ref.exact(np.eye(2)), np.array([[-1, 1], [1, -1]])
    start = ref.rate_product(noise, half, power)
    for step in (Fraction(1, 100), Fraction(1, 10**12)):
        assert ref.rate_product(noise, half, power + step * move) > start
    problem = js.Problem(noise.astype(float), np.full((2, 2, 2), 0.5), 1.0)
    condition = theory.assignment_is_local_maximum(problem, [0, 1])
    assert not condition and abs(condition.margin) < 1e-15


def test_equality_in_19_is_not_enough():
    noise, third = ref.exact(np.ones((4, 2))), Fraction(1, 3)
    power = ref.exact(np.array([[3.0, 0], [3, 0], [0, 3], [0, 3]]))
    move = np.array([[-4, 3], [1, 0], [3, -4], [0, 1]])
    start = ref.rate_product(noise, third, power)
    for step in (Fraction(1, 100), Fraction(1, 10**12)):
        assert ref.rate_product(noise, third, power + step * move) > start
    crosstalk = np.array([1 / 3, 0.3334])[:, None, None, None] * np.ones((4, 2, 2))
    condition = theory.every_assignment_is_local_maximum(js.Problem(np.ones((4, 2)), crosstalk, 6))
    assert condition.holds.tolist() == [False, True] and abs(condition.margin[0]) < 1e-15
