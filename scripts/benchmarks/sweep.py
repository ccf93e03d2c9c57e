"""Throughput of a sweep on one core and on two, and its peak memory at two sizes.

Each figure comes from a fresh process, pinned to its cores, that draws, solves and saves the
paper's scenario. The folders go to the temporary directory, and take 1 GB at most.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

METHODS = ("iwfa", "dual-b")
REPEATS = 3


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
    with tempfile.TemporaryDirectory() as folder:
        # A short sweep with the same chunk size compiles the code, so the timed one does not.
        size = default_chunk_size(trials, js.scenarios.wireless(jax.random.key(0), 1))
        js.sweep(Path(folder, "warm"), methods, size, chunk_size=size)
        began = time.perf_counter(), time.process_time()
        result = js.sweep(Path(folder, "timed"), methods, trials)
        seconds, busy = time.perf_counter() - began[0], time.process_time() - began[1]
    assert result.complete
    # Unlike ru_maxrss, this does not inherit the peak of the process that started us.
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    peak = int(status["VmHWM"].split()[0]) * 1024
    return {"rate": trials / seconds, "cores_busy": busy / seconds, "peak_mb": peak / 1e6}


def main(quick: bool = False) -> None:
    if not hasattr(os, "sched_setaffinity"):
        print("Sweeps: skipped, because pinning a process to cores needs Linux.")
        return
    cores = sorted(os.sched_getaffinity(0))[:2]
    timed, small, repeats = (50_000, 100_000, 1) if quick else (500_000, 1_000_000, REPEATS)

    print(f"Sweep of {' and '.join(METHODS)}, {timed:,} channels, best of {repeats}:")
    # The core counts take turns, so that a slow spell of the machine hits both.
    runs = [
        [measure(cores[:count], METHODS, timed) for count in range(1, len(cores) + 1)]
        for _ in range(repeats)
    ]
    best = [max(own, key=lambda run: run["rate"]) for own in zip(*runs, strict=True)]
    for name, run in zip(("one core", "two cores"), best, strict=False):
        print(f"  {name:9} {run['rate']:9,.0f} channels/s ({run['cores_busy']:.2f} cores busy)")
    if len(best) == 2:
        print(f"  speed-up  {best[1]['rate'] / best[0]['rate']:9.2f} (target 1.7)")

    print(f"Peak memory of a sweep of {METHODS[0]}:")
    peaks = [measure(cores, METHODS[:1], trials)["peak_mb"] for trials in (small, 10 * small)]
    for trials, peak in zip((small, 10 * small), peaks, strict=True):
        print(f"  {trials:10,} channels {peak:6.0f} MB")
    print(f"  growth {peaks[1] / peaks[0] - 1:+.1%} (target: at most 20%, and under 2,000 MB)")


if __name__ == "__main__":
    print(json.dumps(run_job(*json.loads(sys.argv[1]))))
