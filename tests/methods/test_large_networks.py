"""`auto` and the other general methods at the sizes that the field publishes on."""

import cases
import jax
import numpy as np
import pytest
from methods import networks

import jaxspec as js

TARGETS = [("d2d-50", 0.998), ("d2d-50-long", 0.998), ("gaussian-30", 0.998), ("d2d-200", 0.996)]
pytestmark = [pytest.mark.slow, pytest.mark.optimized]


@pytest.mark.parametrize(("name", "share"), TARGETS)
def test_auto_and_on_off_near_the_best_known(shared_data, name, share):
    problem, known, *_ = networks.shared_case(shared_data, name)
    auto, on_off = js.solve(problem), js.solve(problem, "on-off")
    assert share <= auto.sum_rate.mean() / np.mean(known["best"]) < 1.001
    assert (auto.status == js.Status.CONVERGED).all()
    assert (js.check(problem, auto.power).verdict == js.Verdict.LOCAL_MAXIMUM).all()
    assert share <= on_off.sum_rate.mean() / np.mean(known["best_on_off"]) < 1.001
    assert np.isin(on_off.power, [0, problem.budget[0, 0]]).all()


def test_more_effort_gives_more_rate_in_any_batch():
    problem = js.scenarios.d2d(jax.random.key(0), 32, reach=(30, 70))
    rates = [js.solve(problem, js.Auto(effort)).sum_rate for effort in (0, 0.02, 0.2, 1)]
    assert (np.diff(np.mean(rates, 1)) > 0).all()
    order = np.random.default_rng(0).permutation(32)[:20]
    np.testing.assert_allclose(js.solve(problem[order]).sum_rate, rates[-1][order], rtol=1e-12)


def test_a_thousand_links():
    problem = js.scenarios.d2d(jax.random.key(0), 2, links=1000, side=500 * 20**0.5)

    def total(problem):
        solution = js.solve(problem)
        return solution.sum_rate.sum(), solution

    slope, auto = jax.grad(total, has_aux=True)(problem)
    assert auto.sum_rate.mean() > 1.007 * js.solve(problem, "fp").sum_rate.mean()
    report = js.check(problem, auto.power)
    assert (report.verdict == js.Verdict.LOCAL_MAXIMUM).all()
    np.testing.assert_allclose(slope.budget, report.multipliers, atol=1e-8)


@pytest.mark.parametrize("tones", [1, 3])
def test_derivatives_with_many_users_weights_and_masks(tones):
    arrays = cases.small_arrays(count=6, tones=tones, users=35)
    arrays["crosstalk"] **= 3
    problem = js.Problem(**arrays)
    start = js.solve(problem, "priced").power
    rng = np.random.default_rng(0)
    turn = jax.tree.map(lambda x: x * rng.normal(size=x.shape), problem)

    def rates(problem):
        return js.solve(problem, "priced", start=start).rates

    up, down = (jax.tree.map(lambda x, t, h=h: x + h * t, problem, turn) for h in (1e-7, -1e-7))
    change = jax.jvp(rates, (problem,), (turn,))[1]
    np.testing.assert_allclose(change, (rates(up) - rates(down)) / 2e-7, rtol=1e-3, atol=1e-4)


def test_a_binder_of_25_lines():
    problem = js.scenarios.dsl(0, np.linspace(0.3, 1.2, 25), service="vdsl-up")
    solution = js.solve(problem)
    cases.assert_feasible(problem, solution.power)
    assert solution.status == js.Status.CONVERGED
    assert solution.sum_rate / np.log(2) > 44_890.4  # what a search of 50 steps a user finds


@pytest.mark.parametrize("name", ["iwfa", "wmmse", "priced", "gradient", "auto"])
def test_no_array_or_program_grows_as_the_cube_of_the_users(name):
    def measure(links):
        problem = jax.eval_shape(lambda: js.scenarios.gaussian(jax.random.key(0), 1, links=links))
        lowered = jax.jit(lambda problem: js.solve(problem, name).power).lower(problem)
        return lowered.cost_analysis()["flops"], lowered.as_text().count("\n")

    (few_flops, few_lines), (many_flops, many_lines) = measure(512), measure(2048)
    assert many_flops < 17 * few_flops and many_lines < 1.2 * few_lines
