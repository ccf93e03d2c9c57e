"""Throughput of a sweep on one core and on two, and its peak memory at two sizes.

Each figure comes from a fresh process, pinned to its cores, that draws, solves and saves the
paper's scenario. The folders go to the temporary directory, and take 1 GB at most.
"""

import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

METHODS = ("iwfa", "dual-b")
REPEATS = 2


def measure(cores: list[int], methods: tuple[str, ...], trials: int) -> dict[str, float]:
    """Run one sweep in a new process that may use only `cores`."""
    job = json.dumps([cores, methods, trials])
    child = subprocess.run([sys.executable, __file__, job], stdout=subprocess.PIPE, check=True)
    return json.loads(child.stdout)


def run_job(cores: list[int], methods: list[str], trials: int) -> dict[str, float]:
    os.sched_setaffinity(0, cores)  # before JAX starts its threads, which inherit it
    import jax

    import jaxspec as js
    from jaxspec import runtime
    from jaxspec.sweeps.schedule import default_chunk_size

    runtime.configure()
    jax.config.update("jax_enable_compilation_cache", False)  # Compiling is part of the peak.
    with tempfile.TemporaryDirectory() as folder:
        # A short sweep with the same chunk size compiles the code, so the timed one does not.
        size = default_chunk_size(trials, js.scenarios.wireless(jax.random.key(0), 1))
        js.sweep(Path(folder, "warm"), methods, size, chunk_size=size)
        began = time.perf_counter()
        result = js.sweep(Path(folder, "timed"), methods, trials)
        seconds = time.perf_counter() - began
    assert result.complete
    # Unlike ru_maxrss, this does not inherit the peak of the process that started us.
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    peak = int(status["VmHWM"].split()[0]) * 1024
    return {"rate": trials / seconds, "peak_mb": peak / 1e6}


def main(quick: bool = False) -> None:
    if not hasattr(os, "sched_setaffinity"):
        print("Sweeps: skipped, because pinning a process to cores needs Linux.")
        return
    cores = sorted(os.sched_getaffinity(0))[:2]
    timed, small, repeats = (50_000, 100_000, 1) if quick else (200_000, 300_000, REPEATS)

    print(f"Sweep of {' and '.join(METHODS)}, {timed:,} channels, best of {repeats}:")
    # The core counts take turns, so that a slow spell of the machine hits both.
    layouts = {"one core": [cores[:1]]}
    if len(cores) == 2:
        # Two separate sweeps share nothing but the machine, and so show the most that it can give.
        layouts |= {"two cores": [cores], "two separate sweeps": [cores[:1], cores[1:]]}
    best = dict.fromkeys(layouts, 0.0)
    with ThreadPoolExecutor(2) as pool:
        for _, (name, layout) in itertools.product(range(repeats), layouts.items()):
            runs = pool.map(lambda own: measure(own, METHODS, timed), layout)
            best[name] = max(best[name], sum(run["rate"] for run in runs))
    for name, rate in best.items():
        print(f"  {name:20}{rate:9,.0f} channels/s, {rate / best['one core']:.2f} times")
    print("  (target for two cores: 1.7 times)")

    print(f"Peak memory of a sweep of {METHODS[0]}:")
    peaks = [measure(cores, METHODS[:1], trials)["peak_mb"] for trials in (small, 10 * small)]
    for trials, peak in zip((small, 10 * small), peaks, strict=True):
        print(f"  {trials:10,} channels {peak:6.0f} MB")
    print(f"  growth {peaks[1] / peaks[0] - 1:+.1%} (target: at most 20%, and under 2,000 MB)")


if __name__ == "__main__":
    print(json.dumps(run_job(*json.loads(sys.argv[1]))))
