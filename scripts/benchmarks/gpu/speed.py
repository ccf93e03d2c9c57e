"""How quick is the card? The first call and the throughput, beside PyTorch and the targets."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxspec as js
from benchmarks.goals import dense_network
from benchmarks.gpu import answers, formulas
from benchmarks.gpu.cases import Case
from benchmarks.gpu.workers import Options, Stage, Task, WrongAnswer, say
from jaxspec.driver.dispatch import compile_for
from jaxspec.goals.names import as_goal
from jaxspec.studies.timing import timed

BATCHES = (1, 1024, 65_536)
# PyTorch as it is, under `torch.compile`, and with the compiled kernels replayed as a CUDA graph.
MODES = ("eager", "compiled", "graphed")
# Of the best PyTorch version's time.
TARGET_SHARE = 0.5
# The channels whose answers NumPy judges.
SAMPLE = 256
# A call is repeated until it has taken this many seconds, or this many turns.
TIMING_SECONDS, MOST_TURNS = 0.5, 5
# A first run of more seconds than this is not repeated.
LONG_RUN = 10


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
Times in {options.precisions[0]}, with the channels on the card. The first call is the compilation,
while the other processes compile too, and one run. Each has the card to itself for its runs.
"""


def tasks(parts: Collection[str], options: Options) -> tuple[list[Task], list[Task], list[Task]]:
    """Ours with a target or a small batch; PyTorch's; and the rest, which may take very long."""
    races = _races(parts)
    first, rest = [(race, _batch(race, options)) for race in races], []
    if not options.rehearse:
        first += [(race, batch) for batch in BATCHES[1::-1] for race in races]
        rest = [(race, BATCHES[-1]) for race in races[::-1] if race.batch != BATCHES[-1]]
    rivals = [
        _task(_time_pytorch, race, batch, mode)
        for race, batch in first
        for mode in MODES
        if race.microseconds is None and options.has_torch
    ]
    return [_task(_time, *x) for x in first], rivals, [_task(_time, *x) for x in rest]


def say_targets(parts: Collection[str], options: Options, figures: dict[str, float | None]) -> None:
    for race in _races(parts):
        name = partial(_name, race, _batch(race, options))
        ours, target, source = figures.get(name()), race.microseconds, ""
        rivals = {mode: x for mode in MODES if (x := figures.get(name(mode)))}
        if rivals.keys() - {"eager"}:  # A lead on that alone is none.
            best = min(rivals, key=rivals.__getitem__)
            target, source = TARGET_SHARE * rivals[best], f", from PyTorch {best}"
        if ours is None or target is None:
            say("unknown", name(), "it was not timed" if ours is None else "PyTorch was not timed")
        else:
            text = f"{ours:,.2f} us a channel; the target is {target:,.2f}{source}"
            verdict = "met" if ours <= target else "MISSED"
            say("rehearsed" if options.rehearse else verdict, name(), text)


def _races(parts: Collection[str]) -> list[Race]:
    return [race for race in RACES if {"speed", f"speed-{race.method}"} & {*parts}]


def _batch(race: Race, options: Options) -> int:
    return 8 if options.rehearse else race.batch


def _name(race: Race, batch: int, mode: str = "") -> str:
    return f"{race.name}, batch {batch:,}" + f", PyTorch {mode}" * bool(mode)


def _task(run: Callable[..., float], *arguments: Any) -> Task:
    return Task(_name(*arguments), partial(run, *arguments), is_timed=True)


def _time(race: Race, batch: int, stage: Stage) -> float:
    with stage.card(alone=False):
        problem = _draw(race, batch, stage)
        goal = as_goal(race.goal).for_problem(problem)
        compiling = timed(partial(compile_for, problem, js.METHODS[race.method], goal))[1]
    with stage.card(alone=True):
        solution, first = timed(partial(race.solve, problem))
        seconds = first if first > LONG_RUN else _best(partial(race.solve, problem))
        errors = answers.by_numpy(*_sample((problem, solution)), race.goal)
    return _report(_name(race, batch), errors, compiling + first, seconds / batch, stage)


def _time_pytorch(race: Race, batch: int, mode: str, stage: Stage) -> float:
    from benchmarks.gpu import baselines

    with stage.card(alone=False):
        problem = _draw(race, batch, stage)
        some = _sample(problem)
        expected = answers.on_cpu(race.solve, some).rates
        call = baselines.solver(race.method, problem, mode, stage.options.rehearse)
        del problem  # PyTorch has its own copy.
        power, first = timed(call)
        rates = formulas.rates(some, answers.on_host(power[:SAMPLE].cpu().numpy()))
    with stage.card(alone=True):
        seconds = _best(call)
    errors = {"same rates": np.median(answers.difference(rates, expected))}
    return _report(_name(race, batch, mode), errors, first, seconds / batch, stage)


def _draw(race: Race, batch: int, stage: Stage) -> js.Problem:
    jax.config.update("jax_enable_x64", stage.options.precisions[0] == "float64")
    return jax.block_until_ready(race.draw(batch))


def _sample(tree: Any) -> Any:
    return answers.on_host(jax.tree.map(lambda x: np.asarray(x[:SAMPLE]), tree))


def _best(call: Callable[[], Any]) -> float:
    seconds: list[float] = []
    while len(seconds) < MOST_TURNS and sum(seconds) < TIMING_SECONDS:
        seconds.append(timed(call)[1])
    return min(seconds)


def _report(name: str, errors: answers.Errors, first: float, each: float, stage: Stage) -> float:
    """The microseconds a channel. A wrong answer's time counts for nothing."""
    if answers.too_large(errors, stage.options.precisions[0]):
        answers.judge(name, errors, stage.options.precisions[0])
        raise WrongAnswer
    say("time", name, f"{1e6 * each:12,.2f} us a channel; first call {first:.1f} s")
    return 1e6 * each
