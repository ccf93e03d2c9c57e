"""Headers, index columns and notes around a matrix, and index columns under other names."""

import numpy as np
import pandas as pd
import pytest

import jaxspec as js

G = [[4, 0.5], [0.25, 2]]  # [tx, rx]
X = np.random.default_rng(0).exponential(size=(20, 4))


@pytest.mark.parametrize(
    "labels",
    [
        [1, 2, 3, 4],
        [33, 34, 35, 870],
        [-2, -1, 1, 2],
        [101, 7, 205, 3],
        [1.0, 2.0, 3.0, 4.0],
        [2.412, 2.437, 2.462, 5.18],
        [2.412e9, 2.437e9, 2.462e9, 5.18e9],
        [142312.5, 146625.0, 150937.5, 155250.0],
    ],
)
@pytest.mark.parametrize("values", [X, X.round(2) + 0.01])
def test_a_header_of_numbers(tmp_path, gains, refused, labels, values):
    frame, path = pd.DataFrame(values, columns=labels), tmp_path / "x.csv"
    frame.to_csv(path, index=False)
    read = {"axes": "batch,tone", "kind": "amplitude"}
    if labels[0] != 2.412 or values is X:  # Among short values, these look like any other row.
        refused(path, "line 1 .* header or gains; pass --header or --no-header", **read)
    assert len(gains(path, header=False, **read)) == 21
    np.testing.assert_allclose(gains(path, header=True, **read).squeeze(), values**2)
    frame.to_csv(path)
    np.testing.assert_allclose(gains(path, header=True, **read).squeeze(), values**2)


def test_a_header_above_whole_numbers(table, gains, refused):
    body = "80,91,77,85 / 83,79,90,88 / 92,81,84,78"
    for top in ("1,2,3,4", "0,1,2,3"):
        refused(table(f"{top} / {body}"), "pass --header or --no-header", axes="batch,tone")
    assert len(gains(table(f"0,1,2,3 / {body}"), axes="batch,tone", header=False)) == 4
    assert len(gains(table(f"a,b,c,d / {body}"), axes="batch,tone", header=True)) == 3


@pytest.mark.parametrize("at", [0, 4])
def test_an_index_column_of_numbers(table, gains, refused, at):
    rows = [[*row[:at], 33 + i, *row[at:]] for i, row in enumerate(X.tolist())]
    path, read = table(" / ".join(",".join(map(str, row)) for row in rows)), {"axes": "tone,batch"}
    refused(path, f"column {at + 1} .33, 34.*--index-column or --no-index-column", **read)
    assert len(gains(path, index_column=False, **read)) == 5
    np.testing.assert_allclose(gains(path, index_column=True, **read).squeeze(), X.T)
    assert js.io.load_tone_numbers(path, index_column=True, **read).tolist() == [*range(33, 53)]


@pytest.mark.parametrize("written", ["%.18e", "%g", "%.3f"])
def test_plain_gains_are_not_doubted(tmp_path, gains, written):
    binder = np.asarray(js.scenarios.dsl_gains([0, 0], [1, 3]))[:, 0]
    for values in (X + 0.01, X.T + 0.01, -10 * np.log10(binder), X[:3] + 0.01):
        np.savetxt(tmp_path / "x.csv", values, written)
        assert len(gains(tmp_path / "x.csv", axes="batch,tone")) == len(values)


@pytest.mark.parametrize(
    "text",
    [
        ",rx1,rx2 / tx1,4,0.5 / tx2,0.25,2",
        ",tx1,tx2 / rx1,4,0.25 / rx2,0.5,2",
        ",tx2,tx1 / rx1,0.25,4 / rx2,2,0.5",
        ",Tx 1,Tx 2 / Rx 2,0.5,2 / Rx 1,4,0.25",
        ",T2,T1 / R1,0.25,4 / R2,2,0.5",
        ",tx_b,tx_a / RX_A,0.25,4 / RX_B,2,0.5",
        ",tx2,tx1 / 0,0.25,4 / 1,2,0.5",
        ",to b,to a / from a,0.5,4 / from b,2,0.25",
        "rx\\tx,1,2 / 1,4,0.25 / 2,0.5,2",
        "Receiver,b,a / a,0.25,4 / b,2,0.5",
        "tx1,tx2 / 4,0.25 / 0.5,2",
        "tx2,tx1 / rx1,0.25,4 / rx2,2,0.5",
        "tx2,tx1, / 0.25,4,rx1 / 2,0.5,rx2",
        "2,1,rx / 0.25,4.0,1 / 2.0,0.5,2",
        ",tx2,tx1,note / rx1,0.25,4,near / rx2,2,0.5",
        ",tx2,tx1,note / rx1,0.25,4 / rx2,2,0.5",
        "link,tx2,tx1 / -,(linear),(linear) / rx1,0.25,4 / rx2,2,0.5",
        "# tx1 tx2 / 4 0.25 / 0.5 2",
        "tx1 tx2 / rx1 4 0.25 / rx2 0.5 2",
    ],
)
def test_labels_state_the_axes_and_pair_the_links(table, gains, text):
    np.testing.assert_allclose(gains(table(text))[0], G)
    right, wrong = ("tx,rx", "rx,tx")[:: 1 if text.startswith((",rx", ",to")) else -1]
    np.testing.assert_allclose(gains(table(text), axes=right)[0], G)
    with pytest.raises(ValueError, match=f"labelled.*pass --axes {right}"):
        gains(table(text), axes=wrong)


@pytest.mark.parametrize("text", ["tx2,tx1", "b,a", ",bs2,bs1 / ue1", ",b,c / a"])
def test_labels_that_leave_the_pairs_open(table, gains, refused, text):
    header, _, first = text.partition(" / ")
    second = {"ue1": "ue2,", "a": "b,", "": ""}[first]
    path = table(f"{header} / {first}{',' * bool(first)}4,0.25 / {second}0.5,2")
    refused(path, "different orders.*--no-header", axes="rx,tx")
    np.testing.assert_allclose(gains(path, axes="rx,tx", header=False)[0], G)


def test_labels_of_other_axes(table, gains, refused):
    path = table("tx1_rx1,tx2_rx1,tx1_rx2,tx2_rx2 / 4,0.25,0.5,2")
    np.testing.assert_allclose(gains(path, axes="batch,rx*tx")[0, 0], G)
    with pytest.raises(ValueError, match=r"pass --axes batch,rx\*tx"):
        gains(path, axes="batch,tx*rx")
    path = table("tx1_rx1,tx2_rx2,tx1_rx2,tx2_rx1 / 4,2,0.5,0.25")
    np.testing.assert_allclose(gains(path, axes="batch,tx*rx")[0, 0], G)
    path = table("tone1,tone2 / 4,0.5 / 0.25,2")
    refused(path, "labelled tone.*pass --axes batch,tone", axes="tone,batch")
    path = table("a,b,noise_var / 4,0.5,1 / 0.25,2,1")
    refused(path, "column 3 is labelled noise_var", axes="batch,tone")
    assert gains(path, axes="batch,tone", ignore="noise_var").squeeze().tolist() == G


@pytest.mark.parametrize("axes", ["tx,rx", "batch,tone"])
def test_totals_are_named_where_they_stand(table, gains, refused, axes):
    path = table("Gains / ,a,b,Sum / a,4,0.5,4.5 / b,0.25,2,2.25 / Total,4.25,2.5,6.75")
    refused(path, "line 5 is labelled Total.*--ignore Total", axes=axes)
    refused(path, "column 4 is labelled Sum.*--ignore Sum", axes=axes, ignore="Total")
    assert gains(path, axes=axes, ignore="Total,sum").squeeze().tolist() == G
    refused(table(",a,b / a,4,0.5 / b,0.25,2 / ,4.25,2.5"), "line 4", axes=axes)
    refused(table(",a,b / a,4,0.5 / b,0.25,2 / noise,1,3"), "line 4 is labelled noise", axes=axes)


@pytest.mark.parametrize(
    "text",
    [
        "gain_db,a,b / a,10,0 / b,0,20",
        ",a (dB),b (dB) / a,10,0 / b,0,20",
        "link,b,a / -,dB,dB / a,0,10 / b,20,0",
        "Loss (dB),a,b / a,-10,0.001e-9 / b,0,-20",
    ],
)
def test_decibels_in_a_matrixs_labels(table, gains, text):
    np.testing.assert_allclose(gains(table(text), axes="tx,rx")[0], [[10, 1], [1, 100]])


@pytest.mark.parametrize("matrix", [np.eye(2), np.eye(3), [[80, 9, 7], [9, 81, 5], [7, 5, 82]]])
def test_whole_numbers_that_fit_only_as_gains(table, gains, matrix):
    text = " / ".join(",".join(f"{x:g}" for x in row) for row in matrix)
    np.testing.assert_allclose(gains(table(text), axes="tx,rx")[0], matrix)


def test_one_column_with_decimal_commas(table, gains):
    assert gains(table("gain / 4 / 0,5 / 0,25"), axes="tone").ravel().tolist() == [4, 0.5, 0.25]
    assert gains(table("0,80 / 1,91 / 2,77"), axes="tone").ravel().tolist() == [80, 91, 77]


@pytest.mark.parametrize("text", ["[[1.5,2,3,4], / [5,6.5,7,8]]", "[1.5,2,3,4]", "[[1 2] / [3 4]]"])
def test_printed_arrays_lose_no_column(table, refused, text):
    refused(table(text), "cell 1 is|found neither", axes="batch,tone")


@pytest.mark.parametrize(
    "text",
    [
        "4,0.5,near / 0.25,2,far",
        "4,0.5 / 0.25,2,checked on 2 May",
        '4,0.5,,"near, wet" / 0.25,2',
        "4,0.5,near;wet,0 / 0.25,2,far,1",
        ",disturber,victim / disturber,4,0.5 / victim,0.25,2",
        "source,4,0.5 / relay,0.25,2",
        "source,relay / 4,0.5 / 0.25,2",
        "4,near,0.5 / 0.25,far,2",
        "near,4,0.5 / ,0.25,2",
        "a,4,0.5,near,wet / b,0.25,2",
        "a,b,notes / 4,0.5,2024 / 0.25,2,none",
        "0,1,note / 4,0.5,near / 0.25,2,far",
        "4 0.5 near / 0.25 2 far",
        "# Noise free / 4 0.5 / 0.25 2",
        "4,0.5,0 / 0.25,2,1",
        "4.0,0.5,1 / 0.25,2.0,2",
        "1,4.0,0.5 / 2,0.25,2.0",
        "a,b,index / 4,0.5,7 / 0.25,2,9",
        "0,1,index / 4,0.5,0 / 0.25,2,1",
        "0,1, / 4.0,0.5,0 / 0.25,2.0,1",
        "a,b, / 4,0.5,0 / 0.25,2,1",
        "b,a,link / 0.5,4,a / 2,0.25,b",
        "1,2 / 4.0,0.5 / 0.25,2.0",
    ],
)
def test_notes_and_an_index_column_anywhere(table, gains, text):
    np.testing.assert_allclose(gains(table(text), axes="tx,rx")[0], G)


@pytest.mark.parametrize(
    "text",
    [
        "4,peak / 0.5 / 2,ok",
        "a,4,peak / b,0.5 / c,2",
        "33,4.0 / 34,0.5 / 35,2.0",
        "freq_ghz,gain / 2.4,4 / 2.5,0.5 / 5.8,2",
        "1,2,3 / 4.0,0.5,2.0",
        "33,34,35 / 0,4.0,0.5,2.0",
        "\t0 / 0\t4 / 1\t0.5 / 2\t2",
        "0,note / 4 / 0.5,checked / 2",
    ],
)
def test_one_link_among_other_cells(table, gains, text):
    assert gains(table(text), axes="tone").ravel().tolist() == [4, 0.5, 2]


@pytest.mark.parametrize(
    "text", ["4,0.5,NaN / 0.25,2,NaN", "4,0.5,3 dB / 0.25,2,4 dB", "4,x / 1,2"]
)
def test_bad_values_are_no_notes(table, gains, text):
    with pytest.raises(ValueError, match="line 1: cell"):
        gains(table(text), axes="batch,tone")


@pytest.mark.parametrize("text", ["a,NaN,1,x / b,1,2,y / c,1,2,z", "id,33,34 / 0,NaN,1 / 1,2,3"])
def test_a_bad_value_after_a_label_is_named(table, gains, text):
    with pytest.raises(ValueError, match="cell 2 is 'NaN'"):
        gains(table(text), axes="batch,tone")


@pytest.mark.parametrize("text", ["NaN,x / 1.5,y / 2.5,z", "a,NaN / b,1.5 / c,2.5"])
def test_a_first_row_with_no_value_is_no_header(table, gains, text):
    with pytest.raises(ValueError, match="line 1 is .*NaN"):
        gains(table(text), axes="tone")


ENTRIES = " / 1,1,4 / 1,2,0.5 / 2,1,0.25 / 2,2,2"


@pytest.mark.parametrize(
    "names",
    ["tx_id,rx_id", "TxIndex,RxIndex", "Transmitter,Receiver", "from,to", "src,dst", "tx,rx_no"],
)
def test_index_columns_under_other_names(table, gains, names):
    np.testing.assert_allclose(gains(table(f"{names},gain{ENTRIES}"))[0], G)
    np.testing.assert_allclose(gains(table(f"{names},h{ENTRIES}"), variable="h")[0], G)


def test_another_name_is_an_index_only_where_it_is_needed(table, gains):
    assert gains(table("trial,subcarrier,gain / 1,5,4 / 2,5,2")).shape == (2, 1, 1, 1)
    assert gains(table("tone,tx_id,rx_id,gain" + ENTRIES.replace("/ ", "/ 7,"))).shape == (1, 2, 2)
    assert gains(table("tone,from,to,sample,gain / 1,138,142,1,4 / 2,142,146,2,2")).shape == (
        2,
        1,
        1,
    )


@pytest.mark.parametrize("header", ["i,j,gain", "a,b,c", "tx_id,rx_id,value", "# no header"])
def test_entries_are_not_taken_for_a_matrix(table, gains, header):
    with pytest.raises(ValueError, match="row for each entry") as error:
        gains(table(header + ENTRIES))
    assert "tx*rx" not in str(error.value)
    with pytest.raises(ValueError, match="row for each entry.*--no-index-column"):
        js.load(table(header + ENTRIES), axes="tx*rx,batch", noise=1, budget=1)


@pytest.mark.parametrize("text", ["4,0.5,a / 0.25,2,b", "a,b,id / 4,0.5,7 / 0.25,2,9"])
def test_a_stated_index_column_is_dropped_once(table, gains, text):
    assert gains(table(text), axes="batch,tone", index_column=True).squeeze().tolist() == G


def test_a_title_that_looks_like_a_header(table, gains):
    path = table("Noise,lab 2 / 4,0.5 / 0.25,2")
    assert gains(path, axes="batch,tone", header=False).squeeze().tolist() == G


def test_flags_for_a_matrix_are_refused_elsewhere(table, load, tmp_path):
    np.save(tmp_path / "g.npy", G)
    with pytest.raises(ValueError, match="leave out --header"):
        load(tmp_path / "g.npy", axes="tx,rx", header=True)
    with pytest.raises(ValueError, match="leave out --no-header"):
        load(table("tx,rx,gain" + ENTRIES), header=False)
    with pytest.raises(ValueError, match="header is 0; use True or False"):
        load(table("1,2"), axes="tone", header=0)
