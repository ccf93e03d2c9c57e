"""`sweep`: check the settings, claim the folder, and keep the cores and the disk busy."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec import __version__
from jaxspec.batching.progress import progress_bar
from jaxspec.driver.baselines import goal_to_pass
from jaxspec.goals.goal import Goal
from jaxspec.goals.measures import measure_of
from jaxspec.goals.names import OWN, GoalLike, as_goal, name_of
from jaxspec.goals.standard import Utility
from jaxspec.io.atomic import PathLike
from jaxspec.kernels.method import Method, require_runnable
from jaxspec.methods.registry import as_method
from jaxspec.methods.stages import stages_of
from jaxspec.model import validation as v
from jaxspec.model.keys import is_key
from jaxspec.model.problem import Problem
from jaxspec.model.public import public
from jaxspec.model.settings import lifted
from jaxspec.scenarios.drawing import require_room
from jaxspec.scenarios.wireless_links import wireless
from jaxspec.sweeps import schedule
from jaxspec.sweeps.channels import Channels, Drawn, InFile, InMemory, Scenario
from jaxspec.sweeps.claiming import claim
from jaxspec.sweeps.constraining import with_constraints
from jaxspec.sweeps.description import Describer
from jaxspec.sweeps.engine import MAX_TRIALS, Engine
from jaxspec.sweeps.folder import Folder
from jaxspec.sweeps.reading import Sweep, summarise, write_summary
from jaxspec.sweeps.settings import grid_axes, grid_points

Methods = str | Method | Sequence[str | Method] | Mapping[str, str | Method]


@public
def sweep(
    folder: PathLike,
    methods: Methods,
    trials: int | None = None,
    grid: Mapping[str, Any] | None = None,
    *,
    goal: GoalLike | None = None,
    seed: int = 0,
    scenario: Scenario = wireless,
    channels: Problem | PathLike | None = None,
    random_start: bool = False,
    save_powers: bool = False,
    chunk_size: int | None = None,
    progress: bool | Callable[[int, int], None] | None = None,
) -> Sweep:
    """Run `methods` on `trials` channels at each point of `grid`, and save every trial's result.

    The same call resumes an interrupted sweep, and one with more trials extends it. It uses every
    core, or every local accelerator. After `jax.distributed.initialize`, call it in every process:
    each does its share and returns what is finished by then, without waiting for the others.

    Args:
        folder: new, empty, or from the same settings.
        methods: names or `Method`s, or a dict from your own labels to them.
        trials: with `channels`, by default all of them.
        grid: for each setting of the scenario, a list of values or a single one. The settings of a
            file are the keywords of `load`. Those that set a constraint, such as `min_rate`, also
            apply to a `Problem`, and to a scenario that has no argument of that name.
        goal: what to maximise, as in `solve`. A method that cannot runs as it is, as a baseline.
            Every method's `objective` and `score` are then this goal's.
        seed: trial `i` is channel `i` of `scenario(jax.random.key(seed), ...)`, at every point.
        scenario: called under `jit` as `scenario(key, trials, first_trial=..., **point)`, with
            `first_trial` and the floats traced. A trial must depend on its index, not its chunk.
        channels: a `Problem` or a file, in place of a scenario. Trial `i` is its channel `i`.
        random_start: give `solve` a key for each trial.
        save_powers: also save each allocation, for `Sweep.powers`.
        chunk_size: the trials that a core takes at once. It does not change the results.
        progress: `True` shows a bar. A function is called with the trials done and the trials to
            do, by this process in this run.
    """
    if is_key(seed):
        raise ValueError(
            "seed is a key; pass the whole number itself: seed=0 for jax.random.key(0)"
        )
    for name, count in {"trials": trials, "seed": seed, "chunk_size": chunk_size}.items():
        if count is not None or name == "seed":
            v.require_count(name, count, least=0 if name == "seed" else 1)
        if count is not None and count > MAX_TRIALS:
            raise ValueError(f"{name} is {count}; use at most {MAX_TRIALS}")
    if progress and not (callable(progress) or isinstance(progress, bool | np.bool_)):
        raise TypeError(
            f"progress is {progress!r}; pass True, or a function of the trials done and to do"
        )
    axes, describe = grid_axes({} if grid is None else grid), Describer()
    words = (x for values in axes.values() for x in values if isinstance(x, str))
    files = [x for x in map(describe, words) if not isinstance(x, str)]  # that the grid names
    if channels is None:
        source: Channels = Drawn.of(scenario, int(seed), files, describe)
    elif scenario is not wireless:
        raise ValueError("scenario and channels both give the channels; pass one")
    elif seed and not random_start:
        raise ValueError("stored channels are not drawn, so a seed serves only a random start")
    else:
        source = _stored(channels, describe)
    source = with_constraints(source, axes)
    engine = Engine(
        channels=source,
        methods=_labelled(methods),
        seed=int(seed),
        random_start=bool(random_start),
        save_powers=bool(save_powers),
        goal=None if goal is None else as_goal(goal),
    )
    described = {label: describe(method) for label, method in engine.methods.items()}

    shapes, counts = zip(*map(source.inspect, grid_points(axes)), strict=True)
    trials = _count(trials, counts)
    sizes = [min(int(chunk_size or schedule.default_chunk_size(trials, s)), trials) for s in shapes]
    for shape, size in zip(shapes, sizes, strict=True):
        require_room(size, shape.tones, shape.users)
        for label, method in engine.methods.items():
            _require_runnable(label, method, shape, engine.random_start)
            stages_of(method, goal_to_pass(method, engine.goal), shape)  # It may refuse them too.
    settings = {
        "trials": trials,
        "seed": engine.seed,
        "grid": axes,
        "methods": described,
        "scenario": source.description,
        "files": files,
        "random_start": engine.random_start,
        "save_powers": engine.save_powers,
        "precision": jnp.result_type(float).name,
        "threefry_partitionable": jax.config.values.get("jax_threefry_partitionable", True),
        "jaxspec": __version__,
    }
    if engine.goal is not None:
        settings["goal"] = _described_goal(engine.goal, shapes, describe)
    largest = max(n * s.crosstalk.size for n, s in zip(sizes, shapes, strict=True))
    devices = schedule.worker_devices(largest * jnp.result_type(float).itemsize)
    store = claim(folder, settings, engine, sizes, devices, describe)
    with progress_bar(bool(progress) and not callable(progress), "sweep", noun="trials") as bar:
        _fill(store, engine, sizes, devices, progress if callable(progress) else bar.reach)
    return conclude(store)


def conclude(store: Folder) -> Sweep:
    """Summarise the folder, and write that down if no trial is missing."""
    result = summarise(store)
    if result.complete:
        store.remove_partial_chunks()
        write_summary(result)
    return result


def _fill(
    store: Folder,
    engine: Engine,
    sizes: Sequence[int],
    devices: list[jax.Device],
    report: Callable[[int, int], None],
) -> None:
    """Compute this process's share of the trials that are missing."""
    done = 0
    total = sum(schedule.own_count(p, size, store.missing(p)) for p, size in enumerate(sizes))
    tasks = (
        (p, trials)
        for p, size in enumerate(sizes)
        for trials in schedule.own_chunks(p, size, store.missing(p))
    )

    def work(task: tuple[int, range]) -> None:
        p, trials = task
        store.new_chunk(p, trials).write(*engine.run(store.points[p], trials, sizes[p]))

    def finished(task: tuple[int, range]) -> None:
        nonlocal done
        done += len(task[1])
        report(done, total)

    report(done, total)
    schedule.work_through(tasks, work, devices, finished)


def _require_runnable(label: str, method: Method, shape: Problem, random_start: bool) -> None:
    """A method's refusals are worded for `solve`, so say what a sweep takes instead."""
    try:
        require_runnable(method, shape, random_start)
    except ValueError as error:
        try:
            require_runnable(method, shape, has_key=True)
        except ValueError:
            if "build the problem without" in str(error):
                error.add_note('In a sweep, "none" removes a constraint: grid={"station": "none"}.')
            raise error from None
        raise ValueError(
            f"{label} is random; pass random_start=True, which gives each trial a key"
        ) from None


def _described_goal(goal: Goal, shapes: Sequence[Problem], describe: Describer) -> dict[str, Any]:
    for shape in shapes:
        goal.for_problem(shape)
    name, measure = name_of(goal), measure_of(goal, any(x.weights is not None for x in shapes))
    code = goal.function if isinstance(goal, Utility) else goal
    return {
        "name": name,
        "code": describe(code) if name.startswith(OWN) else None,
        "score": measure.title,
    }


def _stored(channels: Any, describe: Describer) -> Channels:
    if isinstance(channels, Problem):
        return InMemory(channels, describe)
    if isinstance(channels, str | os.PathLike):
        return InFile(channels)
    raise TypeError(
        f"channels is a {type(channels).__name__}; pass a file's path, or a Problem such as "
        "jaxspec.Problem.from_gains(...)"
    )


def _count(trials: int | None, stored: Sequence[float]) -> int:
    if trials is None and min(stored) == math.inf:
        raise TypeError("trials is missing; say how many channels to draw at each point")
    if trials is None and len(set(stored)) > 1:
        raise ValueError(
            f"the points have from {min(stored)} to {max(stored)} channels; pass trials"
        )
    if trials is not None and trials > min(stored):
        raise ValueError(f"trials is {trials:,}, but only {min(stored):,} channels are stored")
    return int(min(stored) if trials is None else trials)


def _labelled(methods: Methods) -> dict[str, Method]:
    if isinstance(methods, Mapping):
        pairs = [(str(label), method) for label, method in methods.items()]
    else:
        listed = [methods] if isinstance(methods, str | Method) else methods
        pairs = [(m if isinstance(m, str) else type(m).__name__, m) for m in listed]
    labelled = {label: as_method(method) for label, method in pairs}
    if learned := [label for label, method in labelled.items() if lifted(method)[1]]:
        raise TypeError(
            f"the method {learned[0]!r} holds an array, which a sweep's folder cannot record; "
            "turn it into a number, or a tuple of numbers"
        )
    if not pairs or len(labelled) < len(pairs):
        raise ValueError(
            f"methods are labelled {[label for label, _ in pairs]}; list one or more, each once, "
            "or pass a dict from your own labels to methods"
        )
    return labelled
