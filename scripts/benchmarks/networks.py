"""Large networks: `auto` and `fp` beside NumPy and Numba on one tone, and `wmmse` on many."""

from functools import partial
from types import ModuleType

import jax
import numpy as np
from jaxtyping import Float

import jaxspec as js
from benchmarks import compiled_networks

LONG_SEARCH = js.Auto(effort=20)
PAUSE = 0.2  # NumPy's threads spin for a while before they sleep.


def numpy_fp(
    noise: Float[np.ndarray, "batch K"],
    others: Float[np.ndarray, "batch K K"],
    budget: Float[np.ndarray, "batch K"],
) -> Float[np.ndarray, "batch K"]:
    """100 steps from full power. `others` is the crosstalk, `[tx, rx]`, with a zero diagonal."""
    power = budget.copy()
    for _ in range(100):
        floor = noise + np.matmul(power[:, None], others)[:, 0]
        loss = power / ((floor + power) * floor)
        growth = 1 / (floor * (loss + np.matmul(others, loss[:, :, None])[:, :, 0]))
        power = np.minimum(power * growth**2, budget)
    return power


def d2d(layouts: int, links: int, **settings: tuple[float, float]) -> js.Problem:
    side = 500 * (links / 50) ** 0.5
    return js.scenarios.d2d(jax.random.key(0), layouts, links, side, **settings)


def _arrays(problem: js.Problem) -> tuple[np.ndarray, ...]:
    others = np.asarray(problem.crosstalk)[:, 0] * (1 - np.eye(problem.users))
    return np.array(problem.noise)[:, 0], others, np.array(problem.budget)


def _in_shares(problem: js.Problem) -> tuple[np.ndarray, np.ndarray]:
    """What `compiled_networks` takes. All links of these scenarios have one budget."""
    noise, others, budget = _arrays(problem)
    return noise / budget, others


def _mean_rate(problem: js.Problem, power: Float[np.ndarray, "batch K"]) -> float:
    return float(js.sum_rate(problem, power[:, None]).mean())


def networks(_: ModuleType, channels: int, repeats: int) -> None:
    _fp(repeats)
    _one_tone(max(1, repeats // 2))
    _many_tones(max(1, repeats // 3))


def _fp(repeats: int) -> None:
    print("100 steps of FP on D2D layouts, in us per layout. Target: no slower than Numba.")
    print("links  layouts    NumPy    Numba       fp  fp's time over Numba's")
    for links, layouts in ((10, 4096), (20, 2048), (50, 512), (200, 32), (1000, 2)):
        problem = d2d(layouts, links)
        calls = {
            "numpy": partial(numpy_fp, *_arrays(problem)),
            "numba": partial(compiled_networks.fp, *_in_shares(problem)),
            "fp": partial(js.solve, problem, "fp"),
        }
        plain, numba, ours = js.time_calls(calls, repeats, pause=PAUSE).values()
        for power in (plain.result, numba.result * np.asarray(problem.budget)):
            np.testing.assert_allclose(ours.result.power[:, 0], power, atol=1e-6)
        times = "".join(f"{run.best / layouts * 1e6:9.1f}" for run in (plain, numba, ours))
        print(f"{links:5}{layouts:9}{times}{ours.best / numba.best:24.2f}")


def _one_tone(repeats: int) -> None:
    print("\nauto on one tone. Times are in ms per layout. The annealer is Numba's, with 30 rounds")
    print(
        "(10 at 1,000 links), and the long search is auto with an effort of 20. Targets: 15 times"
    )
    print(
        "the time of NumPy's FP up to 20 D2D links, 5 from 50, and 99.93% of the annealer's rate."
    )
    print(f"{'':23}{'time':-^31} {'sum-rate above':-^15} {'share of':-^18}")
    print(
        "network         layouts    auto annealer  over NumPy FP      FP   WMMSE  annealer     long"
    )
    cases = {
        "10 links": d2d(512, 10),
        "20 links": d2d(256, 20),
        "50 links": d2d(64, 50),
        "200 links": d2d(16, 200),
        "1,000 links": d2d(2, 1000),
        "50 long links": d2d(64, 50, reach=(30, 70)),
        "30 Gaussian": js.scenarios.gaussian(jax.random.key(0), 64, 30, noise=0.1),
    }
    for name, problem in cases.items():
        rounds = 10 if problem.users == 1000 else 30
        calls = {
            "numpy": partial(numpy_fp, *_arrays(problem)),
            "annealer": partial(compiled_networks.anneal, *_in_shares(problem), rounds),
            "auto": partial(js.solve, problem),
        }
        plain, annealer, auto = js.time_calls(calls, repeats, pause=PAUSE).values()
        rate, layouts = auto.result.sum_rate.mean(), len(plain.result)
        fp = _mean_rate(problem, plain.result)
        annealed = _mean_rate(problem, annealer.result * np.asarray(problem.budget))
        wmmse, long = (js.solve(problem, x).sum_rate.mean() for x in ("wmmse", LONG_SEARCH))
        print(
            f"{name:15}{layouts:8}{auto.best / layouts * 1e3:8.2f}"
            f"{annealer.best / layouts * 1e3:9.2f}{auto.best / plain.best:15.1f}"
            f"{rate / fp - 1:8.2%}{rate / wmmse - 1:8.2%}{rate / annealed:10.3%}{rate / long:9.3%}"
        )


def _many_tones(repeats: int) -> None:
    print("\nauto on many tones, in seconds for one channel.")
    print("channel                   wmmse    auto  ratio (target 15)  bits: wmmse, auto")
    cases = {
        "20 links, 64 tones": js.scenarios.wireless(jax.random.key(0), 1, 20, 64, 0.05),
        "25 VDSL lines": js.scenarios.dsl(0, np.linspace(0.3, 1.2, 25), service="vdsl-up"),
        "10 links, 2,048 tones": js.scenarios.wireless(jax.random.key(0), 1, 10, 2048),
    }
    for name, problem in cases.items():
        calls = {method: partial(js.solve, problem, method) for method in ("wmmse", "auto")}
        wmmse, auto = js.time_calls(calls, repeats, pause=PAUSE).values()
        bits = "".join(f"{run.result.sum_rate.sum() / np.log(2):12.1f}" for run in (wmmse, auto))
        print(f"{name:23}{wmmse.best:8.3f}{auto.best:8.3f}{auto.best / wmmse.best:7.1f}{bits:>32}")
