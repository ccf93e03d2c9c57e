"""`compare`: several methods on the same channels."""

import contextlib
import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxspec.batching.eager import reporting_to
from jaxspec.batching.entry import is_staged
from jaxspec.batching.layout import fixed_layout
from jaxspec.batching.progress import is_wanted, progress_bar
from jaxspec.batching.threads import side_by_side
from jaxspec.driver.baselines import goal_to_pass
from jaxspec.driver.dispatch import compile_for, job_for
from jaxspec.driver.entry import solve
from jaxspec.goals.goal import Goal
from jaxspec.goals.names import GoalLike, as_goal
from jaxspec.kernels.method import Method, honoured_by, require_runnable
from jaxspec.machine import near, on_cpu, usable_cores
from jaxspec.methods.registry import BY_NAME, as_method
from jaxspec.model.constraints import constraints_of
from jaxspec.model.problem import Problem, require_problem
from jaxspec.model.public import public
from jaxspec.model.solution import Solution
from jaxspec.model.tensors import on_host
from jaxspec.model.words import printable
from jaxspec.studies.scoring import Run, given_run, scored
from jaxspec.studies.table import Comparison
from jaxspec.studies.timing import timed

ONE_TONE = ("iwfa", "fp", "fplinq", "greedy", "on-off", "auto")
MANY_TONES = ("iwfa", "dual-a", "dual-b", "local-a", "local-b", "hybrid", "wmmse", "priced", "auto")
# A run shorter than this is repeated, since one timing of it would be mostly noise.
SHORTEST_TIMING = 0.05
# A run that shared the cores with a compilation is timed again, for about this many seconds.
LONG_TIMING = 0.3

Methods = str | Method | Iterable[str | Method] | Mapping[str, str | Method]


@public
def compare(
    problem: Problem,
    methods: Methods | None = None,
    *,
    goal: GoalLike | None = None,
    powers: Solution | ArrayLike | Mapping[str, Solution | ArrayLike] | None = None,
    progress: bool = False,
) -> Comparison:
    """Solve `problem` with each method, and return the table of `jaxspec compare`, in bits.

    It does not work under `jit`.

    Args:
        methods: names or `Method`s, in a list or in a dict by their labels. By default `auto`
            and the baselines that suit the number of tones and honour the problem's constraints.
        goal: what every row is scored and ranked by, as in `solve`; by default the weighted
            sum-rate. A method that cannot maximise it runs as it is, as a baseline.
        powers: `[..., N, K]`, a feasible allocation from your own solver or network, as one more
            row; or a dict of them by their labels. It must keep every budget and mask. Channels on
            which it misses a target are counted.
        progress: show a bar, in a terminal or a notebook.

    >>> problem = Problem([[1.0], [4.0]], [[[1.0]], [[1.0]]], budget=5.0)
    >>> table = compare(problem, ["iwfa"], powers={"equal": [[2.5], [2.5]]})
    >>> round(table["iwfa"].bits, 2), round(table["equal"].bits, 2)
    (2.64, 2.51)
    """
    require_problem(problem)
    if is_staged((problem, powers)):
        raise TypeError("compare times its methods, so it cannot run under jit, vmap or grad")
    if 0 in problem.batch_shape:
        raise ValueError("problem has no channel; pass at least one")
    goal = None if goal is None else as_goal(goal)
    chosen, shown = label_methods(problem, methods, goal), is_wanted(progress)
    if not isinstance(powers, Mapping):
        powers = {} if powers is None else {"given": powers}
    if not (labels := [*chosen, *powers]):
        raise ValueError("methods is empty, and there are no powers; there is nothing to compare")
    _require_labels(labels)
    given = {label: given_run(problem, goal, label, power) for label, power in powers.items()}
    size = math.prod(problem.batch_shape)
    with progress_bar(shown and bool(chosen), "compare", size * len(chosen), "solves") as bar:

        @contextlib.contextmanager
        def watch(label: str) -> Iterator[None]:
            before, bar.desc = bar.n, f"compare, {printable(label)}"
            with reporting_to(bar.advance):
                yield
            bar.desc = "compare"
            bar.reach(before + size, bar.total)  # A batch on a mesh reports nothing.

        runs = run_methods(problem, chosen, goal, watch)
    return Comparison(runs | given, problem.weights is not None, goal)


def label_methods(
    problem: Problem, methods: Methods | None, goal: Goal | None = None
) -> dict[str, Method]:
    """Each method by its label. Raises what any of them has against `problem`."""
    if goal is not None:
        goal.for_problem(problem)
    if methods is None:
        methods = _default_methods(problem)
    listed: Any = [methods] if isinstance(methods, str | Method) else methods
    pairs = listed.items() if isinstance(listed, Mapping) else [(None, m) for m in listed]
    labels, chosen = [], []
    for label, method in pairs:
        if hasattr(method, "shape") or isinstance(on_host(method), Solution):
            raise TypeError(
                "methods holds an array or a solution; pass it as powers={'label': power}"
            )
        chosen.append(as_method(method))
        require_runnable(chosen[-1], problem, False)
        labels.append(_label(method) if label is None else label)
    _require_labels(labels)
    return dict(zip(labels, chosen, strict=True))


def _default_methods(problem: Problem) -> list[str]:
    needed = set(constraints_of(problem))
    names: tuple[str, ...] = MANY_TONES if problem.tones > 1 or needed else ONE_TONE
    if problem.orthogonal and problem.station is not None:  # No other baseline keeps both.
        names = ("equal-power", *names)
    return [name for name in names if name == "auto" or needed <= set(honoured_by(BY_NAME[name]))]


def run_methods(
    problem: Problem,
    methods: Mapping[str, Method],
    goal: Goal | None,
    watch: Callable[[str], AbstractContextManager[Any]] = contextlib.nullcontext,
    ready: Callable[[str, Run], None] = lambda label, run: None,
) -> dict[str, Run]:
    """Solve with each method once it is compiled, within `watch(label)`, and tell `ready`."""
    problem = jax.device_put(problem)
    goals = {label: goal_to_pass(method, goal) for label, method in methods.items()}
    calls = {x: functools.partial(solve, problem, methods[x], goal=goals[x]) for x in methods}
    runs, disturbed = {}, set()
    with _compiling(problem, methods, goals) as (compiled, unfinished):
        for label, compile_seconds in compiled:
            if unfinished:
                disturbed.add(label)
            with watch(label):
                solution, seconds = timed(calls[label])
            runs[label] = scored(problem, goal, solution, seconds, compile_seconds)
            ready(label, runs[label])
    for label, run in runs.items():
        if run.seconds < SHORTEST_TIMING or label in disturbed:
            with near(problem):
                seconds = _time_again(problem, methods[label], goals[label], run.seconds)
            runs[label] = run._replace(seconds=seconds)
    return {label: runs[label] for label in methods}


def _time_again(problem: Problem, method: Method, goal: Goal | None, seconds: float) -> float:
    """The least seconds for the whole batch. A long run is judged by its first channels."""
    size, rank = math.prod(problem.batch_shape), len(problem.batch_shape)
    job, cores = job_for(problem, method, goal)[0], usable_cores()
    layout = fixed_layout(job, size, cores)
    count = layout.width * cores * math.ceil(size * LONG_TIMING / seconds / layout.width / cores)
    if count < size and on_cpu() and fixed_layout(job, count, cores) == layout:
        part = jax.tree.map(lambda x: np.asarray(x).reshape(-1, *x.shape[rank:])[:count], problem)
        return min(seconds, timed(lambda: solve(part, method, goal=goal))[1] * size / count)
    repeats = 2 if seconds < SHORTEST_TIMING else 1
    call = functools.partial(solve, problem, method, goal=goal)
    return min(seconds, *(timed(call)[1] for _ in range(repeats)))


@contextlib.contextmanager
def _compiling(
    problem: Problem, methods: Mapping[str, Method], goals: Mapping[str, Goal | None]
) -> Iterator[tuple[Iterator[tuple[str, float]], set[str]]]:
    """Yield each label with its seconds as it is compiled, and the set of those that are not."""
    labels, unfinished = list(methods), set(methods)
    calls = {x: functools.partial(compile_for, problem, methods[x], goals[x]) for x in methods}
    cores, stopped = threading.Semaphore(usable_cores()), threading.Event()

    def compile_one(label: str) -> tuple[str, float]:
        with cores:
            seconds = 0.0 if stopped.is_set() else timed(calls[label])[1]
        unfinished.remove(label)
        return label, seconds

    # The last is usually the slowest, and should not be left to compile alone.
    order = labels[:1] + labels[1:][-1:] + labels[1:-1]
    with side_by_side([functools.partial(compile_one, x) for x in order], stopped.set) as compiled:
        yield compiled, unfinished


def _label(method: str | Method) -> str:
    """A method's name, or its class with the settings that were changed."""
    names = (name for name, known in BY_NAME.items() if known == method)
    if name := method if isinstance(method, str) else next(names, ""):
        return name
    fields: Any = dataclasses.fields(method) if dataclasses.is_dataclass(method) else ()
    changed = {f.name: x for f in fields if (x := getattr(method, f.name)) != f.default}
    shown = (f"{name}={getattr(x, '__name__', None) or _brief(x)}" for name, x in changed.items())
    return f"{type(method).__name__}({', '.join(shown)})"


def _brief(value: object) -> str:
    return text if len(text := repr(value)) <= 30 else "..."


def _require_labels(labels: list[Any]) -> None:
    for label in labels:
        if not isinstance(label, str):
            raise TypeError(f"the label {label!r} is not text; use a string")
        if labels.count(label) > 1:
            raise ValueError(f"two rows have the label {label!r}; pass a dict with a label each")
