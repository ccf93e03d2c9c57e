"""Measure jaxspec's speed targets, on whichever device JAX finds. Run it on an idle machine."""

import argparse
import importlib
import sys
from pathlib import Path

import jax

from benchmarks import quality, solvers, sweep
from jaxspec.runtime import configure, usable_cores

PARTS = {
    "paper": solvers.paper_methods,
    "others": solvers.other_methods,
    "tones": solvers.tone_scaling,
    "large": solvers.large_problems,
    "gradients": solvers.gradients,
    "certificates": quality.certificates,
    "sweep": lambda baseline, channels, repeats: sweep.main(quick=repeats < 3),
}

parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
parser.add_argument("--quick", action="store_true", help="an eighth of the channels, twice")
parser.add_argument(
    "--baseline",
    type=Path,
    metavar="FILE",
    help="a Python file to race in place of compiled.py, with the same function `methods`",
)
options = parser.parse_args()
if unknown := set(options.parts) - set(PARTS):
    parser.error(f"unknown part {min(unknown)!r}; choose from {', '.join(PARTS)}")

configure()
jax.config.update("jax_enable_compilation_cache", False)  # Compile times must be real.
if options.baseline:
    sys.path.append(str(options.baseline.parent))
baseline = importlib.import_module(getattr(options.baseline, "stem", "benchmarks.compiled"))
devices = jax.local_devices()
print(f"JAX {jax.__version__}, {len(devices)} x {devices[0].device_kind}, {usable_cores()} cores.")
print("Unless stated: 4 users, 12 tones, distance 0.1, float64, after compilation.")
for part in options.parts or PARTS:
    print(flush=True)
    PARTS[part](baseline, *((2048, 2) if options.quick else (16384, 9)))
