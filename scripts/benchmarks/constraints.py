"""What targets, caps and stations cost `auto`, and the times of the other goals."""

import dataclasses
from functools import partial
from types import ModuleType

import jax
import numpy as np

import jaxspec as js
from jaxspec.scenarios import cellular, d2d, dsl, gaussian, wireless


def _cases() -> dict[str, js.Problem]:
    key = jax.random.key(0)
    return {
        "64 of 5 Gaussian links": gaussian(key, 64, 5, noise=0.01),
        "64 of the paper's": wireless(key, 64, distance=0.1),
        "16 of 50 links": d2d(key, 16, 50),
        "the near-far pair": dsl(),
        "25 VDSL lines": dsl(0, np.linspace(0.3, 1.2, 25), service="vdsl-up"),
    }


def _constrained(problem: js.Problem, cap: float) -> dict[str, js.Problem]:
    """Each user is owed half of what all can have at once, and pairs share one link's budget."""
    owed = js.solve(problem, goal="max-min").objective[..., None] / 2
    station = np.arange(problem.users) // 2
    parts = {
        "targets": {"min_rate": owed},
        "cap": {"max_sinr": cap},
        "stations": {"station": station, "station_budget": problem.budget[..., ::2]},
    }
    return {name: dataclasses.replace(problem, **part) for name, part in parts.items()}


def constraints(_: ModuleType, channels: int, repeats: int) -> None:
    repeats = max(1, repeats // 3)
    print(
        "auto's time over its time without the constraint (target 5), and channels not converged."
    )
    print(f"{'channels':24}{'plain (ms)':>11}{'targets':>12}{'cap':>12}{'stations':>12}")
    for name, problem in _cases().items():
        problems = {"plain": problem} | _constrained(
            problem, 100 if problem.tones == 1 else 2**15 - 1
        )
        calls = {kind: partial(js.solve, each) for kind, each in problems.items()}
        plain, *others = js.time_calls(calls, repeats).values()
        cells = (
            f"{r.best / plain.best:7.1f} ({np.count_nonzero(r.result.status):2})" for r in others
        )
        print(f"{name:24}{plain.best * 1e3:11.1f}", *cells, sep="", flush=True)

    print("\nEach goal's time on 25 VDSL lines, over the plain sum-rate's (target 5).")
    lines = _cases()["25 VDSL lines"]
    calls = {
        "plain": partial(js.solve, lines),
        "max-min": partial(js.solve, lines, goal="max-min"),
        "proportional-fair": partial(js.solve, lines, goal="proportional-fair"),
        "efficiency": partial(js.solve, lines, goal=js.goals.Efficiency(0.25, 4.0)),
        "least-power": partial(js.solve, _constrained(lines, 1)["targets"], goal="least-power"),
    }
    timings = js.time_calls(calls, repeats)
    for name, timing in timings.items():
        print(f"{name:32}{timing.best / timings['plain'].best:7.1f}", flush=True)

    print("\nThe other goals, in seconds: the first call, and later ones.")
    key, binder = jax.random.key(0), np.linspace(0.3, 1.2, 25)
    efficiency = js.goals.Efficiency(1.0, 4.0)
    lines = dsl(0, binder, service="vdsl-up", max_bits=15)
    calls = {
        "auto, 64 of 7 cells": partial(js.solve, cellular(key, 64)),
        "max-min, 1,000 links": partial(js.solve, d2d(key, 1, 1000, 2236), goal="max-min"),
        "Efficiency, 64 of 10 links": partial(js.solve, gaussian(key, 64, 10), goal=efficiency),
        "whole-bits, the near-far pair": partial(js.solve, dsl(max_bits=15), "whole-bits"),
        "whole-bits, 25 VDSL lines": partial(js.solve, lines, "whole-bits"),
    }
    for name, call in calls.items():
        _result, first, best = js.time_calls({name: call}, repeats)[name]
        print(f"{name:32}{first:7.1f}{best:8.3f}", flush=True)
