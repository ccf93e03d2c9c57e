"""What `check` costs at `auto`'s answers, for the plain sum-rate, rate targets and max-min."""

import dataclasses
from functools import partial
from types import ModuleType

import jax
import numpy as np

import jaxspec as js
from benchmarks.networks import d2d
from benchmarks.timing import race


def _fading(count: int, links: int, tones: int) -> js.Problem:
    gains = np.random.default_rng(0).exponential(size=(count, tones, links, links))
    return js.Problem.from_gains(gains * (0.2 + 0.8 * np.eye(links)), 0.01, 1.0)


def checks(_: ModuleType, channels: int, repeats: int) -> None:
    count = 1000 * channels // 16384
    cases = {
        "6 links, 2 tones": _fading(count, 6, 2),
        "the paper's": js.scenarios.wireless(jax.random.key(1), count // 4, distance=0.1),
        "6 links, 200 tones": _fading(4, 6, 200),
        "6 links, 2,000 tones": _fading(4, 6, 2000),
        "50 D2D links": d2d(count // 16, 50),
        "1,000 D2D links": d2d(1, 1000),
    }
    print("check: ms per channel, first call in seconds, and the share that are local maxima.")
    print("On 6 links and 2 tones, targets and max-min may take 5 times the plain check.")
    print(f"{'channels':30}{'plain':>24}{'targets':>24}{'max-min':>24}")
    for name, problem in cases.items():
        fair = js.solve(problem, goal="max-min")
        owed = dataclasses.replace(problem, min_rate=fair.objective[..., None] / 2)
        calls = {
            "plain": partial(js.check, problem, js.solve(problem)),
            "targets": partial(js.check, owed, js.solve(owed)),
            "max-min": partial(js.check, problem, fair),
        }
        size = problem.batch_shape[0]
        cells = (
            f"{best * 1e3 / size:12.3f}{first:6.1f}"
            f"{np.mean(report.verdict == js.Verdict.LOCAL_MAXIMUM):6.0%}"
            for report, first, best in race(calls, repeats).values()
        )
        print(f"{f'{size:,} of {name}':30}", *cells, sep="", flush=True)
