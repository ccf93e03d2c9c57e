"""Place transmitters by gradient ascent through the solver.

The receivers are fixed, and each transmitter stays in its own circular site. Left free, it would
simply walk up to its receiver. The curve is measured on fading that the ascent never sees.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from _common import BITS_PER_NAT, look, options, save
from jaxtyping import Array, Float

import jaxspec as js

RECEIVERS = np.array([[0.42, 0.40], [0.60, 0.42], [0.58, 0.62], [0.36, 0.60]])
SITES = np.array([[0.40, 0.24], [0.68, 0.28], [0.44, 0.70], [0.24, 0.48]])
RADIUS, TONES, NOISE, BUDGET = 0.1, 12, 1e-4, 20.0
Positions = Float[Array, "K 2"]


def into_sites(positions: Positions) -> Positions:
    offset = positions - SITES
    return SITES + offset * jnp.minimum(1, RADIUS / jnp.linalg.norm(offset, axis=1, keepdims=True))


def ascend(method: str, steps: int, draws: int) -> tuple[np.ndarray, list[float], float]:
    """The path `[step, K, 2]`, its sum-rates, and the sum-rate nearest to the receivers."""
    rng = np.random.default_rng(0)

    def fading() -> Float[np.ndarray, "draws N K K"]:
        return rng.exponential(size=(draws, TONES, 4, 4))

    @jax.jit
    @jax.value_and_grad
    def bits(transmitters: Positions, fading: Float[Array, "draws N K K"]) -> Float[Array, ""]:
        gains = js.scenarios.wireless_gains(transmitters, RECEIVERS, fading)
        solution = js.solve(js.Problem.from_gains(gains, NOISE, BUDGET), method)
        # Where IWFA cycles, its last iterate is chaotic, and the slope of that can be huge.
        rates = solution.sum_rate
        settled = jnp.where(
            solution.status == js.Status.CONVERGED, rates, jax.lax.stop_gradient(rates)
        )
        return settled.mean() * BITS_PER_NAT

    optimizer = optax.sgd(optax.linear_schedule(3e-5, 1e-5, steps), momentum=0.5)
    path, held_out = [jnp.asarray(SITES)], fading()
    memory = optimizer.init(path[0])
    for _ in range(steps):
        update, memory = optimizer.update(-bits(path[-1], fading())[1], memory)
        path.append(into_sites(path[-1] + update))
    curve = [float(bits(positions, held_out)[0]) for positions in path]
    return np.array(path), curve, float(bits(into_sites(jnp.asarray(RECEIVERS)), held_out)[0])


def main() -> None:
    chosen = options(__doc__)
    steps, draws = (20, 8) if chosen.quick else (40, 128)
    figure, (left, right) = plt.subplots(1, 2, figsize=(8.2, 3.7))
    for site, receiver in zip(SITES, RECEIVERS, strict=True):
        left.add_patch(plt.Circle(site, RADIUS, color="0.5", alpha=0.12, lw=0))
        left.plot(*np.c_[site, receiver], ":", color="0.6", lw=0.9)
    left.plot(*RECEIVERS.T, "s", color="#0072B2", ms=7, label="Receivers")
    rows = []
    for method in ("iwfa",) if chosen.quick else ("iwfa", "auto"):
        path, curve, nearest = ascend(method, steps, draws)
        print(
            f"{method}: from {curve[0]:.1f} to {curve[-1]:.1f} bits; "
            f"{nearest:.1f} with each transmitter as near to its receiver as it may be"
        )
        style = look(method)
        left.plot(path[..., 0], path[..., 1], color=style["color"])
        left.plot(*path[-1].T, linestyle="", markersize=7, **style)
        right.plot(curve, markevery=5, **style)
        rows += [
            {
                "method": method,
                "step": step,
                "user": k,
                "x": x,
                "y": y,
                "sum_rate_bits": curve[step],
            }
            for step, positions in enumerate(path)
            for k, (x, y) in enumerate(positions)
        ]
    left.set(aspect=1, title="Paths from the sites' centres")
    left.legend(loc="upper right", fontsize="small")
    right.set(xlabel="Step", ylabel="Mean sum-rate (bits)", title="On unseen fading")
    right.legend(loc="lower right")
    save(chosen.out / "move_transmitters", figure, rows)


if __name__ == "__main__":
    main()
