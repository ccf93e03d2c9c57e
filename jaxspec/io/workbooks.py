"""A sheet of an .xlsx workbook as lines of text, so that it is read as any other table."""

import contextlib
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jaxspec.io.archive import Limit, declared_size, undamaged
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


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return "xl/workbook.xml" in archive.namelist()


def read_sheet(path: Path, variable: str | None, limit: Limit) -> Table:
    """The sheet that `variable` names, as "Sheet" or "Sheet/column", or the only one with numbers.

    A formula gives the value that the spreadsheet saved with it, and is refused without one.
    """
    with undamaged(), zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
        limit.claim("the workbook", size)
        # Libraries that evaluate no formula say so thus, and some save 0 for each.
        is_stale = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
    with _opened(path, with_values=False) as sheets:
        name, _, column = (variable or "").partition("/")
        if name in sheets:
            variable = column or None
        else:
            filled = [n for n, sheet in sheets.items() if _has_numbers(sheet, limit)]
            if len(filled) != 1:
                advice = "pick one with --variable" if filled else "none holds a number"
                raise ValueError(f"it has the sheets {listing(filled or [*sheets])}; {advice}")
            (name,) = filled
        rows = [[(x.value, x.data_type) for x in row] for row in _rows(sheets[name], limit)]
    if any(kind == "f" for row in rows for _, kind in row):
        with _opened(path, with_values=True) as sheets:
            for row, saved in zip(rows, _rows(sheets[name], limit), strict=True):
                for i, cell in (x for x in enumerate(saved) if row[x[0]][1] == "f"):
                    if cell.data_type == "n" and (
                        cell.value is None or is_stale > bool(cell.value)
                    ):
                        raise ValueError(
                            f"sheet {name}: cell {cell.coordinate} is a formula with no saved "
                            "value; open the workbook in a spreadsheet, recalculate it and save it"
                        )
                    row[i] = cell.value, cell.data_type
    lines = ["\t".join(_as_text(value) for value, _ in row) for row in rows]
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


def _has_numbers(sheet: Any, limit: Limit) -> bool:
    cells = (cell for row in _rows(sheet, limit) for cell in row)
    return any(x.data_type == "f" or is_number(str(x.value).strip()) for x in cells)


def _as_text(cell: Any) -> str:
    if cell is None or isinstance(cell, int | float):
        return "" if cell is None else repr(cell)
    # Each row stays one line, so that an error's line is the row.
    return '"' + " ".join(plain_text(str(cell)).split()).replace('"', '""') + '"'
