"""The search for each goal: its time, and its share of what a long search finds."""

import dataclasses
from functools import partial
from types import ModuleType

import jax
import numpy as np

import jaxspec as js

LAYOUTS, LINKS, TONES, LONG_EFFORT = 64, 10, 5, 10.0
SIDE = 250 * (LINKS / 50) ** 0.5  # four times the standard density


def dense_network(layouts: int, fading: bool = True) -> js.Problem:
    flat = js.scenarios.d2d(jax.random.key(0), layouts, LINKS, SIDE)
    shape = (layouts, TONES, LINKS, LINKS)
    gains = np.random.default_rng(0).exponential(size=shape) if fading else np.ones(shape)
    direct = np.einsum("bnkk->bnk", gains)
    crosstalk = flat.crosstalk * gains / direct[:, :, None]
    return js.Problem(flat.noise / TONES / direct, crosstalk, flat.budget)


def _score(solution: js.Solution, name: str) -> np.ndarray:
    """Positive, with more being better, and zero where a target is missed."""
    value = np.asarray(solution.objective)
    if name == "proportional-fair":
        value = np.exp(value / LINKS)
    elif name == "least-power":
        value = -1 / value
    return np.where(solution.status <= js.Status.MAX_STEPS, value, 0)


def goals(_: ModuleType, channels: int, repeats: int) -> None:
    print(
        f"auto on {LAYOUTS} dense D2D layouts of {LINKS} links on {TONES} tones, against the best"
    )
    print(f"of it and an effort of {LONG_EFFORT:g}. Targets are 80% of the max-min rate.")
    print(f"{'tones':11}{'goal':19}{'ms a layout':>12}{'mean %':>8}{'worst %':>9}{'converged':>11}")
    for tones, fading in (("fading", True), ("identical", False)):
        free = dense_network(LAYOUTS, fading)
        least = js.solve(free, js.Auto(LONG_EFFORT), goal="max-min").objective
        owed = dataclasses.replace(free, min_rate=0.8 * least[:, None])
        efficiency = js.goals.Efficiency(float(free.budget.max()), 4.0, per_link=True)
        cases = {
            "proportional-fair": (free, "proportional-fair"),
            "max-min": (free, "max-min"),
            "efficiency a link": (free, efficiency),
            "sum-rate, targets": (owed, "sum-rate"),
            "least-power": (owed, "least-power"),
        }
        for name, (problem, goal) in cases.items():
            solve = partial(js.solve, problem, goal=goal)
            usual, _first, seconds = js.time_calls({name: solve}, max(1, repeats // 3))[name]
            ours, long = _score(usual, name), _score(solve(js.Auto(LONG_EFFORT)), name)
            shares = 100 * ours / np.maximum(np.maximum(ours, long), np.finfo(float).tiny)
            converged = np.count_nonzero(usual.status == js.Status.CONVERGED)
            cells = f"{1e3 * seconds / LAYOUTS:12.1f}{shares.mean():8.1f}{shares.min():9.1f}"
            print(f"{tones:11}{name:19}{cells}{converged:11}", flush=True)
