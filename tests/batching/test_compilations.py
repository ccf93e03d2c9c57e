"""What compiles, and what must not."""

import dataclasses

import cases
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import budgets
from hypothesis import given
from hypothesis import strategies as st

import jaxspec as js
from jaxspec.batching.layout import Job, fixed_layout

pytestmark = pytest.mark.slow


@dataclasses.dataclass(frozen=True)
class Share(js.Method):
    """Spend `share` of the budget on the only tone, and stop after `rounds` steps."""

    share: float = 0.5
    rounds: int = 2
    max_steps: int = 10

    traced_settings = ("share", "rounds", "max_steps")

    def start(self, block, given):
        return self.share * block.budget[:, None]

    def step(self, block, power, count):
        return power, jnp.broadcast_to(count + 1 >= self.rounds, power.shape[-1:])


def test_all_batch_sizes_take_three_compilations(compiled):
    shapes = [(), (1,), (3,), (37,), (48,), (6, 7), (513,), (5000,), (70_001,), (10**6,)]
    problems = [budgets(*shape) for shape in shapes]
    js.solve(problems[0], "local-a")  # Whatever any first call compiles.
    compiled.clear()
    for problem in problems:
        power = np.asarray(js.solve(problem, Share()).power)
        np.testing.assert_array_equal(power[..., 0, :], np.asarray(problem.budget) / 2)
    assert 1 <= len(compiled) <= 3


@pytest.mark.parametrize("shape", [(), (1, 1)])
def test_a_long_loop_over_single_channels_keeps_its_answers_and_stops_compiling(shape, compiled):
    for i in range(1, 201):
        if i == 150:
            compiled.clear()
        problem = js.Problem(np.ones((1, 2)), np.ones((1, 2, 2)), np.full((*shape, 2), 2.0 * i))
        solution = js.solve(problem, Share())
        np.testing.assert_array_equal(
            solution.power, np.full((*shape, 1, 2), float(i)), strict=True
        )
        assert solution.status.shape == shape
    assert not compiled


@given(st.integers(1, 10**7), st.integers(1, 10**7), st.integers(1, 128))
def test_any_job_has_at_most_three_layouts_and_one_lane_for_one_channel(row, working, cores):
    job = Job(None, None, row, working)
    sizes = np.unique(np.geomspace(1, 10**7, 100).astype(int)).tolist()
    assert len({fixed_layout(job, size, cores) for size in sizes}) <= 3
    assert fixed_layout(job, 1, cores).width == 1


@pytest.mark.parametrize(("links", "size"), [(4, 100), (50, 64), (200, 16), (1000, 2)])
def test_a_small_batch_has_a_block_for_each_of_two_cores(links, size):
    for working in (links**2, links**2 // 8):
        assert fixed_layout(Job(None, None, links**2, working), size, 2).width <= size / 2


def test_traced_settings_take_effect_and_compile_nothing(compiled):
    problem = budgets(37)
    js.solve(problem, Share())
    compiled.clear()
    for share, rounds, cap in [(0.25, 3, 10), (1, 9, 8), (0.1, 7, 10**12), (0.5, 4, 0)]:
        solution = jax.device_get(js.solve(problem, Share(share, rounds, cap)))
        np.testing.assert_allclose(solution.power[:, 0, 0], share * np.arange(1, 38), rtol=1e-15)
        assert (solution.steps == min(rounds, cap)).all()
        assert (solution.status == (0 < cap < rounds)).all()
    assert compiled == []


@pytest.mark.parametrize("name", ["iwfa", "dual-b", "wmmse", "priced", "gradient"])
def test_a_new_tolerance_or_cap_compiles_nothing(name, compiled):
    problem = js.Problem(**cases.small_arrays())
    js.solve(problem, name)
    compiled.clear()
    short = js.solve(problem, dataclasses.replace(js.METHODS[name], tol=0, max_steps=2))
    loose = js.solve(problem, dataclasses.replace(js.METHODS[name], tol=1e30, max_steps=77))
    assert np.asarray(short.steps).max() == 2 and np.asarray(loose.steps).max() == 1
    assert compiled == []


def test_one_optimiser_compiles_once(compiled):
    problem, optimizer = js.Problem(**cases.small_arrays()), optax.adam(0.03)
    for steps in (5, 6):
        compiled.clear()
        js.solve(problem, js.Gradient(optimizer=optimizer, polish_after=None, max_steps=steps))
    assert compiled == []


def test_the_settings_of_prerequisites_are_traced_too(compiled):
    problem = js.Problem(**cases.small_arrays())
    js.solve(problem, "hybrid")
    compiled.clear()
    brief = js.Hybrid(iwfa=js.IWFA(max_steps=1), dual=js.DualDecomposition(max_steps=1))
    assert (np.asarray(js.solve(problem, brief).steps) == 1).all()
    assert compiled == []


@pytest.mark.parametrize("goal", [None, "max-min"])
def test_auto_is_one_program_for_any_batch(compiled, goal):
    problem = jax.device_get(js.Problem(**cases.small_arrays()))
    jax.clear_caches()  # Other tests share this shape.
    for part in (problem, problem[0], problem[:3]):
        js.solve(part, goal=goal)
    assert compiled.count("jit(run_chunk)") == 1


def test_a_method_reuses_the_programs_of_its_prerequisites(compiled):
    problem = js.Problem(**cases.small_arrays())
    js.solve(problem, "hybrid")
    compiled.clear()
    for name in ("iwfa", "dual-b"):
        js.solve(problem, name)
    assert compiled == []


def test_a_goals_numbers_take_effect_and_compile_nothing(compiled):
    problem = js.Problem([[1.0]], [[[1.0]]], 10.0)
    js.solve(problem, "priced", goal=js.goals.Efficiency(3.0))
    compiled.clear()
    solution = js.solve(problem, "priced", goal=js.goals.Efficiency(2.0, 2.0))
    assert compiled == [] and solution.power.item() == pytest.approx(np.e - 1)


def test_a_subclass_sees_its_settings_as_plain_numbers():
    class Picky(Share):
        def start(self, block, given):
            return block.budget[:, None] * (1.0 if self.share > 0.5 else 0.25)

    assert js.solve(budgets(), Picky(0.75)).power.item() == 1
    assert js.solve(budgets(), Picky(0.5)).power.item() == 0.25


def test_a_traced_setting_must_be_a_field():
    class Mistaken(Share):
        traced_settings = ("shares",)

    with pytest.raises(TypeError, match="'shares', which is not one of its dataclass fields"):
        js.solve(budgets(), Mistaken())


def test_check_compiles_once_for_all_sizes_and_tolerances(compiled):
    small, large = budgets(5), budgets(1500)
    js.check(small, np.asarray(small.budget)[:, None])
    power = np.asarray(large.budget)[:, None] * np.resize([1, 0.5], 1500)[:, None, None]
    compiled.clear()
    verdict = np.asarray(js.check(large, power, tol=1e-7).verdict)
    expected = np.resize([js.Verdict.LOCAL_MAXIMUM, js.Verdict.NOT_STATIONARY], 1500)
    np.testing.assert_array_equal(verdict, expected)
    assert compiled == []
