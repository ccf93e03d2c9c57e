"""Every method as a share of the certified bound on the optimum, and quality against time."""

from functools import partial

import jax
import matplotlib.pyplot as plt
import numpy as np
from _common import look, options, save, timed, titled

import jaxspec as js

REL_GAP = 1e-3
EFFORTS = (0.1, 0.3)


def main() -> None:
    chosen = options(__doc__)
    distances = (0.04, 0.2) if chosen.quick else (0.02, 0.04, 0.06, 0.08, 0.1, 0.15, 0.2)
    trials = 10 if chosen.quick else 400
    methods = dict(js.METHODS)
    cheaper = {f"auto, effort {e:g}": js.Auto(e) for e in EFFORTS}
    rows = []
    for distance in distances:
        problem = js.scenarios.wireless(jax.random.key(2), trials, distance=distance)
        runs = {
            name: timed(partial(js.solve, problem, m)) for name, m in (methods | cheaper).items()
        }
        gap = 0.01 if chosen.quick else REL_GAP
        bound = js.certify(problem, runs["auto"][0].power, gap).upper_bound.mean()
        for name, (solution, seconds) in runs.items():
            share = 100 * float(solution.sum_rate.mean()) / bound
            row = {"distance": distance, "method": name, "percent_of_bound": share}
            rows.append(row | {"microseconds": seconds / trials * 1e6})
        print(f"distance {distance} done", flush=True)

    def column(name: str, key: str) -> np.ndarray:
        return np.array([row[key] for row in rows if row["method"] == name])

    def point(name: str) -> tuple[float, float]:
        return column(name, "microseconds").mean(), column(name, "percent_of_bound").mean()

    figure, (left, right) = plt.subplots(1, 2, figsize=(9.4, 3.7), width_ratios=(1.15, 1))
    js.plot.curves(
        distances,
        titled({name: column(name, "percent_of_bound") for name in methods}),
        xlabel="Link distance",
        ylabel="Share of the bound (%)",
        ax=left,
    ).legend().remove()
    left.locator_params("x", nbins=5)
    for name in methods:
        hollow = {} if name == "auto" else {"markerfacecolor": "none"}
        right.plot(*point(name), markersize=8, linestyle="", **hollow, **look(name))
    efforts = [point(name) for name in [*cheaper, "auto"]]
    right.plot(*np.transpose(efforts), "k*:", markersize=5)
    label = f"Auto at effort {', '.join(map(str, EFFORTS))} and 1"
    right.annotate(label, efforts[-1], (4, -20), textcoords="offset points", ha="right", size=8)
    right.set(xlabel="Time per channel (µs)", ylabel="Mean over the distances (%)", xscale="log")
    figure.legend(*left.get_legend_handles_labels(), loc="outside right center")
    print(f"\n{'method':18}{'mean %':>8}{'worst %':>9}{'us':>8}")
    for name in methods | cheaper:
        worst = column(name, "percent_of_bound").min()
        print(f"{name:18}{point(name)[1]:8.2f}{worst:9.2f}{point(name)[0]:8.0f}")
    save(chosen.out / "quality", figure, rows)


if __name__ == "__main__":
    main()
