"""A file of named arrays, whatever its format: what it declares, and reading within a limit."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxspec.model.units import parse_size, show_size

#: The versions that are written. Readers accept every earlier one too.
FORMAT_VERSION = 5  # of problems and results
SCHEDULE_VERSION = 1
MAX_SIZE = "2GB"

NUMBERS, TEXT = "numbers", "text"
# The variables that tell what a file is when it has no `format`.
_SIGNS = {"problem": {"noise", "crosstalk"}, "result": {"power", "sum_rate_bits"}}


class Variable(NamedTuple):
    """One array, as its header declares it.

    Attributes:
        holds: `NUMBERS`, `TEXT`, or else what it is and why that is not read.
        size: the bytes that reading it takes.
        window: reads only a slice along each axis, if the format allows that.
    """

    shape: tuple[int, ...]
    holds: str
    size: int
    read: Callable[[], Any]
    window: Callable[[tuple[slice, ...]], Any] | None = None


def unread(holds: str) -> Variable:
    """A variable that is only listed, with what it is and what to do about it."""
    return Variable((), holds, 0, int)


class Unsupported(ValueError):
    """A file that is whole, but that cannot be read here."""


class Limit:
    """The bytes that one file may still claim."""

    def __init__(self, max_size: float | str) -> None:
        self.most = parse_size(max_size)
        self.claimed = 0

    def claim(self, what: str, size: int) -> None:
        self.claimed += size
        self.require(what, self.claimed)

    def require(self, what: str, size: int) -> None:
        if size > self.most:
            raise Unsupported(
                f"{what} needs {show_size(size)}, over the size limit of {show_size(self.most)}; "
                "if that is intended, raise --max-size"
            )


class Archive(NamedTuple):
    variables: Mapping[str, Variable]
    limit: Limit
    is_matlab: bool

    def array(self, name: str, keep_float32: bool = False) -> np.ndarray:
        """A variable in float64 or complex128."""
        values = np.asarray(self._read(name, NUMBERS))
        if keep_float32 and values.dtype.kind == "f" and values.itemsize < 8:
            return values.astype(np.float32, copy=False)
        return values.astype(complex if values.dtype.kind == "c" else float, copy=False)

    def text(self, name: str) -> str | None:
        if name not in self.variables:
            return None
        parts = np.ravel(self._read(name, TEXT)).tolist()
        return "".join(x.decode(errors="replace") if isinstance(x, bytes) else x for x in parts)

    def whole_numbers(self, name: str) -> tuple[int, ...]:
        values = self.array(name).ravel()
        if values.dtype.kind == "c" or not np.all(np.isfinite(values) & (values == values.round())):
            raise ValueError(f"{name} must hold whole numbers")
        return tuple(int(x) for x in values)

    def own_format(self) -> str | None:
        """What `save` wrote here, such as "problem", if anything. Refuses a newer version."""
        mark = self.variables.get("format")
        label = self.text("format") if mark and mark.holds == TEXT else None
        if not (label and label.startswith("jaxspec-")):
            label = next((k for k, names in _SIGNS.items() if names <= self.variables.keys()), None)
        if label and "format_version" in self.variables:
            newest = SCHEDULE_VERSION if label == "jaxspec-schedule" else FORMAT_VERSION
            require_known_version(max(self.whole_numbers("format_version"), default=0), newest)
        return label and label.removeprefix("jaxspec-")

    def choose(self, variable: str | None, candidates: list[str]) -> str:
        """The array that the user named, or else the only candidate."""
        if variable is not None:
            # MATLAB writes a struct's field as chan.H.
            for name in (variable.lstrip("/"), variable.replace(".", "/")):
                if name in self.variables:
                    return name
            raise ValueError(f"there is no variable {variable!r}; it holds {self.listing()}")
        if not candidates:
            raise ValueError(f"there is no array to read; it holds {self.listing()}")
        if self.is_matlab:  # A struct beside an array holds its settings.
            candidates = [name for name in candidates if "/" not in name] or candidates
        if len(candidates) > 1:
            raise ValueError(
                f"it holds several arrays: {self.listing(candidates)}; pick one with --variable"
            )
        return candidates[0]

    def listing(self, names: list[str] | None = None) -> str:
        def describe(name: str) -> str:
            shape, holds = self.variables[name][:2]
            return f"{name} {shape}" if holds == NUMBERS else f"{name} ({holds})"

        names = list(self.variables) if names is None else names
        more = f" and {len(names) - 30} more" if len(names) > 30 else ""
        return (", ".join(map(describe, names[:30])) or "nothing") + more

    def _read(self, name: str, wanted: str) -> Any:
        if name not in self.variables:
            raise ValueError(f"the variable {name} is missing; it holds {self.listing()}")
        variable = self.variables[name]
        if variable.holds != wanted:
            raise ValueError(f"{name} must hold {wanted}, but it holds {variable.holds}")
        self.limit.claim(f"{name} {variable.shape}", variable.size)
        with undamaged():
            return variable.read()


def declared_size(shape: tuple[int, ...], dtype: Any = float) -> int:
    """The bytes of an array once its numbers are in double precision."""
    dtype = np.dtype(dtype)
    widened = 16 if dtype.kind == "c" or dtype.names else 8 if dtype.kind in "biuf" else 1
    return math.prod(abs(int(n)) for n in shape) * max(dtype.itemsize, widened)


def require_known_version(version: float, newest: int = FORMAT_VERSION) -> None:
    if version > newest:
        raise ValueError(
            f"its format_version is {version:g}, newer than this jaxspec reads "
            f"({newest}); upgrade jaxspec"
        )
    if version not in range(1, newest + 1):
        raise ValueError(
            f"its format_version is {version:g}, which no jaxspec has written; restore it"
        )


@contextlib.contextmanager
def undamaged() -> Iterator[None]:
    """The format libraries raise a dozen kinds of error for a damaged file. Raise one."""
    try:
        yield
    except (MemoryError, Unsupported):
        raise
    except Exception as error:
        raise ValueError(f"the file is damaged or cut short ({error}); save it again") from error


@contextlib.contextmanager
def naming(path: Path | str) -> Iterator[None]:
    """Put the name of the file or sheet before each error."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error.__cause__
