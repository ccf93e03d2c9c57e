"""A sheet of an .xlsx workbook as lines of text, so that it is read as any other table."""

import contextlib
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jaxspec.io.archive import Limit, declared_size, naming, undamaged
from jaxspec.io.text import is_number, plain_text
from jaxspec.io.unused import listing


class Table(NamedTuple):
    """The lines of a table, and the column that the user named.

    Attributes:
        sheet, other_sheets: in a workbook, the sheet that was read and those that were not.
    """

    lines: list[str]
    variable: str | None
    sheet: str | None = None
    other_sheets: tuple[str, ...] = ()


class _Unsaved(str):
    """The name of a cell whose formula has no saved value."""


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return "xl/workbook.xml" in archive.namelist()


def read_sheet(path: Path, variable: str | None, limit: Limit) -> Table:
    """The sheet that `variable` names, as "Sheet" or "Sheet/column", or the only one with numbers.

    A formula gives the value that the spreadsheet saved with it, and is refused without one.
    """
    with undamaged(), zipfile.ZipFile(path) as archive:
        limit.claim("the workbook", sum(member.file_size for member in archive.infolist()))
        parts = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        has_formulas = any(re.search(rb"[<:]f[ >/]", part) for part in parts)
        # Libraries that evaluate no formula say so thus, and some save 0 for each.
        blanks = (None, 0) if b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml") else (None,)
    with contextlib.ExitStack() as stack:
        sheets = stack.enter_context(_opened(path, with_values=True))
        formulas = stack.enter_context(_opened(path, with_values=False)) if has_formulas else {}

        def values(name: str) -> Iterator[list[Any]]:
            written = _rows(formulas[name], limit) if formulas else itertools.repeat(())
            for row, twin in zip(_rows(sheets[name], limit), written, strict=False):
                cells = [cell.value for cell in row]
                for i, cell in enumerate(twin):
                    if cell.data_type == "f" and row[i].data_type == "n" and cells[i] in blanks:
                        cells[i] = _Unsaved(cell.coordinate)
                yield cells

        name, _, column = (variable or "").partition("/")
        if name in sheets:
            variable = column or None
        else:
            filled = [
                n for n in sheets if any(map(_is_filled, itertools.chain.from_iterable(values(n))))
            ]
            if len(filled) != 1:
                advice = "pick one with --variable" if filled else "none holds a number"
                raise ValueError(f"it has the sheets {listing(filled or [*sheets])}; {advice}")
            (name,) = filled
        with naming(f"sheet {name}"):
            lines = ["\t".join(map(_as_text, row)) for row in values(name)]
    return Table(lines, variable, name, tuple(other for other in sheets if other != name))


@contextlib.contextmanager
def _opened(path: Path, with_values: bool) -> Iterator[dict[str, Any]]:
    import openpyxl  # It takes a quarter of a second, which other formats need not wait.

    # Its warnings are about styles and features, which no value depends on.
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        with undamaged():
            book = openpyxl.load_workbook(
                file, read_only=True, data_only=with_values, keep_links=False
            )
        with contextlib.closing(book):
            yield {sheet.title: sheet for sheet in book.worksheets}


def _rows(sheet: Any, limit: Limit) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # Some programs state too few rows.
    rows, cells = sheet.iter_rows(), 0
    while True:
        with undamaged():
            if (row := next(rows, None)) is None:
                return
        # Empty cells take no room in the file, but they do here.
        cells += len(row) + 1
        limit.require(f"the sheet {sheet.title}", declared_size((cells,)))
        yield row


def _is_filled(cell: Any) -> bool:
    return isinstance(cell, _Unsaved) or is_number(str(cell).strip())


def _as_text(cell: Any) -> str:
    if isinstance(cell, _Unsaved):
        raise ValueError(
            f"cell {cell} is a formula with no saved value; open the workbook in a spreadsheet, "
            "recalculate it and save it"
        )
    if cell is None or isinstance(cell, int | float):
        return "" if cell is None else repr(cell)
    # Each row stays one line, so that an error's line is the row.
    return '"' + " ".join(plain_text(str(cell)).split()).replace('"', '""') + '"'
