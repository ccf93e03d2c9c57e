"""How quick is the card? The first call and the throughput, beside PyTorch and the targets."""

import time
from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxspec as js
from benchmarks.goals import dense_network
from benchmarks.gpu import answers, formulas
from benchmarks.gpu.cases import Case
from benchmarks.gpu.workers import Options, Stage, Task, is_out_of_memory, say

BATCHES = (1, 1024, 65_536)
# Of the better PyTorch version's time.
TARGET_SHARE = 0.5
# The channels whose answers NumPy judges.
SAMPLE = 256
# A call is repeated until it has taken this many seconds, or this many turns.
TIMING_SECONDS, MOST_TURNS = 0.5, 5


class Race(NamedTuple):
    """Its target holds at `batch`: so many microseconds a channel, or else a lead on PyTorch."""

    name: str
    draw: Callable[[int], js.Problem]
    method: str
    batch: int
    microseconds: float | None = None
    goal: str = "sum-rate"

    def solve(self, problem: js.Problem) -> js.Solution:
        return Case(self.method, self.goal).solve(problem)


def _d2d(count: int) -> js.Problem:
    return js.scenarios.d2d(jax.random.key(0), count, 50)


def _paper(count: int) -> js.Problem:
    return js.scenarios.wireless(jax.random.key(0), count)


RACES = (
    Race("fair, 10 x 5", dense_network, "auto", 4096, 500, "proportional-fair"),
    Race("auto, paper", _paper, "auto", 65_536, 20),
    Race("auto, 50 links", _d2d, "auto", 16_384, 30),
    Race("fp, 50 links", _d2d, "fp", 65_536),
    Race("iwfa, paper", _paper, "iwfa", 65_536),
)
#: The part "speed" is all of these.
PARTS = tuple(dict.fromkeys(f"speed-{race.method}" for race in RACES))


def heading(options: Options) -> str:
    return f"""
Times in {options.precisions[0]}, with the channels on the card: the first call, while the other
processes compile too, and then the best later call, alone, in microseconds a channel.
"""


def tasks(parts: Collection[str], options: Options) -> tuple[list[Task], list[Task]]:
    """Those with a target or a small batch, and the rest, which could take up all of the time."""
    races = [race for race in RACES if {"speed", f"speed-{race.method}"} & {*parts}]
    first = [(race, race.batch) for race in races]
    if options.rehearse:
        return [_task(race, 8) for race, _ in first], []
    first += [(race, batch) for batch in BATCHES[1::-1] for race in races]
    rest = [(race, BATCHES[-1]) for race in races[::-1] if race.batch != BATCHES[-1]]
    return [_task(*pair) for pair in first], [_task(*pair) for pair in rest]


def _task(race: Race, batch: int) -> Task:
    name = f"{race.name}, batch {batch:,}"
    return Task(name, partial(_run, name, race, batch), is_timed=True)


def _run(name: str, race: Race, batch: int, stage: Stage) -> bool:
    precision = stage.options.precisions[0]
    jax.config.update("jax_enable_x64", precision == "float64")
    with stage.card(alone=False):
        # A compilation that began later might cost this task all of its figures.
        last_start = time.time() + 0.6 * stage.compiling_seconds
        problem = jax.block_until_ready(race.draw(batch))
        calls = {"jaxspec": partial(race.solve, problem)}
        solution, first, _ = js.time_calls(calls, 0)["jaxspec"]
        sample = jax.tree.map(lambda x: np.asarray(x[:SAMPLE]), (problem, solution))
        some, found = answers.on_host(sample)
        errors = answers.by_numpy(some, found, race.goal)
        is_right = answers.judge(name, errors, precision, f"; first call {first:.1f} s")
        if race.microseconds is None and stage.options.has_torch:
            for mode, call, power, first in _baselines(name, race, problem, stage, last_start):
                rates = formulas.rates(some, answers.on_host(power[:SAMPLE].cpu().numpy()))
                errors = {"same rates": np.median(answers.difference(rates, found.rates))}
                more = f"; PyTorch {mode}, first call {first:.1f} s"
                is_right &= answers.judge(name, errors, precision, more)
                calls[mode] = call
    with stage.card(alone=True):
        each = {who: 1e6 * _best(call) / batch for who, call in calls.items()}
    cells = ", ".join(f"{who} {x:,.2f}" for who, x in each.items())
    ours = each.pop("jaxspec")
    # A lead on eager PyTorch alone meets no target.
    target = race.microseconds or (len(each) > 1 and TARGET_SHARE * min(each.values()))
    if batch == race.batch and target:
        cells += f"; target {target:,.2f}: {'met' if ours <= target else 'MISSED'}"
    say("time", name, cells)
    return is_right


def _baselines(
    name: str, race: Race, problem: js.Problem, stage: Stage, last_start: float
) -> Iterator[tuple[str, Callable[[], Any], Any, float]]:
    """Each PyTorch version that runs here, with its call, its powers and its first seconds."""
    from benchmarks.gpu import baselines

    for mode in baselines.MODES:
        if time.time() > last_start:
            say("skipped", name, f"PyTorch {mode}: out of time")
            continue
        try:
            call = baselines.solver(race.method, problem, mode, stage.options.rehearse)
            power, first, _ = js.time_calls({mode: call}, 0)[mode]
        except Exception as error:
            why = "out of memory" if is_out_of_memory(error) else repr(error)[:300]
            say("skipped", name, f"PyTorch {mode}: {why}")
        else:
            yield mode, call, power, first


def _best(call: Callable[[], Any]) -> float:
    began, seconds = time.perf_counter(), []
    while len(seconds) < MOST_TURNS and time.perf_counter() < began + TIMING_SECONDS:
        seconds.append(js.time_calls({0: call}, 0)[0].first)
    return min(seconds)
