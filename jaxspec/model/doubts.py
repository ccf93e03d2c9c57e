"""Warnings of input that is valid, but is probably not what was meant."""

import contextlib
import contextvars
import enum
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from jaxspec.model.rules import Values
from jaxspec.model.validation import is_traced

# A warning points at the first caller outside these.
_LIBRARIES = {"jaxspec", "jax", "torch", "contextlib", "dataclasses"}


class Doubt(enum.Enum):
    AXES = enum.auto()
    BATCH = enum.auto()
    DIAGONAL = enum.auto()
    LIMITS = enum.auto()
    SNR = enum.auto()
    STATION = enum.auto()


_held: contextvars.ContextVar[tuple[Doubt, ...]] = contextvars.ContextVar("held", default=())
_collected: contextvars.ContextVar[list[Values] | None]
_collected = contextvars.ContextVar("collected", default=None)


def warn_if(
    kind: Doubt, test: Callable[[], Values], message: Callable[[], str], reads: Any = None
) -> None:
    """Warn if `test()` holds. It is skipped if the arrays that it `reads` are traced."""
    if kind in _held.get():
        return
    if (conditions := _collected.get()) is not None:
        conditions.append(test())
    elif not is_traced(reads) and test():
        warn(message())


def warn(message: str) -> None:
    warnings.warn(message, stacklevel=_users_level())


@contextlib.contextmanager
def held(*kinds: Doubt) -> Iterator[None]:
    """Give no warning of these kinds, or by default of any."""
    token = _held.set(_held.get() + (kinds or tuple(Doubt)))
    try:
        yield
    finally:
        _held.reset(token)


@contextlib.contextmanager
def collected() -> Iterator[list[Values]]:
    """List the result of each test, traced or not, in place of its warning."""
    conditions: list[Values] = []
    token = _collected.set(conditions)
    try:
        yield conditions
    finally:
        _collected.reset(token)


def _users_level() -> int:
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    return level
