"""What the experiments share: set-up, options, the look of a figure, and saving.

Import this before anything runs on JAX: it calls `jaxspec.configure`.
"""

import argparse
import csv
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TypeVar

import jax
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import optax
from jaxtyping import ArrayLike, Float
from matplotlib.figure import Figure
from scipy import stats

import jaxspec as js

js.configure()
matplotlib.use("Agg")
plt.rcParams.update(
    {
        "figure.figsize": (5.2, 3.6),
        "figure.constrained_layout.use": True,
        "font.size": 9.5,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.grid": True,
        "grid.alpha": 0.25,
        "legend.frameon": False,
        "lines.markersize": 4.5,
        "lines.linewidth": 1.4,
        "savefig.dpi": 170,
        "pdf.fonttype": 42,
    }
)

BITS_PER_NAT = 1 / np.log(2)
Result = TypeVar("Result")

look = js.plot.look


def titled(results: Mapping[str, Result]) -> dict[str, Result]:
    """Results by their methods' names, as a legend shows them."""
    return {look(method)["label"]: result for method, result in results.items()}


def options(description: str | None) -> argparse.Namespace:
    """Parse `--quick` and `--out`, and create the output folder."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small run, with rough figures")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the output folder")
    parsed = parser.parse_args()
    parsed.out.mkdir(parents=True, exist_ok=True)
    return parsed


def save(stem: Path, figure: Figure, rows: Iterable[Mapping[str, object]]) -> None:
    """Write the figure as PNG and PDF, and its numbers as CSV."""
    for suffix in (".png", ".pdf"):
        figure.savefig(stem.with_suffix(suffix))
    plt.close(figure)
    table = [{**row, "format_version": 1} for row in rows]
    with stem.with_suffix(".csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(table[0]))
        writer.writeheader()
        writer.writerows(table)
    print(f"Saved {stem}.png, .pdf and .csv")


def timed(call: Callable[[], Result], repeats: int = 1) -> tuple[Result, float]:
    """The result of `call`, and its least time in seconds once it is compiled."""
    result, _, seconds = js.time_calls({"call": call}, repeats)["call"]
    return result, seconds


def trained(
    sum_rate: Callable[[Result, int], jax.Array],
    weights: Result,
    rate: float,
    most: float,
    steps: int,
) -> tuple[Result, list[float]]:
    """The weights after Adam has climbed `sum_rate(weights, step)`, and its bits at each step.

    `rate` is the highest learning rate, and `most` the longest gradient.
    """
    schedule = optax.warmup_cosine_decay_schedule(0, rate, steps // 20, steps)
    optimizer = optax.chain(optax.clip_by_global_norm(most), optax.adam(schedule))

    @jax.jit
    def step(weights: Result, memory: optax.OptState, count: int) -> tuple:
        loss, gradient = jax.value_and_grad(lambda x: -sum_rate(x, count))(weights)
        update, memory = optimizer.update(gradient, memory)
        return optax.apply_updates(weights, update), memory, -loss * BITS_PER_NAT

    memory, curve, tenth = optimizer.init(weights), [], steps // 10
    for count in range(1, steps + 1):
        weights, memory, bits = step(weights, memory, count - 1)
        curve.append(float(bits))
        if count % tenth == 0:
            print(f"step {count} of {steps}: {np.mean(curve[-tenth:]):.1f} bits", flush=True)
    return weights, curve


def margin(values: Float[ArrayLike, " trials"]) -> float:
    """Half the width of the 95% confidence interval of the mean."""
    return float(stats.t.ppf(0.975, np.size(values) - 1) * stats.sem(np.asarray(values)))
