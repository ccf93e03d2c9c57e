"""Time several calls against each other on a noisy machine."""

import time
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    result: Any
    first: float  # seconds of the first call, which compiles
    best: float


def race(calls: Mapping[Hashable, Callable[[], Any]], repeats: int) -> dict[Hashable, Timing]:
    """The calls take turns, so that a slow spell of the machine hits them all."""
    firsts = {name: timed(call) for name, call in calls.items()}
    rounds = [{name: timed(call)[1] for name, call in calls.items()} for _ in range(repeats)]
    return {name: Timing(*firsts[name], min(r[name] for r in rounds)) for name in calls}


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    time.sleep(0.02)  # The previous call's worker threads spin for a moment before they sleep.
    began = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - began
