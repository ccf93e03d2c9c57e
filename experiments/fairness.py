"""Is the proportionally fair allocation FDMA, and what does fairness cost in sum-rate?

The paper leaves this open. The fair allocation is that of the global search, on the paper's fading
tones and on identical ones, which copy the first.
"""

import dataclasses
import itertools

import jax
import matplotlib.pyplot as plt
import numpy as np
from _common import options, save

import jaxspec as js
from jaxspec import theory

KINDS = ("fading", "identical")
PANELS = {
    "sum_rate_fdma_percent": ("Best sum-rate is FDMA (%)", "Blues", ".0f"),
    "fair_fdma_percent": ("Fair allocation is FDMA (%)", "Blues", ".0f"),
    "cost_percent": ("Sum-rate lost to fairness (%)", "Oranges", ".1f"),
}


def measure(problem: js.Problem) -> dict[str, float]:
    greedy, fair = (js.solve(problem, goal=x) for x in ("sum-rate", "proportional-fair"))
    row = {
        f"{name}_fdma_percent": 100 * theory.is_fdma(problem, solution.power).holds.mean()
        for name, solution in {"fair": fair, "sum_rate": greedy}.items()
    }
    row["cost_percent"] = 100 * (1 - fair.sum_rate.mean() / greedy.sum_rate.mean())
    row["weakest_user_gain"] = fair.rates.min(1).mean() / greedy.rates.min(1).mean()
    row["converged"] = np.mean(fair.status == js.Status.CONVERGED)
    return {name: float(value) for name, value in row.items()}


def main() -> None:
    chosen = options(__doc__)
    distances = (0.02, 0.3) if chosen.quick else (0.02, 0.04, 0.06, 0.1, 0.15, 0.2, 0.3)
    levels = (10,) if chosen.quick else (-70, -50, -30, -10, 10, 30)
    trials = 10 if chosen.quick else 200
    rows = []
    for kind, level in itertools.product(KINDS, levels):
        for distance in distances:
            span = (level - 3, level + 3)
            problem = js.scenarios.wireless(jax.random.key(0), trials, 4, 12, distance, span)
            if kind == "identical":
                noise, crosstalk = (x[:, [0] * 12] for x in (problem.noise, problem.crosstalk))
                problem = dataclasses.replace(problem, noise=noise, crosstalk=crosstalk)
            point = {"distance": distance, "budget_db": level}
            rows.append(point | measure(problem) | {"tones": kind})
        print(f"{kind} tones, {level} dB done", flush=True)

    figure, axes = plt.subplots(2, 3, figsize=(10, 6), sharex=True, sharey=True)
    for axis, (kind, column) in zip(axes.flat, itertools.product(KINDS, PANELS), strict=True):
        title, colours, digits = PANELS[column]
        grid = np.reshape([row[column] for row in rows if row["tones"] == kind], (len(levels), -1))
        top = 100 if colours == "Blues" else max(1, *(row[column] for row in rows))
        axis.imshow(grid, colours, origin="lower", aspect="auto", vmin=0, vmax=top)
        for (i, j), value in np.ndenumerate(grid):
            ink = "white" if value > 0.6 * top else "black"
            axis.text(j, i, format(value, "z" + digits), ha="center", va="center", c=ink, size=8.5)
        axis.set_title(title)
        axis.set_xticks(range(len(distances)), distances)
        axis.set_yticks(range(len(levels)), levels)
        axis.grid(False)
    for axis, kind in zip(axes[:, 0], KINDS, strict=True):
        axis.set_ylabel(f"{kind.capitalize()} tones\nBudget level (dB)")
    for axis in axes[-1]:
        axis.set_xlabel("Distance (more crosstalk →)")
    save(chosen.out / "fairness", figure, rows)


if __name__ == "__main__":
    main()
