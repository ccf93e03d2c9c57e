"""Multi-cell OFDMA: `equal-power`, and `auto` beside plain NumPy and SciPy."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxspec as js
from jaxspec import Status, Verdict
from jaxspec.studies.comparison import label_methods
from scripts.benchmarks import cells


def textbook(gains, cell, weights, budget):
    """`[tone, user]`, with every station on every tone."""
    share, own = budget / gains.shape[2], gains[np.arange(len(cell)), cell]
    rate = weights[:, None] * np.log1p(own * share / (1 + (gains.sum(1) - own) * share))
    best = np.array([rate[cell == x].max(0) for x in cell])
    return np.where(rate == best, share, 0).T


def test_equal_power_gives_each_tone_to_the_best_weighted_rate():
    gains, cell = cells.draw(0, 3, 4, 6)
    gains, cell, weights = gains[1:], cell[1:], np.linspace(1, 1.3, 11)
    problem = cells.downlink(gains, cell, 3.0, weights=weights)
    power = js.solve(problem, "equal-power").power
    np.testing.assert_allclose(power, textbook(gains, cell, weights, 3.0))
    assert list(label_methods(problem, None)) == ["equal-power", "auto"]


def test_in_an_uplink_each_link_spreads_its_own_budget_over_the_tones_that_it_wins():
    gains = np.array([[4.0, 3, 1], [1, 1, 2]])
    problem = js.Problem.from_gains(gains, 1.0, [2, 3], axes="tx,tone", orthogonal=True)
    assert js.solve(problem, "equal-power").power.tolist() == [[1, 0], [1, 0], [0, 3]]


def test_without_a_rule_it_is_the_budget_over_the_tones():
    problem = js.Problem(np.ones((4, 2)), np.ones((4, 2, 2)), [2, 8], mask=1.5)
    assert js.solve(problem, "equal-power").power.tolist() == [[0.5, 1.5]] * 4


def test_with_schedule_it_is_the_proportional_fair_scheduler():
    gains, cell = cells.draw(1, 3, 4, 6)
    found = js.schedule(cells.downlink(gains, cell, 1.0), 300, method="equal-power")
    problem, total = cells.downlink(gains, cell, 1.0), np.full(12, 1e-9)
    for _ in range(300):
        total += np.asarray(js.rates(problem, textbook(gains, cell, 1 / total, 1.0)))
    np.testing.assert_allclose(found.mean_rates, total / 300, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("size", [(3, 4, 6), (7, 5, 8)], ids=str)
@pytest.mark.parametrize("inefficiency", [0.0, 4.0])
def test_auto_is_never_below_the_plain_loop_and_ends_at_a_local_maximum(size, inefficiency):
    goal = js.goals.Efficiency(1.0, inefficiency) if inefficiency else "sum-rate"
    drawn = [cells.draw(seed, *size) for seed in range(6)]
    problems = [cells.downlink(*x, 2.0, mask=2.0 / size[2]) for x in drawn]
    problem = jax.tree.map(lambda *x: np.stack(x), *problems)
    plain = np.array([cells.alternate(*x, 2.0, inefficiency) for x in drawn])
    value = js.rates(problem, plain).sum(-1) / (1 + inefficiency * plain.sum((1, 2)))
    solution = js.solve(problem, goal=goal)
    assert (solution.objective >= value * (1 - 1e-9)).all()
    assert (solution.status == Status.CONVERGED).all()
    assert (js.check(problem, solution, goal=goal).verdict == Verdict.LOCAL_MAXIMUM).all()


@pytest.mark.slow
def test_links_with_budgets_of_their_own_keep_them_and_share_a_batch_with_others():
    gains, cell = cells.draw(0, 7, 5, 8)
    problem = cells.downlink(gains, cell, 2.0, mask=0.25)
    both = dataclasses.replace(problem, budget=[[2.0], [0.3]])
    solution = js.solve(both)
    assert (solution.power[1].sum(0) <= 0.3 * (1 + 1e-12)).all()
    assert (js.check(both, solution).verdict == Verdict.LOCAL_MAXIMUM).all()
    assert (solution.power[0] == js.solve(problem).power).all()


@pytest.mark.slow
@pytest.mark.parametrize("fading", [True, False])
def test_reuse_in_pairs_reaches_the_optimal_matching(fading):
    for seed in range(3):
        problem, rates = cells.pairs(seed, 10, fading)
        best = rates[optimize.linear_sum_assignment(-rates)].sum()
        solution = js.solve(problem)
        assert solution.status == Status.CONVERGED
        assert 0.999 * best <= solution.objective <= best * (1 + 1e-8)
