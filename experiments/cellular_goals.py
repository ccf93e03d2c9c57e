"""What max-min fairness, proportional fairness and energy efficiency cost a cellular downlink."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from _common import BITS_PER_NAT, options, save

import jaxspec as js

CELLS, USERS_PER_CELL, TONES = 7, 2, 2
CIRCUIT_WATTS, INEFFICIENCY = 10.0 * CELLS, 4.0
GOALS = {
    "Sum-rate": "sum-rate",
    "Proportional fairness": "proportional-fair",
    "Max-min": "max-min",
    "Efficiency": js.goals.Efficiency(CIRCUIT_WATTS, INEFFICIENCY),
}


def main():
    chosen = options(__doc__)
    trials = 4 if chosen.quick else 200
    problem = js.scenarios.cellular(jax.random.key(0), trials, CELLS, USERS_PER_CELL, TONES)
    solutions = {name: js.solve(problem, goal=goal) for name, goal in GOALS.items()}
    rows = []
    for name, solution in solutions.items():
        bits, watts = np.asarray(solution.rates) * BITS_PER_NAT, solution.power.sum((1, 2))
        row = {
            "sum_rate_bits": bits.sum(1).mean(),
            "cost_percent": 100
            * (1 - solution.sum_rate.sum() / solutions["Sum-rate"].sum_rate.sum()),
            "least_rate_bits": bits.min(1).mean(),
            "silent_percent": 100 * (bits < 1e-6).mean(),
            "sent_watts": watts.mean(),
            "bits_per_watt": (bits.sum(1) / (INEFFICIENCY * watts + CIRCUIT_WATTS)).mean(),
            "converged_percent": 100 * (solution.status == js.Status.CONVERGED).mean(),
        }
        print(f"{name}:", ", ".join(f"{key} {value:.4g}" for key, value in row.items()))
        rows.append({"goal": name} | {key: float(value) for key, value in row.items()})

    figure, (users, sums) = plt.subplots(1, 2, figsize=(8.6, 3.6))
    js.plot.rate_distribution(solutions, ax=users)
    js.plot.rate_distribution(solutions, of="sum_rate", ax=sums).legend().remove()
    save(chosen.out / "cellular_goals", figure, rows)


if __name__ == "__main__":
    main()
