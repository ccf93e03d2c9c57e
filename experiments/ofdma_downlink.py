"""What power control adds to the proportional-fair scheduler, in a multi-cell OFDMA downlink."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from _common import BITS_PER_NAT, options, save, titled

import jaxspec as js

CELLS, USERS_PER_CELL, TONES = 7, 4, 6


def main() -> None:
    chosen = options(__doc__)
    networks, slots = (2, 40) if chosen.quick else (24, 200)
    shape = networks, CELLS, USERS_PER_CELL, TONES
    problem = js.scenarios.cellular(jax.random.key(0), *shape, orthogonal=True)
    found = titled({x: js.schedule(problem, slots, method=x) for x in ("auto", "equal-power")})
    rows = []
    for name, schedule in found.items():
        bits = np.asarray(schedule.mean_rates) * BITS_PER_NAT
        row = {
            "geometric_mean_bits": np.exp(np.log(bits).mean(1)).mean(),
            "fifth_percentile_bits": np.percentile(bits, 5),
            "sum_rate_bits": bits.sum(1).mean(),
            "watts_per_station": float(schedule.power.sum((2, 3)).mean()) / CELLS,
        }
        print(f"{name}:", ", ".join(f"{key} {value:.3g}" for key, value in row.items()))
        rows.append({"method": name} | {key: float(value) for key, value in row.items()})

    figure, axes = plt.subplots()
    js.plot.rate_distribution(found, ax=axes)
    axes.set(xlabel="User's long-term rate (bits)")
    save(chosen.out / "ofdma_downlink", figure, rows)


if __name__ == "__main__":
    main()
