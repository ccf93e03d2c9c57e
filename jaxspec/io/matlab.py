"""MAT files of versions 4 to 7, and what MATLAB's and Octave's other formats share with them.

SciPy reads the values. It cannot list a struct without loading all of it, so the headers are read
here, and SciPy is handed one array at a time.
"""

import contextlib
import functools
import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from jaxspec.io.archive import NUMBERS, TEXT, Limit, Variable, declared_size, unread
from jaxspec.io.matlab_stream import Stream
from jaxspec.model.units import show_size

STRUCT_ARRAY = "a struct array; join a field with cat(), or save one element"

_INTEGERS = [f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("", "u")]
_NUMBERS = {"double", "single", "logical", "sparse", *_INTEGERS}
# In the order of their numbers in a file, from 1.
_CLASSES = ["cell", "struct", "object", "char", "sparse", "double", "single", *_INTEGERS]
_CLASSES += ["function", "string, table or other object"]
_CHAR, _SPARSE, _OPAQUE, _LOGICAL_FLAG = 4, 5, 17, 0x200
_INT8, _INT32, _UINT32, _MATRIX = 1, 5, 6, 14
_FILE_HEADER = 128


def class_holds(name: str) -> str:
    """`Variable.holds` for a MATLAB class."""
    if name in _NUMBERS:
        return NUMBERS
    return {"char": TEXT, "cell": "a cell array; join it with cat()"}.get(name, f"a MATLAB {name}")


def as_dense(matrix: Any) -> np.ndarray:
    if not scipy.sparse.issparse(matrix):
        return matrix
    matrix = matrix.tocsc()
    matrix.check_format()  # `toarray` trusts the indices.
    return matrix.toarray()


def mat4_variables(path: Path) -> dict[str, Variable]:
    def read(name: str) -> np.ndarray:
        with path.open("rb") as file:
            return _load(file, name)

    listed = []
    with path.open("rb") as file:
        for name, lengths, kind in scipy.io.whosmat(file, chars_as_strings=False):
            shape = tuple(map(int, lengths))
            size, reader = functools.partial(declared_size, shape), functools.partial(read, name)
            listed.append((name, Variable(shape, class_holds(kind), size, reader)))
    return _by_name(listed)


def mat5_variables(path: Path, head: bytes, limit: Limit) -> dict[str, Variable]:
    """The arrays of a file of version 5 to 7. A struct's fields are named like `chan/H`."""
    listed: list[tuple[str, Variable]] = []
    start, end = _FILE_HEADER, path.stat().st_size
    while start < end:
        place = _Place(path, head, start)
        with place.open() as stream:
            # The workspace of function handles has no name.
            if (array := _header(stream)).name:
                try:
                    members = _by_name(_members(place, stream, array, array.name, limit))
                except (ValueError, IndexError, RecursionError, zlib.error) as error:
                    # The arrays beside it can still be read.
                    members = {array.name: unread(f"a damaged struct: {error}")}
                listed += members.items()
            start += stream.stored_length
    return _by_name(listed)


class _Place(NamedTuple):
    path: Path
    head: bytes
    start: int

    @contextlib.contextmanager
    def open(self) -> Iterator[Stream]:
        with self.path.open("rb") as file:
            yield Stream(file, self.start, "<" if self.head.endswith(b"IM") else ">")


class _Array(NamedTuple):
    """An array's header, and where in the stream its values lie."""

    name: str
    flags: list[int]
    shape: tuple[int, ...]
    begin: int
    end: int

    @property
    def kind(self) -> str:
        return dict(enumerate(_CLASSES, 1)).get(self.flags[0] & 0xFF, "value of unknown class")

    @property
    def is_one_struct(self) -> bool:
        return self.kind == "struct" and all(n == 1 for n in self.shape)


def _header(stream: Stream) -> _Array:
    kind, length = stream.tag()
    if kind != _MATRIX:
        raise ValueError("a variable is no array")
    end = stream.position + length
    if length == 0:  # A field that was never set.
        return _Array("", [_CLASSES.index("double") + 1, 0], (0, 0), end, end)
    flags = stream.integers()
    shape = () if flags[0] & 0xFF == _OPAQUE else tuple(stream.integers())
    name, begin = stream.element().decode("latin-1"), stream.position
    if flags[0] & 0xFF == _CHAR and begin < end:
        # Octave overstates the length of some short strings, and of whatever holds them.
        kind, length = stream.tag()
        end = min(end, stream.position + (0 if kind >> 16 else length + -length % 8))
    return _Array(name, flags, shape, begin, end)


def _field_names(stream: Stream) -> list[str]:
    (width,), labels = stream.integers(), stream.element()
    padded = (labels[at : at + width] for at in range(0, len(labels), max(width, 1)))
    return [label.partition(b"\0")[0].decode("latin-1") for label in padded]


def _pass_over(stream: Stream, array: _Array) -> None:
    """Move to the end of an array whose header has been read."""
    if array.kind not in ("cell", "struct"):
        return stream.skip_to(array.end)
    each = len(_field_names(stream)) if array.kind == "struct" else 1
    for _ in range(each * math.prod(array.shape)):
        _pass_over(stream, _header(stream))


def _members(
    place: _Place, stream: Stream, array: _Array, name: str, limit: Limit
) -> Iterator[tuple[str, Variable]]:
    kind, length = array.kind, array.end - array.begin
    if kind != "struct":
        size = max(declared_size(array.shape), length)
        read = functools.partial(_read_array, place, array)
        yield name, Variable(array.shape, class_holds(kind), lambda: size, read)
    elif not array.is_one_struct:
        yield name, unread(STRUCT_ARRAY)
    elif length > limit.most:
        yield name, unread(f"a struct of {show_size(length)}, over the size limit of --max-size")
    else:
        for label in _field_names(stream):
            if (field := _header(stream)).end > array.end:
                raise ValueError(f"a field is longer than its struct {name}")
            yield from _members(place, stream, field, f"{name}/{label}", limit)
            if not field.is_one_struct:
                _pass_over(stream, field)


def _read_array(place: _Place, array: _Array) -> np.ndarray:
    if 0 in array.shape:
        return np.zeros(array.shape, str if array.kind == "char" else float)
    with place.open() as stream:
        end = 8 + stream.tag()[1]
        stream.skip_to(array.begin)
        values = stream.read(array.end - array.begin)
        stream.finish(end)
    order, flags = stream.order, array.flags[0]
    # Octave gives a sparse logical matrix the class uint8, but its row indices come first.
    if flags & _LOGICAL_FLAG and struct.unpack_from(f"{order}I", values)[0] & 0xFFFF == _INT32:
        flags = flags & ~0xFF | _SPARSE

    def element(kind: int, data: bytes) -> bytes:
        return struct.pack(f"{order}II", kind, len(data)) + data + bytes(-len(data) % 8)

    header = element(_UINT32, struct.pack(f"{order}2i", flags, array.flags[1]))
    header += element(_INT32, np.array(array.shape, f"{order}i4").tobytes()) + element(_INT8, b"x")
    tag = struct.pack(f"{order}II", _MATRIX, len(header) + len(values))
    file = io.BytesIO(b"".join([place.head, tag, header, values]))
    del values  # It may be gigabytes.
    return _load(file, "x")


def _load(file: BinaryIO, name: str) -> np.ndarray:
    # SciPy only warns of a variable that it cannot read.
    with warnings.catch_warnings(action="error"):
        for notice in (DeprecationWarning, FutureWarning):
            warnings.simplefilter("ignore", notice)
        return as_dense(scipy.io.loadmat(file, variable_names=[name])[name])


def _by_name(listed: Iterable[tuple[str, Variable]]) -> dict[str, Variable]:
    variables: dict[str, Variable] = {}
    for name, variable in listed:
        if name in variables:
            raise ValueError(f"two variables are named {name}")
        variables[name] = variable
    return variables
