"""Large networks: `auto` and `fp` beside a batched NumPy FP, and `auto` beside `wmmse`."""

from functools import partial
from types import ModuleType

import jax
import numpy as np
from jaxtyping import Float

import jaxspec as js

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
        toll = power / ((floor + power) * floor)
        growth = 1 / (floor * (toll + np.matmul(others, toll[:, :, None])[:, :, 0]))
        power = np.minimum(power * growth**2, budget)
    return power


def _d2d(layouts: int, links: int, **settings: tuple[float, float]) -> js.Problem:
    side = 500 * (links / 50) ** 0.5
    return js.scenarios.d2d(jax.random.key(0), layouts, links, side, **settings)


def _numpy_call(problem: js.Problem) -> partial:
    others = np.asarray(problem.crosstalk)[:, 0] * (1 - np.eye(problem.users))
    return partial(numpy_fp, np.array(problem.noise)[:, 0], others, np.array(problem.budget))


def networks(_: ModuleType, channels: int, repeats: int) -> None:
    repeats = max(1, repeats // 3)
    _fp(repeats)
    _one_tone(repeats)
    _many_tones(repeats)


def _fp(repeats: int) -> None:
    print("fp on D2D layouts, in us a layout.\nlinks  layouts   NumPy      fp  speed-up (target 3)")
    for links, layouts in ((10, 4096), (50, 512), (200, 32)):
        problem = _d2d(layouts, links)
        calls = {"numpy": _numpy_call(problem), "fp": partial(js.solve, problem, "fp")}
        plain, ours = js.time_calls(calls, 3 * repeats, pause=PAUSE).values()
        np.testing.assert_allclose(ours.result.power[:, 0], plain.result, atol=1e-6)
        times = "".join(f"{run.best / layouts * 1e6:8.1f}" for run in (plain, ours))
        print(f"{links:5}{layouts:9}{times}{plain.best / ours.best:10.1f}")


def _one_tone(repeats: int) -> None:
    print("\nauto on one tone. The long search is auto with an effort of 20.")
    print("network        layouts  ms a layout  times NumPy's FP  above FP  of the long search")
    cases = {
        "30 Gaussian": js.scenarios.gaussian(jax.random.key(0), 64, 30, noise=0.1),
        "50 links": _d2d(64, 50),
        "50 long links": _d2d(64, 50, reach=(30, 70)),
        "200 links": _d2d(16, 200),
        "1,000 links": _d2d(2, 1000),
    }
    for name, problem in cases.items():
        calls = {"numpy": _numpy_call(problem), "auto": partial(js.solve, problem)}
        plain, auto = js.time_calls(calls, repeats, pause=PAUSE).values()
        rate, layouts = auto.result.sum_rate.mean(), len(plain.result)
        above = rate / js.sum_rate(problem, plain.result[:, None]).mean() - 1
        share = rate / js.solve(problem, LONG_SEARCH).sum_rate.mean()
        print(
            f"{name:15}{layouts:7}{auto.best / layouts * 1e3:13.1f}{auto.best / plain.best:18.1f}"
            f"{above:10.2%}{share:20.3%}"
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
