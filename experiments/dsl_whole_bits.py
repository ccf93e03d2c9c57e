"""The near-far pair as modems load it: whole bits, 15 at most, and 1 Mbit/s owed to the long line.

IWFA takes no target. Its only lever is the remote terminal's budget, so that is turned down until
the long line has its rate, and each tone's bits are then rounded down.
"""

import matplotlib.pyplot as plt
import numpy as np
from _common import options, save

import jaxspec as js
from jaxspec.scenarios import dsl, dsl_frequencies, mbit_per_second, nats_per_symbol

CO, RT = 0, 1
LINES = ("CO line", "RT line")
TARGET = 1.0  # Mbit/s for the CO line


def iwfa_bits(points):
    """The loading at the largest budget of the RT's that leaves the CO line its target."""
    shares = np.stack([np.ones(points), np.logspace(-7, 0, points)], 1)
    problem = dsl(budget=dsl().budget * shares, max_bits=15)
    power = np.asarray(js.solve(problem, "iwfa").power)
    heard = np.einsum("bntr,bnt->bnr", problem.crosstalk * (1 - np.eye(2)), power)
    bits = np.floor(np.log2(1 + power / (problem.noise + heard)) + 1e-6).astype(int)
    rates = mbit_per_second(bits.sum(1) * np.log(2))
    return bits[np.where(rates[:, CO] >= TARGET - 1e-9, rates[:, RT], -1).argmax()]


def main():
    chosen = options(__doc__)
    problem = dsl(max_bits=15, weights=[0, 1], min_rate=nats_per_symbol([TARGET, 0]))
    solution = js.solve(problem, "whole-bits")
    print(f"whole-bits ended {js.Status(int(solution.status)).name}")
    loadings = {"IWFA": iwfa_bits(101 if chosen.quick else 401), "Whole bits": solution.info.bits}

    frequency, rows = dsl_frequencies(), []
    figure, axes = plt.subplots(2, sharex=True, figsize=(6.4, 4.4))
    for ax, (name, bits) in zip(axes, loadings.items(), strict=True):
        co, rt = mbit_per_second(np.sum(bits, 0) * np.log(2))
        print(title := f"{name}: CO {co:.3f}, RT {rt:.3f} Mbit/s")
        js.plot.allocation(bits, labels=LINES, frequencies=frequency, ax=ax)
        ax.set(ylabel="Bits on the tone", ylim=(0, 15.5), yticks=(0, 5, 10, 15))
        ax.set_title(title, fontsize="medium", loc="left")
        ax.label_outer()
        rows += [
            {"method": name, "mhz": hertz / 1e6, "co_bits": tone[CO], "rt_bits": tone[RT]}
            for hertz, tone in zip(frequency, np.asarray(bits), strict=True)
        ]
    save(chosen.out / "dsl_whole_bits", figure, rows)


if __name__ == "__main__":
    main()
