"""Batching, devices, transformations, and methods of a user's own."""

import dataclasses
import subprocess
import sys

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxspec as js
from scripts.benchmarks import plain

TRACES = []


@dataclasses.dataclass(frozen=True)
class Halving(js.Method):
    """Halve the power until it is below the first noise, so each channel's steps are known."""

    max_steps: int = 25

    def start(self, block, given):
        TRACES.append(block.noise.shape)
        return jnp.ones_like(block.noise)

    def step(self, block, power, count):
        return power / 2, power[0, 0] / 2 < block.noise[0, 0]


def halving_problem(steps):
    noise = 1.5 * 0.5 ** steps[..., None, None] * np.ones((2, 2))
    return js.Problem(noise, np.ones((2, 2, 2)), 9.0)


@pytest.mark.parametrize("batch", [(), (3, 5), (10_001,)])
def test_each_channel_gets_its_own_steps_and_status(batch):
    steps = np.random.default_rng(0).integers(1, 30, batch)
    solution = js.solve(halving_problem(steps), Halving())
    np.testing.assert_array_equal(solution.steps, np.minimum(steps, 25))
    np.testing.assert_array_equal(solution.status, steps > 25)
    np.testing.assert_array_equal(solution.power[..., 1, 1], 0.5 ** np.minimum(steps, 25))


def test_new_values_compile_nothing():
    js.solve(halving_problem(np.arange(1, 8)), Halving())
    before = len(TRACES)
    js.solve(halving_problem(np.arange(2, 9)), Halving())
    assert len(TRACES) == before > 0


def test_jit_and_nested_vmap():
    steps = np.random.default_rng(0).integers(1, 20, (3, 5))
    solve = jax.jit(jax.vmap(jax.vmap(lambda problem: js.solve(problem, Halving()))))
    np.testing.assert_array_equal(solve(halving_problem(steps)).steps, steps)


@pytest.mark.parametrize("count", [20_000, 40_000])
@pytest.mark.optimized
def test_large_batches_match_numpy(count):
    problem = js.scenarios.wireless(jax.random.key(0), count, users=3, tones=3)
    solution = js.solve(problem, js.PAPER_METHODS["iwfa"])
    np.testing.assert_allclose(solution.rates, cases.rates(problem, solution.power), rtol=1e-12)
    host, power = jax.device_get((problem, solution.power))
    for i in [*range(0, count, 97), count - 1]:
        start = np.tile(host.budget[i] / 3, (3, 1))
        expected = plain.iwfa(host.noise[i], host.crosstalk[i], host.budget[i], start)
        np.testing.assert_allclose(power[i], expected, atol=1e-7)


def test_a_random_start_depends_on_the_key_and_not_on_the_batch():
    problem = js.scenarios.wireless(jax.random.key(0), 400)
    keys, method = jax.random.split(jax.random.key(1), 400), js.IWFA(max_steps=1)
    power = js.solve(problem, method, key=keys).power
    np.testing.assert_allclose(js.solve(problem[399], method, key=keys[399]).power, power[399])
    assert not np.allclose(js.solve(problem[399], method, key=keys[0]).power, power[399])


@pytest.mark.parametrize("name", ["iwfa", "local-b", "wmmse"])
@pytest.mark.parametrize(("tones", "users"), [(1, 1), (2, 5)])
def test_one_user_and_more_users_than_tones(name, tones, users):
    problem = js.Problem(np.ones((tones, users)), np.ones((tones, users, users)), 3.0)
    solution = js.solve(problem, name)
    cases.assert_feasible(problem, solution.power)
    assert 0 < solution.sum_rate <= tones * np.log(1 + 3 * users) + 1e-12


def test_working_memory_does_not_grow_with_the_batch():
    def scratch_bytes(count):
        problem = jax.eval_shape(lambda: js.scenarios.wireless(jax.random.key(0), count))
        run = jax.jit(lambda problem: js.solve(problem, Halving()))
        memory = run.lower(problem).compile().memory_analysis()
        return memory.temp_size_in_bytes - memory.output_size_in_bytes  # One copy is allowed.

    assert scratch_bytes(2_000_000) < 100e6


def test_a_faulty_method_is_told_why():
    class NoLanes(Halving):
        def start(self, block, given):
            return jnp.zeros(())

    class NotFinite(Halving):
        def finish(self, block, power):
            return jnp.where(power < 0.3, jnp.nan, power)

    problem = halving_problem(np.array([1, 2]))
    with pytest.raises(ValueError, match="lanes as its last axis"):
        js.solve(problem, NoLanes())
    assert js.solve(problem, NotFinite()).status.tolist() == [0, js.Status.NOT_FINITE]


def test_importing_changes_no_jax_setting():
    code = (
        "import jax, jaxspec; before = dict(jax.config.values); "
        "[getattr(jaxspec, name) for name in jaxspec.__all__]; "
        "assert before.items() <= jax.config.values.items()"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
