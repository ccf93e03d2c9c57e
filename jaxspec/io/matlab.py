"""MAT files of versions 4 to 7, and what MATLAB's and Octave's other formats share with them."""

import functools
import io
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from jaxspec.io.archive import NUMBERS, TEXT, Limit, Unsupported, Variable, declared_size, unread

STRUCT_ARRAY = "a struct array; join a field with cat(), or save one element"

_NUMBERS = {"double", "single", "logical", "sparse"}
_NUMBERS |= {f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("", "u")}
# After the file's header comes a variable's tag: its type, which is 15 if compressed, and length.
_HEADER, _TAG, _COMPRESSED = 128, 8, (b"\x0f\0\0\0", b"\0\0\0\x0f")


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


def mat_variables(path: Path, is_version_4: bool, limit: Limit) -> dict[str, Variable]:
    """The arrays of a file. A struct's fields are named like `chan/H`."""
    with path.open("rb") as file:
        # With a file for each variable, one that SciPy cannot read spoils no other.
        parts = (
            [("", io.BytesIO(file.read()))]
            if is_version_4
            else scipy.io.matlab.varmats_from_mat(file)
        )
    return dict(x for name, part in parts for x in _listed(name, part, limit))


def _listed(label: str, part: io.BytesIO, limit: Limit) -> Iterator[tuple[str, Variable]]:
    try:
        for name, lengths, kind in scipy.io.whosmat(part, chars_as_strings=False):
            shape = tuple(map(int, lengths))
            if kind == "struct":
                yield from _members(name, _load(part, name, limit))
            elif not name.startswith("__"):  # The workspace of function handles.
                read = functools.partial(_load, part, name, limit)
                yield name, Variable(shape, class_holds(kind), declared_size(shape), read)
    except Unsupported as error:
        yield label, unread(f"a struct that is not read: {error}")
    except Exception as error:
        yield label, unread(f"a MATLAB object, or is damaged ({error})")


def _members(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _members(f"{name}/{field}", value.flat[0][field])
    elif value.dtype.kind in "biufcU":
        holds = TEXT if value.dtype.kind == "U" else NUMBERS
        read = functools.partial(as_dense, value)
        yield name, Variable(value.shape, holds, declared_size(value.shape), read)
    else:
        yield name, unread(STRUCT_ARRAY if value.dtype.names else class_holds("cell"))


def _load(part: io.BytesIO, name: str, limit: Limit) -> Any:
    limit.require(name, len(data := memoryview(part.getvalue())))
    if data[_HEADER : _HEADER + 4] in _COMPRESSED:  # SciPy would expand it without a bound.
        expander = zlib.decompressobj()
        whole = expander.decompress(data[_HEADER + _TAG :], int(limit.most) + 1)
        limit.require(name, len(whole))
        if not expander.eof:  # The checksum comes last.
            raise ValueError(f"{name} ends early")
        part = io.BytesIO(bytes(data[:_HEADER]) + whole)
        del whole  # It may be gigabytes.
    # SciPy only warns of a variable that it cannot read.
    with warnings.catch_warnings(action="error"):
        for notice in (DeprecationWarning, FutureWarning):
            warnings.simplefilter("ignore", notice)
        return as_dense(scipy.io.loadmat(part, variable_names=[name])[name])
