"""Where a sweep's channels come from: a scenario that draws them, a `Problem`, or a file."""

import dataclasses
import functools
import inspect
import json
import math
import os
import secrets
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

import jax
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from jaxspec.io.atomic import PathLike
from jaxspec.io.loading import load
from jaxspec.model.problem import Problem
from jaxspec.sweeps.compiling import compiled, seed_key
from jaxspec.sweeps.description import Describer, file_digest
from jaxspec.sweeps.settings import Point
from jaxspec.sweeps.stored import ChannelFile, rows_of

Scenario = Callable[..., Problem]


class Channels(Protocol):
    """`description` tells these channels from any others."""

    @property
    def description(self) -> Any: ...

    def inspect(self, point: Point) -> tuple[Problem, float]:
        """The shapes of one trial, and how many trials there are. Raises for a bad `point`."""

    def take(self, point: Point, trials: range, size: int) -> Problem:
        """A batch of `size` channels that begins with `trials`. Threads call it side by side."""


@dataclasses.dataclass(frozen=True)
class Drawn:
    """Equal ones share compiled code. A real-valued setting is an argument of that code, so a grid
    of distances compiles no more than one distance does."""

    scenario: Scenario = dataclasses.field(compare=False)
    description: Any = dataclasses.field(compare=False)
    seed: int = dataclasses.field(compare=False)
    identity: tuple[int, str]  # A function behaves anew when a global or a file of its changes.

    @classmethod
    def of(cls, scenario: Scenario, seed: int, files: list[Any], describe: Describer) -> "Drawn":
        if not callable(scenario):
            raise TypeError(
                f"scenario is a {type(scenario).__name__}; pass a function such as "
                "jaxspec.scenarios.d2d, or pass a Problem or a file as channels="
            )
        description = describe(scenario)
        # Compiled code holds what the scenario read, so it is shared only if that is known.
        known = secrets.token_hex(8) if describe.may_read_more else json.dumps([description, files])
        return cls(scenario, description, seed, (id(scenario), known))

    def inspect(self, point: Point) -> tuple[Problem, float]:
        try:
            inspect.signature(self.scenario).bind("key", "trials", first_trial=0, **point)
        except TypeError as error:
            settings = "".join(f", {name}=..." for name in point)
            raise ValueError(
                f"the scenario cannot be called as scenario(key, trials, first_trial=...{settings})"
                f": {error}; give the grid the scenario's own settings, or if it draws nothing, "
                "pass its Problem as channels="
            ) from None
        # Known settings, unlike traced ones, are checked by the scenario.
        draw = functools.partial(self.scenario, first_trial=0, **point)
        problem = jax.eval_shape(lambda: draw(seed_key(np.uint32(self.seed)), 1))
        return _batch_of(problem, 1), math.inf

    def take(self, point: Point, trials: range, size: int) -> Problem:
        real = {name: value for name, value in point.items() if is_real(value)}
        fixed = tuple((name, value) for name, value in point.items() if name not in real)
        numbers = np.uint32(self.seed), np.uint32(trials.start), real
        return compiled(_draw, statics=3)(self, fixed, size, *numbers)


def _draw(
    drawn: Drawn,
    fixed: tuple[tuple[str, Any], ...],
    size: int,
    seed: Int[Array, ""],
    first: Int[Array, ""],
    real: Point,
) -> Problem:
    key: PRNGKeyArray = seed_key(seed)
    return _batch_of(drawn.scenario(key, size, first_trial=first, **dict(fixed), **real), size)


def _batch_of(problem: Any, trials: int) -> Problem:
    if isinstance(problem, Problem) and problem.batch_shape == (trials,):
        return problem
    got = f"the batch shape {problem.batch_shape}" if isinstance(problem, Problem) else "no Problem"
    raise ValueError(
        f"the scenario must return a Problem with the batch shape (trials,), but gave {got} for "
        f"trials={trials}"
    )


def is_real(value: Any) -> bool:
    return all(map(is_real, value)) if isinstance(value, tuple) else isinstance(value, float)


class InMemory:
    def __init__(self, problem: Problem, describe: Describer) -> None:
        self.problem = jax.tree.map(np.asarray, problem)
        self.description = describe(self.problem)

    def inspect(self, point: Point) -> tuple[Problem, float]:
        if point:
            raise ValueError(f"grid has {', '.join(point)}, but a Problem has no settings to vary")
        if not (count := math.prod(self.problem.batch_shape)):
            raise ValueError("the Problem has an empty batch; pass at least one channel")
        return rows_of(self.problem, range(1), 1), count

    def take(self, point: Point, trials: range, size: int) -> Problem:
        return rows_of(self.problem, trials, size)


class InFile:
    """A point's settings are keywords of `load`. The file counts by its contents, not its name."""

    def __init__(self, path: PathLike) -> None:
        self.path, self.lock = Path(path), threading.Lock()
        if self.path.exists() and not self.path.is_file():
            raise ValueError(f"{path} is a folder or a stream; name a file of channels")
        self.state = self._state()
        # Points run in order, and a file that is read whole takes room for each that is kept.
        self._opened = functools.lru_cache(2)(lambda items: ChannelFile(self.path, dict(items)))

    @functools.cached_property
    def description(self) -> Any:
        return {"contents": file_digest(self.path)}

    def inspect(self, point: Point) -> tuple[Problem, float]:
        known = list(inspect.signature(load).parameters)[1:]
        if unknown := [name for name in point if name not in known]:
            raise ValueError(f"grid has {unknown[0]}; a file's settings are {', '.join(known)}")
        file = self._opened(tuple(point.items()))
        return file.first, file.count

    def take(self, point: Point, trials: range, size: int) -> Problem:
        with self.lock:
            file = self._opened(tuple(point.items()))
        problem = file.read(trials, size)
        if self._state() != self.state:
            raise ValueError(
                f"{self.path} changed during the sweep; sweep a copy that stays, in a new folder"
            )
        return problem

    def _state(self) -> tuple[int, int]:
        found = os.stat(self.path)
        return found.st_size, found.st_mtime_ns
