"""How often `auto` finds the global optimum on one tone with Rayleigh fading, for 2 to 20 users.

The optimum is taken as the best of a long search and of every set of links at full power. Where
that is affordable, branch and bound also proves that nothing is 0.01 bit better than `auto`.
"""

import matplotlib.pyplot as plt
import numpy as np
from _common import BITS_PER_NAT, options, save, titled
from jaxtyping import Float

import jaxspec as js

NOISE = 0.01
TOLERANCE = 0.01  # bits
MOST_USERS_PROVED = 10


def best_set_of_links(gains: Float[np.ndarray, "K K"]) -> float:
    """The sum-rate in nats of the best on-off allocation."""
    direct, best = np.diag(gains), 0.0
    for sets in np.array_split(np.arange(2 ** len(gains)), max(1, 2 ** len(gains) // 4096)):
        on = (sets[:, None] >> np.arange(len(gains)) & 1).astype(float)
        best = max(best, (1 + on * direct / (NOISE + on @ (gains - np.diag(direct)))).prod(1).max())
    return float(np.log(best))


def main() -> None:
    chosen = options(__doc__)
    sizes, trials = ((5,), 32) if chosen.quick else ((2, 5, 10, 20), 256)
    rows = []
    for users in sizes:
        gains = np.random.default_rng(users).exponential(size=(trials, 1, users, users))
        problem = js.Problem.from_gains(gains, NOISE, 1.0)
        auto, wmmse, long = (js.solve(problem, m) for m in ("auto", "wmmse", js.Auto(4)))
        on_off = [best_set_of_links(channel[0]) for channel in gains]
        optimum, rate = np.max([auto.sum_rate, long.sum_rate, on_off], 0), np.asarray(auto.sum_rate)
        row = {"users": users, "optimum_bits": optimum.mean() * BITS_PER_NAT}
        row |= {
            "auto": rate.mean() / optimum.mean(),
            "wmmse": wmmse.sum_rate.mean() / optimum.mean(),
        }
        row |= {"found": np.mean((optimum - rate) * BITS_PER_NAT <= TOLERANCE), "proved": ""}
        if users <= MOST_USERS_PROVED:
            gap = 0.9 * TOLERANCE / (rate.max() * BITS_PER_NAT)
            bound = js.certify(problem, auto.power, gap).upper_bound
            row["proved"] = np.mean((bound - rate) * BITS_PER_NAT <= TOLERANCE)
        print(
            ", ".join(f"{k} {v:.4g}" for k, v in row.items() if not isinstance(v, str)), flush=True
        )
        rows.append(row)

    figure, axis = plt.subplots()
    shares = titled({method: [100 * row[method] for row in rows] for method in ("auto", "wmmse")})
    js.plot.curves(sizes, shares, xlabel="Users", ylabel="Share of the optimum (%)", ax=axis)
    axis.set_xticks(sizes)
    save(chosen.out / "one_tone", figure, rows)


if __name__ == "__main__":
    main()
