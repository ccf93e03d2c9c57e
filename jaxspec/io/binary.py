"""List the variables of NumPy, MATLAB and HDF5 files from their headers, loading none."""

import contextlib
import functools
import stat
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import scipy.io

from jaxspec.io.archive import NUMBERS, TEXT, Archive, Limit, Variable, declared_size, undamaged

_BINARY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf")
_MATLAB_NUMBERS = {"double", "single", "logical"}
_MATLAB_NUMBERS |= {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_MATLAB_ADVICE = {
    "struct": "a struct; save its fields with save(file, '-struct', name)",
    "sparse": "a sparse matrix; save full() of it",
    "cell": "a cell array; join it with cat()",
}
_MATLAB_COMPRESSED = 15
_LONGEST_NPY_HEADER = 10_000


@contextlib.contextmanager
def open_archive(path: Path, limit: Limit) -> Iterator[Archive | None]:
    """Open `path` by what its first bytes say. `None` means that it can only be text."""
    mode = path.stat().st_mode
    if not stat.S_ISREG(mode):
        raise ValueError(f"it is a {'folder' if stat.S_ISDIR(mode) else 'stream'}; name a file")
    with path.open("rb") as file:
        head = file.read(128)
    if not head:
        raise ValueError("the file is empty")
    suffix = path.suffix.lower()
    with contextlib.ExitStack() as opened:
        variables, is_matlab = None, head.startswith(b"MATLAB")
        with undamaged():
            if head.startswith(np.lib.format.MAGIC_PREFIX):
                variables = {"array": _npy_variable(lambda: path.open("rb"))}
            elif head.startswith(b"PK\x03\x04") or head.startswith(b"PK\x05\x06"):
                variables = _npz_variables(opened.enter_context(zipfile.ZipFile(path)))
            elif h5py.is_hdf5(path):
                hdf5 = opened.enter_context(h5py.File(path, "r", locking=False))
                variables = _hdf5_variables(hdf5, is_matlab)
                is_matlab |= any("MATLAB_class" in x.attrs for x in _datasets(hdf5).values())
            elif head[124:] in (b"\0\1IM", b"\1\0MI") or (suffix == ".mat" and 0 in head[:4]):
                variables, is_matlab = _mat_variables(path, head, limit), True
        if variables is None and suffix in _BINARY_SUFFIXES:
            advice = "; in Octave, save with -v7" if suffix == ".mat" else ""
            raise ValueError(f"it is not a {suffix} file inside, or it is damaged{advice}")
        if not variables and head.startswith(b"PK"):
            raise ValueError("it is a zip file with no NumPy array; save a spreadsheet as CSV")
        yield None if variables is None else Archive(variables, limit, is_matlab)


def _npy_variable(open_stream: Callable[[], IO[bytes]]) -> Variable:
    with open_stream() as stream:
        major, _ = np.lib.format.read_magic(stream)
        # NumPy reads a header of any length before it checks that length.
        if major > 1 and int.from_bytes(stream.read(4), "little") > _LONGEST_NPY_HEADER:
            raise ValueError("its header is too long")
        stream.seek(np.lib.format.MAGIC_LEN)
        if major > 1:
            shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
        else:
            shape, _, dtype = np.lib.format.read_array_header_1_0(stream)

    def read() -> np.ndarray:
        with open_stream() as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    holds = NUMBERS if dtype.kind in "biufc" else TEXT if dtype.kind in "SU" else f"type {dtype}"
    if dtype.hasobject:
        holds = "pickled objects, which are never loaded; save a numeric array"
    return Variable(shape, holds, lambda: declared_size(shape, dtype), read)


def _npz_variables(archive: zipfile.ZipFile) -> dict[str, Variable]:
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    # Python expands the other kinds of compression without a bound.
    if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
        raise ValueError("NumPy does not write this kind of compression")
    return {m.filename[:-4]: _npy_variable(functools.partial(archive.open, m)) for m in members}


def _mat_variables(path: Path, head: bytes, limit: Limit) -> dict[str, Variable]:
    def size(position: int, shape: tuple[int, ...]) -> int:
        declared = declared_size(shape)
        if declared > limit.most or 0 in head[:4]:  # Version 4 has no compression.
            return declared
        order = "<" if head.endswith(b"IM") else ">"
        return max(declared, _stored_size(path, order, position, limit.most))

    def read(name: str) -> np.ndarray:
        with path.open("rb") as file, warnings.catch_warnings(action="error"):
            return scipy.io.loadmat(file, variable_names=[name])[name]

    with path.open("rb") as file:
        listed = scipy.io.whosmat(file, chars_as_strings=False)
    variables: dict[str, Variable] = {}
    for position, (name, shape, kind) in enumerate(listed):
        if name in variables:
            raise ValueError(f"two variables are named {name}")
        variables[name] = Variable(
            tuple(int(n) for n in shape),
            _matlab_holds(kind),
            functools.partial(size, position, shape),
            functools.partial(read, name),
        )
    variables.pop("__function_workspace__", None)
    return variables


def _stored_size(path: Path, order: str, position: int, enough: float) -> int:
    """The bytes of a MAT file's variable once expanded, which its shape may understate."""
    with path.open("rb") as file:
        file.seek(128)
        length = 0
        for _ in range(position + 1):
            file.seek(length, 1)
            kind, length = struct.unpack(f"{order}II", file.read(8))
        if kind != _MATLAB_COMPRESSED:
            return length
        expander, size = zlib.decompressobj(), 0
        while size <= enough and not expander.eof and (piece := file.read(2**14)):
            size += len(expander.decompress(piece))
        return size


def _matlab_holds(kind: str) -> str:
    if kind in _MATLAB_NUMBERS:
        return NUMBERS
    return TEXT if kind == "char" else _MATLAB_ADVICE.get(kind, f"a MATLAB {kind}")


def _datasets(file: h5py.File) -> dict[str, h5py.Dataset]:
    """The file's own datasets: `visititems` follows no link, whether soft or external."""
    found = {}

    def note(name: str, item: Any) -> None:
        # MATLAB keeps its private groups under names that begin with a hash.
        if isinstance(item, h5py.Dataset) and not str(name).startswith("#"):
            found[str(name)] = item

    file.visititems(note)
    return found


def _hdf5_variables(file: h5py.File, is_matlab: bool) -> dict[str, Variable]:
    return {name: _hdf5_variable(data, is_matlab) for name, data in _datasets(file).items()}


def _hdf5_variable(data: h5py.Dataset, is_matlab: bool) -> Variable:
    if data.is_virtual or data.external:
        return Variable((), "data kept in other files, which are never opened", int, int)
    matlab_class = data.attrs.get("MATLAB_class", "")
    if isinstance(matlab_class, bytes):
        matlab_class = matlab_class.decode(errors="replace")
    is_matlab |= bool(matlab_class)
    dtype, parts = data.dtype, data.dtype.names
    if data.shape is None or data.attrs.get("MATLAB_empty", 0):
        return Variable((0,), _matlab_holds(matlab_class or "double"), int, lambda: np.zeros(0))
    if matlab_class and matlab_class not in _MATLAB_NUMBERS:
        holds = _matlab_holds(matlab_class)
    elif dtype.kind in "biufc" or parts in (("real", "imag"), ("re", "im"), ("r", "i")):
        holds = NUMBERS
    else:
        holds = TEXT if h5py.check_string_dtype(dtype) else f"type {dtype}"

    def read() -> Any:
        values = np.asarray(data[()])
        if matlab_class == "char":
            return "".join(map(chr, values.ravel()))
        if parts:
            values = values[parts[0]].astype(float) + 1j * values[parts[1]].astype(float)
        return values.T if is_matlab else values

    # A chunk is expanded whole, and may be larger than the array.
    size = max(declared_size(shape, dtype) for shape in (data.shape, data.chunks or ()))
    return Variable(data.shape[::-1] if is_matlab else data.shape, holds, lambda: size, read)
