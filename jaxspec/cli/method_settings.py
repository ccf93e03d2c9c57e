"""`--set SETTING=VALUE`: a method's name and the user's changes become a `Method`."""

import ast
import dataclasses
from collections.abc import Sequence
from typing import Any

import jax

import jaxspec as js
from jaxspec.methods.registry import as_method


def configured(name: str, changes: Sequence[str] = ()) -> js.Method:
    """The named method, with each `setting=value` of `changes`."""
    method: Any = as_method(name)
    known = [field.name for field in dataclasses.fields(method)]
    for change in changes:
        setting, equals, written = (part.strip() for part in change.partition("="))
        if not equals or (setting := setting.replace("-", "_")) not in known:
            has = f"has {', '.join(known)}" if known else "has no settings"
            raise ValueError(f"--set is {change!r}; write SETTING=VALUE, where {name} {has}")
        old, value = getattr(method, setting), _read(written)
        if _is_code(old):
            raise ValueError(
                f"--set {change} does not suit {name}: its {setting} can only be set from Python"
            )
        if isinstance(old, int | float) and not isinstance(value, int | float):
            raise ValueError(f"--set {change} does not suit {name}, whose {setting} is {old!r}")
        try:
            method = dataclasses.replace(method, **{setting: value})
        except TypeError as error:
            raise ValueError(f"--set {change} does not suit {name}: {error}") from None
    return method


def _read(written: str) -> Any:
    """A Python literal, or else the text itself."""
    try:
        value = ast.literal_eval({"true": "True", "false": "False"}.get(written, written))
    except (ValueError, SyntaxError):
        return written
    return tuple(value) if isinstance(value, list) else value


def _is_code(value: Any) -> bool:
    """Whether `value` is or holds a function, as an optimiser does."""
    return any(map(callable, jax.tree.leaves(value)))
