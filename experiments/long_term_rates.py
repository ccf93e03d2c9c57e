"""Long-term rates of 50 D2D links under proportional fairness: scheduled, or on fixed powers."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from _common import BITS_PER_NAT, options, save, titled

import jaxspec as js

LAYOUTS, LINKS, SLOTS = 32, 50, 1000
METHODS = ("auto", "fplinq", "itlinq")


def main() -> None:
    chosen = options(__doc__)
    layouts, slots = (4, 200) if chosen.quick else (LAYOUTS, SLOTS)
    problem = js.scenarios.d2d(jax.random.key(0), layouts, LINKS)
    rates = titled({name: js.schedule(problem, slots, method=name).mean_rates for name in METHODS})
    rates["Best fixed powers"] = js.solve(problem, goal="proportional-fair").rates
    rows = []
    for name, nats in rates.items():
        bits = np.asarray(nats) * BITS_PER_NAT
        row = {
            "geometric_mean_bits": np.exp(np.log(bits).mean(1)).mean(),
            "fifth_percentile_bits": np.percentile(bits, 5),
            "median_bits": np.median(bits),
            "sum_rate_bits": bits.sum(1).mean(),
        }
        print(f"{name}:", ", ".join(f"{key} {value:.3g}" for key, value in row.items()))
        rows.append({"method": name} | {key: float(value) for key, value in row.items()})

    figure, axes = plt.subplots()
    js.plot.rate_distribution(rates, ax=axes)
    axes.set(xscale="log", xlabel="Link's long-term rate (bits)", xlim=(0.01, None))
    save(chosen.out / "long_term_rates", figure, rows)


if __name__ == "__main__":
    main()
