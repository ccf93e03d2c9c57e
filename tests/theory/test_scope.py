"""No theorem may speak of a problem that its hypotheses exclude."""

import dataclasses
import functools
import inspect
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import unit_diagonal

import jaxspec as js
from jaxspec import theory

TONES = 40


def theorems(problem):
    return [
        theory.optimum_uses_tones(problem),
        theory.crosstalk_is_strong(problem, 2),
        theory.optimum_is_fdma(problem),
        theory.fills_every_tone(problem, np.arange(problem.tones) % problem.users),
        theory.assignment_is_local_maximum(problem, np.arange(problem.tones) % problem.users),
        theory.every_assignment_is_local_maximum(problem),
        theory.budget_is_large(problem),
    ]


@jax.jit
def survey(*arrays):
    problem = js.Problem(*arrays)
    numbers = theory.guaranteed_tones(problem), theory.budget_threshold(problem)
    escape = theory.two_tone_direction(problem, jnp.minimum(problem.mask, problem.budget / TONES))
    return [*theorems(problem), escape.condition], numbers, theory.is_quasi_convex(problem)


def covered(unit=1.0):
    noise, budget = np.full((TONES, 2), unit), np.full(2, 30 * unit)
    crosstalk = unit_diagonal(np.full((TONES, 2, 2), 4.0))
    return [noise, crosstalk, budget, np.full(2, 3.0), np.full((TONES, 2), 30 * unit)]


def test_equal_weights_and_a_mask_that_cannot_bind_are_covered_in_any_unit_and_precision():
    conditions, (count, _), _ = survey(*covered())
    assert all(conditions) and count >= 2
    with jax.enable_x64(False):
        for small, usual in zip(survey(*covered(1e-15))[0], conditions, strict=True):
            assert small and small.margin.dtype == np.float32
            assert float(small.margin) == pytest.approx(float(usual.margin), rel=1e-4)


@pytest.mark.parametrize(
    ("argument", "index", "value"),
    [
        (0, (3, 1), np.inf),
        (0, (3, 1), np.nan),
        (1, (3, 0, 1), -1),
        (2, 0, 0),
        (3, 0, 1),
        (3, slice(None), 0),
        (4, (3, 1), 29),
    ],
    ids=["deaf", "nan", "negative", "no budget", "unequal weights", "zero weights", "mask"],
)
def test_an_excluded_problem_gets_no_guarantee(argument, index, value):
    arrays = covered()
    arrays[argument][index] = value
    conditions, (count, threshold), convexity = survey(*arrays)
    for condition in conditions:
        assert not condition.applies and not condition.holds and np.isnan(condition.margin)
    assert count == 0 and np.isnan(threshold)
    # The shape of one tone's rate has nothing to do with budgets or masks.
    assert convexity.holds[3] == convexity.applies[3] == (argument in (2, 4))


def test_the_two_user_results_do_not_apply_to_three_nor_section_iv_to_too_few_tones():
    problem, power = js.Problem(np.ones((2, 3)), np.full((2, 3, 3), 4.0), 50.0), np.ones((2, 3))
    assert not theory.is_quasi_convex(problem).applies.any()
    assert not theory.is_quasi_convex_at_any_noise(problem).applies.any()
    assert not theory.two_tone_direction(problem, power).condition.applies
    assert np.isnan(theory.contour_curvature(problem, power)).all()
    conditions = jax.jit(theorems)(problem)
    assert [bool(c.applies) for c in conditions] == [True] * 3 + [False] * 4


def test_one_user_on_one_tone():
    conditions = jax.jit(theorems)(js.Problem([[1.0]], [[[1.0]]], 2.0))
    assert [bool(c) for c in conditions] == [False] + [True] * 6


def test_zero_crosstalk_has_no_threshold():
    arrays = covered()
    arrays[1][0, 0, 1] = 0
    conditions, (_, threshold), _ = survey(*arrays)
    assert threshold == np.inf and not conditions[5] and conditions[6].margin == -1


PROBLEM = js.Problem(np.ones((4, 2)), np.ones((4, 2, 2)), 1.0)


def test_bad_traced_values_give_nan():
    def run(assignment, multipliers):
        return (
            theory.fill_assignment(PROBLEM, assignment).sum_rate,
            theory.dual_function(PROBLEM, multipliers).value,
            theory.carrier_sensing(js.Problem(PROBLEM.noise, PROBLEM.crosstalk, multipliers)).power,
        )

    for value in jax.jit(run)(np.array([[0, 1, 0, 1], [0, 1, 2, 1]]), np.array([[1, 1], [1, -1]])):
        assert np.isfinite(value[0]).all() and np.isnan(value[1]).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.fill_assignment(PROBLEM, [0, 1, 2, 0]), r"assignment\[2\] is 2"),
        (lambda: theory.fills_every_tone(PROBLEM, [0, 0.5, 1, 0]), r"assignment\[1\] is 0.5"),
        (lambda: theory.fill_assignment(PROBLEM, [0, 1]), "assignment has shape"),
        (lambda: theory.dual_function(PROBLEM, [1, -1]), r"multipliers\[1\] is -1"),
        (lambda: theory.dual_function(PROBLEM, [1, 1, 1]), "multipliers has shape"),
        (lambda: theory.closes_duality_gap(PROBLEM, 1, tol=-1), "tol is -1"),
        (lambda: theory.budget_threshold(PROBLEM, 3), "use at most 2"),
        (lambda: theory.optimum_uses_tones(PROBLEM, 1), "tones_each is 1"),
        (lambda: theory.crosstalk_threshold([3, 1]), r"tones_each\[1\] is 1"),
        (lambda: theory.is_fdma(PROBLEM, np.ones((2, 4))), "power has shape"),
        (lambda: theory.tone_sets(PROBLEM, np.ones((4, 2)), zero_tol=np.nan), "zero_tol is nan"),
        (lambda: theory.optimum_is_fdma(np.ones(3)), "build one with"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_the_docs_name_every_function_and_no_other():
    page = (Path(__file__).parents[2] / "docs" / "paper.md").read_text(encoding="utf-8")
    functions = {name for name in theory.__all__ if name.islower()}
    assert functions <= set(re.findall(r"`(\w+)[`(]", page))
    assert set(re.findall(r"theory\.(\w+)", page)) <= set(theory.__all__)


@pytest.mark.parametrize(
    "constraint",
    [{"min_rate": 0.1}, {"max_sinr": 3.0}, {"station": [0, 0], "station_budget": 1.0}],
    ids=lambda constraint: next(iter(constraint)),
)
def test_every_function_refuses_a_constraint_by_name_also_under_jit(constraint):
    problem, power = dataclasses.replace(PROBLEM, **constraint), np.full((4, 2), 0.25)
    values = {"power": power, "assignment": [0, 1, 0, 1], "multipliers": 1.0, "tones_each": 2}
    values["chain"] = theory.sharing_chain(PROBLEM, power)
    functions = [getattr(theory, name) for name in theory.__all__ if name.islower()]
    on_problems = [f for f in functions if "problem" in inspect.signature(f).parameters]
    assert len(on_problems) == len(functions) - 5  # Those take integers.
    for function in on_problems:
        wanted = {n: values[n] for n in inspect.signature(function).parameters if n in values}
        call = functools.partial(function, **wanted)
        for run in (call, jax.jit(call)):
            with pytest.raises(ValueError, match=f"{function.__name__}.*{next(iter(constraint))}"):
                run(problem=problem)
