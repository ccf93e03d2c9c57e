"""A method as text: its name, and each change as `--set SETTING=VALUE` takes it."""

import ast
import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxspec.kernels.method import Method
from jaxspec.methods.registry import BY_NAME, as_method


def configured(name: str, changes: Sequence[str] = ()) -> Method:
    """The named method, with each `setting=value` of `changes`."""
    method: Any = as_method(name)
    known = [field.name for field in dataclasses.fields(method)]
    for change in changes:
        setting, equals, text = (part.strip() for part in change.partition("="))
        if not equals or (setting := setting.replace("-", "_")) not in known:
            has = f"has {', '.join(known)}" if known else "has no settings"
            raise ValueError(f"--set is {change!r}; write SETTING=VALUE, where {name} {has}")
        old, value = getattr(method, setting), _read(text)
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


def written(method: Method) -> tuple[str, ...]:
    """What `configured` makes `method` of, or nothing if only Python can."""
    found = []
    for name in (name for name, known in BY_NAME.items() if type(known) is type(method)):
        changes = {n: x for n, x in vars(method).items() if x is not getattr(BY_NAME[name], n)}
        plain = {n: x.item() if isinstance(x, np.generic) else x for n, x in changes.items()}
        if all(isinstance(x, int | float | str) for x in jax.tree.leaves(plain)):
            found.append((name, *(f"{n}={x!r}" for n, x in plain.items())))
    return min(found, key=len, default=())


def _read(text: str) -> Any:
    """A Python literal, or else the text itself."""
    try:
        value = ast.literal_eval({"true": "True", "false": "False"}.get(text, text))
    except (ValueError, SyntaxError):
        return text
    return tuple(value) if isinstance(value, list) else value


def _is_code(value: Any) -> bool:
    """Whether `value` is or holds a function, as an optimiser does."""
    return any(map(callable, jax.tree.leaves(value)))
