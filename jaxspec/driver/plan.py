"""Put the stages in order, and split each into what its code is compiled for and its numbers."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array, Float, Int

from jaxspec.goals.goal import Goal
from jaxspec.kernels.method import Method
from jaxspec.methods.stages import Stage
from jaxspec.model.settings import Lifted, lowered

Configured = TypeVar("Configured", bound=Method | Goal)

LARGEST_COUNT = np.iinfo(np.int32).max


class Numbers(NamedTuple):
    """The traced settings of one stage, its step cap, and the arrays that were `lifted`."""

    reals: Float[Array | np.ndarray, " reals"]
    counts: Int[Array | np.ndarray, " counts"]
    arrays: tuple[Array, ...] = ()


@dataclasses.dataclass(frozen=True)
class Slot:
    """Stands for a setting whose value is in `Numbers`."""

    kind: type
    position: int

    def read(self, numbers: Numbers) -> Any:
        if self.kind is float:
            return numbers.reals[self.position]
        return numbers.counts[self.position].astype(bool if self.kind is bool else np.int32)


class Outline(NamedTuple):
    """All that one stage's code depends on, besides shapes. Equal outlines share a program.

    Attributes:
        settings: the method, with a `Slot` for each traced setting.
        validates: whether it checks its input. One that continues another's work need not.
    """

    settings: Method
    cap: Slot | int
    is_search: bool
    whole_bits: bool
    keeps_assignment: bool
    alone: bool
    validates: bool
    history: bool
    key_impl: Any

    def method(self, numbers: Numbers) -> Method:
        filled = _with_settings(self.settings, lambda slot, _: slot.read(numbers))
        return lowered(filled, numbers.arrays)


class Entry(NamedTuple):
    """A `Stage` in a plan, with the places in that plan of the stages before it."""

    outline: Outline
    constrained: bool
    seeds: tuple[int, ...]
    start: int | None


Plan = tuple[Entry, ...]


class Request(NamedTuple):
    """The arguments of `solve` that are not arrays."""

    last: Stage
    history: bool = False
    key_impl: Any = None


@functools.lru_cache(maxsize=1024)
def make_plan(
    request: Request, users: int, tones: int, dtype: np.dtype
) -> tuple[Plan, tuple[Numbers, ...], int]:
    """The stages in the order to run them, each one's numbers, and the largest working size."""
    places: dict[Stage, int] = {}
    plan: list[Entry] = []
    numbers: list[Numbers] = []

    def place(stage: Stage) -> int:
        if stage not in places:  # Two stages may need the same third.
            seeds = tuple(map(place, stage.seeds))
            start = None if stage.start is None else place(stage.start)
            history = request.history and stage is request.last
            settings, cap, own = _split(stage.method, users, tones, dtype, history)
            outline = Outline(
                settings=settings,
                cap=cap,
                is_search=stage.is_search,
                whole_bits=stage.whole_bits,
                keeps_assignment=stage.keeps_assignment,
                alone=stage.alone,
                validates=stage.start is None,
                history=history,
                key_impl=request.key_impl,
            )
            places[stage] = len(plan)
            plan.append(Entry(outline, stage.constrained, seeds, start))
            numbers.append(own)
        return places[stage]

    place(request.last)
    return tuple(plan), tuple(numbers), max(x.method.working_size(users, tones) for x in places)


def _split(
    method: Method, users: int, tones: int, dtype: np.dtype, history: bool
) -> tuple[Method, Slot | int, Numbers]:
    """The method and its step cap with slots in place of numbers, and those numbers."""
    reals: list[float] = []
    counts: list[int] = []

    def slot(value: Any, declared: Any) -> Slot:
        if isinstance(value, int | np.integer | np.bool_) and "float" not in str(declared):
            counts.append(min(int(value), LARGEST_COUNT))
            return Slot(bool if isinstance(value, bool | np.bool_) else int, len(counts) - 1)
        # A tiny tolerance must not turn into zero, which means something else.
        reals.append(max(value, float(np.finfo(dtype).tiny)) if value > 0 else value)
        return Slot(float, len(reals) - 1)

    settings, steps = _with_settings(method, slot), method.steps_allowed(users, tones)
    can_step = bool(_traced_names(method)) and type(method).step is not Method.step
    # A history's length is a shape, and with a cap of zero there may be no `step`.
    cap = steps if history or (steps == 0 and not can_step) else slot(steps, int)
    return settings, cap, Numbers(np.array(reals, dtype), np.array(counts, np.int32))


def _traced_names(method: Method | Goal) -> tuple[str, ...]:
    # Not inherited: a subclass may well use its settings in Python's own `if`.
    return vars(type(method)).get("traced_settings", ())


def _with_settings(method: Configured, change: Callable[[Any, Any], Any]) -> Configured:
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
        if isinstance(value, Method | Goal):
            return _with_settings(value, change)
        if isinstance(value, tuple):
            return tuple(changed(item, name) for item in value)
        return value if isinstance(value, Lifted | None) else change(value, declared[name])

    result = copy.copy(method)
    for name in names:
        object.__setattr__(result, name, changed(getattr(method, name), name))
    return result
