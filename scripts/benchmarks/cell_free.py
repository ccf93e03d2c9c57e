"""Max-min in cell-free uplinks, beside a fixed-point iteration in batched NumPy."""

from functools import partial
from types import ModuleType

import jax
import numpy as np
from jaxtyping import Float

import jaxspec as js
from benchmarks.networks import PAUSE

ACCURACIES = (1e-3, 1e-8)
MOST_STEPS = 100_000


def numpy_max_min(
    noise: Float[np.ndarray, "batch K"],
    coupling: Float[np.ndarray, "batch K K"],
    budget: Float[np.ndarray, "batch K"],
    accuracy: float,
) -> Float[np.ndarray, "batch K"]:
    """Set each power to its interference plus noise, and scale them all to the budgets.

    `coupling` is the crosstalk, `[tx, rx]`, with the self-interference on its diagonal. While some
    user is at its budget, the optimum lies between the least and the greatest SINR. So a layout
    is done when those are within the share `accuracy` of each other.
    """
    answer, places, power = np.empty_like(budget), np.arange(len(budget)), budget
    for _ in range(MOST_STEPS):
        floor = noise + np.matmul(power[:, None], coupling)[:, 0]
        sinr = power / floor
        going = sinr.max(1) > (1 + accuracy) * sinr.min(1)
        if going.mean() <= 0.5:  # Dropping layouts copies the rest, so it waits for half of them.
            answer[places] = power
            if not going.any():
                return answer
            places, noise, coupling, budget, floor = (
                x[going] for x in (places, noise, coupling, budget, floor)
            )
        power = floor * (budget / floor).min(1, keepdims=True)
    raise RuntimeError(f"{len(places)} layouts are not within {accuracy} after {MOST_STEPS} steps")


def cell_free(_: ModuleType, channels: int, repeats: int) -> None:
    layouts = 1000 if repeats >= 3 else 125
    problem = js.scenarios.cell_free(jax.random.key(0), layouts)
    noise, budget = np.array(problem.noise)[:, 0], np.array(problem.budget)
    coupling = np.array(problem.crosstalk)[:, 0]
    coupling[:, *np.diag_indices(problem.users)] = np.asarray(problem.self_interference)[:, 0]

    def least_sinr(power: Float[np.ndarray, "batch K"]) -> Float[np.ndarray, " batch"]:
        return (power / (noise + np.matmul(power[:, None], coupling)[:, 0])).min(1)

    calls = {"jaxspec": partial(js.solve, problem, goal="max-min")} | {
        f"NumPy, to {x:.0e}": partial(numpy_max_min, noise, coupling, budget, x) for x in ACCURACIES
    }
    runs = js.time_calls(calls, repeats, pause=PAUSE)
    ours = runs.pop("jaxspec")
    sinr = least_sinr(np.asarray(ours.result.power)[:, 0])
    print(f"Max-min on {layouts:,} cell-free layouts of {problem.users} users.")
    print("solver           seconds  over jaxspec's  largest relative difference in the least SINR")
    print(f"{'jaxspec':16}{ours.best:8.3f}")
    for (name, run), accuracy in zip(runs.items(), ACCURACIES, strict=True):
        apart = abs(least_sinr(run.result) / sinr - 1).max()
        print(f"{name:16}{run.best:8.3f}{run.best / ours.best:16.2f}{apart:12.1e}")
        np.testing.assert_array_less(apart, accuracy + 1e-8)
    print(f"jaxspec's first call took {ours.first:.1f} s.")
