"""Long calls: every core takes part, Ctrl-C stops them, and memory stays flat."""

import os
import signal
import subprocess
import sys
import threading
import tracemalloc

import jax
import numpy as np
import pytest

import jaxspec as js
from jaxspec.batching import eager

pytestmark = pytest.mark.slow


def copies(count):
    return js.Problem(np.ones((2, 2)), np.full((2, 2, 2), 0.1), np.full((count, 2), 2.0))


def test_each_core_takes_a_part_of_a_few_hundred_channels(monkeypatch):
    monkeypatch.setattr(eager, "usable_cores", lambda: 3)
    met, done = threading.Barrier(3, timeout=60), {}

    def advance(count):
        first = threading.get_ident() not in done
        done[threading.get_ident()] = done.get(threading.get_ident(), 0) + count
        if first:
            met.wait()

    with eager.reporting_to(advance):
        power = js.solve(copies(300), js.IWFA(tol=0.123)).power
    assert len(done) == 3 and sum(done.values()) == 300
    np.testing.assert_allclose(power, 1)


@pytest.mark.parametrize("name", ["solve", "check"])
def test_ctrl_c_leaves_the_rest_undone(name):
    problem, done = copies(200_000), []

    def advance(count):
        done.append(count)
        if len(done) == 1:
            os.kill(os.getpid(), signal.SIGINT)

    with pytest.raises(KeyboardInterrupt), eager.reporting_to(advance):
        js.solve(problem, js.IWFA(tol=0.321)) if name == "solve" else js.check(
            problem, np.ones((2, 2))
        )
    assert sum(done) < 200_000
    np.testing.assert_allclose(js.solve(copies(300), "iwfa").power, 1)


ENDLESS = """
import dataclasses, jax, jaxspec as js

@dataclasses.dataclass(frozen=True)
class Endless(js.Method):
    max_steps: int = 2**31 - 1

    def start(self, block, given):
        jax.debug.callback(lambda: print("running", flush=True))
        return block.noise

    def step(self, block, power, count):
        return jax.numpy.cos(power), power[0, 0] > 2

js.solve(js.Problem([[1.0]] * 999, [[[1.0]]] * 999, 1.0), Endless())
"""


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_ctrl_c_ends_a_program_whose_one_channel_would_run_for_hours():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", ENDLESS], **pipes) as child:
        try:
            assert child.stdout.readline() == "running\n"
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=60)[1].endswith("KeyboardInterrupt\n")
        finally:
            child.kill()


def test_the_threads_follow_the_callers_precision():
    with jax.enable_x64(False):
        assert js.solve(copies(300), "iwfa").power.dtype == np.float32


def test_no_copy_of_a_large_input_or_output_is_made():
    problem = copies(1_000_000)
    tracemalloc.start()
    try:
        solution = js.solve(problem, "iwfa")
        held, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    output = sum(x.nbytes for x in jax.tree.leaves(solution))
    assert held > 0.9 * output and peak < output + 20e6


@pytest.mark.optimized
def test_large_linear_systems_on_every_core_do_not_wait_for_each_other():
    code = """
import jax, jaxspec as js
jax.config.update("jax_enable_x64", True)
problem = js.scenarios.cell_free(jax.random.key(3), 256)
for _ in range(20):
    bits = js.solve(problem, goal="max-min").objective.mean() / 0.693147
assert 0.72 < bits < 0.8, bits
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)
