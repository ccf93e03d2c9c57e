"""MAT files of versions 4 to 7, and what MATLAB's and Octave's other formats share with them.

SciPy reads the values. It cannot list a struct without loading all of it, so the headers are read
here, and SciPy is handed one array at a time.
"""

import contextlib
import functools
import io
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from jaxspec.io.archive import NUMBERS, TEXT, Limit, Variable, declared_size, unread
from jaxspec.io.units import show_size

STRUCT_ARRAY = "a struct array; join a field with cat(), or save one element"

_INTEGERS = [f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("", "u")]
_NUMBERS = {"double", "single", "logical", "sparse", *_INTEGERS}
# In the order of their numbers in a file, from 1.
_CLASSES = ["cell", "struct", "object", "char", "sparse", "double", "single", *_INTEGERS]
_CLASSES += ["function", "string, table or other object"]
_SPARSE, _OPAQUE, _LOGICAL_FLAG = 5, 17, 0x200
_INT8, _INT32, _UINT32, _MATRIX, _COMPRESSED = 1, 5, 6, 14, 15
_FILE_HEADER, _PIECE, _LONGEST_LABEL = 128, 2**16, 2**24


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

    variables: dict[str, Variable] = {}
    with path.open("rb") as file:
        for name, lengths, kind in scipy.io.whosmat(file, chars_as_strings=False):
            shape = tuple(map(int, lengths))
            size, reader = functools.partial(declared_size, shape), functools.partial(read, name)
            _add(variables, name, Variable(shape, class_holds(kind), size, reader))
    return variables


def mat5_variables(path: Path, head: bytes, limit: Limit) -> dict[str, Variable]:
    """The arrays of a file of version 5 to 7. A struct's fields are named like `chan/H`."""
    variables: dict[str, Variable] = {}
    start, end = _FILE_HEADER, path.stat().st_size
    while start < end:
        place = _Place(path, head, start)
        with place.open() as stream:
            # The workspace of function handles has no name.
            if (array := _header(stream)).name:
                try:
                    members = list(_members(place, stream, array, array.name, limit))
                except (ValueError, IndexError, RecursionError, zlib.error) as error:
                    # The arrays beside it can still be read.
                    members = [(array.name, unread(f"a damaged struct: {error}"))]
                for name, variable in members:
                    _add(variables, name, variable)
            start += stream.stored_length
    return variables


class _Stream:
    """The bytes of one top-level variable, expanded as they are read."""

    def __init__(self, file: BinaryIO, start: int, order: str) -> None:
        self.file, self.order, self.position = file, order, 0
        file.seek(start)
        kind, length = struct.unpack(f"{order}II", file.read(8))
        self.stored_length = 8 + length
        self.expander = zlib.decompressobj() if kind == _COMPRESSED else None
        if self.expander is None:
            file.seek(start)

    def read(self, count: int) -> bytes:
        data = self._expand(count) if self.expander else self.file.read(count)
        if len(data) != count:
            raise ValueError("a variable ends early")
        self.position += count
        return data

    def skip_to(self, position: int) -> None:
        if self.expander is None:
            self.file.seek(position - self.position, 1)
            self.position = position
        while self.position < position:
            self.read(min(_PIECE, position - self.position))

    def element(self) -> bytes:
        """The next of the small elements: flags, lengths or names."""
        tag = self.read(8)
        kind, length = struct.unpack(f"{self.order}II", tag)
        if kind >> 16:  # Up to four bytes stand in the tag itself.
            return tag[4 : 4 + (kind >> 16)]
        if length > _LONGEST_LABEL:
            raise ValueError("a header is too long")
        return self.read(length + -length % 8)[:length]

    def integers(self) -> list[int]:
        return np.frombuffer(self.element(), f"{self.order}i4").tolist()

    def verify(self, most: float) -> None:
        """Expand the rest, since the checksum is at the end."""
        while self.expander and self.position <= most and self._expand(_PIECE):
            self.position += _PIECE

    def _expand(self, count: int) -> bytes:
        assert self.expander
        pieces = []
        while count > 0 and not self.expander.eof:
            stored = self.expander.unconsumed_tail or self.file.read(_PIECE)
            pieces.append(self.expander.decompress(stored, count))
            count -= len(pieces[-1])
            if not stored:
                break
        return b"".join(pieces)


class _Place(NamedTuple):
    path: Path
    head: bytes
    start: int

    @contextlib.contextmanager
    def open(self) -> Iterator[_Stream]:
        with self.path.open("rb") as file:
            yield _Stream(file, self.start, "<" if self.head.endswith(b"IM") else ">")


class _Array(NamedTuple):
    """An array's header, and where in the stream its values lie."""

    name: str
    flags: list[int]
    shape: tuple[int, ...]
    begin: int
    end: int


def _header(stream: _Stream) -> _Array:
    kind, length = struct.unpack(f"{stream.order}II", stream.read(8))
    if kind != _MATRIX:
        raise ValueError("a variable is no array")
    end = stream.position + length
    if length == 0:  # A field that was never set.
        return _Array("", [_CLASSES.index("double") + 1, 0], (0, 0), end, end)
    flags = stream.integers()
    shape = () if flags[0] & 0xFF == _OPAQUE else tuple(stream.integers())
    return _Array(stream.element().decode("latin-1"), flags, shape, stream.position, end)


def _members(
    place: _Place, stream: _Stream, array: _Array, name: str, limit: Limit
) -> Iterator[tuple[str, Variable]]:
    kind = dict(enumerate(_CLASSES, 1)).get(array.flags[0] & 0xFF, "value of unknown class")
    length = array.end - array.begin
    if kind != "struct":
        size = max(declared_size(array.shape), length)
        read = functools.partial(_read_array, place, array, limit)
        yield name, Variable(array.shape, class_holds(kind), lambda: size, read)
    elif any(n != 1 for n in array.shape):
        yield name, unread(STRUCT_ARRAY)
    elif length > limit.most:
        yield name, unread(f"a struct of {show_size(length)}, over the size limit of --max-size")
    else:
        (width,), labels = stream.integers(), stream.element()
        for at in range(0, len(labels), max(width, 1)):
            label, field = labels[at : at + width].partition(b"\0")[0], _header(stream)
            if field.end > array.end:
                raise ValueError(f"a field is longer than its struct {name}")
            yield from _members(place, stream, field, f"{name}/{label.decode('latin-1')}", limit)
            stream.skip_to(field.end)


def _read_array(place: _Place, array: _Array, limit: Limit) -> np.ndarray:
    if 0 in array.shape:
        return np.zeros(array.shape, str if array.flags[0] & 0xFF == 4 else float)
    with place.open() as stream:
        stream.skip_to(array.begin)
        values = stream.read(array.end - array.begin)
        stream.verify(limit.most)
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


def _add(variables: dict[str, Variable], name: str, variable: Variable) -> None:
    if name in variables:
        raise ValueError(f"two variables are named {name}")
    variables[name] = variable
