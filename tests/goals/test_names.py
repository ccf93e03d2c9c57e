"""What may be passed as a goal, and who refuses which."""

import dataclasses
import pickle

import jax
import numpy as np
import pytest
from goals.formulas import GOALS, Profit
from hypothesis import given
from hypothesis import strategies as st

import jaxspec as js
from jaxspec.goals.names import as_goal, name_of
from jaxspec.methods.registry import as_method

PAIR = js.Problem([[1.0, 1.0]], [[[1.0, 0.0], [1.0, 1.0]]], budget=6.0)
SUM_RATE_ONLY = sorted({*js.METHODS, *js.ONE_TONE_METHODS} - {"auto", "priced", "gradient"})


@pytest.mark.parametrize("method", [*SUM_RATE_ONLY, "whole-bits"])
def test_a_method_for_the_sum_rate_refuses_another_goal_by_name(method):
    name = type(as_method(method)).__name__
    with pytest.raises(ValueError, match=f"{name} is defined for the sum-rate.*goal max-min"):
        js.solve(PAIR, method, goal="max-min")


@dataclasses.dataclass
class Mutable(js.Goal):
    def value(self, rates, spent, weights):
        return rates.sum()


@dataclasses.dataclass(frozen=True)
class Vector(js.Goal):
    def value(self, rates, spent, weights):
        return rates


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"goal": "maxmin-fair"}, ValueError, "did you mean 'max-min'"),
        ({"goal": "efficiency"}, ValueError, r"Efficiency\(circuit_power=2\)"),
        ({"goal": "AlphaFair(__import__('os'))"}, ValueError, "give its settings as numbers"),
        ({"goal": "least-power"}, ValueError, "needs min_rate"),
        ({"goal": js.utilities.AlphaFair}, TypeError, "an instance"),
        ({"goal": js.IWFA()}, TypeError, r"jaxspec\.goals\.Efficiency"),
        ({"goal": Mutable()}, TypeError, "frozen dataclass"),
        ({"goal": Vector(), "method": "priced"}, ValueError, r"Vector.value returned shape \(2,\)"),
        ({"goal": lambda rates, spent: 0.0}, TypeError, "subclass jaxspec.Goal"),
        ({"goal": "max-min", "start": [[1, 1]]}, ValueError, "start has no meaning for max-min"),
        ({"goal": "max-min", "method": js.Gradient(polish_after=None)}, ValueError, "polish_after"),
        ({"method": "proportional-fair"}, ValueError, "it is a goal"),
        ({"method": "max-min"}, ValueError, "it is a goal: pass goal='max-min'"),
        ({"method": "efficiency"}, ValueError, "it is a goal: pass goal=jaxspec.goals.Efficiency"),
        ({"method": Profit()}, TypeError, "pass it as goal="),
    ],
)
def test_a_mistake_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        js.solve(PAIR, **arguments)


@given(st.floats(1e-30, 1e30), st.floats(0, 1e3), st.booleans())
def test_a_name_reads_back_as_the_same_goal(circuit, inefficiency, per_link):
    built_in = [goal for name, (goal, _) in GOALS.items() if name != "own"]
    built_in += [js.goals.Efficiency(circuit, inefficiency, per_link), "sum-rate"]
    built_in += [js.utilities.AlphaFair(inefficiency), js.utilities.SmoothMaxMin(circuit)]
    for goal in map(as_goal, built_in):
        assert as_goal(name_of(goal)) == goal


def test_a_solution_keeps_the_name_of_its_goal_and_still_stacks_with_others():
    fair, plain = js.solve(PAIR, goal="max-min"), js.solve(PAIR, "iwfa", goal="sum-rate")
    traced = jax.jit(lambda problem: js.solve(problem, goal="max-min"))(PAIR)
    for copy in (fair, traced, jax.device_get(fair), pickle.loads(pickle.dumps(fair))):
        assert copy.goal == "max-min" and "max-min" in repr(copy)
    assert plain.goal == "sum-rate"
    both = jax.tree.map(lambda *x: np.stack(x), fair, plain)
    np.testing.assert_allclose(both.power[:, 0], [[6, 2], [6, 6]])
