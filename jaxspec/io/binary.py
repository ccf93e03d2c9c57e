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
from jaxspec.io.archive import (
    NUMBERS,
    TEXT,
    Archive,
    Limit,
    Unsupported,
    Variable,
    declared_size,
    undamaged,
)
from jaxspec.io.hdf5 import hdf5_variables
from jaxspec.io.text import NOT_READ, decode, read_lines, split_lines
from jaxspec.io.workbooks import Table, is_workbook, read_sheet

_BINARY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf")
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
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
        raise ValueError("the file is empty; save it again")
    head, text, suffix = beginning[:128], decode(beginning), path.suffix.lower()
    with contextlib.ExitStack() as opened:
        variables, is_matlab, is_table = None, False, False
        with undamaged():
            if head.startswith(np.lib.format.MAGIC_PREFIX):
                variables = {"array": _npy_variable(lambda: path.open("rb"), path)}
            elif head.startswith(_ZIP):
                members = opened.enter_context(zipfile.ZipFile(path))
                _require_bounded_compression(members)
                if not (is_table := is_workbook(members)):
                    variables = _npz_variables(members)
                if not (is_table or variables):
                    raise Unsupported(f"it is a zip file with no NumPy array; {NOT_READ}")
            elif h5py.is_hdf5(path):
                hdf5 = opened.enter_context(h5py.File(path, "r", locking=False))
                variables, is_matlab = hdf5_variables(hdf5, head.startswith(b"MATLAB"))
            elif head[124:] in (b"\0\1IM", b"\1\0MI"):
                variables, is_matlab = matlab.mat_variables(path, False, limit), True
            elif suffix == ".mat" and head[:4].count(0) > 1 and not octave.is_octave_text(text):
                variables, is_matlab = matlab.mat_variables(path, True, limit), True
        if variables is None and octave.is_octave_text(text):
            limit.require("the text", path.stat().st_size)
            lines = split_lines(decode(path.read_bytes()))
            with undamaged():
                variables, is_matlab = octave.text_variables(lines), True
        is_table = is_table or (suffix == ".mat" and bool(_ONLY_NUMBERS.fullmatch(text)))
        if variables is None and suffix in _BINARY_SUFFIXES and not is_table:
            raise ValueError(f"it is not a {suffix} file inside, or it is damaged; {NOT_READ}")
        yield None if variables is None else Archive(variables, limit, is_matlab)


def read_table(path: Path, variable: str | None, limit: Limit) -> Table:
    """The table in a file that `open_archive` gave as `None`."""
    with path.open("rb") as file:
        is_zip = file.read(4) in _ZIP
    return read_sheet(path, variable, limit) if is_zip else Table(read_lines(path, limit), variable)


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
    return Variable(shape, holds, declared_size(shape, dtype), read, window if path else None)


def _require_bounded_compression(archive: zipfile.ZipFile) -> None:
    """Python expands the other kinds of compression without a bound."""
    kinds = {member.compress_type for member in archive.infolist()}
    if kinds - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
        raise ValueError("neither NumPy nor a spreadsheet writes this kind of compression")


def _npz_variables(archive: zipfile.ZipFile) -> dict[str, Variable]:
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    return {m.filename[:-4]: _npy_variable(functools.partial(archive.open, m)) for m in members}
