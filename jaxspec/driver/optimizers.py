"""Reach the step size inside an Optax optimiser, so that a new one compiles nothing.

An optimiser is a nest of closures, and `optax.adam(0.1)` makes new ones each time. They are taken
apart into their code and their values, which can be compared. Whatever is not understood stays
whole, and then merely compiles again.
"""

import dataclasses
import types
from collections.abc import Callable
from typing import Any

# The name under which Optax keeps a constant learning rate.
STEP_SIZE = "step_size"
_PLAIN = (type(None), bool, int, float, str, type, types.FunctionType)


@dataclasses.dataclass(frozen=True)
class Closure:
    """A function of Optax's, equal to any other with the same code and values."""

    code: types.CodeType
    values: tuple[Any, ...]
    original: Any = dataclasses.field(compare=False)


def is_optimizer(value: Any) -> bool:
    return isinstance(value, tuple) and type(value).__module__.startswith("optax.")


def with_step_sizes(part: Any, change: Callable[[Any], Any], depth: int = 12) -> Any:
    """Take `part` apart, or put it together if it is apart, with `change` of each step size."""

    def changed(code: types.CodeType, values: Any) -> tuple[Any, ...]:
        return tuple(
            change(x)
            if name == STEP_SIZE and not isinstance(x, tuple | Closure | types.FunctionType | None)
            else with_step_sizes(x, change, depth - 1)
            for name, x in zip(code.co_freevars, values, strict=True)
        )

    if type(part) is tuple or is_optimizer(part):
        items = [with_step_sizes(item, change, depth - 1) for item in part]
        return tuple(items) if type(part) is tuple else type(part)(*items)
    if isinstance(part, Closure):
        cells, old = tuple(map(types.CellType, changed(part.code, part.values))), part.original
        return types.FunctionType(part.code, old.__globals__, None, old.__defaults__, cells)
    if depth > 0 and (values := _plain_values(part)) is not None:
        return Closure(part.__code__, changed(part.__code__, values), part)
    return part


def _plain_values(function: Any) -> list[Any] | None:
    """What a function of Optax's closes over, if nothing else can tell it from its like."""
    if not isinstance(function, types.FunctionType) or function.__kwdefaults__ or vars(function):
        return None
    if not function.__globals__.get("__name__", "").startswith("optax."):
        return None
    if any(default is not None for default in function.__defaults__ or ()):
        return None
    try:
        values = [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:  # A cell that was never filled.
        return None
    return values if all(map(_is_plain, values)) else None


def _is_plain(value: Any) -> bool:
    return all(map(_is_plain, value)) if isinstance(value, tuple) else isinstance(value, _PLAIN)
