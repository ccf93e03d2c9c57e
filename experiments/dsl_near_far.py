"""The near-far problem of ADSL: the rate region and the spectra of IWFA, FDMA (dual B) and auto.

One line runs from the central office (CO), 0 to 5 km, and one from a remote terminal (RT), 4 to
7 km. The RT transmits where the CO line's signal is already weak.
"""

import matplotlib.pyplot as plt
import numpy as np
from _common import look, options, save

import jaxspec as js
from jaxspec.scenarios import dsl, dsl_frequencies, mbit_per_second

CO, RT = 0, 1
LINES = ("CO line", "RT line")
SYMBOL_RATE = 4000  # a second
TARGET = 1.0  # Mbit/s for the CO line, where the spectra are compared


def trace(method, points):
    """Solutions from favouring the CO line to favouring RT."""
    problem = dsl()
    if method == "iwfa":
        # IWFA ignores weights. Its only lever is to turn down the RT's budget.
        shares = np.stack([np.ones(points), np.append(0, np.logspace(-7, 0, points - 1))], 1)
        solution = js.solve(dsl(budget=problem.budget * shares), method)
    else:
        solution = js.rate_region(problem, method, points=points).solution
    if unfinished := int((solution.status != js.Status.CONVERGED).sum()):
        print(f"{method} hit its step cap on {unfinished} of {points} points")
    return solution


def main():
    chosen = options(__doc__)
    points = 31 if chosen.quick else 201
    methods = ("iwfa", "dual-b", "auto")
    frequency = dsl_frequencies()
    figure, axes = plt.subplot_mosaic([["region", m] for m in methods], figsize=(8.6, 4.4))
    rows = []
    for method in methods:
        solution = trace(method, points)
        rates, power = mbit_per_second(solution.rates), np.asarray(solution.power)
        pick = np.where(rates[:, CO] >= TARGET, rates[:, RT], -1).argmax()
        style = look(method)
        print(
            f"{style['label']}: the best point with CO at {TARGET:g} Mbit/s or more has "
            f"CO {rates[pick, CO]:.3f} and RT {rates[pick, RT]:.3f} Mbit/s"
        )
        js.plot.rate_region(
            {style["label"]: solution},
            users=(RT, CO),
            labels=LINES,
            symbol_rate=SYMBOL_RATE,
            ax=axes["region"],
        )
        axes["region"].plot(*rates[pick, [RT, CO]], style["marker"], color=style["color"], ms=9)

        density, panel = power[pick] * 1000 / (frequency[1] - frequency[0]), axes[method]
        js.plot.allocation(
            density, labels=LINES, frequencies=frequency, unit="mW/Hz", decibels=True, ax=panel
        ).legend().remove()
        title = f"{style['label']}: CO {rates[pick, CO]:.2f}, RT {rates[pick, RT]:.2f} Mbit/s"
        panel.set(ylim=(-90, -30), xlim=(0.138, 1.104), yticks=(-80, -60, -40))
        panel.set_title(title, fontsize="medium", loc="left")
        if method != methods[-1]:
            panel.set(xlabel="", xticklabels=[])

        blank = dict.fromkeys(["mhz", "co_watts", "rt_watts"], "")
        for point, (co, rt) in enumerate(rates):
            row = {"method": method, "point": point, "co_mbit_per_s": co, "rt_mbit_per_s": rt}
            rows.append(row | blank)
            if point == pick:
                spectrum = np.column_stack([frequency / 1e6, power[pick]])
                rows += [row | dict(zip(blank, tone, strict=True)) for tone in spectrum]

    axes["region"].set(xlim=(0, None), ylim=(0, None))
    axes["region"].legend(loc="lower left")
    axes[methods[2]].legend(loc="lower right")
    save(chosen.out / "dsl_near_far", figure, rows)


if __name__ == "__main__":
    main()
