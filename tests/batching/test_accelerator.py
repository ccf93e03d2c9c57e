"""The layout and the path that a GPU gets. `test_gpu_script.py` takes every method along them."""

import collections
import dataclasses
import re

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import budgets

import jaxspec as js
from jaxspec import machine
from jaxspec.batching import layout, stores
from jaxspec.batching.layout import Job, fitted_layout, fixed_layout


@dataclasses.dataclass(frozen=True)
class Spy(js.Method):
    """It spends half of the budget, and its `info` is the width of its block."""

    max_steps = 0

    def start(self, block, given):
        return block.budget[:, None] / 2

    def info(self, block, state, power):
        return jnp.full(power.shape[-1], power.shape[-1])


def widths(problem, solve=js.solve):
    solution = solve(problem, Spy())
    np.testing.assert_array_equal(np.asarray(solution.power)[..., 0, :] * 2, problem.budget)
    assert solution.power.devices() == problem.budget.devices()
    return set(np.ravel(solution.info).tolist())


@pytest.fixture(autouse=True)
def nothing_copied(monkeypatch):
    monkeypatch.setattr(stores, "_copied", collections.Counter())


def test_a_batch_is_one_block_as_far_as_memory_allows(card, monkeypatch):
    monkeypatch.setattr(layout, "usable_memory", lambda: 60e9)
    fifty_links, binder = Job(None, None, 2500, 6500, 50), Job(None, None, 10**6, 10**6, 40_000)
    with jax.default_device(card):
        for size in (9, 128, 4096, 20_000, 65_536):
            width, blocks = fixed_layout(fifty_links, size, 1)
            assert size <= width < 2 * size and blocks == 1
            assert fitted_layout(fifty_links, size) == (size, 1)
        assert fixed_layout(fifty_links, 65_536, 4) == (16_384, 1)
        for width, blocks in (fixed_layout(binder, 10**5, 1), fitted_layout(binder, 10**5)):
            assert 60e9 / 32 < width * blocks * 8 * binder.row_size < 60e9 / 4


def test_the_layout_follows_the_data_and_not_the_default_device(card):
    cpu = jax.devices()[0]
    assert widths(jax.device_put(budgets(3), card)) == {8}
    with jax.default_device(card):
        assert widths(jax.device_put(budgets(3), cpu)) == {1}
        assert widths(budgets(3)) == {8}
        assert widths(budgets(100)) == {128}
        assert widths(budgets(100), jax.jit(js.solve, static_argnums=1)) == {100}
    assert widths(budgets(3)) == {1}


def test_a_new_batch_size_compiles_nothing(card, compiled):
    shapes = [(100,), (128,), (65,), (127,), (9, 11), (100,)]
    first, *others = (jax.device_put(budgets(*shape), card) for shape in shapes)
    widths(first)
    compiled.clear()
    assert [widths(problem) for problem in others] == [{128}] * 5
    assert compiled == []


@pytest.mark.parametrize("batch", [(), (5,), (16,), (3, 7), (50,)])
def test_a_batch_that_keeps_coming_stays_on_the_device(batch, card, compiled, monkeypatch):
    monkeypatch.setattr(stores, "WORTH_COMPILING", 1)
    monkeypatch.setattr(layout, "_lanes_in_memory", lambda job: 16)
    problem = jax.device_put(budgets(*batch), card)
    widths(problem)
    monkeypatch.delattr(stores, "HostStore")
    compiled.clear()
    assert widths(problem) == widths(problem) <= {8, 16}
    assert len(compiled) == (0 if batch == (16,) else 2)


@pytest.mark.parametrize("worth_compiling", [0, np.inf])
def test_two_accelerators_share_a_batch(worth_compiling, monkeypatch):
    # No other test has these shapes, so none meets what this one traces for the default device.
    monkeypatch.setattr(machine, "is_cpu", lambda device: False)
    monkeypatch.setattr(stores, "WORTH_COMPILING", worth_compiling)
    problem = budgets(3000)
    solution = jax.device_get(js.solve(problem, Spy()))
    np.testing.assert_array_equal(solution.power[:, 0] * 2, problem.budget)
    assert (solution.info == 2048).all()
    with jax.set_mesh(jax.make_mesh((2,), ("x",))):
        np.testing.assert_array_equal(js.solve(budgets(3000), Spy()).power + 0, solution.power)


@pytest.mark.parametrize(("name", "tones"), [("fp", 1), ("iwfa", 4), ("auto", 1)])
def test_a_step_never_waits_for_the_host_at_a_branch(name, tones, card):
    problem = js.Problem(**cases.small_arrays(count=1, tones=tones))
    with jax.default_device(card):
        program = str(jax.make_jaxpr(lambda problem: js.solve(problem, name))(problem))
    assert " cond[" not in program
    # The baselines have one loop of unknown length: that over their steps.
    assert name == "auto" or program.count(" while[") == 1


@pytest.mark.parametrize("method", [js.IWFA, js.FP])
def test_steps_taken_at_once_stop_where_single_ones_do(method, card):
    problem = js.Problem(**cases.small_arrays())
    for steps in (1, 7, 11, 40):
        expected = js.solve(problem, method(max_steps=steps))
        found = js.solve(jax.device_put(problem, card), method(max_steps=steps))
        np.testing.assert_array_equal(found.steps, expected.steps)
        np.testing.assert_array_equal(found.status, expected.status)
        np.testing.assert_allclose(found.power, expected.power, atol=1e-7)


@dataclasses.dataclass(frozen=True)
class Product(js.Goal):
    def value(self, rates, spent, weights):
        return weights @ rates


@dataclasses.dataclass(frozen=True)
class Mixing(js.Method):
    max_steps = 0

    def start(self, block, given):
        return (jnp.eye(block.users) @ block.budget)[:, None]


@pytest.mark.parametrize(
    "run",
    [
        lambda x: js.solve(x, "priced", goal=Product()),
        lambda x: js.solve(x, "priced", goal=lambda rates: rates @ rates),
        lambda x: js.solve(x, Mixing()),
    ],
    ids=["goal", "utility", "method"],
)
def test_a_users_products_keep_every_digit(run, card):
    with jax.default_device(card), jax.default_matmul_precision("tensorfloat32"):
        program = str(jax.make_jaxpr(run)(budgets(2)))
    precisions = re.findall(r"dot_general\[.*?precision=\((.*?),", program, re.DOTALL)
    assert set(precisions) == {"Precision.HIGHEST"}


def test_a_users_matmul_precision_does_not_reach_a_cpus_products():
    with jax.default_matmul_precision("highest"):
        program = str(jax.make_jaxpr(lambda x: js.solve(x, Mixing()))(budgets(2)))
    assert "dot_general" in program and "HIGHEST" not in program
