"""Train a small network to allocate power with no labels, and compare it with WMMSE and `auto`.

The loss is the negative sum-rate. Every power passes through the same layers, and hears of the
others on its tone and of its user, so the order of the tones and users does not matter.
"""

from functools import partial

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from _common import BITS_PER_NAT, look, margin, options, save, timed, trained
from jaxtyping import Array, Float, PRNGKeyArray

import jaxspec as js

DISTANCE, USERS, WIDTH, DEPTH, BATCH = 0.1, 4, 64, 3, 64
FEATURES = 2 + 2 * USERS
Weights = dict[str, Array]


def initial_weights(key: PRNGKeyArray) -> Weights:
    shapes = {"in": (FEATURES, WIDTH), "out": (WIDTH, 1)}
    shapes |= {
        f"{part}{i}": (WIDTH, WIDTH) for part in ("own", "tone", "user") for i in range(DEPTH)
    }
    keys = jax.random.split(key, len(shapes))
    return {
        name: 0.5 * jax.random.normal(k, shape, jnp.float32) / shape[0] ** 0.5
        for k, (name, shape) in zip(keys, shapes.items(), strict=True)
    }


def features(problem: js.Problem) -> Float[Array, "batch N K features"]:
    """For each power: its SNR, and the crosstalk that it causes and suffers, sorted."""
    snr = jnp.log(problem.budget[:, None] / problem.noise)
    links = jnp.log(problem.crosstalk) / 4
    caused, suffered = (-jax.lax.top_k(-x, USERS)[0] for x in (links, links.swapaxes(-1, -2)))
    own = jnp.stack([snr - snr.mean((1, 2), keepdims=True), jnp.ones_like(snr)], -1)
    return jnp.concatenate([own, caused, suffered], -1).astype(jnp.float32)


@jax.jit
def allocate(weights: Weights, problem: js.Problem) -> Float[Array, "batch N K"]:
    state = features(problem) @ weights["in"]
    for i in range(DEPTH):
        on_tone, of_user = state.max(2, keepdims=True), state.mean(1, keepdims=True)
        heard = on_tone @ weights[f"tone{i}"] + of_user @ weights[f"user{i}"]
        state += jax.nn.relu(state @ weights[f"own{i}"] + heard) - 0.3
    # At 90 dB "off" means ten decades down, so the output is a logarithm with a wide range.
    share = jnp.exp(-30 * jax.nn.sigmoid((state @ weights["out"])[..., 0].astype(float) - 2))
    return problem.budget[:, None] * share / jnp.maximum(share.sum(1, keepdims=True), 1)


def mean_sum_rate(weights: Weights, step: int) -> Float[Array, ""]:
    key = jax.random.key(0)
    problem = js.scenarios.wireless(key, BATCH, distance=DISTANCE, first_trial=step * BATCH)
    return js.sum_rate(problem, allocate(weights, problem)).mean()


def main() -> None:
    chosen = options(__doc__)
    steps, trials = (400, 100) if chosen.quick else (6000, 2000)
    weights, curve = trained(mean_sum_rate, initial_weights(jax.random.key(1)), 3e-3, 10, steps)
    fresh = js.scenarios.wireless(jax.random.key(2), trials, distance=DISTANCE)

    def solved(method: str) -> Array:
        return js.solve(fresh, method).power

    calls = {"network": partial(allocate, weights, fresh)}
    calls |= {m: partial(solved, m) for m in ("wmmse", "local-b", "auto")}
    figure, (left, right) = plt.subplots(1, 2, figsize=(8.6, 3.4), sharey=True)
    smooth = np.reshape(curve, (40, -1)).mean(1)
    left.plot(np.linspace(0, steps, 41)[1:], smooth, color="#332288")
    rows = []
    for name, call in calls.items():
        power, seconds = timed(call)
        bits, micros = js.sum_rate(fresh, power) * BITS_PER_NAT, seconds / trials * 1e6
        style = (
            {"label": "Network", "color": "#332288", "marker": "o"}
            if name == "network"
            else look(name)
        )
        right.errorbar(micros, bits.mean(), margin(bits), markersize=7, linestyle="", **style)
        if name != "network":
            left.axhline(bits.mean(), color=style["color"], linestyle=":")
        print(f"{name:8}{bits.mean():7.1f} +/- {margin(bits):.1f} bits{micros:8.1f} us a channel")
        rows.append({"method": name, "sum_rate_bits": bits.mean(), "microseconds": micros})
    left.set(xlabel="Training step", ylabel="Mean sum-rate (bits)", title="Training")
    right.set(xlabel="Time per channel (µs)", xscale="log", title="Fresh channels")
    right.legend(frameon=True, loc="lower left")
    save(chosen.out / "learned_power", figure, rows)


if __name__ == "__main__":
    main()
