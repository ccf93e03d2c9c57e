"""Each message's advice is followed, and leads to the right values."""

import gzip
import json
import pickle
import re
import shlex
import zipfile

import numpy as np
import pandas as pd
import pytest

import jaxspec as js

G = np.array([[4, 0.5], [0.25, 2]])
RADIO = {"noise": "-100dBm", "budget": "23dBm"}
WATTS = {"noise": "1W", "budget": "1W"}
FRAME = pd.DataFrame({"tx": [0, 0, 1, 1], "rx": [0, 1, 0, 1], "gain": G.ravel()})


def complaint(path, **options):
    with pytest.raises(ValueError) as caught:
        js.load(path, **{"noise": 1, "budget": 1} | options)
    return str(caught.value)


pytestmark = pytest.mark.filterwarnings("error::UserWarning")


# A table, the flags that fail, the advice about flags, and the gains that it then gives.
@pytest.mark.parametrize(
    ("text", "options", "advice", "expected"),
    [
        ("tone,pathloss_db / 1,-100", RADIO, "pass --kind db", [1e-10]),
        ("tone,pathloss_db / 1,-10", {}, "pass --kind db", [0.1]),
        ("tone,pathloss_db / 1,-10", {}, "with --kind loss-db", [10]),
        ("pathloss_db / -100", RADIO | {"axes": "tone"}, "pass --kind db", [1e-10]),
        ("tone,gain_db / 1,100", RADIO, "pass --kind loss-db", [1e-10]),
        ("tone,gain / 1,100", RADIO, "pass --kind loss-db", [1e-10]),
        ("tone,gain / 1,-10", {}, "pass --kind db", [0.1]),
        ("tone,gain / 1,-2", {}, "amplitudes, --kind amplitude", [4]),
        ("tone,gain / 1,1e-10", {}, "with --kind power", [1e-10]),
        ("tone,pathloss / 1,10", {}, "pass --kind loss-db", [0.1]),
        ("tone,gain / 1,2j", {"kind": "db"}, "leave out --kind", [4]),
        ("tone,loss_db / 1,10", {"kind": "power"}, "leave out --kind", [0.1]),
        ("tx,rx,gain / 0,0,2", {"axes": "tx,rx"}, "leave out --axes", [2]),
        ("tone,gain,gain_db / 1,2,10", {}, "--variable gain_db", [10]),
        ("tone,gain / 1,2", {"variable": "H"}, "--variable gain", [2]),
        ("2,4", {"axes": "tone", "variable": "H"}, "leave out --variable", [2, 4]),
        ("gain,ghz / 1,2.4 / 2,2.5 / 3,2.6 / 4,2.7", {}, "pass --axes tone", [1, 2, 3, 4]),
        ("pathloss / 10", {"axes": "tone"}, "pass --kind loss-db", [0.1]),
        ("2 / 4 / 8", {}, "pass --axes tone", [2, 4, 8]),
        ("4,0.5 / 0.25,2", {}, "pass --axes tx,rx", G),
        ("4 / 0.5 / 0.25 / 2", {}, "pass --axes tx*rx,batch", G),
        ("4,0.5,1 / 0.25,2,8", {}, "--axes batch,tone", [4, 0.5, 1, 0.25, 2, 8]),
        ("7,3 / 4,1 / 8,2", {"axes": "tx,rx"}, "pass --header", [4, 1, 8, 2]),
        ("7,4,1 / 3,8,2", {"axes": "tx,rx"}, "pass --index-column", [4, 1, 8, 2]),
        (",2.5,1.5 / 0.1,4,1 / 0.2,8,2", {"axes": "tx,rx"}, "pass --header", [4, 1, 8, 2]),
        ("0 / 1.5 / 0.5", {"axes": "tone"}, "pass --header", [1.5, 0.5]),
        ("tone,gain / 1,2", {"max_size": 5}, "raise --max-size", [2]),
        ("tone,gain,mask_dbm_hz / 1,2,0", WATTS, "pass --tone-spacing", [2]),
        ("tone,gain,min_rate_kbps / 1,2,1", {}, "pass --symbol-rate", [2]),
        ("tone,gain,station_budget / 1,2,1", {}, "pass --station", [2]),
        ("tone,gain,psd / 1,2,1", {}, "pass --mask", [2]),
    ],
)
def test_advice_about_flags(table, text, options, advice, expected):
    assert advice in complaint(table(text), **options)
    flag, *value = shlex.split(advice[advice.index("--") + 2 :])
    own = {"max-size": "1MB", "tone-spacing": "1kHz", "symbol-rate": 1e3, "station": "0", "mask": 1}
    value = None if advice.startswith("leave") else value[0] if value else own.get(flag, True)
    problem = js.load(
        table(text), **{"noise": 1, "budget": 1} | options | {flag.replace("-", "_"): value}
    )
    noise = 1e-13 if options.get("noise") == "-100dBm" else 1
    gains = noise * problem.crosstalk / problem.noise[..., None, :]
    np.testing.assert_allclose(np.ravel(gains), np.ravel(expected))


# A table, the advice about it, and the table as that changes it.
@pytest.mark.parametrize(
    ("text", "advice", "mended"),
    [
        ("tone,gain,mask / 1,2,3", "name it mask_w", "tone,gain,mask_w / 1,2,3"),
        ("tone,gain,mask / 1,2,-3", "name the column mask_dbm", "tone,gain,mask_dbm / 1,2,-3"),
        ("tone,gain,mask / 1,2,0 / 2,2", "inf is no limit", "tone,gain,mask / 1,2,0 / 2,2,inf"),
        ("tone,gain,weights / 1,2,1 / 2,2,3", "cells empty", "tone,gain,weights / 1,2,1 / 2,2"),
        ("tone,gain,priority / 1,2,1", "the name weights", "tone,gain,weights / 1,2,1"),
        ("tone,gain / 1,2 / 1,2", "column named batch", "tone,gain,batch / 1,2,0 / 1,2,1"),
        ("tone,gain / 1,2,0", "by semicolons", "tone;gain / 1;2,0"),
        ("tone,gain / 1,2,near", "name every column", "tone,gain,note / 1,2,near"),
        ("tx,rx,h / 0,0,2", "must name tx, rx, gain", "tx,rx,gain / 0,0,2"),
    ],
)
def test_advice_about_a_table(table, gains, text, advice, mended):
    assert advice in complaint(table(text), **WATTS)
    assert (gains(table(mended), **WATTS) == 2).all()


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("tone,gain / 1,1e-9j", {}),
        ("tone,pathloss_db / 1,100", {}),
    ],
)
def test_no_kind_is_offered_that_would_be_refused(table, text, options):
    assert re.search("implausibly low; check the units", complaint(table(text), **options))


def test_advice_about_arrays(tmp_path, gains):
    np.savez(path := tmp_path / "g.npz", H=G, F=G.T, mask=3.0)
    assert "pick one with --variable" in complaint(path, axes="tx,rx")
    assert "name it mask_w" in complaint(path, axes="tx,rx", variable="H", **WATTS)
    np.savez(path, H=G, mask=3.0, power_unit="W")
    np.testing.assert_allclose(gains(path, axes="tx,rx", **WATTS)[0], G)
    np.savez(path, H=np.ones((2, 3)))
    assert "--axes batch,tone" in complaint(path)
    assert gains(path, axes="batch,tone").shape == (2, 3, 1, 1)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("g.pkl", pickle.dumps(G)),
        ("g.npy", pickle.dumps(G)),
        ("g.pkl", pickle.dumps(G, 0)),
        ("g.pkl", pickle.dumps(FRAME)),
        ("g.txt", json.dumps({"H": G.tolist()}).encode()),
        ("g.json", FRAME.to_json(orient="records").encode()),
        ("g.jsonl", FRAME.to_json(orient="records", lines=True).encode()),
        ("g.parquet", b"PAR1\x15\x04PAR1"),
        ("g.xls", b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"),
        ("g.csv.gz", gzip.compress(b"1,2")),
    ],
    ids=lambda x: "" if isinstance(x, bytes) else None,
)
def test_another_format_is_told_those_that_are_read(tmp_path, name, content):
    (path := tmp_path / name).write_bytes(content)
    assert re.search("jaxspec reads .npy.*pickle.*JSON.*numpy.savez", complaint(path))


def test_a_zip_file_of_something_else(tmp_path, table, gains):
    with zipfile.ZipFile(path := tmp_path / "g.pt", "w") as archive:
        archive.writestr("g/data.pkl", "")
    assert re.search("zip file with no NumPy array.*PyTorch", complaint(path))
    assert gains(table("[lab 2] gains / tone,gain / 1,2")).item() == 2
