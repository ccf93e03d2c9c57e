"""How often each method ends at a local maximum, and each FDMA heuristic at the FDMA optimum."""

import _common
import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxspec as js

HEURISTICS = ("dual-a", "dual-b", "local-a", "local-b")
SAME_RATE = 1e-9

options = _common.options(__doc__)
distances = (0.02, 0.2) if options.quick else (0.02, 0.04, 0.06, 0.08, 0.1, 0.15, 0.2)
trials, methods = 100 if options.quick else 1000, [x for x in js.METHODS if x != "equal-power"]

rows = []
for distance in distances:
    problem = js.scenarios.wireless(jax.random.key(0), trials, distance=distance)
    solutions = {method: js.solve(problem, method) for method in methods}
    optimum = np.asarray(solutions["fdma-exact"].sum_rate)
    for method, solution in solutions.items():
        verdicts = np.asarray(js.check(problem, solution.power).verdict)
        row = {"distance": distance, "method": method, "trials": trials}
        row |= {verdict.name.lower(): np.mean(verdicts == verdict) for verdict in js.Verdict}
        exact = np.asarray(solution.sum_rate) >= optimum * (1 - SAME_RATE)
        rows.append(row | {"fdma_optimum": exact.mean() if method in HEURISTICS else ""})


def percent(method, column):
    return 100 * np.array([row[column] for row in rows if row["method"] == method])


figure, axes = plt.subplots(1, 2, figsize=(8.6, 3.6), sharey=True)
heuristics = [method for method in methods if method in HEURISTICS]
for axis, title, column, shown in (
    (axes[0], "Ends at a local maximum", "local_maximum", methods),
    (axes[1], "Finds the exact FDMA optimum", "fdma_optimum", heuristics),
):
    print(f"\n{title}, % of {trials} channels")
    print(f"{'distance':<11}" + "".join(f"{distance:>7}" for distance in distances))
    shares = {method: percent(method, column) for method in shown}
    for method in shown:
        print(f"{method:<11}" + "".join(f"{share:7.1f}" for share in shares[method]))
    titles = {"xlabel": "Link distance", "ylabel": "Share of channels (%)"}
    js.plot.curves(distances, _common.titled(shares), **titles, ax=axis).legend().remove()
    axis.set(title=title, ylim=(-3, 103))
    axis.label_outer()
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")

print()
for verdict in ("saddle", "undecided", "infeasible"):
    count = round(sum(row[verdict] * row["trials"] for row in rows))
    print(f"{verdict}: {count} of {len(rows) * trials} answers")
_common.save(options.out / "local_maxima", figure, rows)
