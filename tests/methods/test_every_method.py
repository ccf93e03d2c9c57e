"""What every method promises, on one batch with weights, masks and degenerate channels."""

import re

import cases
import jax
import numpy as np
import pytest

import jaxspec as js

PROBLEM = js.Problem(**cases.awkward_arrays())


@pytest.fixture(scope="module", params=js.METHODS)
def method(request):
    return request.param


@pytest.fixture(scope="module")
def solution(method):
    return jax.device_get(js.solve(PROBLEM, method))


@pytest.fixture(scope="module")
def bound():
    return js.certify(PROBLEM, np.zeros((4, 3)), 1e-3).upper_bound


def test_the_answer_is_feasible_and_its_rates_are_true(solution):
    cases.assert_feasible(PROBLEM, solution.power)
    assert np.isin(solution.status, [js.Status.CONVERGED, js.Status.MAX_STEPS]).all()
    rates = cases.rates(PROBLEM, solution.power)
    np.testing.assert_allclose(solution.rates, rates, rtol=1e-12)
    np.testing.assert_allclose(solution.sum_rate, rates.sum(-1), rtol=1e-12)
    np.testing.assert_allclose(solution.objective, (rates * PROBLEM.weights).sum(-1), rtol=1e-12)


def test_the_certificate_is_above_it_and_it_is_not_trivial(solution, bound):
    assert (solution.objective <= bound).all()
    assert solution.objective[:9].sum() > 0.6 * bound[:9].sum()


@pytest.mark.parametrize("unit", [1e3, 1e-13])
def test_the_unit_of_power_does_not_matter(method, solution, unit):
    scaled = js.solve(cases.rescaled(PROBLEM, unit), method)
    # The tied channel may fall either way.
    np.testing.assert_allclose(*(np.delete(s.objective, 8) for s in (scaled, solution)), 1e-6)


def test_neighbours_do_not_matter_even_invalid_ones(method, solution):
    order = np.random.default_rng(0).permutation(32)
    arrays = {name: x[order] for name, x in cases.awkward_arrays().items()}
    for i, (values, bad) in enumerate(zip(arrays.values(), [np.nan, -1] * 3, strict=False)):
        values[i].flat[1] = bad
    shuffled = js.solve(cases.unchecked(arrays), method)
    assert (shuffled.status[:5] == js.Status.INVALID_INPUT).all()
    assert not shuffled.power[:5].any() and np.isnan(shuffled.sum_rate[:5]).all()
    np.testing.assert_allclose(shuffled.power[5:], solution.power[order[5:]], atol=1e-9)


def test_it_lowers_for_cuda_with_no_callback(method):
    solve = jax.jit(lambda problem: js.solve(problem, method).power)
    text = jax.export.export(solve, platforms=["cuda"])(PROBLEM).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"custom_call @\w*callback|is_host_transfer", text)


def test_an_exported_program_gives_the_same_answer():
    exported = jax.export.export(
        jax.jit(lambda budget: js.solve(with_budget(budget), "iwfa").power)
    )

    def with_budget(budget):
        return js.Problem(PROBLEM.noise, PROBLEM.crosstalk, budget, PROBLEM.weights, PROBLEM.mask)

    power = exported(PROBLEM.budget).call(PROBLEM.budget)
    np.testing.assert_allclose(power, js.solve(PROBLEM, "iwfa").power, atol=1e-9)


def test_auto_is_never_below_its_seeds_and_hybrid_is_the_better_of_two():
    seeds = [
        js.solve(PROBLEM, m).objective for m in ("iwfa", "dual-b", "local-a", "local-b", "wmmse")
    ]
    assert (js.solve(PROBLEM).objective >= np.max(seeds, 0) * (1 - 1e-13)).all()
    np.testing.assert_allclose(js.solve(PROBLEM, "hybrid").objective, np.max(seeds[:2], 0), 1e-12)


def test_auto_meets_the_bound_on_small_channels(bound):
    assert np.mean(js.solve(PROBLEM).objective >= 0.99 * bound) > 0.9


def test_priced_converges_where_masks_cut_shared_tones():
    for seed in range(20):
        problem = js.Problem(**cases.small_arrays(seed))
        assert (js.solve(problem, "priced").status == js.Status.CONVERGED).all()
