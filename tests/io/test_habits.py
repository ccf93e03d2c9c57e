"""Gains as people keep them: losses, pandas' labels, flat matrices, one link, DSL's tones."""

import csv
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import jaxspec as js
from jaxspec.cli import main

ORDINARY = Path(__file__).parent / "ordinary"
G = np.array([[1, 0.02, 0.3], [0.5, 0.8, 0.01], [0.04, 0.2, 0.6]])
LOSS = 80 - 10 * np.log10(G)
RADIO = {"noise": "-100dBm", "budget": "23dBm"}
TONES = [33, 34, 35, 870, 871]


@pytest.fixture
def saved(tmp_path):
    def saved(content=None, suffix=".npz", **arrays):
        path = tmp_path / ("gains.csv" if content else f"gains{suffix}")
        if content:
            path.write_text(content)
        elif suffix == ".mat":
            scipy.io.savemat(path, arrays)
        else:
            np.savez(path, **arrays)
        return path

    return saved


def gains_in(path, **options):
    problem = js.load(path, noise=1e-4, budget=1, **options)
    return 1e-4 * np.asarray(problem.crosstalk) / np.asarray(problem.noise)[..., None, :]


def as_text(matrix, header=None, index=None, delimiter=","):
    rows = [[*map(str, row)] for row in np.asarray(matrix).tolist()]
    rows = (
        [[label, *row] for label, row in zip(index.split(), rows, strict=True)] if index else rows
    )
    return "".join(
        delimiter.join(row) + "\n" for row in [*([header.split(",")] if header else []), *rows]
    )


@pytest.mark.parametrize("column", ["pathloss_db", "loss_db", "Path loss (dB)", "PL_dB"])
def test_columns_of_losses(saved, column):
    text = (ORDINARY / "path-loss.csv").read_text().replace("pathloss_db", column)
    np.testing.assert_allclose(gains_in(saved(text)), 1e-8 * G[None])
    with pytest.raises(ValueError, match="leave out --kind db"):
        gains_in(saved(text), kind="db")


def test_other_ways_to_give_a_loss(saved):
    np.testing.assert_allclose(gains_in(saved(L=LOSS), axes="tx,rx", kind="loss-db")[0], 1e-8 * G)
    np.testing.assert_allclose(gains_in(saved(loss_dB=LOSS), axes="tx,rx")[0], 1e-8 * G)
    apart = gains_in(saved("10,Inf\ninf,20"), axes="tx,rx", kind="loss-db")
    np.testing.assert_allclose(apart[0], [[0.1, 0], [0, 0.01]])
    both = saved("tx,rx,gain_db,pathloss_db\n0,0,-10,20")
    np.testing.assert_allclose(gains_in(both), 0.1)
    np.testing.assert_allclose(gains_in(both, variable="pathloss_db"), 0.01)
    with pytest.raises(ValueError, match="no unit.*--kind loss-db"):
        gains_in(saved("tx,rx,pathloss\n0,0,20"))


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (LOSS, RADIO, "142 dB.* high.*--kind loss-db"),
        (1e-10 * G, {"noise": 1, "budget": 1}, "-101 dB.* low; check the units.*--kind power"),
    ],
)
def test_an_absurd_snr_is_put_down_to_its_cause(saved, values, options, message):
    with pytest.raises(ValueError, match=message):
        js.load(saved(H=values), axes="tx,rx", **options)
    assert js.load(saved(H=values), axes="tx,rx", kind="power", **options).users == 3


def test_real_channels_are_read(saved):
    binder = np.asarray(js.scenarios.dsl_gains([0, 0], [0.05, 5]))
    with warnings.catch_warnings(action="error"):
        js.load(ORDINARY / "path-loss.csv", **RADIO)
        js.load(saved(H=binder), axes="tone,tx,rx", noise="-104dBm", budget="20.4dBm")
        js.load(saved(H=60 + 0 * G), axes="tx,rx", kind="db", noise=1, budget=1)
        js.load(saved(H=0 * G), axes="tx,rx", **RADIO)


@pytest.mark.parametrize("delimiter", [",", "\t", ";"])
@pytest.mark.parametrize(
    ("header", "index"),
    [
        (",0,1,2", "0 1 2"),
        (",1,2,3", "1 2 3"),
        (",0.0,1.0,2.00E+00", "0.0 1.0 2.0"),
        (",101,205,7", "101 205 7"),
        (",a,b,c", "0 1 2"),
        (",0,1,2", "a b c"),
        (",rx 0,rx 1,rx 2", "tx0 tx1 tx2"),
        ("tx,0,1,2", "0 1 2"),
        ("link,a,b,c", "a b c"),
        ("link,0,1,2", "a b c"),
        ("Unnamed: 0,0,1,2", "0 1 2"),
        ("0,1,2", "0 1 2"),
        ("0,1,2", None),
        ("a,b,c", None),
        (",Gains,lab 2", None),
        (None, "0 1 2"),
        (None, "a b c"),
    ],
)
def test_a_matrix_with_labels(saved, header, index, delimiter):
    path = saved(as_text(G, header, index, delimiter))
    np.testing.assert_allclose(gains_in(path, axes="tx,rx"), G[None])


def test_what_pandas_wrote():
    np.testing.assert_allclose(gains_in(ORDINARY / "pandas-default.csv", axes="rx,tx"), G.T[None])


def test_columns_in_another_order_than_the_rows(saved):
    path = saved(as_text(G[:, [2, 0, 1]], ",c,a,b", "a b c"))
    np.testing.assert_allclose(gains_in(path, axes="tx,rx"), G[None])


@pytest.mark.parametrize(
    ("text", "axes", "message"),
    [
        (",2,3\n4,5,6\n7,8,9", "tx,rx", "line 1: cell 1 is empty"),
        ("x,2,3\n4,5,6\n7,8,9", "tx,rx", "line 1: cell 1 is 'x'"),
        (",0,1\n0,1.0,\n1,0.5,2.0", "tx,rx", "line [23]"),
        ("1,2\n3,4\n5,6", "tx,rx", "3 by 2"),
        ("rx,0,1\n0,1.0,0.1\n1,0.5,2.0", "tx,rx", "rows are labelled rx"),
        ("0\n1.0\n0.5", "tone", "line 1 .0. may be a header or gains"),
        ("gain\nNaN\n0.5\n0.25", "tone", "line 2 is 'NaN'"),
        ("#DIV/0!\n0.5\n0.25", "tone", "line 1 is '#DIV/0!'"),
        ("gain\nabout 1.5\n0.5\n0.25", "tone", "line 2 is 'about 1.5'"),
        ("gain\n\n0.5\n0.25", "tone", "line 2 is empty"),
        ('1.5\n""\n0.5\n0.25', "tone", "line 2 is empty"),
        (",0,1,\n0,1.0,0.1,\n1,0.5,2.0,\n2,0.5,0.1,", "tx,rx", "3 by 2"),
        ("1..0,0.5,0.25", "tone", "cell 1 is '1..0'"),
    ],
)
def test_a_fault_is_not_taken_for_a_label(saved, text, axes, message):
    with pytest.raises(ValueError, match=message):
        gains_in(saved(text), axes=axes)


def test_flattened_matrices(saved):
    batch = G * np.arange(1.0, 6)[:, None, None]
    columns = np.stack([matrix.ravel("F") for matrix in batch], 1)
    numbered = as_text(columns, ",0,1,2,3,4", "0 1 2 3 4 5 6 7 8")
    for content in ({"H": columns}, {"H": columns, "suffix": ".mat"}, {"content": numbered}):
        np.testing.assert_allclose(gains_in(saved(**content), axes="rx*tx,batch")[:, 0], batch)
    for axes in (None, "tx,rx", "tx,rx,batch"):
        with pytest.raises(ValueError, match=r"3 by 3 matrix flattened, pass --axes tx\*rx,batch"):
            gains_in(saved(H=columns), axes=axes)


def test_noise_by_channel_and_user_on_one_tone(saved):
    noise = np.arange(1.0, 16).reshape(5, 3)
    path = saved(H=np.ones((5, 3, 3)), noise=noise)
    assert js.load(path, axes="batch,tx,rx", budget=1).noise.tolist() == noise[:, None].tolist()


@pytest.mark.parametrize(
    "content",
    [
        {"g": [1, 0.25, 0.5], "n": 3},
        {"g": [1, 0.25, 0.5], "n": 3, "suffix": ".mat"},
        {"g": [[1], [0.25], [0.5]], "suffix": ".mat"},
        {"content": "1\n0.25\n0.5"},
        {"content": "1,0.25,0.5"},
        {"content": "Gains at 2.4 GHz\n\n1\n\n0.25\n\n0.5\n\n"},
        {"content": ",0\n0.138,1.0\n0.142,0.25\n0.146,0.5"},
        {"content": "a,b,c\n1,0.25,0.5"},
        {"content": "gain\n1\n0.25\n0.5"},
        {"content": ",0\n0,1.0\n1,0.25\n2,0.5"},
        {"content": ",gain\n0,1.0\n1,0.25\n2,0.5"},
        {"content": "tone,gain\n1,1\n2,0.25\n3,0.5"},
    ],
)
def test_one_link(saved, content):
    problem = js.load(saved(**content), axes="tone", noise=1, budget=1)
    assert problem.noise.tolist() == [[1], [4], [2]]


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_one_link_with_noise_on_each_tone(saved, suffix):
    path = saved(suffix=suffix, g=np.ones(4), noise=np.array([1.0, 4, 6, 3]), budget=10)
    assert js.load(path, axes="tone").noise.tolist() == [[1], [4], [6], [3]]


def binder_table(tones):
    rows = [f"{n},1,1,{1 / (1 + i)}\n" for i, n in enumerate(tones)]
    return "tone,tx,rx,gain\n" + "".join(rows[::-1])


@pytest.mark.parametrize("tones", [TONES, [-2, -1, 1, 2, 3]])
def test_tones_have_any_numbers(saved, tones):
    np.testing.assert_allclose(gains_in(saved(binder_table(tones))).ravel(), 1 / np.arange(1, 6))
    with pytest.raises(ValueError, match=f"tone {tones[0]}, tx 1, rx 2 is missing"):
        gains_in(saved(binder_table(tones) + f"{tones[1]},2,2,1"))


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5", ".csv"])
def test_results_keep_the_tones_numbers(saved, tmp_path, suffix, capsys):
    path, out = saved(binder_table(TONES)), tmp_path / f"result{suffix}"
    flags = ["--noise", "1", "--budget", "3"]
    assert main(["solve", str(path), *flags, "--method", "iwfa", "--out", str(out)]) == 0
    assert "tone from 33 to 871 in 2 bands" in capsys.readouterr().out
    result = js.io.load_result(out)
    assert result.values["tone_number"].tolist() == TONES
    np.testing.assert_allclose(result.power.ravel(), [2, 1, 0, 0, 0], atol=1e-12)
    if suffix == ".csv":
        rows = list(csv.DictReader(out.read_text().splitlines()))
        assert [(int(x["tone"]), int(x["tone_number"])) for x in rows] == list(enumerate(TONES))
        assert main(["check", str(saved(binder_table(range(40, 45)))), str(out), *flags]) == 1
        assert "tone 33" in capsys.readouterr().err


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_python_keeps_the_tones_numbers(saved, tmp_path, suffix):
    path, copy, out = saved(binder_table(TONES)), tmp_path / f"p{suffix}", tmp_path / "result.csv"
    problem = js.load(path, noise=1, budget=3)
    js.save(copy, problem)
    assert js.io.load_tone_numbers(copy).tolist() == [0, 1, 2, 3, 4]
    js.save(copy, problem, tone_numbers=js.io.load_tone_numbers(path))
    js.save(out, js.solve(js.load(copy), "iwfa"), tone_numbers=js.io.load_tone_numbers(copy))
    assert js.io.load_result(out).values["tone_number"].tolist() == TONES
    for bad in (TONES[1:], [1, 1, 2, 3, 4], [0.5, 1, 2, 3, 4], [np.nan, 1, 2, 3, 4], list("abcde")):
        with pytest.raises(ValueError, match="different whole number for each of the 5 tones"):
            js.save(copy, problem, tone_numbers=bad)


def test_another_solvers_table_with_the_tones_numbers(saved):
    result = js.io.load_result(saved("tone,user,power\n870,1,0.5\n33,1,2"))
    assert result.values["tone_number"].tolist() == [33, 870]
    assert result.power.ravel().tolist() == [2, 0.5]


def test_the_command_refuses_in_one_line(saved, capsys):
    path = saved(H=LOSS[0, :1].repeat(5))
    flags = ["--axes=tone", "--noise=-100dBm", "--budget=23dBm", "--method=iwfa"]
    assert main(["solve", str(path), *flags]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: ") and "--kind loss-db" in line
