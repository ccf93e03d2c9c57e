"""The first answer: what a new process waits for, with no compiled code on disk."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import jaxspec as js

# Only public names, so that another checkout can run it.
PROGRAM = """
import time, jax, numpy as np, jaxspec as js

js.configure()
def network(links, tones, **more):
    gains = np.random.default_rng(0).exponential(size=(16, tones, links, links))
    return js.Problem.from_gains(gains * (0.1 + 0.9 * np.eye(links)), 0.01, 1.0, **more)

problems = {problems}
began = time.process_time(), time.perf_counter()
jax.block_until_ready([({call})(problem) for problem in problems])
print(time.process_time() - began[0], time.perf_counter() - began[1])
"""
SEVERAL, OWED = "[network(10, 5)]", "[network(10, 5, min_rate=0.5)]"
CASES = {
    "sum-rate, 20 links on one tone": ("[network(20, 1)]", "js.solve"),
    "sum-rate, 10 links on 5 tones": (SEVERAL, "js.solve"),
    "max-min": (SEVERAL, "lambda x: js.solve(x, goal='max-min')"),
    "proportional fairness": (SEVERAL, "lambda x: js.solve(x, goal='proportional-fair')"),
    "sum-rate under targets": (OWED, "js.solve"),
    "its gradient under jit": (OWED, "jax.jit(jax.grad(lambda x: js.solve(x).sum_rate.sum()))"),
}


def measure(checkout: Path, problems: str, call: str) -> list[list[float]]:
    """Processor and clock seconds in a new process: with an empty cache, and then with its own."""
    with tempfile.TemporaryDirectory() as empty:
        settings = {n: x for n, x in os.environ.items() if n != "JAX_COMPILATION_CACHE_DIR"}
        settings |= {"PYTHONPATH": str(checkout.resolve()), "XDG_CACHE_HOME": empty}
        # Importing jaxspec has set this, which the other checkout may not do.
        settings.pop("XLA_FLAGS", None)
        command = [sys.executable, "-c", PROGRAM.format(problems=problems, call=call)]
        runs = [subprocess.check_output(command, env=settings, cwd=empty) for _ in range(2)]
    return [list(map(float, printed.split())) for printed in runs]


def first_calls(beside: Path | None, repeats: int) -> None:
    print(f"The first call on 16 channels in a new process, in seconds; the least of {repeats}.")
    heading = f"{'':32}{'processor':>10}{'clock':>7}{'cached':>8}"
    print(heading + (f"   processor time over that of {beside}, and cached" if beside else ""))
    checkouts = [Path(js.__file__).parents[1], *([beside] if beside else [])]
    for name, case in CASES.items():
        runs = [[measure(checkout, *case) for checkout in checkouts] for _ in range(repeats)]
        ours, *theirs = np.min(runs, 0)
        ratios = "".join(f"{x:8.2f}" for other in theirs for x in ours[:, 0] / other[:, 0])
        print(f"{name:32}{ours[0, 0]:10.1f}{ours[0, 1]:7.1f}{ours[1, 0]:8.1f}{ratios}", flush=True)
