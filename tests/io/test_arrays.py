"""Raw arrays in NumPy, MATLAB and HDF5 files."""

import io
import itertools
import struct
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

import jaxspec as js

AXES = "batch,tone,tx,rx"
POWERS = {"noise": 2.0, "budget": 1.0}
AMPLITUDES = np.random.default_rng(0).normal(size=(4, 3, 2, 2, 2)) @ [1, 1j]
GAINS = abs(AMPLITUDES) ** 2


def assert_holds(problem, gains, noise=2.0):
    direct = np.einsum("...kk->...k", gains)
    assert problem.crosstalk.shape == gains.shape
    np.testing.assert_allclose(problem.noise, noise / direct, rtol=1e-12)
    np.testing.assert_allclose(problem.crosstalk, gains / direct[..., None, :], rtol=1e-12)


def write_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def write_mat73(path, **arrays):
    """As MATLAB does: a text block first, reversed axes, and complex values as pairs."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            stored = np.atleast_2d(values).T
            if np.iscomplexobj(stored):
                stored = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
            file.create_dataset(name, data=stored).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


WRITERS = {
    "plain.npz": np.savez,
    "packed.npz": np.savez_compressed,
    "plain.mat": lambda path, **arrays: scipy.io.savemat(path, arrays),
    "packed.mat": lambda path, **arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "v73.mat": write_mat73,
    "plain.h5": write_hdf5,
}


@pytest.fixture(params=WRITERS)
def write(request, tmp_path):
    def write(**arrays):
        WRITERS[request.param](tmp_path / request.param, **arrays)
        return tmp_path / request.param

    return write


@pytest.fixture
def npy(tmp_path):
    def npy(values):
        np.save(tmp_path / "g.npy", values)
        return tmp_path / "g.npy"

    return npy


@pytest.mark.parametrize("values", [GAINS, AMPLITUDES])
def test_every_format_gives_the_same_problem(write, values):
    path = write(H=values.transpose(3, 0, 2, 1), frequency=np.arange(3.0))
    assert_holds(js.load(path, axes="rx,batch,tx,tone", **POWERS), GAINS)


def test_every_order_of_axes(npy):
    for order in itertools.permutations(range(4)):
        axes = [AXES.split(",")[i] for i in order]
        assert_holds(js.load(npy(GAINS.transpose(order)), axes=axes, **POWERS), GAINS)


def test_no_tone_axis_and_two_batch_axes(npy):
    assert_holds(js.load(npy(GAINS), axes="Batch, batch, TX, RX", **POWERS), GAINS[:, :, None])


@pytest.mark.parametrize("name", ["plain.mat", "v73.mat"])
def test_last_axes_that_matlab_dropped(tmp_path, name):
    WRITERS[name](tmp_path / name, H=GAINS[0, 0])
    assert_holds(js.load(tmp_path / name, axes="tx,rx,tone,batch", **POWERS), GAINS[:1, :1])
    WRITERS[name](tmp_path / name, H=GAINS[0, :, 0, :1])
    assert_holds(js.load(tmp_path / name, axes="tone,tx,rx", **POWERS), GAINS[0, :, :1, :1])


def test_matlab_version_4(tmp_path):
    scipy.io.savemat(tmp_path / "old.mat", {"H": GAINS[0, 0]}, format="4")
    assert_holds(js.load(tmp_path / "old.mat", axes="tx,rx", **POWERS), GAINS[0, :1])


def test_kinds(npy):
    assert_holds(js.load(npy(10 * np.log10(GAINS)), axes=AXES, kind="dB", **POWERS), GAINS)
    assert_holds(js.load(npy(-(GAINS**0.5)), axes=AXES, kind="amplitude", **POWERS), GAINS)
    small = np.full((1, 1), 100, np.int8)  # Its square would overflow.
    assert js.load(npy(small), axes="tx,rx", kind="amplitude", **POWERS).noise == 2e-4


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (GAINS, {}, "never guessed.*--axes batch,tone,tx,rx or --axes batch,tone,rx,tx"),
        (GAINS, {"axes": "tone,tx,rx"}, "names 3 axes"),
        (GAINS[0], {"axes": "tone,tx,rx,batch"}, "names 4 axes"),
        (GAINS, {"axes": "batch,tx,rx,tone"}, "3 transmitters and 2 receivers"),
        (GAINS, {"axes": "batch,tone,tx,tx"}, "tx and rx once each"),
        (GAINS, {"axes": AXES, "kind": "volts"}, "choose from power, amplitude, db"),
        (-GAINS, {"axes": AXES}, r"array\[0, 0, 0, 0\] is -.*--kind db"),
        (GAINS * np.nan, {"axes": AXES, "kind": "db"}, "NaN"),
        (AMPLITUDES, {"axes": AXES, "kind": "power"}, "complex"),
        (GAINS[:0], {"axes": AXES}, "empty"),
    ],
)
def test_bad_arrays_and_flags(npy, values, options, message):
    with pytest.raises(ValueError, match=message):
        js.load(npy(values), **options, **POWERS)


def test_several_arrays_are_listed(write):
    path = write(G=GAINS, H=GAINS[0] * 2)
    with pytest.raises(ValueError, match=r"G \(4, 3, 2, 2\), H \(3, 2, 2\).*--variable"):
        js.load(path, axes=AXES, **POWERS)
    with pytest.raises(ValueError, match="no variable 'F'"):
        js.load(path, variable="F", axes=AXES, **POWERS)
    assert_holds(js.load(path, variable="H", axes="tone,tx,rx", **POWERS), GAINS[0] * 2)


def test_powers_beside_the_gains(write):
    path = write(H=GAINS, noise=0.5, budget=np.array([1.0, 3.0]))
    problem = js.load(path, axes=AXES)
    assert_holds(problem, GAINS, noise=0.5)
    assert problem.budget.tolist() == [[1, 3]] * 4
    assert_holds(js.load(path, axes=AXES, noise=2), GAINS)
    with pytest.raises(ValueError, match="ambiguous"):
        js.load(path, axes=AXES, budget="23dBm")


def test_the_size_limit_counts_declared_entries(write):
    path = write(H=np.ones((1000, 2, 2), np.float32))
    with pytest.raises(ValueError, match="over the size limit of 31 kB"):
        js.load(path, axes="tone,tx,rx", max_size="31kB", **POWERS)
    assert js.load(path, axes="tone,tx,rx", max_size="33kB", **POWERS).tones == 1000


def test_small_files_that_declare_terabytes(tmp_path):
    shape, header = (10**6, 1000, 1000), io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, fields)
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("H.npy", header.getvalue())
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("H", shape, float, chunks=(1, 10, 10))
    scipy.io.savemat(tmp_path / "a.mat", {"H": np.ones((5, 7, 7))})
    plain = (tmp_path / "a.mat").read_bytes()
    body = zlib.compress(plain[128:].replace(struct.pack("3i", 5, 7, 7), struct.pack("3i", *shape)))
    (tmp_path / "a.mat").write_bytes(plain[:128] + struct.pack("II", 15, len(body)) + body)
    for suffix in ("npy", "npz", "h5", "mat"):
        with pytest.raises(ValueError, match="needs 8 TB, over the size limit"):
            js.load(tmp_path / f"a.{suffix}", axes="tone,tx,rx", **POWERS)


def test_a_mat_variable_larger_than_its_shape_says(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"H": np.ones((50_000, 2, 2))})
    plain = (tmp_path / "a.mat").read_bytes()
    body = zlib.compress(plain[128:].replace(struct.pack("i", 50_000), struct.pack("i", 1)))
    (tmp_path / "a.mat").write_bytes(plain[:128] + struct.pack("II", 15, len(body)) + body)
    with pytest.raises(ValueError, match="size limit"):
        js.load(tmp_path / "a.mat", axes="tone,tx,rx", max_size="1MB", **POWERS)


def test_small_arrays_that_broadcast_past_the_limit(tmp_path):
    np.savez(tmp_path / "a.npz", H=np.ones((1000, 2, 2)), budget=np.ones((1000, 2)))
    with pytest.raises(ValueError, match="32 MB"):
        js.load(tmp_path / "a.npz", axes="tone,tx,rx", noise=1, max_size="1MB")


def test_nothing_is_unpickled(tmp_path):
    class Marker:
        def __reduce__(self):
            return open, (str(tmp_path / "unpickled"), "w")

    np.save(tmp_path / "a.npy", np.array([Marker()]))
    np.savez(tmp_path / "a.npz", power=np.array([Marker()]))
    for name in ("a.npy", "a.npz"):
        for read in (js.load, js.io.load_result):
            with pytest.raises(ValueError, match="pickled"):
                read(tmp_path / name)
    assert not (tmp_path / "unpickled").exists()


def test_no_other_file_is_read_through_hdf5(tmp_path):
    write_hdf5(tmp_path / "other.h5", H=GAINS)
    GAINS.tofile(tmp_path / "other.bin")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["linked"] = h5py.ExternalLink(str(tmp_path / "other.h5"), "H")
        file["soft"] = h5py.SoftLink("/linked")
        outside = [(str(tmp_path / "other.bin"), 0, GAINS.nbytes)]
        file.create_dataset("stored", GAINS.shape, float, external=outside)
        layout = h5py.VirtualLayout(GAINS.shape, float)
        layout[:] = h5py.VirtualSource(str(tmp_path / "other.h5"), "H", GAINS.shape)
        file.create_virtual_dataset("virtual", layout)
    for name in ("linked", "soft", "stored", "virtual"):
        with pytest.raises(ValueError, match="no variable|other files"):
            js.load(tmp_path / "a.h5", variable=name, axes=AXES, **POWERS)
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file["site/H"] = GAINS * 3
    assert_holds(js.load(tmp_path / "a.h5", axes=AXES, **POWERS), GAINS * 3)


@given(name=st.sampled_from(list(WRITERS)), share=st.floats(0, 0.9))
def test_a_file_cut_short_is_an_error_that_names_it(tmp_path_factory, name, share):
    path = tmp_path_factory.mktemp("cut") / name
    WRITERS[name](path, H=GAINS)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=name):
        js.load(path, axes=AXES, **POWERS)
