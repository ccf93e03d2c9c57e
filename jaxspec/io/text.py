"""Text as spreadsheets and people save it: its encoding, its rows and its numbers."""

import csv
import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from jaxspec.io.archive import Limit
from jaxspec.io.names import plain_name

Cells = list[str]

#: What to say of any other format.
NOT_READ = (
    "jaxspec reads .npy, .npz, .mat, HDF5, CSV, TSV and .xlsx. Convert a pickle, PyTorch, Parquet, "
    "Feather or JSON file with numpy.savez, save .xls or .ods as .xlsx and Octave's -binary with "
    "-v7, and expand a gzip or zip file"
)

#: In the order to try them: a comma may also be a decimal mark, and a space may be padding.
DELIMITERS = ("\t", ";", "|", ",", " ")

#: A table must begin within this many lines.
TITLE_LINES = 200

# Full-width characters and the typographic minus become ASCII, and invisible marks go.
_PLAIN: dict[int, int | None] = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_PLAIN |= {0x2212: ord("-"), 0xFEFF: None, 0x200B: None}
_DIGITS = r"(?:(?:\d++[.,]?+\d*+|[.,]\d++)(?:e[+-]?\d++)?)"
_REAL = re.compile(rf"[+-]?(?:{_DIGITS}|inf(?:inity)?)", re.I | re.A)
_COMPLEX = re.compile(rf"\(?(?:[+-]?{_DIGITS} ?(?=[+-]))?[+-]? ?{_DIGITS}[ij]\)?", re.I | re.A)
# Thousands marks that cannot be a decimal mark: 1,234.5 or 1.234.567 or 1 234,5.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' \xa0\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_MISSING = re.compile(r"|-|nan|n/?a|null|none|#[A-Z/0]+[!?]?", re.I)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def read_lines(path: Path, limit: Limit) -> list[str]:
    limit.claim("the text", path.stat().st_size)
    text = decode(path.read_bytes())
    if re.search(r"[\x01-\x08]", text[:4096]) or not re.search(r"[0-9a-zA-Z]|^\s*$", text):
        raise ValueError(f"it is neither text nor a file of arrays; {NOT_READ}")
    return split_lines(plain_text(text))


def plain_text(text: str) -> str:
    # Windows' code pages have the µ of µW, and a space that does not break, at these bytes.
    return text.translate(_PLAIN).replace("\\xb5", "µ").replace("\\xa0", "\xa0")


def decode(data: bytes) -> str:
    # Names and numbers are ASCII, which every legacy code page shares, so none need be guessed.
    # Escaped, the labels in any other letters still differ.
    return data.decode(json.detect_encoding(data), errors="backslashreplace")


def split_lines(text: str) -> list[str]:
    return re.split(r"\r{0,9}\n|\r", text.rstrip("\x1a"))


def split_rows(
    lines: Sequence[str], delimiter: str, skip: int = 0
) -> Iterator[tuple[int, list[str]]]:
    """The line number and cells of each row that is not blank, without its empty last cells."""
    rest = (line + "\n" for line in lines[skip:])
    if delimiter == " ":
        rest = (" ".join(line.split()) for line in rest)
    reader, line = csv.reader(rest, delimiter=delimiter, skipinitialspace=True), skip + 1
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield line, cells
            line = skip + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: {error}; look for a quote that is not closed") from None


def split_line(line: str, delimiter: str) -> list[str]:
    return next((cells for _, cells in split_rows([line[:100_000]], delimiter)), [])


def is_comment(cells: Sequence[str]) -> bool:
    """Whether a row is a remark. A spreadsheet's #N/A or #REF! is a bad cell instead."""
    return cells[0].startswith(("#", "%", "```")) and not re.match(
        r"#(N/A|[A-Z/0]+[!?]|#+$)", cells[0]
    )


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in (_REAL, _COMPLEX, _GROUPED))


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


class NumberReader:
    """Reads one file's cells, which must agree on their decimal mark. Call `finish` after them."""

    def __init__(self, delimiter: str) -> None:
        self.delimiter = delimiter
        self.first_with: dict[str, tuple[int, str]] = {}
        self.settled: set[str] = set()

    def read(self, cell: str, line: int, column: str) -> float | complex:
        if cell.isdigit() and cell.isascii():
            return float(cell)
        text, either = cell, _EITHER.fullmatch(cell)
        if not either and (grouped := _GROUPED.fullmatch(text)):
            text = text.replace(grouped[1], "")
        for mark in ".,":
            if mark in text:
                self.first_with.setdefault(mark, (line, cell))
                if not either:
                    self.settled.add(mark)
        if _REAL.fullmatch(text):
            return float(text.replace(",", "."))
        if _COMPLEX.fullmatch(text):
            plain = text.lower().strip("()").replace(" ", "").replace(",", ".")
            return complex(plain.replace("i", "j"))
        if cell.lower() in ("true", "false") and plain_name(column) == "orthogonal":
            return float(cell.lower() == "true")
        shown = f"is {cell[:40]!r}, which is not a finite number" if cell else "is empty"
        raise ValueError(f"line {line}: {column} {shown}; write a number there")

    def finish(self) -> None:
        if len(self.first_with) == 2:
            (line, point), (other, comma) = self.first_with["."], self.first_with[","]
            raise ValueError(
                f"line {line} has {point!r} and line {other} has {comma!r}; use one decimal mark "
                "throughout, and no thousands marks"
            )
        # Semicolons are the sign of decimal commas. Without them, 1,234 could be either.
        if "," in self.first_with and "," not in self.settled and self.delimiter != ";":
            line, cell = self.first_with[","]
            raise ValueError(
                f"line {line}: the comma in {cell!r} may mark decimals or thousands; use a "
                "decimal point, and no thousands marks"
            )
