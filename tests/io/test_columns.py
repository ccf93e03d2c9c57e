"""A table's other columns, and a file's other variables: read as fields, or named as unused."""

import h5py
import numpy as np
import pytest
import scipy.io

import jaxspec as js
from jaxspec.io.loading import read_problem
from jaxspec.model.fields import KEYWORDS
from jaxspec.sweeps.stored import ChannelFile

OWN = {"noise": None, "budget": None}
# Two channels of two tones and three links. A new field needs a value here.
BY_LINK = {
    "noise": np.arange(1.0, 13).reshape(2, 2, 3),
    "mask": np.arange(12.0).reshape(2, 2, 3),
    "min_power": np.arange(12.0).reshape(2, 2, 3) / 1024,
    "max_sinr": np.arange(2.0, 14).reshape(2, 2, 3),
    "budget": np.array([[[1.0, 2, 3]], [[4, 5, 6]]]),
    "weights": np.array([[[1.0, 2, 3]], [[3, 2, 1]]]),
    "min_rate": np.array([[[0.5, 0, 1]], [[2, 1, 0]]]),
    "station": np.array([1, 0, 1]),
    "station_budget": np.array([[[7.0, 6, 7]], [[9, 8, 9]]]),
    "self_interference": np.arange(12.0).reshape(2, 2, 3),
    "limit_gains": np.arange(3.0, 15).reshape(2, 2, 3),
    "limit": np.array([[[2.0]], [[3]]]),
    "max_tones": np.array([[[1.0, 2, np.inf]], [[2, 0, 1]]]),
    "orthogonal": np.array(1),
}


@pytest.mark.parametrize(
    "text", ["tone,gain,mask / 1,1,5 / 2,1,5 / 3,1,0", "gain,mask / 1,5 / 1,5 / 1,0"]
)
@pytest.mark.parametrize("delimiter", [",", " ", ";"])
def test_a_forbidden_tone(table, load, text, delimiter):
    problem = load(table(text.replace(",", delimiter)), noise=0.1, budget=3, axes="tone")
    assert (problem.mask.tolist(), problem.noise.tolist()) == ([[5], [5], [0]], [[0.1]] * 3)


@pytest.mark.parametrize("cross", ["tx", "rx", "", "NA"])
def test_every_field_from_a_column(table, load, cross):
    assert BY_LINK.keys() == {field.name for field in KEYWORDS.values()}
    rows = [",".join(["batch,tone,tx,rx,gain", *BY_LINK])]
    for b, n, tx, rx in np.ndindex(2, 2, 3, 3):
        link = {"tx": tx, "rx": rx}.get(cross, tx if tx == rx else None)
        own = [np.broadcast_to(x, (2, 2, 3))[b, n, link or 0] for x in BY_LINK.values()]
        cells = [b, n, tx, rx, 1, *([cross] * len(own) if link is None else own)]
        rows.insert(1, ",".join(map(str, cells)))
    problem = load(table(" / ".join(rows)), **OWN)
    for name in BY_LINK.keys() - {"station_budget"}:
        np.testing.assert_array_equal(
            np.squeeze(getattr(problem, name)), BY_LINK[name].squeeze(), name
        )
    assert problem.station_budget.tolist() == [[6, 7], [8, 9]]


@pytest.mark.parametrize(
    ("column", "cell", "field", "expected"),
    [
        ("Noise (dBm)", 20, "noise", 0.1),
        ("noise_dbm_per_hz", -10, "noise", 0.1),
        ("mask [µW]", 300, "mask", 3e-4),
        ("mask_dbw", "-inf", "mask", 0),
        ("mask", "inf", "mask", np.inf),
        ("budget_mW", 110, "budget", 0.11),
        ("Weight", 2, "weights", 2),
        ("min_rate_bits", 3, "min_rate", 3 * np.log(2)),
        ("Min rate (kbit/s)", 2, "min_rate", 2 * np.log(2)),
        ("min_rate_Mbps", 0.002, "min_rate", 2 * np.log(2)),
        ("maxSINR_dB", 30, "max_sinr", 1000),
        ("max_bits", 15, "max_sinr", 32767),
    ],
)
def test_a_unit_in_the_name(tmp_path, table, load, column, cell, field, expected):
    flags = {"noise": "1W", "budget": "1W", "tone_spacing": "1kHz", field: None}
    arrays = write(tmp_path / "g.npz", H=np.ones((2, 1, 1)), **{column: float(cell)})
    swept = write(
        tmp_path / "g.h5", H=np.ones((2, 1, 1)), **{column.replace("/", "_"): float(cell)}
    )
    for problem in (
        load(table(f"tone,gain,{column} / 1,1,{cell}"), **flags),
        load(arrays, axes="batch,tx,rx", **flags)[1],
        ChannelFile(swept, flags | {"axes": "batch,tx,rx"}).read(range(1, 2), 1),
    ):
        assert getattr(problem, field).item() == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(("name", "cell"), [("gap_db", 10), ("gap", 10), ("SNR_gap_dB", 10)])
def test_a_gap_in_the_file(tmp_path, table, load, name, cell):
    arrays = write(tmp_path / "g.mat", H=[[4.0, 2.0]], **{name: cell})
    for path in (table(f"tone,gain,{name} / 1,4,{cell} / 2,2,{cell}"), arrays):
        assert load(path, axes="tone").noise.ravel().tolist() == pytest.approx([2.5, 5])
        assert load(path, axes="tone", gap=2).noise.ravel().tolist() == [0.5, 1]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        *(
            (name, 100)
            for name in ("H_dB", "snr_db", "gains_db", "HdB", "H1_dB", "G_DB", "dBH", "H_dB2")
        ),
        *((name, 0.01) for name in ("PL_dB", "pathLoss_dB", "attenuation_db", "IL_dB")),
        *(
            (name, 20)
            for name in (
                "H",
                "H_10dB",
                "feedback",
                "bandb",
                "H_abs_sq",
                "H_P10dB",
                "H_P23dBm",
                "H_from_db",
            )
        ),
        *(
            (name, None)
            for name in (
                "H_abs",
                "amplitude",
                "rx_dBm",
                "H_20_dB",
                "PL",
                "H10dB",
                "betadb",
                "Hlog",
                "Habs",
                "H_abs_v2",
            )
        ),
    ],
)
def test_the_kind_in_a_name(tmp_path, table, gains, refused, name, expected):
    paths = table(f"tone,{name} / 0,20"), write(tmp_path / "g.npz", **{name: [20.0]})
    for path in paths:
        if expected is None:
            refused(path, "--kind loss-db.*--kind power", axes="tone", variable=name)
            assert gains(path, axes="tone", variable=name, kind="amplitude").item() == 400
        else:
            assert gains(path, axes="tone", variable=name).item() == pytest.approx(expected)


def test_an_array_with_no_name_but_its_files(tmp_path, gains, refused):
    np.save(path := tmp_path / "snr_dB.npy", [20.0])
    refused(path, "by the name snr_dB.*--kind db", axes="tone")
    assert gains(path, axes="tone", kind="db").item() == pytest.approx(100)


@pytest.mark.parametrize("pair", ["real,imag", "H_re,H_im", "Hreal,Himag", "Re(h),Im(h)"])
def test_the_two_parts_of_an_amplitude(tmp_path, table, gains, pair):
    arrays = write(tmp_path / "g.npz", **dict(zip(pair.split(","), [[3], [-4]], strict=True)))
    for path in (table(f"tone,{pair} / 0,3,-4"), arrays):
        assert gains(path, axes="tone").item() == 25


def test_a_legacy_code_page_loses_no_unit_and_no_label(tmp_path, load, gains):
    (path := tmp_path / "g.csv").write_text("tone,gain,mask\xa0(µW)\n0,1,5", "cp1252")
    assert load(path, noise="1uW", budget="1W").mask.item() == pytest.approx(5e-6)
    path.write_text(",Иван,Анна\nАнна,0.5,8\nИван,4,0.25", "cp1251")
    assert gains(path, axes="tx,rx").tolist() == [[[8, 0.5], [0.25, 4]]]


@pytest.mark.parametrize("body", ["tone,gain / 0,20", "gain / 20"])
def test_decibels_in_a_title(table, gains, refused, body):
    refused(table(f"Gains in dB / {body}"), "Gains in dB.*--kind db", axes="tone")
    assert gains(table(f"# Gains at an SNR of 10 dB / {body}"), axes="tone").item() == 20


def test_decibels_in_a_groups_name(tmp_path, refused):
    refused(write(tmp_path / "g.h5", **{"gains_db/train": [20.0]}), "--kind db", axes="tone")


def test_a_duality_gap_is_no_snr_gap(tmp_path, refused):
    refused(write(tmp_path / "g.mat", H=2.0, gap=1e-3), "gap is 0.001.*--ignore", axes="tone")


def test_two_names_for_one_field(tmp_path, load, refused):
    path = write(tmp_path / "g.npz", H=[2.0], noise=4.0, noise_dBm=36.0, mask=1, Mask=2)
    refused(path, "mask and Mask both set mask", axes="tone", noise=None)
    assert load(path, axes="tone", noise=None, mask=3).noise.item() == 2
    assert load(write(path, H=[2.0], mask=0.1, mask_dBm=20), axes="tone").mask.item() == 0.1
    refused(write(path, H=[2.0], mask=1, mask_dBm=20), "both set mask", axes="tone")


def test_fields_beside_a_matrix(table, load):
    problem = load(table(",tx1,tx2,noise,weights / rx2,1,2,4,5 / rx1,2,1,6,7"), noise=None)
    assert (problem.noise.tolist(), problem.weights.tolist()) == ([[3, 2]], [7, 5])
    problem = load(table("0,1,budget / 1.0,0.5,3 / 0.5,1.0,4"), axes="batch,tone", budget=None)
    assert problem.budget.tolist() == [[3], [4]]


def test_stations_keep_the_order_of_their_numbers(table, load):
    text = "tx,rx,gain,station,station_budget / 1,1,1,17,2 / 1,2,0 / 2,1,0 / 2,2,1,4,3"
    problem = load(table(text), budget=None)
    assert (problem.station.tolist(), problem.station_budget.tolist()) == ([1, 0], [3, 2])
    assert load(table(text), station="none").station is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tone,gain,weights / 1,1,2 / 2,1,3", "line 3 has weights 3 and line 2 has 2"),
        ("tx,rx,gain,mask / 0,0,1,1 / 0,1,1,1 / 1,0,1,1 / 1,1,1,2", "line 5 has mask 2 and line 4"),
        ("tx,rx,gain,mask / 0,0,1 / 0,1,1,1 / 1,0,1,2 / 1,1,1", "transmitter's or the receiver's"),
        ("tone,gain,mask / 1,1,2 / 2,1,", "line 3: mask is empty.*inf is no limit"),
        ("tone,gain,mask / 1,1,#REF!", "line 2: mask is '#REF!'"),
        ("tone,gain,mask / 1,1,-40", "line 2: mask is -40.*mask_dbm"),
        ("tone,gain,mask / 1,1,2j", "line 2: mask is complex"),
        ("tone,gain,mask,mask / 1,1,1,2", "two columns named mask"),
        ("tone,gain,max_bits,max_sinr / 1,1,1,2", "both set max_sinr"),
        ("tone,gain,mask_dbm / 1,1,0", "mask_dbm has a unit.*ambiguous"),
        ("batch,tone,gain,station,station_budget / 0,0,1,0,1 / 1,0,1,1,1", "line 3 has station 1"),
        (
            "tx,rx,gain,station,station_budget / 0,0,1,0,2 / 0,1,0 / 1,0,0 / 1,1,1,0,3",
            "line 5 has station_budget 3 and line 2 has 2.*station 0",
        ),
    ],
)
def test_contradictions_and_bad_cells(table, load, text, message):
    with pytest.raises(ValueError, match=message):
        load(table(text))


def test_the_summary_names_what_was_not_used(table, load):
    path = table("tone,gain,noise,Distance (m),station,weights,mask / 1,1,junk,5,north,,2")
    origin, unused, *_ = read_problem(path, noise=1, budget=1).summary()
    assert origin.endswith("mask from the file")
    assert unused == "Not used: noise, Distance (m), station, weights"


@pytest.mark.parametrize(
    "name", ["psd_mask", "maks_or_cap", "wieghts", "Rmin", "Gamma_dB", "priority", "imag"]
)
def test_a_look_alike_is_refused_until_it_is_ignored(table, gains, refused, tmp_path, name):
    for path in (table(f"tone,gain,{name} / 1,3,2"), write(tmp_path / "g.mat", g=3, **{name: 2})):
        read = {"axes": "tone", "variable": "g" if path.suffix == ".mat" else None}
        refused(path, f"{name} is not read, but looks like.*--ignore {name}", **read)
        assert gains(path, ignore=name, **read).item() == 3


def test_other_columns_are_left_alone(table, load):
    others = "freq_mhz,distance,note,noise_figure,pathloss_db,x,phase,heights,pmax,psd_mask"
    load(table(f"tone,gain,{others} / 1,1" + ",2" * 10), mask=1)


def write(path, **arrays):
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
    elif path.suffix == ".mat":
        scipy.io.savemat(path, arrays)
    else:
        np.savez(path, **arrays)
    return path


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_unused_variables(tmp_path, load, refused, suffix):
    path, cross = tmp_path / f"g{suffix}", np.array([[0.1, 0.2], [0.3, 0.1]])
    write(path, ck=cross, bk=np.ones(2))
    refused(
        path, "bk is not read.*direct gains on its diagonal.*name it interference", axes="tx,rx"
    )
    write(path, H=cross * (1 - np.eye(2)), d=np.ones(2))
    refused(path, "every direct gain is zero, and d is not used", axes="tx,rx")
    write(path, H=cross, Mask=2.0)
    assert load(path, axes="tx,rx").mask.tolist() == [[2, 2]]
    load(write(path, H=cross, fc=2.4e9, noise=2.0), axes="tx,rx")
    summary = read_problem(path, axes="tx,rx", noise=1, budget=1).summary()
    assert summary[1] == "Not used: fc, noise"
    write(path, noise=np.ones((1, 2)), crosstalk=np.ones((1, 2, 2)), budget=1.0, r_min=1.0)
    refused(path, "r_min is not read.*--min-rate", **OWN)


@pytest.mark.parametrize("suffix", [".npz", ".h5"])
def test_a_sweep_refuses_them_too(tmp_path, suffix):
    path = write(tmp_path / f"g{suffix}", H=np.ones((3, 2, 2)), signal=np.ones((3, 2)))
    with pytest.raises(ValueError, match="signal is not read"):
        ChannelFile(path, {"variable": "H", "axes": "batch,tx,rx", "noise": 1, "budget": 1})


def test_another_solvers_column_of_powers(table):
    path = table("tone,user,power,mine / 0,0,1,2")
    assert js.io.load_result(path, variable="mine").power.item() == 2
    assert js.io.load_result(table("tone user power mask / 0 0 1 2")).power.item() == 1
