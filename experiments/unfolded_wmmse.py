"""Learn a start from which a few WMMSE steps do well, and compare that with `fp` and `auto`.

The loss is the negative sum-rate after those steps, so the gradient passes through `solve` to its
`start`. The network passes messages along the crosstalk, and has no labels.
"""

from functools import partial

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from _common import BITS_PER_NAT, look, margin, options, save, timed, trained
from jaxtyping import Array, Float, PRNGKeyArray

import jaxspec as js

LINKS, WIDTH, MESSAGES, DEPTH, BATCH = 50, 16, 2, 4, 32
FEW_STEPS = js.FP(max_steps=5)  # WMMSE, with no test for the end
Weights = dict[str, Array]


def initial_weights(key: PRNGKeyArray) -> Weights:
    shapes = {"in": (2, WIDTH), "out": (WIDTH, 1)}
    for i in range(DEPTH):
        shapes |= {f"say{i}": (WIDTH, 2 * MESSAGES), f"mix{i}": (WIDTH + 2 * MESSAGES, WIDTH)}
    keys = jax.random.split(key, len(shapes))
    return {
        name: 0.5 * jax.random.normal(k, shape, jnp.float32) / shape[0] ** 0.5
        for k, (name, shape) in zip(keys, shapes.items(), strict=True)
    }


def learned_start(weights: Weights, problem: js.Problem) -> Float[Array, "batch 1 K"]:
    crosstalk = (problem.crosstalk[:, 0] * (1 - np.eye(LINKS))).astype(jnp.float32)
    coupling = crosstalk / (crosstalk + 0.1)
    snr = jnp.log((problem.budget / problem.noise[:, 0]).astype(jnp.float32))
    state = (
        jnp.stack([(snr - snr.mean(1, keepdims=True)) / 2, jnp.ones_like(snr)], -1) @ weights["in"]
    )
    for i in range(DEPTH):
        onward, back = jnp.split(jax.nn.sigmoid(3 * state @ weights[f"say{i}"]), 2, -1)
        heard = jnp.concatenate([coupling.mT @ onward, coupling @ back], -1)
        state += jnp.tanh(jnp.concatenate([state, jnp.log(heard + 0.01)], -1) @ weights[f"mix{i}"])
    share = jnp.exp(-10 * jax.nn.sigmoid((state @ weights["out"])[..., 0] - 2))
    return (problem.budget * share)[:, None]


@jax.jit
def unfolded(weights: Weights, problem: js.Problem) -> js.Solution:
    return js.solve(problem, FEW_STEPS, start=learned_start(weights, problem))


def mean_sum_rate(weights: Weights, step: int) -> Float[Array, ""]:
    problem = js.scenarios.d2d(jax.random.key(0), BATCH, LINKS, first_trial=step * BATCH)
    return unfolded(weights, problem).sum_rate.mean()


def main() -> None:
    chosen = options(__doc__)
    steps, trials = (200, 50) if chosen.quick else (6000, 1000)
    weights, curve = trained(mean_sum_rate, initial_weights(jax.random.key(1)), 1e-2, 3, steps)
    fresh = js.scenarios.d2d(jax.random.key(2), trials, LINKS)
    solve = jax.jit(js.solve, static_argnums=1)  # So every row is one compiled program.
    calls = {
        "5 steps": (partial(solve, fresh, FEW_STEPS), {"color": "0.5", "marker": "s"}),
        "5 steps, learned start": (
            partial(unfolded, weights, fresh),
            {"color": "#D55E00", "marker": "o"},
        ),
        "fp": (partial(solve, fresh, "fp"), look("fp")),
        "auto": (partial(solve, fresh, "auto"), look("auto")),
    }
    figure, (left, right) = plt.subplots(1, 2, figsize=(8.6, 3.4), sharey=True)
    left.plot(np.linspace(0, steps, 21)[1:], np.reshape(curve, (20, -1)).mean(1), color="#D55E00")
    rows = []
    for name, (call, style) in calls.items():
        solution, seconds = timed(call, 3)
        bits, micros = solution.sum_rate * BITS_PER_NAT, seconds / trials * 1e6
        style = {"label": name, **style, "linestyle": "", "markersize": 7}
        right.errorbar(micros, bits.mean(), margin(bits), **style)
        print(f"{name:24}{bits.mean():6.1f} +/- {margin(bits):.1f} bits{micros:8.1f} us a channel")
        rows.append({"method": name, "sum_rate_bits": bits.mean(), "microseconds": micros})
    left.set(xlabel="Training step", ylabel="Mean sum-rate (bits)", title="Training")
    right.set(xlabel="Time per channel (µs)", xscale="log", title="Fresh layouts")
    right.legend(loc="lower right", frameon=True)
    save(chosen.out / "unfolded_wmmse", figure, rows)


if __name__ == "__main__":
    main()
