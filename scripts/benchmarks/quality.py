"""What it costs to certify `auto`'s answers, and how good they are."""

from functools import partial
from types import ModuleType

import jax
import numpy as np

import jaxspec as js
from benchmarks.networks import d2d
from benchmarks.timing import race


def certificates(_: ModuleType, channels: int, repeats: int) -> None:
    _small(channels // 512)
    _large(layouts=4 if repeats >= 3 else 1)


def _small(count: int) -> None:
    print(f"auto on {count} channels a row, checked and certified.")
    print("channels                asked  local maxima  proved  s/channel")
    cases = {
        f"paper, distance {d}": (js.scenarios.wireless(jax.random.key(1), count, distance=d), 0.01)
        for d in (0.02, 0.04, 0.06, 0.1, 0.2)
    }
    for users in (4, 8):
        gains = np.random.default_rng(1).exponential(size=(count, 1, users, users))
        cases[f"one tone, {users} users"] = js.Problem.from_gains(gains, 0.01, 1.0), 0.001
    for name, (problem, asked) in cases.items():
        power = js.solve(problem).power
        maxima = np.mean(js.check(problem, power).verdict == js.Verdict.LOCAL_MAXIMUM)
        certificate, seconds, _ = race({name: partial(js.certify, problem, power, asked)}, 0)[name]
        print(
            f"{name:22}{asked:7.1%}{maxima:14.1%}{np.mean(certificate.rel_gap <= asked):8.1%}"
            f"{seconds / count:11.3f}"
        )


def _large(layouts: int) -> None:
    print("\nThe gap that is left above auto on larger networks, when 1% is asked.")
    print("network          channels  least gap  largest gap  s/channel")
    sizes = {10: 4 * layouts, 20: layouts, 50: layouts, 200: 1, 1000: 1}
    cases = {f"{links:,} D2D links": d2d(count, links) for links, count in sizes.items()}
    cases["25 VDSL lines"] = js.scenarios.dsl(0, np.linspace(0.3, 1.2, 25), service="vdsl-up")
    for name, problem in cases.items():
        call = partial(js.certify, problem, js.solve(problem).power, 0.01)
        certificate, seconds, _ = race({name: call}, 0)[name]
        gaps = np.ravel(certificate.rel_gap)
        cells = f"{gaps.min():11.1%}{gaps.max():13.1%}{seconds / len(gaps):11.2f}"
        print(f"{name:17}{len(gaps):8}{cells}", flush=True)
