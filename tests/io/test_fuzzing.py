"""Any bytes give a problem or a clear error. The parsers are those of tables and Octave's text."""

import warnings
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxspec as js

ORDINARY = Path(__file__).parent / "ordinary"
SAMPLES = [
    *((ORDINARY / name).read_bytes() for name in ("kinds-text.mat", "octave-text.mat")),
    *(path.read_bytes() for path in sorted(ORDINARY.glob("*.csv"))),
    b"Title\r\ntone;gain_db;mask_dbm;max_bits;station;station_budget\r\n1;2,5;3;15;0;1\r\n2;1;;15",
    b"link,tx2,tx1,noise,note\n-,dB,dB,W\nrx1,0.25,4,1,near\nrx2,2,0.5,2\nTotal,1,2",
    b"batch,tone,user,power,format_version,settings\n0,0,0,1,4,{}\n0,1,0,2,4,",
    b"1 2 3\n4.5 5 6\n7 8.5 9\n",
]
WORDS = [
    *b'0 1 2 -1 0.5 1e308 1e999 99999999999999999999 inf NaN 2j 1,000 " # ( ] %'.split(),
    *b"tx rx tone batch gain real imag id note weights gap orthogonal limit dB Total".split(),
    *(b"", b" ", b",", b";", b"\t", b"\n", b"\r", b"\0", b"\xff\xfe", "²٣".encode()),
    *(b"\n# " + x for x in (b"name: H", b"type: range", b"length: 9", b"ndims: 3", b"rows: -1")),
]
PIECES = st.sampled_from(WORDS) | st.binary(max_size=3)
AXES = [None, "tx,rx", "tone", "batch,tone", "tx*rx,batch", "rx,tone", "rx,station"]


@st.composite
def files(draw):
    data = draw(st.sampled_from(SAMPLES) | st.lists(PIECES, max_size=30).map(b"".join))
    for _ in range(draw(st.integers(0, 4))):
        at = draw(st.integers(0, len(data)))
        data = data[:at] + draw(PIECES) + data[at + draw(st.sampled_from([0, 1, 2, 9, 9999])) :]
    return data


def read_or_refuse(read, path, **options):
    try:
        with warnings.catch_warnings(action="error"):
            return read(path, max_size="1MB", **options)
    except ValueError as error:
        # Each of our messages has advice or a place after the file's name, unlike Python's own.
        assert str(error).startswith(f"{path}: ") and len(str(error)) < 5000
        assert ";" in str(error) or "line" in str(error) or "must" in str(error), error
        return None


@settings(max_examples=1000)
@given(
    data=files(),
    axes=st.sampled_from(AXES),
    header=st.none() | st.booleans(),
    index_column=st.none() | st.booleans(),
    variable=st.sampled_from([None, None, "G", "ramp", "thin", "chan/H"]),
)
def test_any_bytes(tmp_path_factory, data, axes, header, index_column, variable):
    options = {"axes": axes, "header": header, "index_column": index_column, "variable": variable}
    (path := tmp_path_factory.getbasetemp() / "fuzzed.txt").write_bytes(data)
    if b"# name" in data:
        options |= {"header": None, "index_column": None}
    problem = read_or_refuse(js.load, path, noise=1, budget=1, **options)
    assert problem is None or (problem.noise > 0).all()
    read_or_refuse(js.io.load_result, path)


@pytest.mark.parametrize(
    "data",
    [
        b"1" * 100_000 + b"x,1\n1,2",
        b"tx,rx,gain," + b"a" * 50_000 + b"\n0,0,1,1",
        b"1," * 20_000 + b"\n1" * 20_000,
        b"# name: H\n# type: scalar struct\n# length: 1\n" * 5000,
        b"# name: H" + b" " * 100_000 + b"x\n# type: matrix\n#" + b" " * 100_000,
        b"# name: H\n# type: matrix\n# ndims: 9\n" + b"9999999999 " * 20_000,
        b"1" + b"\r" * 100_000 + b"x",
    ],
    ids=range(7),
)
def test_long_runs_end(tmp_path, data):
    """With a pattern that backtracks, these would take hours."""
    (path := tmp_path / "long.txt").write_bytes(data)
    problem = read_or_refuse(js.load, path, noise=1, budget=1)
    assert problem is None or problem.users == 1
