"""Sheets of .xlsx workbooks as tables."""

import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxspec as js
from jaxspec.io.loading import read_problem

G = [[1.234, 1 / 3], [2.5e-13, 2]]
ENTRIES = [["tx", "rx", "gain"], *([tx, rx, x] for (tx, rx), x in np.ndenumerate(G))]


@pytest.fixture
def book(tmp_path):
    def book(**sheets):
        workbook = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = workbook.create_sheet(name)
            for row in rows:
                sheet.append(row)
        workbook.save(path := tmp_path / "book.xlsx")
        return path

    return book


def test_tables_of_every_layout(book, gains, load, tmp_path):
    titled = [["Gains, lab 2"], [], *([None, *row, 'a "note"\non two lines'] for row in ENTRIES)]
    np.testing.assert_allclose(gains(book(a=titled))[0], G, rtol=1e-14)
    np.testing.assert_allclose(gains(book(a=G), axes="tx,rx")[0], G, rtol=1e-14)
    pd.DataFrame(G, ["tx1", "tx2"], ["rx1", "rx2"]).iloc[:, ::-1].to_excel(tmp_path / "p.xlsx")
    np.testing.assert_allclose(gains(tmp_path / "p.xlsx")[0], G, rtol=1e-14)
    assert gains(book(a=[["0,5"], ["2"]]), axes="tone").ravel().tolist() == [0.5, 2]
    assert load(book(a=[["tone", "gain", "mask"], [1, 1, 5], [2, 1, 0]])).mask.tolist() == [
        [5],
        [0],
    ]
    assert js.io.load_result(book(a=[["tone", "user", "power"], [0, 0, 3]])).power.item() == 3


def test_several_sheets(book, gains, load, refused):
    path = book(about=[["Measured in lab 2"]], data=ENTRIES)
    origin, unused, *_ = read_problem(path, noise=1, budget=1).summary()
    assert "sheet data, column gain" in origin and unused == "Not used: sheet Sheet, sheet about"
    path = book(near=[["tone", "gain", "h"], [0, 4, 8]], far=ENTRIES)
    with pytest.raises(ValueError, match="sheets near, far; pick one with --variable"):
        load(path)
    assert (gains(path, variable="near").item(), gains(path, variable="near/h").item()) == (4, 8)
    refused(path := book(far=ENTRIES, mask=[[1, 2]]), "sheet mask is not read", variable="far")
    assert load(path, variable="far", ignore="mask").mask is None


@pytest.mark.parametrize(
    ("rows", "cell"),
    [([[1, 2], ["=A1", "=B1"]], "A2"), ([[1, "=A1"], [2, "=A2"]], "B1"), ([["=1+1"]], "A1")],
)
def test_a_formula_needs_its_saved_value(book, gains, refused, rows, cell):
    def with_values(value, stale):
        with zipfile.ZipFile(path := book(a=rows)) as old:
            parts = {name: old.read(name) for name in old.namelist()}
        with zipfile.ZipFile(path, "w") as new:
            for name, data in parts.items():
                data = re.sub(rb"<v ?/>|<v></v>", b"<v>%d</v>" % value, data)
                new.writestr(name, data if stale else data.replace(b'fullCalcOnLoad="1"', b""))
        return path

    message = f"sheet a: cell {cell} is a formula with no saved value"
    refused(book(a=rows), message, axes="batch,tone")
    refused(with_values(0, stale=True), message, axes="batch,tone")  # as XlsxWriter saves it
    expected = [[7 if isinstance(x, str) else x for x in row] for row in rows]
    assert gains(with_values(7, stale=False), axes="batch,tone")[..., 0, 0].tolist() == expected


@pytest.mark.parametrize(("cell", "said"), [("#DIV/0!", "'#DIV/0!'"), (True, "'True'")])
def test_a_bad_cell_is_named_by_sheet_and_row(book, load, cell, said):
    with pytest.raises(ValueError, match=f"sheet a: line 4: gain is {said}"):
        load(book(a=[["two\nlines"], ["tone", "gain"], [1, 1], [2, cell]]))


def test_the_size_limit_and_damage(book, load):
    with pytest.raises(ValueError, match="the workbook needs .* over the size limit"):
        load(book(a=[[1.0] * 100] * 40), max_size="50kB")
    path = book(a=[{"A": 1, "XFD": 1}] * 20)  # Small, but for its empty cells.
    with pytest.raises(ValueError, match="the sheet a needs .* over the size limit"):
        load(path, max_size="500kB")
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(ValueError, match="damaged"):
        load(path)
