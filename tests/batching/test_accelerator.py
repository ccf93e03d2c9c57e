"""The layout and the path that a GPU gets, run on two CPU devices."""

import cases
import jax
import numpy as np
import pytest

import jaxspec as js
from jaxspec.batching import layout

pytestmark = pytest.mark.slow

# More than two of the widest blocks, so that the unfinished channels are regrouped.
COUNT = 2 * layout.ACCELERATOR.lanes[-1] + 1000
DISTINCT = 31


def channels(one_tone=False):
    """In the shapes for which other tests compile the CPU's layout."""
    shape = {"tones": 1, "users": 7} if one_tone else {}
    return js.Problem(**cases.small_arrays(count=DISTINCT, **shape))


def assert_same_as_on_a_cpu(call, tree, count, monkeypatch):
    """A large batch repeats a few channels, whose answers the CPU's layout gives."""
    expected, index = call(tree), np.arange(count) % DISTINCT
    monkeypatch.setattr(layout, "CPU", layout.ACCELERATOR)
    ours = call(jax.tree.map(lambda x: jax.device_put(np.asarray(x)[index]), tree))
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, np.asarray(b)[index], rtol=1e-5, atol=1e-7)


# One of each derivative: at a fixed point, an assignment, a KKT point, and links that are on.
DIFFERENTIATED = ("iwfa", "dual-b", "priced", "fplinq")


def assert_method_same_as_on_a_cpu(name, call, monkeypatch):
    problem = channels(one_tone=name in js.ONE_TONE_METHODS)
    # The slow methods get several blocks of the middle width.
    count = COUNT if name in js.PAPER_METHODS else 2100
    assert_same_as_on_a_cpu(call, problem, count, monkeypatch)


@pytest.mark.parametrize("name", [*js.METHODS, *js.ONE_TONE_METHODS])
def test_every_method(name, monkeypatch):
    def answer(problem):
        solution = js.solve(problem, name)
        return solution.power, solution.objective

    assert_method_same_as_on_a_cpu(name, answer, monkeypatch)


@pytest.mark.parametrize("name", DIFFERENTIATED)
def test_the_gradient(name, monkeypatch):
    def relative_gradient(problem):
        gradient = jax.grad(lambda problem: js.solve(problem, name).rates[:, 0].sum())(problem)
        return jax.tree.map(lambda x, slope: x * slope, problem, gradient)

    assert_method_same_as_on_a_cpu(name, relative_gradient, monkeypatch)


def test_check(monkeypatch):
    def examine(pair):
        report = js.check(*pair)
        return report.verdict, report.multipliers, report.improvement

    problem = channels()
    half = np.arange(DISTINCT)[:, None, None] % 2
    power = np.where(half, js.solve(problem, "priced").power, js.solve(problem, "iwfa").power)
    assert_same_as_on_a_cpu(examine, (problem, power), 2100, monkeypatch)


def test_any_batch_shape_and_a_mesh(monkeypatch):
    arrays = {name: x.reshape(4, 8, *x.shape[1:]) for name, x in cases.small_arrays().items()}
    problem = js.Problem(**arrays)
    expected = np.asarray(js.solve(problem, "iwfa").power)
    monkeypatch.setattr(layout, "CPU", layout.ACCELERATOR)
    np.testing.assert_allclose(js.solve(problem[1, 2], "iwfa").power, expected[1, 2], atol=1e-9)
    with jax.set_mesh(jax.make_mesh((2,), ("x",))):
        power = js.solve(js.Problem(**arrays), "iwfa").power
        np.testing.assert_allclose(power + 0, expected, atol=1e-9)
