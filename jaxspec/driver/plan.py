"""Split a method into what its code is compiled for, and the numbers that the code is given."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxspec.driver.optimizers import is_optimizer, with_step_sizes
from jaxspec.kernels.method import Method, honoured_by
from jaxspec.model.constraints import constraints_of
from jaxspec.model.problem import Problem, with_arrays

LARGEST_COUNT = np.iinfo(np.int32).max


class Numbers(NamedTuple):
    """The traced settings of a method and its prerequisites, and their step caps."""

    reals: Float[Array | np.ndarray, " reals"]
    counts: Int[Array | np.ndarray, " counts"]


@dataclasses.dataclass(frozen=True)
class Slot:
    """Stands for a setting whose value is in `Numbers`."""

    kind: type
    position: int

    def read(self, numbers: Numbers) -> Any:
        if self.kind is float:
            return numbers.reals[self.position]
        return numbers.counts[self.position].astype(bool if self.kind is bool else np.int32)


class Cast(NamedTuple):
    """The method that runs in a part, whether it is shown the constraints, and what runs first."""

    method: Method
    constrained: bool
    earlier: tuple["Cast", ...]


def cast(method: Method, problem: Problem) -> Cast:
    """A prerequisite that cannot honour the constraints solves the problem without them."""
    if not set(constraints_of(problem)) <= set(honoured_by(method)):
        problem = with_arrays(problem, min_rate=None, max_sinr=None, station_budget=None)
    if (stand_in := method._stand_in(problem)) is not method:
        _require_unchanged(type(method))
        method = stand_in
    earlier = tuple(cast(other, problem) for other in method.prerequisites())
    return Cast(method, bool(constraints_of(problem)), earlier)


def _require_unchanged(kind: type[Method]) -> None:
    """A stand-in must not silently take the place of a subclass's own steps."""
    parent = next(base for base in kind.__mro__ if "_stand_in" in vars(base))
    for name in ("start", "step", "finish", "prerequisites"):
        if getattr(kind, name) is not getattr(parent, name):
            raise ValueError(
                f"{kind.__name__} has its own {name}(), but on this problem {parent.__name__} runs "
                "another solver, which would not call it; subclass jaxspec.Method"
            )


class Stage(NamedTuple):
    """One method of a plan, with a `Slot` for each traced setting."""

    outline: Method
    cap: Slot | int
    earlier: tuple[int, ...]  # its prerequisites' places in the plan
    constrained: bool

    def method(self, numbers: Numbers) -> Method:
        return _with_settings(self.outline, lambda slot, _: slot.read(numbers))


@functools.lru_cache(maxsize=1024)
def make_plan(
    last: Cast, users: int, tones: int, dtype: np.dtype, history: bool
) -> tuple[tuple[Stage, ...], Numbers]:
    """The methods to run, in order and ending with `last`, and their numbers."""
    reals: list[float] = []
    counts: list[int] = []
    places: dict[Cast, int] = {}
    stages: list[Stage] = []

    def slot(value: Any, declared: Any) -> Slot:
        if isinstance(value, int | np.integer | np.bool_) and "float" not in str(declared):
            counts.append(min(int(value), LARGEST_COUNT))
            return Slot(bool if isinstance(value, bool | np.bool_) else int, len(counts) - 1)
        # A tiny tolerance must not turn into zero, which means something else.
        reals.append(max(value, float(np.finfo(dtype).tiny)) if value > 0 else value)
        return Slot(float, len(reals) - 1)

    def place(part: Cast) -> int:
        if part not in places:  # Two methods may need the same third.
            current, earlier = part.method, tuple(map(place, part.earlier))
            cap = current.steps_allowed(users, tones)
            can_step = bool(_traced_names(current)) and type(current).step is not Method.step
            # A history's length is a shape, and with a cap of zero there may be no `step`.
            fixed = (history and part is last) or (cap == 0 and not can_step)
            places[part], outline = len(stages), _with_settings(current, slot)
            stages.append(
                Stage(outline, cap if fixed else slot(cap, int), earlier, part.constrained)
            )
        return places[part]

    place(last)
    return tuple(stages), Numbers(np.array(reals, dtype), np.array(counts, np.int32))


def _traced_names(method: Method) -> tuple[str, ...]:
    # Not inherited: a subclass may well use its settings in Python's own `if`.
    return vars(type(method)).get("traced_settings", ())


def _with_settings(method: Method, change: Callable[[Any, Any], Any]) -> Method:
    """A copy with `change(value, declared type)` for each traced setting. It skips validation."""
    if not (names := _traced_names(method)):
        return method
    fields: Any = dataclasses.fields(method) if dataclasses.is_dataclass(method) else ()
    declared = {field.name: field.type for field in fields}
    if unknown := [name for name in names if name not in declared]:
        raise TypeError(
            f"{type(method).__name__}.traced_settings names {unknown[0]!r}, which is not one of "
            "its dataclass fields"
        )

    def changed(value: Any, name: str) -> Any:
        if isinstance(value, Method):
            return _with_settings(value, change)
        if is_optimizer(value):
            return with_step_sizes(value, lambda size: change(size, float))
        if isinstance(value, tuple):
            return tuple(changed(item, name) for item in value)
        return None if value is None else change(value, declared[name])

    result = copy.copy(method)
    for name in names:
        object.__setattr__(result, name, changed(getattr(method, name), name))
    return result
