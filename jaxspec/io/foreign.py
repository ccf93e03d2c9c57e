"""Formats that are not read: name each, with the line of Python that converts it."""

import zipfile
from pathlib import Path
from typing import NoReturn

from jaxspec.io.archive import Unsupported

_PICKLE_SUFFIXES = (".pkl", ".pickle", ".joblib")
# The number that PyTorch pickles first, in its format from before version 1.6.
_OLD_TORCH = b"\x8a\x0al\xfc\x9cF\xf9 j\xa8P\x19"
_TO_XLSX = "save it as .xlsx or CSV"
_BY_BEGINNING = {
    b"Octave-1-": "it is in Octave's -binary format; save it with -v7, -hdf5 or -text",
    b"\x1f\x8b": "it is compressed with gzip; expand it first",
    b"\xd0\xcf\x11\xe0": f"it is an .xls workbook, or one with a password; {_TO_XLSX}, with none",
}
_BY_MEMBER = {
    "content.xml": f"it is an OpenDocument file; {_TO_XLSX}",
    "xl/workbook.bin": f"it is an .xlsb workbook; {_TO_XLSX}",
}
_PANDAS = {b"PAR1\x15": "Parquet", b"ARROW1\0": "Feather"}


def refuse_by_beginning(path: Path, head: bytes) -> None:
    for sign, message in _BY_BEGINNING.items():
        if head.startswith(sign):
            raise Unsupported(message)
    for sign, name in _PANDAS.items():
        if head.startswith(sign):
            line = _as_csv(path, f"read_{name.lower()}")
            raise Unsupported(f"it is a {name} file, which is not read; convert it with {line}")
    if head[:2] in (b"\x80\2", b"\x80\3", b"\x80\4", b"\x80\5"):
        raise Unsupported(_torch(path) if _OLD_TORCH in head else _pickle(path))


def refuse_zip(path: Path, archive: zipfile.ZipFile) -> NoReturn:
    """Say what a zip file with no NumPy array is."""
    names = archive.namelist()
    if any(name.endswith("/data.pkl") for name in names):
        raise Unsupported(_torch(path))
    known = (message for member, message in _BY_MEMBER.items() if member in names)
    raise Unsupported(next(known, "it is a zip file with no NumPy array; expand it first"))


def refuse_text(path: Path, beginning: str, end: str) -> None:
    """Refuse JSON, and the oldest pickles, which are text. A table's title may have brackets."""
    if path.suffix.lower() in _PICKLE_SUFFIXES and (end.endswith(".") or "\ufffd" in beginning):
        raise Unsupported(_pickle(path))
    if beginning.lstrip()[:1] + end.rstrip()[-1:] in ("[]", "{}"):
        opened = f"json.load(open({str(path)!r}, 'rb'))"
        table = _as_csv(path, "read_json", ", lines=True" * ("}\n{" in beginning.replace("\r", "")))
        raise Unsupported(
            f"it is JSON, which is not read; convert {_as_arrays(path, 'json', opened)}, and a "
            f"table's records with {table}"
        )


def _torch(path: Path) -> str:
    loaded = f"torch.load({str(path)!r}, map_location='cpu', weights_only=True)"
    lines = _as_arrays(path, "torch", loaded, "torch.as_tensor({}).numpy(force=True)")
    return f"it is a PyTorch file, which holds a pickle and so is never loaded; convert {lines}"


def _pickle(path: Path) -> str:
    library = "joblib" if path.suffix.lower() == ".joblib" else "pickle"
    lines = _as_arrays(path, library, f"{library}.load(open({str(path)!r}, 'rb'))")
    return (
        "it is a pickle, which can run code and so is never loaded; if you trust it, convert "
        f"{lines}, and a DataFrame with {_as_csv(path, 'read_pickle')}"
    )


def _as_arrays(path: Path, library: str, loaded: str, as_array: str = "{}") -> str:
    values = f"{{k: {as_array.format('v')} for k, v in {loaded}.items()}}"
    values = loaded if as_array == "{}" else values
    start = f"import numpy, {library}; numpy.save"
    return (
        f"an array with `{start}({_beside(path, '.npy')}, {as_array.format(loaded)})`, a dict of "
        f"arrays with `{start}z({_beside(path, '.npz')}, **{values})`"
    )


def _as_csv(path: Path, reader: str, options: str = "") -> str:
    return (
        f"`import pandas; pandas.{reader}({str(path)!r}{options}).to_csv({_beside(path, '.csv')})`"
    )


def _beside(path: Path, suffix: str) -> str:
    """A name as Python text, under which the advice overwrites no file."""
    while (new := path.with_suffix(suffix)).exists():
        path = path.with_stem(f"{path.stem}-converted")
    return repr(str(new))
