"""The one timer of `compare`, the benchmark and the experiments."""

import math
import time
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax

from jaxspec.model.validation import require_count

Name = TypeVar("Name", bound=Hashable)


class Timing(NamedTuple):
    """A call's result, the seconds of its first run, which may compile, and the least after it."""

    result: Any
    first: float
    best: float


def time_calls(
    calls: Mapping[Name, Callable[[], Any]], repeats: int = 3, *, pause: float = 0.0
) -> dict[Name, Timing]:
    """Run each call once, and then `repeats` times more, waiting for its JAX arrays.

    The calls take turns, so that a slow spell of the machine hits them all. With no repeats,
    `best` is NaN.

    Args:
        pause: seconds to rest before each run, for libraries whose threads spin after a call.
    """
    require_count("repeats", repeats, least=0)

    def run(call: Callable[[], Any]) -> tuple[Any, float]:
        time.sleep(pause)
        return timed(call)

    firsts = {name: run(call) for name, call in calls.items()}
    rounds = [{name: run(call)[1] for name, call in calls.items()} for _ in range(repeats)]
    return {
        name: Timing(*first, min((seconds[name] for seconds in rounds), default=math.nan))
        for name, first in firsts.items()
    }


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - began
