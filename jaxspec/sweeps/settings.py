"""A sweep's settings as plain data, so that a later run can tell whether it is the same sweep."""

import dataclasses
import functools
import hashlib
import inspect
import itertools
import types
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

Point = dict[str, Any]


def grid_axes(scenario: Callable[..., Any], grid: Mapping[str, Any]) -> dict[str, list[Any]]:
    """The values of each setting, as a list. A number or a word stands for a list of one."""
    if not isinstance(grid, Mapping):
        raise TypeError(f"grid is {grid!r}; pass a dict such as {{'distance': [0.05, 0.1]}}")
    axes = {}
    for name, values in grid.items():
        if isinstance(values, tuple):  # (10, 16) could be one range of budgets, or two budgets.
            raise ValueError(
                f"grid[{name!r}] is a tuple, which is ambiguous; write {list(values)} for "
                f"{len(values)} points, or [{values}] for one"
            )
        plain = _plain(name, values)
        axes[name] = list(plain) if isinstance(plain, tuple) else [plain]
        if not axes[name] or len(set(axes[name])) < len(axes[name]):
            raise ValueError(f"grid[{name!r}] is {values!r}; list one value or more, each once")
    try:
        inspect.signature(scenario).bind("key", "trials", first_trial=0, **axes)
    except TypeError as error:
        raise ValueError(
            f"the scenario cannot be called as scenario(key, trials, first_trial=..., "
            f"{', '.join(f'{name}=...' for name in axes)}): {error}"
        ) from None
    return axes


def grid_points(axes: Mapping[str, list[Any]]) -> list[Point]:
    """Every combination of the settings. The last one changes fastest."""
    values = ([_plain(name, value) for value in axis] for name, axis in axes.items())
    return [dict(zip(axes, point, strict=True)) for point in itertools.product(*values)]


def describe(thing: Any, inside: tuple[int, ...] = ()) -> Any:
    """A method or scenario as JSON data that is the same in every process, unlike its `repr`."""
    if thing is None or isinstance(thing, bool | int | str):
        return thing
    if isinstance(thing, float):
        return thing if np.isfinite(thing) else repr(thing)
    if id(thing) in inside:
        return "itself"
    part = functools.partial(describe, inside=(*inside, id(thing)))
    if isinstance(thing, Mapping):
        return {str(name): part(value) for name, value in thing.items()}
    if isinstance(thing, list | tuple):
        return [part(value) for value in thing]
    if isinstance(thing, functools.partial):
        return {"partial": part([thing.func, thing.args, thing.keywords])}
    if inspect.ismethod(thing):
        return part([thing.__self__, thing.__func__])
    if inspect.isfunction(function := inspect.unwrap(thing)):
        # Two lambdas share a name, and two closures their code as well.
        held = [cell.cell_contents for cell in function.__closure__ or ()]
        defaults = [function.__defaults__, function.__kwdefaults__]
        return {
            "function": function.__qualname__,
            "code": _code(function),
            "with": part(defaults + held),
        }
    if inspect.isclass(thing) or inspect.ismodule(thing):
        return thing.__name__
    if hasattr(thing, "dtype"):
        return (
            _digest(np.asarray(thing).tobytes())
            if isinstance(thing.dtype, np.dtype)
            else repr(thing)
        )
    fields = (
        [f.name for f in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else None
    )
    names = getattr(thing, "__dict__", ()) if fields is None else fields
    return {"type": type(thing).__qualname__} | {n: part(getattr(thing, n)) for n in names}


def _code(function: Any) -> str | None:
    if function.__module__.partition(".")[0] == "jaxspec":  # The library's version covers these.
        return None
    # Bytecode, since a notebook has no source file, and moving or commenting code changes nothing.
    return _digest(repr(_instructions(function.__code__)).encode())


def _instructions(code: types.CodeType) -> list[Any]:
    inner = [_instructions(c) for c in code.co_consts if isinstance(c, types.CodeType)]
    plain = [c for c in code.co_consts if isinstance(c, int | float | str | tuple)]
    return [code.co_code, code.co_names, plain, inner]


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _plain(name: str, value: Any) -> Any:
    """`value` as Python numbers and words, in tuples."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, Iterable) and not isinstance(value, Mapping | set | frozenset):
        return tuple(_plain(name, item) for item in value)
    raise ValueError(f"grid[{name!r}] holds {value!r}; use numbers, words or lists of them")
