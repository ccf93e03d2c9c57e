"""Warnings of input that is valid, but is probably not what was meant."""

import contextlib
import contextvars
import enum
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import jax

from jaxspec.model.rules import Values
from jaxspec.model.validation import is_traced

_LIBRARIES = tuple(f"{Path(x).parent}/" for x in (Path(__file__).parent, jax.__file__))


class Doubt(enum.Enum):
    AXES = enum.auto()
    BATCH = enum.auto()
    DIAGONAL = enum.auto()
    SNR = enum.auto()
    STATION = enum.auto()


_held: contextvars.ContextVar[dict[Doubt, list[Values]]] = contextvars.ContextVar("held")


@contextlib.contextmanager
def held(*kinds: Doubt) -> Iterator[list[Values]]:
    """Give no warning of these kinds, or by default of any, and list their conditions instead."""
    conditions: list[Values] = []
    token = _held.set(_held.get({}) | dict.fromkeys(kinds or Doubt, conditions))
    try:
        yield conditions
    finally:
        _held.reset(token)


def warn_if(kind: Doubt, condition: Values, message: Callable[[], str]) -> None:
    """Warn at the user's own line. A traced condition cannot be seen, and passes."""
    if kind in (conditions := _held.get({})):
        conditions[kind].append(condition)
    elif not is_traced(condition) and condition:
        warnings.warn(message(), stacklevel=_users_level())


def _users_level() -> int:
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    return level
