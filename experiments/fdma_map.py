"""Over crosstalk and budget: where FDMA is in fact best, and where the theorems guarantee it.

Two users. On the left they share a flat channel of 64 tones, the kindest case for the theorems. On
the right they share 12 tones with Rayleigh fading. FDMA counts as best where the default solver,
which may share tones, finds nothing better than the exact FDMA optimum.
"""

import _common
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.lines import Line2D

import jaxspec as js
from jaxspec import theory

FLAT_TONES, FADING_TONES = 64, 12
CROSSTALK_DB, SNR_DB = (-30, 10), (-20, 50)
TIE = 1e-7  # relative
SHADES = LinearSegmentedColormap.from_list("fdma", ["#FFFFFF", "#7DB8DE"])
GUARANTEES = {
    "theorem_3_3": ("Every global maximum is FDMA (Theorem 3.3)", "#D55E00", "-"),
    "proposition_4_1": ("The best FDMA is a local maximum (Proposition 4.1)", "#000000", "--"),
    "theorem_4_1": ("Every even split is a local maximum (Theorem 4.1)", "#007A59", ":"),
    "threshold_20": ("The same, by the budget threshold (20)", "#882255", "-."),
}


def grid(points):
    """The middles of `points` cells along each axis: crosstalk and SNR, in dB."""
    middles = (np.arange(points) + 0.5) / points
    return [low + middles * (high - low) for low, high in (CROSSTALK_DB, SNR_DB)]


def two_users(points, fading):
    """Problems `[snr, crosstalk, trial]`. The SNR is a budget over the noise on half the tones."""
    crosstalk, snr = (10 ** (db / 10) for db in grid(points))
    gains = np.where(np.eye(2, dtype=bool), 1, crosstalk[:, None, None, None, None]) * fading
    budget = snr[:, None, None, None] * fading.shape[1] / 2
    # The whole batch shape tells `from_gains` that the grid is meant.
    return js.Problem.from_gains(gains, 1.0, np.broadcast_to(budget, (points, *gains.shape[:2], 2)))


def guarantees(problem, assignment):
    conditions = (
        theory.optimum_is_fdma(problem),
        theory.assignment_is_local_maximum(problem, assignment),
        theory.every_assignment_is_local_maximum(problem),
        theory.budget_is_large(problem),
    )
    return {name: np.asarray(c.holds) for name, c in zip(GUARANTEES, conditions, strict=True)}


def survey(problem, assignment):
    """For each trial: whether FDMA is best, what sharing gains, and which theorems hold."""
    fdma = np.asarray(theory.fill_assignment(problem, assignment).sum_rate)
    gain = np.maximum(np.asarray(js.solve(problem).sum_rate) - fdma, 0)
    found = {"fdma_best": gain <= TIE * fdma, "sharing_gain_bits": gain * _common.BITS_PER_NAT}
    return found | guarantees(problem, assignment)


def draw(axes, title, found, outlines):
    best = found["fdma_best"].mean(-1)
    mesh = axes.pcolormesh(*grid(len(best)), 100 * best, cmap=SHADES, vmin=0, vmax=100)
    mesh.set_rasterized(True)
    for name, (_, colour, dashes) in GUARANTEES.items():
        share = outlines[name].mean(-1)
        if share.min() < 0.5 < share.max():
            axes.contour(*grid(len(share)), share, [0.5], colors=colour, linestyles=dashes)
    axes.set(title=title, xlabel="Crosstalk (dB)")
    return mesh


def table(channel, found):
    crosstalk, snr = grid(len(found["fdma_best"]))
    for i, j in np.ndindex(len(snr), len(crosstalk)):
        means = {name: float(values[i, j].mean()) for name, values in found.items()}
        yield {"channel": channel, "crosstalk_db": crosstalk[j], "snr_db": snr[i], **means}


def main():
    options = _common.options(__doc__)
    points, trials = (6, 2) if options.quick else (28, 20)
    rayleigh = np.random.default_rng(0).exponential(size=(trials, FADING_TONES, 2, 2))
    flat = np.ones((1, FLAT_TONES, 2, 2))
    halves = np.arange(flat.shape[1]) % 2
    # On a flat channel, by symmetry and concavity, the best FDMA gives each user half the tones.
    results = {"flat": survey(two_users(points, flat), halves)}
    fading = two_users(points, rayleigh)
    exact = js.solve(fading, js.ExactFDMA()).power
    results["fading"] = survey(fading, theory.tone_sets(fading, exact).assignment)

    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 4.1), sharey=True)
    fine = results["flat"] if options.quick else guarantees(two_users(200, flat), halves)
    draw(left, f"Flat, {len(halves)} tones", results["flat"], fine)
    title = f"Rayleigh fading, {FADING_TONES} tones"
    mesh = draw(right, title, results["fading"], results["fading"])
    left.set_ylabel("Budget, as SNR on half the tones (dB)")
    figure.colorbar(mesh, ax=right, label="Channels on which FDMA is best (%)")
    lines = [Line2D([], [], label=text, color=c, ls=ls) for text, c, ls in GUARANTEES.values()]
    figure.legend(handles=lines, loc="outside lower center", ncols=2)
    rows = [row for channel, found in results.items() for row in table(channel, found)]
    _common.save(options.out / "fdma_map", figure, rows)

    for channel, found in results.items():
        best = found["fdma_best"]
        print(f"{channel}: auto does not beat FDMA in {best.mean():.1%} of {best.size} cases")
        for name, (text, *_) in GUARANTEES.items():
            holds, beaten = found[name].mean(), (found[name] & ~best).sum()
            print(f"  {text}: holds in {holds:.1%}; FDMA is beaten in {beaten} of those")


if __name__ == "__main__":
    main()
