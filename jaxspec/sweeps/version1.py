"""Recognise the methods and scenario of a folder in format version 1.

That format saw only part of some objects. So a match here rules out other settings, and no more.
"""

import dataclasses
import functools
import inspect
import types
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxspec.sweeps.description import digest


class _Fields(dict):
    """One of our dataclasses. `optional` names the fields that a description may lack."""

    optional: frozenset[str] = frozenset()


def describe_like(stored: Any, thing: Any) -> Any:
    """`thing` as version 1 described it, without the newer fields that are at their defaults."""
    return _trimmed(stored, _describe(thing))


def _trimmed(stored: Any, here: Any) -> Any:
    if isinstance(stored, list) and isinstance(here, list) and len(stored) == len(here):
        return list(map(_trimmed, stored, here))
    if not (isinstance(stored, dict) and isinstance(here, dict)):
        return here
    if isinstance(here, _Fields) and stored.get("type") == here["type"]:
        newer = [name for name in here if name not in stored and name not in here.optional]
        return {n: _trimmed(stored.get(n), here.get(n, stored.get(n))) for n in [*stored, *newer]}
    return {name: _trimmed(stored.get(name), value) for name, value in here.items()}


def _describe(thing: Any, inside: tuple[int, ...] = ()) -> Any:
    if thing is None or isinstance(thing, bool | int | str):
        return thing
    if isinstance(thing, float):
        return thing if np.isfinite(thing) else repr(thing)
    if id(thing) in inside:
        return "itself"
    part = functools.partial(_describe, inside=(*inside, id(thing)))
    if isinstance(thing, Mapping):
        return {str(name): part(value) for name, value in thing.items()}
    if isinstance(thing, list | tuple):
        return [part(value) for value in thing]
    if isinstance(thing, functools.partial):
        return {"partial": part([thing.func, thing.args, thing.keywords])}
    if inspect.ismethod(thing):
        return part([thing.__self__, thing.__func__])
    if inspect.isfunction(function := inspect.unwrap(thing)):
        held = [cell.cell_contents for cell in function.__closure__ or ()]
        code = digest(repr(_instructions(function.__code__)).encode())
        return {
            "function": function.__qualname__,
            "code": None if _is_ours(function) else code,
            "with": part([function.__defaults__, function.__kwdefaults__, *held]),
        }
    if inspect.isclass(thing) or inspect.ismodule(thing):
        return thing.__name__
    if hasattr(thing, "dtype"):
        is_numpy = isinstance(thing.dtype, np.dtype)
        return digest(np.asarray(thing).tobytes()) if is_numpy else repr(thing)
    described = {"type": type(thing).__qualname__}
    if not dataclasses.is_dataclass(thing):
        return described | {name: part(x) for name, x in getattr(thing, "__dict__", {}).items()}
    fields = dataclasses.fields(thing)
    described |= {field.name: part(getattr(thing, field.name)) for field in fields}
    if not any(map(_is_ours, type(thing).__mro__)):
        return described
    ours = _Fields(described)
    ours.optional = frozenset(f.name for f in fields if described[f.name] == part(f.default))
    return ours


def _is_ours(thing: Any) -> bool:
    return str(thing.__module__).partition(".")[0] == "jaxspec"


def _instructions(code: types.CodeType) -> list[Any]:
    inner = [_instructions(c) for c in code.co_consts if isinstance(c, types.CodeType)]
    plain = [c for c in code.co_consts if isinstance(c, int | float | str | tuple)]
    return [code.co_code, code.co_names, plain, inner]
