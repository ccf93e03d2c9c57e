"""Measure jaxspec's speed targets, on whichever device JAX finds. Run it on an idle machine."""

import argparse
import importlib
import importlib.metadata
import platform
import sys
from pathlib import Path

import jax

from benchmarks import (
    cell_free,
    cells,
    checks,
    constraints,
    first,
    goals,
    interfaces,
    networks,
    quality,
    schedules,
    solvers,
    sweep,
)
from jaxspec.machine import usable_cores

PARTS = {
    "interfaces": lambda _, __, repeats: interfaces.interfaces(options.only.split(","), repeats),
    "first": lambda *_: first.first_calls(options.beside, 1 if options.quick else 3),
    "paper": solvers.paper_methods,
    "others": solvers.other_methods,
    "networks": networks.networks,
    "cell-free": cell_free.cell_free,
    "constraints": constraints.constraints,
    "goals": goals.goals,
    "cells": cells.cells,
    "schedules": schedules.schedules,
    "tones": solvers.tone_scaling,
    "gradients": solvers.gradients,
    "checks": checks.checks,
    "certificates": quality.certificates,
    "sweep": lambda baseline, channels, repeats: sweep.main(quick=repeats < 3),
}

parser = argparse.ArgumentParser(
    prog="scripts/benchmark",
    description=__doc__,
    epilog="scripts/benchmark a100 [WORD ...] compiles for a GPU with none present, and "
    "scripts/gpu runs on one.",
)
parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
parser.add_argument("--quick", action="store_true", help="an eighth of the channels, twice")
parser.add_argument(
    "--only",
    default="",
    metavar="WORDS",
    help="for interfaces, its features or columns, such as fp,rates,torch",
)
parser.add_argument(
    "--baseline",
    type=Path,
    metavar="FILE",
    help="a Python file to time in place of compiled.py, with the same function `methods`",
)
parser.add_argument(
    "--beside", type=Path, metavar="FOLDER", help="another checkout, to time its first calls too"
)
options = parser.parse_args()
if options.beside and not (options.beside / "jaxspec").is_dir():
    parser.error(f"--beside is {options.beside}, which holds no folder jaxspec")
if unknown := set(options.parts) - set(PARTS):
    parser.error(f"unknown part {min(unknown)!r}; choose from {', '.join(PARTS)}")

jax.config.update("jax_enable_x64", True)  # The one setting that a user needs.
jax.config.update("jax_enable_compilation_cache", False)  # Compile times must be real.
if options.baseline:
    sys.path.append(str(options.baseline.parent))
baseline = importlib.import_module(getattr(options.baseline, "stem", "benchmarks.compiled"))
devices = jax.local_devices()
packages = ("jaxspec-spectrum", "jax", "jaxlib", "numpy", "numba")
print(*(f"{name} {importlib.metadata.version(name)}," for name in packages), end=" ")
print(f"Python {platform.python_version()}; {platform.machine()}, {usable_cores()} cores.")
print(f"JAX has {len(devices)} x {devices[0].device_kind}.", end=" ")
print("Unless stated: 4 users, 12 tones, distance 0.1, float64, after compilation.")
for part in options.parts or PARTS:
    print(flush=True)
    PARTS[part](baseline, *((2048, 2) if options.quick else (16384, 7)))
