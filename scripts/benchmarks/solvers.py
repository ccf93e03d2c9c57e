"""The solvers' speed: against the baselines, as the tones grow, and under `grad`."""

import dataclasses
import statistics
from functools import partial
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import jaxspec as js
from benchmarks import plain
from benchmarks.timing import race

MICRO = 1e6
NUMPY_CHANNELS = 64


def draw(trials: int, **sizes: int) -> js.Problem:
    return js.scenarios.wireless(jax.random.key(0), trials, distance=0.1, **sizes)


def baseline_inputs(problem: js.Problem) -> tuple[np.ndarray, ...]:
    """Noise, crosstalk, budget, and the paper's random start."""
    arrays = [np.array(x) for x in (problem.noise, problem.crosstalk, problem.budget)]
    start = np.random.default_rng(0).random(arrays[0].shape) * arrays[2].max(-1)[:, None, None]
    return *arrays, start


def paper_methods(baseline: ModuleType, channels: int, repeats: int) -> None:
    problem = draw(channels)
    arrays = baseline_inputs(problem)
    start, few = jax.device_put(arrays[3]), [x[:NUMPY_CHANNELS] for x in arrays]
    print(f"The paper's methods on {channels:,} channels, in us a channel. 'Literal' is ours with")
    print("the paper's settings and start, as the baselines have; speed-ups are over Numba.")
    print("method   default literal   Numba   NumPy | speed-ups | compile | nats: literal, Numba")
    ratios = []
    for name, compiled in baseline.methods(*arrays).items():
        given = {"start": start} if name == "iwfa" else {}
        calls = {
            "default": partial(js.solve, problem, name),
            "literal": partial(js.solve, problem, js.PAPER_METHODS[name], **given),
            "numba": compiled,
        }
        default, literal, numba = race(calls, repeats).values()
        loop = race({name: partial(_numpy_loop, name, few)}, 0)[name].first / len(few[0])
        ratios.append((numba.best / default.best, numba.best / literal.best))
        times = [run.best / channels for run in (default, literal, numba)] + [loop]
        print(
            f"{name:8}" + "".join(f"{seconds * MICRO:8.1f}" for seconds in times),
            f"| {ratios[-1][0]:4.2f} {ratios[-1][1]:4.2f} | {default.first - default.best:5.1f} s",
            f"| {literal.result.sum_rate.mean():.2f}",
            f"{js.sum_rate(problem, numba.result).mean():.2f}",
        )
    for kind, own in zip(("default", "literal"), zip(*ratios, strict=True), strict=True):
        print(
            f"{kind}: geometric mean {statistics.geometric_mean(own):.2f} (target 2), "
            f"least {min(own):.2f} (target 1)"
        )


def _numpy_loop(name: str, arrays: list[np.ndarray]) -> list[np.ndarray]:
    return [plain.solve(name, *channel) for channel in zip(*arrays, strict=True)]


def other_methods(baseline: ModuleType, channels: int, repeats: int) -> None:
    problem = draw(channels // 16)
    five = baseline.methods(*baseline_inputs(problem)).values()
    calls = {"numba": lambda: [call() for call in five]}
    calls |= {m: partial(js.solve, problem, m) for m in js.METHODS if m not in js.PAPER_METHODS}
    runs = race(calls, max(1, repeats // 3))
    together = runs.pop("numba").best
    print(f"The other methods on {channels // 16:,} channels. Cost is over Numba's five together,")
    print(f"{together / (channels // 16) * MICRO:.1f} us a channel (target for auto: at most 20).")
    print("method      us/channel    cost  compile     nats")
    for name, run in runs.items():
        print(
            f"{name:11}{run.best / (channels // 16) * MICRO:11.1f}{run.best / together:8.1f}"
            f"{run.first - run.best:7.1f} s{run.result.sum_rate.mean():9.2f}"
        )


def tone_scaling(_: ModuleType, channels: int, repeats: int) -> None:
    print("From 400 to 4,000 tones, on 16 channels: 20 steps, or a whole local search.")
    print("method          ms: 400   4,000  ratio (target 20)  compile: 400  4,000")
    for case in ("iwfa", "dual-a", "local-a", "local-b", "local-b, mask"):
        name, _comma, masked = case.partition(",")
        method, calls = js.METHODS[name], {}
        if not name.startswith("local"):
            method = dataclasses.replace(method, tol=0, max_steps=20)
        for tones in (400, 4000):
            p = draw(16, tones=tones)
            mask = 5 * p.budget[:, None] / tones if masked else None
            problem = js.Problem(p.noise, p.crosstalk, p.budget, mask=mask)
            calls[tones] = partial(js.solve, problem, method)
        few, many = race(calls, max(1, repeats // 2)).values()
        print(
            f"{case:15}{few.best * 1e3:8.1f}{many.best * 1e3:8.1f}{many.best / few.best:7.1f}"
            f"{few.first - few.best:24.1f} s{many.first - many.best:5.1f} s"
        )


def _mean_rate(method: str, problem: js.Problem) -> Float[Array, ""]:
    return js.solve(problem, method).sum_rate.mean()


def gradients(_: ModuleType, channels: int, repeats: int) -> None:
    print("The sum-rate's gradient by the whole problem, over the solve (target: at most 3).")
    print("method     ratio")
    for name in ("iwfa", "dual-b", "local-a", "wmmse", "fp", "priced", "auto"):
        problem = draw(channels if name in js.PAPER_METHODS else channels // 32)
        rate = partial(_mean_rate, name)
        calls = {"solve": partial(rate, problem), "grad": partial(jax.grad(rate), problem)}
        solve, grad = race(calls, max(1, repeats // 2)).values()
        print(f"{name:9}{grad.best / solve.best:7.2f}")

    print("`fp` on D2D links under jit, by the gains, in ms (targets: at most 5, and at most 1).")
    print("links  channels   value  and gradient  plain scan | over the value, over the scan")
    for links in (6, 20, 50, 200):
        problem = js.scenarios.d2d(jax.random.key(0), max(channels * 16 // links**2, 2), links)
        gains = problem.crosstalk[:, 0] * (problem.budget / problem.noise[:, 0])[:, None]
        functions = _fp_rate, jax.value_and_grad(_fp_rate), jax.value_and_grad(_plain_fp_rate)
        calls = {i: partial(jax.jit(f), gains) for i, f in enumerate(functions)}
        value, ours, scan = (run.best * 1e3 for run in race(calls, repeats).values())
        print(
            f"{links:5}{len(gains):10}{value:8.1f}{ours:14.1f}{scan:12.1f}"
            f" | {ours / value:4.1f} {ours / scan:5.2f}"
        )


def _fp_rate(gains: Float[Array, "batch K K"]) -> Float[Array, ""]:
    return js.solve(js.Problem.from_gains(gains[:, None], 1.0, 1.0), "fp").sum_rate.sum()


def _plain_fp_rate(gains: Float[Array, "batch K K"]) -> Float[Array, ""]:
    """The same 100 steps, as a user would write them."""
    direct, cross = gains.diagonal(0, 1, 2), gains * (1 - jnp.eye(gains.shape[-1]))

    def heard(power: Float[Array, "batch K"]) -> Float[Array, "batch K"]:
        return 1 + jnp.einsum("btr,bt->br", cross, power)

    def step(power: Float[Array, "batch K"], _: None) -> tuple[Float[Array, "batch K"], None]:
        noise, signal = heard(power), direct * power
        price = jnp.einsum("btr,br->bt", gains, signal / (noise * (noise + signal)))
        return jnp.minimum(power * (direct / noise / price) ** 2, 1), None

    power = jax.lax.scan(step, jnp.ones_like(direct), length=100)[0]
    return jnp.log1p(direct * power / heard(power)).sum()
