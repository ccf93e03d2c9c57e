"""A process that meets many shapes keeps within its memory maps."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxspec as js
from jaxspec.model import programs

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has this limit")

# The limit is lowered to what a few shapes fill, so that the test need not compile hundreds.
MANY_SHAPES = """
import jax, numpy as np, jaxspec as js
from jaxspec.model import programs

def solved(tones):
    problem = js.Problem(np.ones((tones, 1)), np.ones((tones, 1, 1)), tones)
    return js.sum_rate(problem, js.water_fill(problem.noise[:, 0], problem.budget[0])[:, None])

solved(1)
first = programs.count_maps()
solved(2)
each = programs.count_maps() - first
programs.MOST_MAPS = (first + 4 * each) / programs.SHARE_HELD
counts = []
for tones in range(3, 27):
    call = lambda: solved(tones)
    assert np.isclose((jax.jit(call) if tones % 3 else call)(), tones * np.log(2))
    counts.append(programs.count_maps())
assert each > 10 and max(counts) < programs.MOST_MAPS, (each, counts)
assert min(np.diff(counts)) < -each, counts
"""


@pytest.mark.slow
def test_programs_are_dropped_before_the_maps_run_out():
    subprocess.run([sys.executable, "-c", MANY_SHAPES], check=True)


def test_a_call_that_compiles_nothing_counts_nothing(monkeypatch):
    for _ in range(3):
        jax.block_until_ready(js.water_fill(np.ones(3), 1.0))
    monkeypatch.setattr(programs, "count_maps", pytest.fail)
    np.testing.assert_allclose(js.water_fill(np.ones(3), 3.0), 1)
