"""The field's baseline figures, and sum-rate against time at 50, 200 and 1,000 links."""

from functools import partial

import jax
import matplotlib.pyplot as plt
import numpy as np
from _common import BITS_PER_NAT, look, options, save, timed
from matplotlib.axes import Axes

import jaxspec as js

KEY = jax.random.key(0)
LAYOUTS = {50: 64, 200: 16, 1000: 2}
EFFORTS = (0.03, 0.3, 3.0, 10.0)  # beside the default
# The first four give one tone to the strongest link, as local search B does. Equal power is all on.
LEFT_OUT = ("dual-a", "dual-b", "local-a", "fdma-exact", "equal-power")


def d2d(layouts: int, links: int = 50, **settings: object) -> js.Problem:
    """Links at the density of the standard 50."""
    return js.scenarios.d2d(KEY, layouts, links, 500 * (links / 50) ** 0.5, **settings)


def mean_rate(problem: js.Problem, method: str | js.Method) -> float:
    return float(js.solve(problem, method).sum_rate.mean())


def baseline_figures() -> None:
    problem = d2d(2048)
    all_on = float(js.sum_rate(problem, problem.budget[:, None]).mean())
    unaware = js.solve(d2d(2048, gap_db=0.0), "fplinq").power
    references = {
        "FPLinQ": mean_rate(problem, "fplinq"),
        "FPLinQ that is not told of the gap": float(js.sum_rate(problem, unaware).mean()),
    }
    for name, rate in references.items():
        greedy = mean_rate(problem, "greedy") / rate
        print(f"50 links, as a share of {name}: greedy {greedy:.0%}, all on {all_on / rate:.0%}")
    for links in (10, 20, 30):
        bits = mean_rate(js.scenarios.gaussian(KEY, 4096, links), "fp") * BITS_PER_NAT
        print(f"FP on {links} Gaussian links at noise 1: {bits:.2f} bits")
    networks = {
        "50 links": d2d(128),
        "50 long links": d2d(128, reach=(30, 70)),
        "200 links": d2d(16, 200),
        "30 Gaussian links": js.scenarios.gaussian(KEY, 256, 30, noise=0.1),
    }
    for name, problem in networks.items():
        fp = mean_rate(problem, "fp") / mean_rate(problem, js.Auto(4))
        fplinq = mean_rate(problem, "fplinq") / mean_rate(problem, js.OnOff(4))
        print(f"{name}: FP {fp:.1%} of a long search, FPLinQ {fplinq:.0%} of the best schedule")


def race(links: int, layouts: int, names: list[str], efforts: tuple[float, ...]) -> list[dict]:
    problem, rows = d2d(layouts, links), []
    methods = [(name, 1.0, name) for name in names] + [("auto", e, js.Auto(e)) for e in efforts]
    for name, effort, method in methods:
        solution, seconds = timed(partial(js.solve, problem, method), 2)
        row = {"links": links, "method": name, "effort": effort}
        row["sum_rate_bits"] = float(solution.sum_rate.mean()) * BITS_PER_NAT
        rows.append(row | {"milliseconds": seconds / layouts * 1e3})
        print(f"{links:5} links  {name:9}{effort:5g}{rows[-1]['sum_rate_bits']:10.2f} bits", end="")
        print(f"{rows[-1]['milliseconds']:10.3f} ms", flush=True)
    return rows


def draw(top: Axes, bottom: Axes, rows: list[dict]) -> None:
    """The good methods are within a few percent of each other, so they get a panel of their own."""
    fp = next(row["sum_rate_bits"] for row in rows if row["method"] == "fp")
    for name in dict.fromkeys(row["method"] for row in rows):
        own = sorted((row for row in rows if row["method"] == name), key=lambda row: row["effort"])
        times = [row["milliseconds"] for row in own]
        shares = np.array([100 * row["sum_rate_bits"] / fp for row in own])
        style = {"linestyle": ":"} if name == "auto" else {"linestyle": "", "fillstyle": "none"}
        (top if shares.min() > 85 else bottom).plot(times, shares, ms=7, **style, **look(name))
    top.axhline(100, color="grey", linewidth=0.6, zorder=0)
    top.set(title=f"{rows[0]['links']:,} links", xscale="log")
    bottom.set(xlabel="Time per layout (ms)", ylim=(-8, 85), yticks=(0, 40, 80))


def main() -> None:
    chosen = options(__doc__)
    names = [name for name in [*js.METHODS, *js.ONE_TONE_METHODS] if name not in LEFT_OUT]
    if chosen.quick:
        races = [race(50, 16, ["fp", "wmmse", "fplinq", "greedy", "auto"], ())]
    else:
        baseline_figures()
        races = [race(links, layouts, names, EFFORTS) for links, layouts in LAYOUTS.items()]
    figure, panels = plt.subplots(
        2, len(races), figsize=(9.6, 4), height_ratios=(3, 1), sharex="col", squeeze=False
    )
    for (top, bottom), rows in zip(panels.T, races, strict=True):
        draw(top, bottom, rows)
    figure.supylabel("Mean sum-rate (% of FP's)", fontsize="medium")
    lines = {line.get_label(): line for axes in panels[:, 0] for line in axes.get_lines()}
    named = [line for label, line in lines.items() if not label.startswith("_")]
    figure.legend(handles=named, loc="outside right center")
    save(chosen.out / "large_networks", figure, [row for rows in races for row in rows])


if __name__ == "__main__":
    main()
