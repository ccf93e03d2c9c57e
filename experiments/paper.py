"""Both experiments of Hayashi and Luo's Section VI: all six figures, and a test of each claim."""

import itertools
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np
from _common import BITS_PER_NAT, margin, options, save, timed, titled
from jaxtyping import Float

import jaxspec as js

METHODS = list(js.PAPER_METHODS)
IWFA, DUAL_A, DUAL_B, LOCAL_A, LOCAL_B = range(5)
DISTANCES = np.arange(1, 11) / 50
LEVELS = np.arange(-10, 31, 5)
BY_DISTANCE = ("distance", DISTANCES, "Distance Δ from transmitter to receiver")
BY_LEVEL = ("budget_db", LEVELS, "Power budget level β (dB)")
TIE = 1e-9

Curves = Float[np.ndarray, "method point"]


class Results(NamedTuple):
    bits: Float[np.ndarray, "method point trial"]
    seconds: Curves  # for one channel
    capped: Curves  # the share of trials that hit the step cap
    crosstalk: Float[np.ndarray, " point"]  # the median

    @property
    def is_best(self) -> Float[np.ndarray, "method point trial"]:
        return self.bits >= self.bits.max(0) * (1 - TIE)


def run(settings: list[dict], trials: int, repeats: int) -> Results:
    """Every point has the same positions and fading, which keeps the curves smooth."""
    channels, starts = jax.random.split(jax.random.key(0))
    problems = [js.scenarios.wireless(channels, trials, **setting) for setting in settings]
    keys = jax.random.split(starts, trials)
    runs = [
        [
            timed(partial(js.solve, p, method, key=keys if name == "iwfa" else None), repeats)
            for p in problems
        ]
        for name, method in js.PAPER_METHODS.items()
    ]
    return Results(
        np.array([[solution.sum_rate for solution, _ in row] for row in runs]) * BITS_PER_NAT,
        np.array([[seconds / trials for _, seconds in row] for row in runs]),
        np.array([[np.mean(s.status == js.Status.MAX_STEPS) for s, _ in row] for row in runs]),
        np.array([np.median(np.asarray(p.crosstalk)[..., 0, 1]) for p in problems]),
    )


def draw_layout(stem: Path) -> None:
    rng = np.random.default_rng(3)
    transmitters, turn = rng.random((4, 2)), rng.uniform(0, 2 * np.pi, 4)
    receivers = transmitters + 0.15 * np.stack([np.cos(turn), np.sin(turn)], 1)
    figure, axis = plt.subplots(figsize=(4.2, 4.4))
    for tx, rx in itertools.permutations(range(4), 2):
        label = "Crosstalk" if (tx, rx) == (0, 1) else None
        axis.plot(*np.c_[transmitters[tx], receivers[rx]], ":", c="0.7", lw=0.9, label=label)
    axis.add_patch(plt.Rectangle((0, 0), 1, 1, fill=False, color="0.4", lw=0.8))
    js.plot.layout(transmitters, receivers, unit=None, ax=axis)
    axis.set_title(r"Four links, $\Delta$ = 0.15")
    axis.grid(False)
    columns = ("tx_x", "tx_y", "rx_x", "rx_y")
    save(stem, figure, [dict(zip(columns, r, strict=True)) for r in np.c_[transmitters, receivers]])


def draw_curves(
    stem: Path,
    x: tuple,
    column: str,
    label: str,
    samples: np.ndarray,
    first: int = 0,
    **axes: tuple,
) -> None:
    """Plot `[method, point]` values, or the means of `[method, point, trial]` with their bands."""
    figure, axis = plt.subplots()
    shown, rows = dict(list(zip(METHODS, samples, strict=True))[first:]), []
    js.plot.curves(x[1], titled(shown), xlabel=x[2], ylabel=label, ax=axis).legend().remove()
    for method, own in shown.items():
        for at, values in zip(x[1], own, strict=True):
            interval = {"ci95_half_width": margin(values)} if values.ndim else {}
            rows.append({x[0]: at, "method": method, column: values.mean()} | interval)
    axis.set(xticks=x[1], **axes)
    axis.ticklabel_format(useOffset=False)
    figure.legend(loc="outside upper center", ncols=4 if first else 3, columnspacing=1.2)
    save(stem, figure, rows)


def claims(first: Results, second: Results) -> list[tuple[str, bool, str]]:
    """Each claim of the text, whether it held, and the evidence."""
    mean, by_level, seconds = first.bits.mean(-1), second.bits.mean(-1), first.seconds.mean(1)
    far, high = DISTANCES >= 0.1, LEVELS >= 20
    cheaper = seconds[:LOCAL_A].min() / seconds[LOCAL_A:].max()
    near_lead = mean[IWFA, 0] / mean[1:, 0].max()
    far_lead = (mean[1:, far] / mean[IWFA, far]).min()
    b_lead = (mean[DUAL_B] - mean[[DUAL_A, LOCAL_A, LOCAL_B]]).min()
    b_best = first.is_best[DUAL_B, far].mean(-1).min()
    low_lead = by_level[IWFA, 0] / by_level[1:, 0].max()
    high_lead = by_level[DUAL_B:, -1].min() / by_level[IWFA, -1]
    a_lag = (by_level[DUAL_B:, high] - by_level[DUAL_A, high]).min()
    a_capped = second.capped[DUAL_A, high].min()
    return [
        (
            "Crosstalk grows with the distance",
            (np.diff(first.crosstalk) > 0).all(),
            f"its median goes from {first.crosstalk[0]:.1e} to {first.crosstalk[-1]:.1e}",
        ),
        (
            "The local searches are much cheaper than the rest (read as: by half)",
            cheaper >= 2,
            f"the next cheapest takes {cheaper:.1f} times as long",
        ),
        ("IWFA beats FDMA at a short distance", near_lead > 1, f"{near_lead:.2f} times at 0.02"),
        (
            "FDMA is far above IWFA at long distances (read as: by a fifth)",
            far_lead > 1.2,
            f"at least {far_lead:.2f} times from 0.1",
        ),
        ("Dual B has the highest FDMA mean", b_lead > 0, f"by at least {b_lead:.2f} bits"),
        ("Dual B is best in over 90% of trials from 0.1", b_best > 0.9, f"at least {b_best:.1%}"),
        ("IWFA beats FDMA at low power", low_lead > 1, f"{low_lead:.2f} times at -10 dB"),
        ("FDMA beats IWFA at high power", high_lead > 1, f"{high_lead:.2f} times at 30 dB"),
        (
            "Dual A trails the other FDMA methods from 20 dB",
            a_lag > 0,
            f"by {a_lag:.1f} bits or more",
        ),
        ("Dual A is then stopped by its step cap", a_capped > 0.5, f"in {a_capped:.1%} of trials"),
    ]


def main() -> None:
    chosen = options(__doc__)
    trials, out = 50 if chosen.quick else 1000, chosen.out
    print(f"Experiment 1: {len(DISTANCES)} distances, {trials} trials each", flush=True)
    first = run([{"distance": distance} for distance in DISTANCES], trials, repeats=6)
    print(f"Experiment 2: {len(LEVELS)} budget levels, {trials} trials each", flush=True)
    second = run([{"distance": 0.04, "budget_db": (b - 3, b + 3)} for b in LEVELS], trials, 1)

    rate = "sum_rate_bits", "Mean sum-rate (bits)"
    time = "microseconds", "Time per channel (µs)", first.seconds * 1e6
    ratio = "ratio", "Sum-rate relative to local search A", first.bits / first.bits[LOCAL_A]
    best = "times_best", f"Trials best or tied, of {trials:,}", first.is_best.sum(-1)
    draw_layout(out / "figure1_layout")
    draw_curves(out / "figure2_time", BY_DISTANCE, *time, ylim=(0, None))
    draw_curves(out / "figure3_sum_rate", BY_DISTANCE, *rate, first.bits)
    draw_curves(out / "figure4_ratio", BY_DISTANCE, *ratio, first=DUAL_A)
    draw_curves(out / "figure5_best", BY_DISTANCE, *best)
    draw_curves(out / "figure6_budget", BY_LEVEL, *rate, second.bits)
    print("\nThe paper's claims:")
    for claim, held, evidence in claims(first, second):
        print(f"{'held' if held else 'NOT HELD':>8}  {claim}: {evidence}")


if __name__ == "__main__":
    main()
