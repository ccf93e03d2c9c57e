"""HDF5 files: plain ones, MATLAB's version 7.3, and Octave's `-hdf5`."""

import contextlib
import importlib
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np
import scipy

from jaxspec.io import octave
from jaxspec.io.archive import NUMBERS, TEXT, Unsupported, Variable, declared_size, unread
from jaxspec.io.matlab import as_dense, class_holds

Items = Mapping[str, h5py.Dataset | h5py.Group]

# The registered numbers of the common filters, for a file that does not name its own.
_FILTERS = {4: "szip", 307: "bzip2", 32001: "blosc", 32004: "lz4", 32008: "bitshuffle"}
_FILTERS |= {32013: "zfp", 32015: "zstd", 32017: "sz", 32026: "blosc2"}
_LONGEST_LABEL = 1000


def hdf5_variables(file: h5py.File, is_matlab: bool) -> tuple[dict[str, Variable], bool]:
    """The file's variables, and whether MATLAB or Octave wrote it."""
    items = _own_items(file)
    variables: dict[str, Variable] = {}
    # MATLAB and Octave make a group of one variable, whose members are then not listed.
    whole: str | None = None
    for path, item in items.items():
        if whole and path.startswith(whole):
            continue
        name, variable, whole = path, None, None
        if "OCTAVE_NEW_FORMAT" in item.attrs:
            # A struct keeps its fields in a group named "value".
            name = "/".join(path.split("/")[::2])
            variable, whole = _octave_variable(items, path), f"{path}/"
            if variable is None:
                whole = f"{path}/type"
        elif "MATLAB_sparse" in item.attrs:
            rows, columns = int(item.attrs["MATLAB_sparse"]), items[f"{path}/jc"].size - 1
            parts = [items.get(f"{path}/{part}") for part in ("data", "ir", "jc")]
            variable, whole = _sparse_variable((rows, columns), parts), f"{path}/"
        elif isinstance(item, h5py.Dataset):
            variable = _dataset_variable(item, is_matlab or "MATLAB_class" in item.attrs)
        if variable is not None:
            variables[name] = variable
    marks = ("MATLAB_class", "OCTAVE_NEW_FORMAT")
    return variables, is_matlab or any(m in x.attrs for x in items.values() for m in marks)


def _own_items(file: h5py.File) -> Items:
    """Each group before its members. `visititems` follows no link, whether soft or external."""
    found = {}

    def note(name: str, item: Any) -> None:
        # MATLAB keeps its private groups under names that begin with a hash.
        if not str(name).startswith("#"):
            found[str(name)] = item

    file.visititems(note)
    return found


def _octave_variable(items: Items, path: str) -> Variable | None:
    """The group at `path`, which holds `type` and `value`. `None` is a struct."""
    kind, value = _label(items[f"{path}/type"]).decode(), items.get(f"{path}/value")
    if kind == octave.STRUCT:
        return None
    if (holds := octave.type_holds(kind)) not in (NUMBERS, TEXT):
        return unread(holds)
    if "OCTAVE_EMPTY_MATRIX" in items[path].attrs:  # Its value is its shape.
        return _empty(holds)
    if kind.endswith("range"):
        return octave.range_variable(*_label(value))
    if kind.startswith("sparse"):
        rows, columns = (int(_label(items[f"{path}/value/{n}"])) for n in ("nr", "nc"))
        parts = [items[f"{path}/value/{part}"] for part in ("data", "ridx", "cidx")]
        return _sparse_variable((rows, columns), parts)
    variable = _dataset_variable(value, reversed_axes=True)
    if holds == TEXT and variable.holds == NUMBERS:
        return variable._replace(holds=TEXT, read=lambda: variable.read().astype("u1").tobytes())
    return variable


def _label(data: h5py.Dataset) -> Any:
    """One small value that describes a variable."""
    variable = _dataset_variable(data, reversed_axes=False)
    if _is_elsewhere(data) or variable.size > _LONGEST_LABEL:
        raise ValueError(f"{data.name} is not as Octave writes it")
    return np.asarray(data[()]).item()


def _sparse_variable(shape: tuple[int, int], datasets: list[h5py.Dataset | None]) -> Variable:
    """Values, their rows, and where each column starts. MATLAB leaves out those that are empty."""
    parts = [_empty(NUMBERS) if x is None else _dataset_variable(x, False) for x in datasets]
    if other := [part for part in parts if part.holds != NUMBERS]:
        return other[0]

    def read() -> np.ndarray:
        values, rows, starts = (np.ravel(part.read()) for part in parts)
        arrays = values, rows.astype(np.int64), starts.astype(np.int64)
        return as_dense(scipy.sparse.csc_array(arrays, shape))

    size = max(declared_size(shape), sum(part.size for part in parts))
    return Variable(shape, NUMBERS, size, read)


def _empty(holds: str) -> Variable:
    return Variable((0,), holds, 0, lambda: np.zeros(0))


def _is_elsewhere(data: h5py.Dataset) -> bool:
    return bool(data.is_virtual or data.external)


def _dataset_variable(data: h5py.Dataset, reversed_axes: bool) -> Variable:
    if _is_elsewhere(data):
        return unread("data kept in other files, which are never opened")
    matlab_class = data.attrs.get("MATLAB_class", "")
    if isinstance(matlab_class, bytes):
        matlab_class = matlab_class.decode(errors="replace")
    dtype, parts = data.dtype, data.dtype.names
    holds = class_holds(matlab_class or "double")
    if data.shape is None or data.attrs.get("MATLAB_empty", 0):
        return _empty(holds)
    is_complex = parts in (("real", "imag"), ("re", "im"), ("r", "i"))
    if holds == NUMBERS and dtype.kind not in "biufc" and not is_complex:
        holds = TEXT if h5py.check_string_dtype(dtype) else f"type {dtype}"

    def read(index: tuple[slice, ...] = ()) -> Any:
        values = _unfiltered(data, index[::-1] if reversed_axes else index)
        if matlab_class == "char":
            return "".join(map(chr, values.ravel()))
        if parts:
            values = values[parts[0]].astype(float) + 1j * values[parts[1]].astype(float)
        return values.T if reversed_axes else values

    # A chunk is expanded whole, and may be larger than the array.
    size = max(declared_size(shape, dtype) for shape in (data.shape, data.chunks or ()))
    shape = data.shape[::-1] if reversed_axes else data.shape
    return Variable(shape, holds, size, read, window=read)


def _unfiltered(data: h5py.Dataset, index: tuple[slice, ...]) -> np.ndarray:
    if _missing_filters(data):
        with contextlib.suppress(ImportError):
            importlib.import_module("hdf5plugin")  # It registers its filters when imported.
    try:
        return np.asarray(data[index])
    except OSError:
        # Only now is it certain: a chunk may have skipped an optional filter.
        if not (missing := _missing_filters(data)):
            raise
        raise Unsupported(
            f"{data.name.lstrip('/')} is compressed with the HDF5 filter {' and '.join(missing)}, "
            "which is not installed; `pip install hdf5plugin` adds the common ones, and "
            "HDF5_PLUGIN_PATH names a folder of others. Or save it again with gzip"
        ) from None


def _missing_filters(data: h5py.Dataset) -> list[str]:
    pipeline = data.id.get_create_plist()
    filters = map(pipeline.get_filter, range(pipeline.get_nfilters()))
    return [
        f"{_FILTERS.get(number) or repr(name.decode(errors='replace')[:60])} (number {number})"
        for number, _, _, name in filters
        if not h5py.h5z.filter_avail(number)
    ]
