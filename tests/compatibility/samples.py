"""Write a sample of each format with the jaxspec that is importable, and say what it holds.

At a release: python tests/compatibility/samples.py tests/compatibility/samples-X.Y.Z
"""

import contextlib
import dataclasses
import json
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxspec as js
from jaxspec.cli import main
from jaxspec.io.schedules import read_schedule

SWEEP = {
    "methods": {"iwfa": "iwfa", "local": js.LocalSearchA()},
    "trials": 10,
    "grid": {"users": 2, "tones": 3, "distance": [0.05, 0.2]},
    "seed": 3,
    "chunk_size": 4,
}
GOAL_SWEEP = {
    "methods": ["priced", "auto"],
    "trials": 6,
    "grid": {"users": 2, "tones": 1, "min_rate": ["0.5bit", "6bit"]},
    "goal": js.goals.Efficiency(2.0, 3.0),
    "chunk_size": 4,
    "save_powers": True,
}
SUMMARY = (
    "points methods trials finished mean margin std converged steps complete objective "
    "objective_margin invalid missed goal score score_margin score_name"
)
LIMITS = {
    "self_interference": [[0.25, 0]],
    "limit_gains": [[[1, 0], [0.5, 2]]],
    "limit": [2, np.inf],
}
ASSIGNMENT = {"max_tones": [1, np.inf], "orthogonal": True}


def contents(path):
    """All that jaxspec reads from a sample, as nested dicts of plain values."""
    if path.name.startswith("problem"):
        found = vars(js.load(path)) | {"budget_at_20_dbm": js.load(path, budget="20dBm").budget}
    elif path.name.startswith("result"):
        result = js.io.load_result(path)
        found = {x: getattr(result, x) for x in ("power", "values", "settings", "batch_shape")}
    elif path.name.startswith("schedule"):
        schedule, settings = read_schedule(path, "1MB")
        found = vars(schedule) | {"state": schedule.state._asdict(), "settings": settings}
    else:
        with warnings.catch_warnings(action="ignore"):  # of the trials that missed their targets
            sweep = js.sweeps.read(path)
        found = {name: getattr(sweep, name) for name in SUMMARY.split()}
        for method in sweep.methods:
            for point in range(len(sweep.points)):
                found[f"{method} at {point}"] = sweep.results(method, point)._asdict()
                with contextlib.suppress(ValueError):  # It has no powers.
                    found[f"powers of {method} at {point}"] = sweep.powers(method, point)
    return json.loads(json.dumps(found, default=lambda x: np.asarray(x).tolist()))


def plain_problem():
    """Every optional part but the constraints: two batch axes, weights, a mask, a dead link."""
    draw = np.random.default_rng(0).integers
    noise, crosstalk = draw(1, 9, (2, 1, 3, 2)) / 8, draw(0, 9, (2, 1, 3, 2, 2)) / 4
    crosstalk[..., [0, 1], [0, 1]] = 1
    noise[0, 0, 1, 1] = np.inf
    crosstalk[..., [0, 1], [0, 1]] = 1
    return js.Problem(noise, crosstalk, [3, 5], [1, 2], [[2, 4], [np.inf, 3], [2, 0]])


def write(folder):
    plain = plain_problem()
    solution = js.solve(plain, "dual-b")
    extras = {"settings": {"note": "é; =1"}, "certificate": js.certify(plain, solution.power)}
    _save(folder, "", plain, solution, power_unit="W", **extras)
    js.sweep(folder / "sweep", **SWEEP)
    _write_constrained(folder, plain)
    schedule = js.schedule(plain, 4, method="iwfa", memory=0.5)
    for suffix in ("npz", "mat", "h5"):
        extras = {"settings": {"note": "é; =1"}, "tone_numbers": [33, 34, 40]}
        js.save(folder / f"schedule.{suffix}", schedule, power_unit="W", **extras)
    held = (f'"{path.name}": {json.dumps(contents(path))}' for path in sorted(folder.iterdir()))
    (folder / "contents.json").write_text("{\n" + ",\n".join(list(held)) + "\n}\n")


def _save(folder, name, solved, solution, **extras):
    for suffix in ("npz", "mat", "h5"):
        js.save(folder / f"problem{name}.{suffix}", solved, power_unit="W")
    for suffix in ("npz", "mat", "h5", "csv", "tsv"):
        js.save(folder / f"result{name}.{suffix}", solution, **extras)


def _write_constrained(folder, plain):
    """Every constraint, a missed target, whole bits, and the results of other goals."""
    problem = dataclasses.replace(
        plain,
        min_rate=[[[0.5, 0]], [[30, 1]]],
        max_sinr=[[7, np.inf]],
        station=[2, 0],
        station_budget=[4, np.inf, 2.5],
    )
    bits = js.solve(problem, "whole-bits")
    _save(folder, "-constrained", problem, bits, problem=problem, tone_numbers=[33, 34, 40])
    for name, flags in {
        "efficiency.csv": "--goal efficiency --circuit-power 2W --inefficiency 3",
        "max-min.npz": "--goal max-min",
        "utility.mat": "--method gradient --goal AlphaFair(2)",
    }.items():
        files = "problem-constrained.npz", "--out", f"result-{name}"
        with contextlib.chdir(folder):  # A result names its file of channels.
            assert main(["solve", *files, *flags.split()]) == 0
    js.sweep(folder / "sweep-goal", **GOAL_SWEEP)
    for name, method, fields in (
        ("-limits", "priced", LIMITS),
        ("-assignment", "auto", LIMITS | ASSIGNMENT),
        ("-floors", "priced", {"min_power": [[0.25, 0]]}),
    ):
        problem = dataclasses.replace(plain, **fields)
        _save(folder, name, problem, js.solve(problem, method), problem=problem)
        js.sweep(folder / f"sweep{name}", method, channels=problem, save_powers=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    Path(sys.argv[1]).mkdir()
    write(Path(sys.argv[1]))
