"""Tell a file's format by its contents, and list its variables from their headers."""

import contextlib
import functools
import re
import stat
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

import h5py
import numpy as np

from jaxspec.io import matlab, octave
from jaxspec.io.archive import NUMBERS, TEXT, Archive, Limit, Variable, declared_size, undamaged
from jaxspec.io.hdf5 import hdf5_variables
from jaxspec.io.text import decode, split_lines

_BINARY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf")
_REFUSED = {
    b"Octave-1-": "it is in Octave's -binary format; save it with -v7, -hdf5 or -text",
    b"\x1f\x8b": "it is compressed with gzip; expand it first",
}
# What `save -ascii` writes, often under a name that ends in .mat.
_ONLY_NUMBERS = re.compile(r"[-+.e\d\s]+")
_LONGEST_NPY_HEADER = 10_000


@contextlib.contextmanager
def open_archive(path: Path, limit: Limit) -> Iterator[Archive | None]:
    """Open `path` by what its first bytes say. `None` means that it can only be a table."""
    mode = path.stat().st_mode
    if not stat.S_ISREG(mode):
        raise ValueError(f"it is a {'folder' if stat.S_ISDIR(mode) else 'stream'}; name a file")
    with path.open("rb") as file:
        beginning = file.read(4096)
    if not beginning:
        raise ValueError("the file is empty")
    head, text, suffix = beginning[:128], decode(beginning), path.suffix.lower()
    for sign, message in _REFUSED.items():
        if head.startswith(sign):
            raise ValueError(message)
    with contextlib.ExitStack() as opened:
        variables, is_matlab = None, False
        with undamaged():
            if head.startswith(np.lib.format.MAGIC_PREFIX):
                variables = {"array": _npy_variable(lambda: path.open("rb"), path)}
            elif head.startswith(b"PK\x03\x04") or head.startswith(b"PK\x05\x06"):
                variables = _npz_variables(opened.enter_context(zipfile.ZipFile(path)))
            elif h5py.is_hdf5(path):
                hdf5 = opened.enter_context(h5py.File(path, "r", locking=False))
                variables, is_matlab = hdf5_variables(hdf5, head.startswith(b"MATLAB"))
            elif head[124:] in (b"\0\1IM", b"\1\0MI"):
                variables, is_matlab = matlab.mat5_variables(path, head, limit), True
            elif suffix == ".mat" and 0 in head[:4] and not octave.is_octave_text(text):
                variables, is_matlab = matlab.mat4_variables(path), True
        if variables is None and octave.is_octave_text(text):
            limit.require("the text", path.stat().st_size)
            lines = split_lines(decode(path.read_bytes()))
            with undamaged():
                variables, is_matlab = octave.text_variables(lines), True
        is_table = suffix == ".mat" and _ONLY_NUMBERS.fullmatch(text)
        if variables is None and suffix in _BINARY_SUFFIXES and not is_table:
            raise ValueError(f"it is not a {suffix} file inside, or it is damaged")
        if not variables and head.startswith(b"PK"):
            raise ValueError("it is a zip file with no NumPy array; save a spreadsheet as CSV")
        yield None if variables is None else Archive(variables, limit, is_matlab)


def _npy_variable(open_stream: Callable[[], IO[bytes]], path: Path | None = None) -> Variable:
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

    def window(index: tuple[slice, ...]) -> np.ndarray:
        return np.array(np.lib.format.open_memmap(str(path), "r")[index])

    holds = NUMBERS if dtype.kind in "biufc" else TEXT if dtype.kind in "SU" else f"type {dtype}"
    if dtype.hasobject:
        holds = "pickled objects, which are never loaded; save a numeric array"
    return Variable(
        shape, holds, lambda: declared_size(shape, dtype), read, window if path else None
    )


def _npz_variables(archive: zipfile.ZipFile) -> dict[str, Variable]:
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    # Python expands the other kinds of compression without a bound.
    if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
        raise ValueError("NumPy does not write this kind of compression")
    return {m.filename[:-4]: _npy_variable(functools.partial(archive.open, m)) for m in members}
