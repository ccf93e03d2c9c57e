"""Check jaxspec's answers on a GPU, and then time it there beside PyTorch.

Answers are checked against formulas in NumPy, and against the CPU's in float64. It fails if there
is no GPU, or if a check is wrong, crashes or runs out of time. A timing that does not fit is
skipped, and a missed target is no failure. The timed cases compile side by side with no cache, and
then each has the card to itself. PyTorch runs eagerly, under torch.compile, and in CUDA graphs.
"""

import argparse
import importlib.metadata
import importlib.util
import os
import platform
import sys
import tempfile
import time

began = time.time()
os.environ |= {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}  # Many processes share the card.

import jax  # noqa: E402

import jaxspec as js  # noqa: E402
from benchmarks.gpu import answers, speed  # noqa: E402
from benchmarks.gpu.workers import Options, run_all  # noqa: E402
from jaxspec.machine import usable_cores, usable_memory  # noqa: E402

PARTS = (*answers.PARTS, "speed", *speed.PARTS)
# For a process to start, and to hold its arrays.
WORKER_BYTES = 3 * 2**30
# For the last process to end, after its time is up.
SPARE_SECONDS = 10

parser = argparse.ArgumentParser(prog="scripts/gpu", description=__doc__)
parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
parser.add_argument(
    "--rehearse", action="store_true", help="run on the CPU, with tiny sizes and a GPU's layout"
)
parser.add_argument(
    "--precision",
    choices=("float64", "float32"),
    help="only this one; by default both are checked, and float64 is timed",
)
parser.add_argument("--minutes", type=float, help="when to stop; by default 8, or 60 to rehearse")
given = parser.parse_args()
minutes = (60 if given.rehearse else 8) if given.minutes is None else given.minutes
if unknown := set(given.parts) - set(PARTS):
    parser.error(f"unknown part {min(unknown)!r}; choose from {', '.join(PARTS)}")
if not minutes > 0:
    parser.error(f"--minutes is {minutes:g}; give a time above zero")

if given.rehearse:
    jax.config.update("jax_platforms", "cpu")
    os.environ["JAX_PLATFORMS"] = "cpu"
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
elif jax.default_backend() != "gpu":
    sys.exit(
        f"error: JAX {jax.__version__} finds no GPU, in {sys.executable}. With a card, run pip "
        'install ".[cuda]". Without one, --rehearse runs these checks on the CPU.'
    )
elif "cpu" not in (os.environ.get("JAX_PLATFORMS") or "cpu"):
    os.environ["JAX_PLATFORMS"] += ",cpu"  # The CPU's answers are the reference.

has_torch = importlib.util.find_spec("torch") is not None
options = Options(
    rehearse=given.rehearse,
    precisions=(given.precision,) if given.precision else ("float64", "float32"),
    has_torch=has_torch,
    workers=max(1, int(min(usable_cores(), usable_memory() / WORKER_BYTES))),
)
card = f"{jax.local_device_count()} x {jax.local_devices()[0].device_kind}"
card = "A rehearsal, with no GPU" if given.rehearse else card
torch = f"PyTorch {importlib.metadata.version('torch')}" if has_torch else "no PyTorch"
print(f"{card}; jaxspec {js.__version__}, JAX {jax.__version__}, {torch},", end=" ")
print(f"Python {platform.python_version()}; {options.workers} processes.", flush=True)
if given.rehearse:
    print("Its times mean nothing.")
if not has_torch and "torch" in given.parts:
    sys.exit('error: the part "torch" needs PyTorch; run pip install ".[torch]"')

parts = given.parts or PARTS
ours, rivals, largest = speed.tasks(parts, options)
# Each stage has its share of the time that is left, so a slow one cannot starve the next.
stages = [
    (answers.HEADING, answers.tasks(parts, options), 11),
    (speed.heading(options), ours, 6),
    ("", rivals, 4),
    ("", largest, 0.1),
]
stages = [stage for stage in stages if stage[1]]
figures, failed, end = {}, [], began + 60 * minutes - SPARE_SECONDS
with tempfile.TemporaryDirectory() as scratch:
    for place, (heading, tasks, share) in enumerate(stages):
        print(heading, end="", flush=True)
        seconds = (end - time.time()) * share / sum(stage[2] for stage in stages[place:])
        results = run_all(tasks, options, seconds, scratch)
        figures, failed = figures | results.figures, failed + results.failed

# A log is often cut to its end, so that holds what matters most.
print(f"\n{card}, in {time.time() - began:.0f} s.")
speed.say_targets(parts, options, figures)
skipped = sum(len(stage[1]) for stage in stages) - len(figures) - len(failed)
print(f"{len(figures)} right, {skipped} skipped, {len(failed)} failed", *failed, sep="\n  ")
sys.exit(bool(failed))
