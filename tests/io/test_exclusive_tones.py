"""`max_tones` and `orthogonal` beside raw gains, in columns, and as keywords of `load`."""

import numpy as np
import openpyxl
import pytest
import scipy.io

import jaxspec as js

HEADER = "tx,rx,gain,Max tones,orthogonal"


@pytest.mark.parametrize("orthogonal", [True, False])
def test_variables_beside_matlabs_gains_are_read_and_keywords_replace_them(
    tmp_path, load, orthogonal
):
    variables = {"H": np.ones((3, 2, 2)), "max_tones": [1, 2], "orthogonal": orthogonal}
    scipy.io.savemat(path := tmp_path / "h.mat", variables)
    problem = load(path, axes="tone,tx,rx")
    assert problem.max_tones.tolist() == [1, 2] and problem.orthogonal is orthogonal
    problem = load(path, axes="tone,tx,rx", max_tones="3,inf", orthogonal=not orthogonal)
    assert problem.max_tones.tolist() == [3, np.inf] and problem.orthogonal is not orthogonal


def test_columns_are_read(table, load):
    problem = load(table(f"{HEADER} / 1,1,1,2,1 / 1,2,.1,, / 2,1,.1,, / 2,2,1,inf,"))
    assert problem.max_tones.tolist() == [2, np.inf] and problem.orthogonal is True
    assert load(table("tone,gain,orthogonal / 1,1,0 / 2,1,0")).orthogonal is False


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("1,0", "line 2 has orthogonal 1 and line 5 has 0.*all channels"),
        ("1.5,1", "line 5: .* is 1.5; use a whole number of tones"),
        (",1", "line 4: .* is empty.*inf is no limit"),
    ],
)
def test_a_bad_cell_is_refused_with_its_line(table, load, last, message):
    with pytest.raises(ValueError, match=message):
        load(table(f"{HEADER} / 1,1,1,2,1 / 1,2,.1,, / 2,1,.1,, / 2,2,1,{last}"))


@pytest.mark.parametrize(
    ("stored", "given", "message"),
    [
        ([1, 0], None, r"orthogonal has shape \(2,\).*--no-orthogonal"),
        (2, None, "orthogonal is 2"),
        (1, "no", "orthogonal is 'no'; use True or False"),
    ],
)
def test_orthogonal_is_one_truth_value(tmp_path, load, stored, given, message):
    np.savez(path := tmp_path / "h.npz", H=np.ones((2, 2)), orthogonal=stored)
    with pytest.raises(ValueError, match=message):
        load(path, axes="tx,rx", orthogonal=given)


def test_a_problem_that_is_not_orthogonal_is_saved_without_it(tmp_path):
    js.save(tmp_path / "p.npz", js.Problem([[1.0]], [[[1.0]]], 1.0, orthogonal=False))
    with np.load(tmp_path / "p.npz") as saved:
        assert "orthogonal" not in saved


@pytest.mark.parametrize(
    ("word", "value"), [("TRUE", True), ("True", True), ("false", False), ("FALSE", False)]
)
def test_a_switch_may_be_written_as_spreadsheets_and_pandas_do(tmp_path, table, load, word, value):
    assert load(table(f"tone,gain,orthogonal / 1,1,{word} / 2,1,{word}")).orthogonal is value
    matrix = table(f"rx1,rx2,orthogonal / 1,.1,{word} / .1,1,{word}")
    assert load(matrix, axes="tx,rx").orthogonal is value
    book = openpyxl.Workbook()
    for row in (["tone", "gain", "orthogonal"], [1, 1, value], [2, 1, value]):
        book.active.append(row)
    book.save(tmp_path / "h.xlsx")
    assert load(tmp_path / "h.xlsx").orthogonal is value
    with pytest.raises(ValueError, match=f"line 3: gain is '{word}'"):
        load(table(f"tone,gain,orthogonal / 1,1,1 / 2,{word},1"))


@pytest.fixture(params=["npz", "mat", "csv"])
def uplink(request, tmp_path, load):
    """Loads a file with the stations of three links, and no station budget."""

    def loaded(stored, **given):
        path, station = tmp_path / f"uplink.{request.param}", [0, 0, 1]
        if request.param == "csv":
            rows = [["tx", "rx", "gain", "station", *stored]]
            rows += [[t, r, 1, station[t], *stored.values()] for t, r in np.ndindex(3, 3)]
            path.write_text("\n".join(",".join(map(str, row)) for row in rows))
            return load(path, **given)
        variables = {"H": np.ones((3, 3)), "station": station, **stored}
        scipy.io.savemat(path, variables) if request.param == "mat" else np.savez(path, **variables)
        return load(path, axes="tx,rx", **given)

    return loaded


def test_orthogonal_keeps_a_files_stations_though_they_have_no_budget(uplink):
    for problem in (uplink({}, orthogonal=True), uplink({"orthogonal": 1})):
        assert problem.orthogonal and problem.station.tolist() == [0, 0, 1]
        assert problem.station_budget.tolist() == [np.inf, np.inf]


def test_stations_with_no_budget_are_left_out_unless_orthogonal(uplink):
    assert uplink({}).station is None
    assert uplink({"orthogonal": 0}).station is None
    assert uplink({"orthogonal": 1}, orthogonal=False).station is None
    assert uplink({"orthogonal": 1}, station="none").station is None
    with pytest.raises(ValueError, match="station is given without station_budget"):
        uplink({"orthogonal": 0}, station="0,1,1")
