"""CSV and TSV as people save them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxspec as js

GAINS = np.array([[[1250.5, 0.25], [0.5, 2.0]], [[4.0, 1.5e-7], [0.125, 8.0]]])
ROWS = [f"{n},{tx},{rx},{gain}" for (n, tx, rx), gain in np.ndenumerate(GAINS)]
CLEAN = "\n".join(["tone,tx,rx,gain", *ROWS, ""])


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """The gains in a text, recovered from its problem."""
    path = tmp_path_factory.mktemp("tables") / "gains.csv"

    def read(text, encoding="utf-8", **options):
        path.write_bytes(text.encode(encoding))
        problem = js.load(path, noise=1, budget=1, **options)
        return np.asarray(problem.crosstalk) / np.asarray(problem.noise)[..., None, :]

    return read


@settings(max_examples=150)
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", "|."]),
    title=st.sampled_from(["", "Café: gain from tx to rx, 2024", "# tx and rx gain", "sep=;"]),
    cell=st.sampled_from(["{}", " {} ", '"{}"']),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    rows=st.permutations(list(np.ndenumerate(GAINS))),
    columns=st.permutations(range(4)),
    base=st.integers(0, 1),
)
def test_any_spelling_gives_the_same_gains(
    read, encoding, newline, marks, title, cell, case, rows, columns, base
):
    table = [case("tone tx rx gain").split()]
    table += [[*(i + base for i in at), str(gain).replace(".", marks[1])] for at, gain in rows]
    lines = [marks[0].join(cell.format(row[i]) for i in columns) for row in table]
    np.testing.assert_allclose(read(newline.join([title, *lines]), encoding), GAINS)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("1250.5", '"1,250.5"'),
        CLEAN.replace(",", ";").replace(".", ",").replace("1250", "1.250"),
        CLEAN.replace("1250.5", "１２５０．５").replace("e-", "e\N{MINUS SIGN}"),
        CLEAN.replace("\n", ",,\n,,,,\n"),
        CLEAN.replace("\n", ",note\0\n"),
        f"```\n{CLEAN}```\n",
        "# " + CLEAN,
    ],
)
def test_what_spreadsheets_and_editors_leave(read, text):
    np.testing.assert_allclose(read(text), GAINS)


def test_decibels_batches_and_amplitudes(read):
    rows = "".join(f"{b},1,1,{db}\n" for b, db in [(2, -30), (1, 20)])
    assert read("Batch,Tx,Rx,Gain (dB)\n" + rows).tolist() == [[[[100]]], [[[0.001]]]]
    assert read("batch,tx,rx,gain\n" + rows, kind="db").ravel().tolist() == [100, 0.001]
    assert read("tx,rx,gain\n0,0,3-4i").tolist() == [[[25]]]
    assert read("tx,rx,gain,gain_db\n0,0,5,10", variable="gain_db").item() == 10


@pytest.mark.parametrize(
    "text",
    [
        "4,0.5\n0.25,2",
        "Gains, lab 2\n\n4;0,5\r\n0,25;2\r\n",
        " 4.0e0  0.5\n 0.25  2",
        ",4,.5\n,.25,2",
    ],
)
def test_a_bare_table_is_one_tone(read, text):
    assert read(text, axes="tx,rx").tolist() == [[[4, 0.5], [0.25, 2]]]
    assert read(text, axes="rx,tx").tolist() == [[[4, 0.25], [0.5, 2]]]
    with pytest.raises(ValueError, match="--axes tx,rx or --axes rx,tx"):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN + "\n0,1,0,7", r"line 11 is a duplicate of line 4 \(tone 0, tx 1, rx 0\)"),
        (CLEAN.replace("1,0,0,4.0\n", ""), r"tone 1, tx 0, rx 0 is missing \(after line 5\)"),
        (CLEAN.replace("1,1,1,8.0\n", ""), "tone 1, tx 1, rx 1 is missing"),
        (CLEAN.replace("0,0,0,1250.5\n", ""), "tone 0, tx 0, rx 0 is missing"),
        (CLEAN.replace("0.25", "n/a"), "line 3: gain is 'n/a'"),
        (CLEAN.replace("0.25", "nan"), "line 3: gain is 'nan'"),
        (CLEAN.replace("0.25", "1_0"), "line 3: gain is '1_0'"),
        (CLEAN.replace("0.25", ""), "line 3: gain is empty"),
        (CLEAN.replace("0.25", "-3"), "line 3: gain is -3.*--kind db"),
        (CLEAN.replace("0.25", "0,25"), "line 3 has 5 cells"),
        (CLEAN.replace("0.25", '"0,25"'), "one decimal mark"),
        (CLEAN.replace("1,1,1", "#REF!,1,1"), "line 9: tone is '#REF!'"),
        (CLEAN.replace("1,1,1", "1.5,1,1"), "line 9: tone is 1.5"),
        (CLEAN.replace("1,1,1", "1,-1,1"), "line 9: tx is -1"),
        (CLEAN.replace("1,1,1", "1,1,900000"), "line 9: .*rx 900000.*size limit"),
        (CLEAN.replace("1,1,1", "1e300,1,1"), "line 9: .*size limit"),
        (CLEAN.replace("tone", "frequency"), "duplicate.*column named batch or tone"),
        (CLEAN.replace("rx", "listener"), "line 1 has no column rx"),
        ("tx\trx\tgain\n0\t0\t1,250", "decimals or thousands"),
        ("tx,rx,gain,gain_db\n0,0,1,0", "--variable gain or --variable gain_db"),
        ("tone,tx,rx,gain\n", "no rows"),
        ("1,x\n2,3", "line 1: cell 2 is 'x'"),
        ("1,2\n3", "line 2: cell 2 is empty"),
        ("1,2,3\n4,5,6", "2 by 3"),
        ("\x89PNG\r\n\x1a\n\x01\x02", "neither text"),
    ],
)
def test_errors_give_the_line(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_flags_that_contradict_the_header(read):
    with pytest.raises(ValueError, match="leave out --axes"):
        read(CLEAN, axes="tone,rx,tx")
    with pytest.raises(ValueError, match="leave out --kind"):
        read("tx,rx,gain_db\n0,0,3", kind="power")
