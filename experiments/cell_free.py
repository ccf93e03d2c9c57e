"""The users' rates in a cell-free uplink: at full power, and with power control for three goals."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from _common import BITS_PER_NAT, options, save

import jaxspec as js

GOALS = {"Max-min": "max-min", "SINR product": "sinr-product", "Sum-rate": "sum-rate"}


def main():
    chosen = options(__doc__)
    trials = 4 if chosen.quick else 500
    problem = js.scenarios.cell_free(jax.random.key(0), trials)
    full = problem.budget[:, None]
    rates, powers = {"Full power": js.rates(problem, full)}, {"Full power": full}
    for name, goal in GOALS.items():
        solution = js.solve(problem, goal=goal)
        rates[name], powers[name] = solution.rates, solution.power
        print(f"{name} converged on {(solution.status == js.Status.CONVERGED).sum()} of {trials}")

    rows = []
    for name, nats in rates.items():
        bits = np.asarray(nats) * BITS_PER_NAT
        row = {
            "fifth_percentile_bits": np.percentile(bits, 5),
            "median_bits": np.median(bits),
            "least_rate_bits": bits.min(1).mean(),
            "sum_rate_bits": bits.sum(1).mean(),
            "silent_percent": 100 * (bits < 1e-6).mean(),
            "mean_power_mw": 1000 * powers[name].mean(),
        }
        print(f"{name}:", ", ".join(f"{key} {value:.4g}" for key, value in row.items()))
        rows.append({"power_control": name} | {key: float(value) for key, value in row.items()})

    figure, ax = plt.subplots()
    js.plot.rate_distribution(rates, ax=ax)
    save(chosen.out / "cell_free", figure, rows)


if __name__ == "__main__":
    main()
