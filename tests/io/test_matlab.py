"""What MATLAB and Octave save. Octave wrote the files in `ordinary`; see `kinds.m` there."""

import gzip
import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import jaxspec as js
from jaxspec.io.archive import Limit
from jaxspec.io.binary import open_archive

ORDINARY = Path(__file__).parent / "ordinary"
FORMATS = ["text", "v7", "hdf5"]
G = np.array([[1, 0.02, 0.3], [0.5, 0.8, 0.01], [0.04, 0.2, 0.6]])
CUBE = np.arange(1.0, 25).reshape(2, 2, 3, 2, order="F")
WAVES, THIN = CUBE + 1j * (25 - CUBE), G * (G > 0.1)
KINDS = {"G": G, "everywhere": G, "turned": G * (3 + 4j), "linked": G > 0.1, "last": 2 + 1j}
KINDS |= {"cube": CUBE, "narrow": CUBE, "whole": CUBE, "waves": WAVES, "ramp": [[1, 2, 3, 4]]}
KINDS |= {"thin": THIN, "thin_linked": G > 0.1, "thin_turned": THIN * (3 + 4j), "hollow": 0 * G}
KINDS |= {"apart": np.diag([1, 2, 3]), "chan/H": G, "chan/deep/H": WAVES}


def gains_in(path, axes="tx,rx", **options):
    problem = js.load(path, axes=axes, noise=1, budget=1, **options)
    return np.asarray(problem.crosstalk) / np.asarray(problem.noise)[..., None, :]


@pytest.mark.parametrize("name", FORMATS)
def test_rows_are_rows_in_every_format(name):
    np.testing.assert_allclose(gains_in(ORDINARY / f"octave-{name}.mat"), G[None])


def test_weights_and_mask_in_octaves_hdf5():
    path = ORDINARY / "octave-hdf5-weights.mat"
    problem = js.load(path, axes="tx,rx", noise=1e-9, budget=1)
    np.testing.assert_allclose(problem.crosstalk, [[[1, 2 / 4], [3, 1]]])
    assert problem.weights.tolist() == [1, 5] and problem.mask.tolist() == [[0.1, 0.1]]


@pytest.mark.parametrize("name", FORMATS)
def test_every_kind_of_array(name):
    with open_archive(ORDINARY / f"kinds-{name}.mat", Limit("1MB")) as archive:
        others = {"note", "nothing", "bag", "many"}
        others |= {"chan/label", "chan/pair", "chan/bag", "chan/weights"}
        assert set(archive.variables) == set(KINDS) | others
        for variable, expected in KINDS.items():
            if (name, variable) == ("v7", "thin_linked"):  # SciPy cannot read it.
                with pytest.raises(ValueError, match="damaged"):
                    archive.array(variable)
                continue
            values = archive.array(variable)
            assert np.ndim(expected) == 0 or values.shape == np.shape(expected)
            np.testing.assert_allclose(values, expected, err_msg=variable)
        assert archive.array("nothing").size == 0
        assert (archive.text("note"), archive.text("chan/label")) == ("two lines\n# name: G", "lab")


@pytest.mark.parametrize("name", FORMATS)
def test_structs(name):
    path = ORDINARY / f"kinds-{name}.mat"
    for variable in ("chan/H", "chan.H"):
        problem = js.load(path, variable=variable, axes="tx,rx", noise=1, budget=1)
        assert problem.weights.tolist() == [1, 2, 3]
    expected = abs(WAVES.transpose(3, 2, 1, 0)) ** 2
    actual = gains_in(path, "rx,tx,tone,batch", variable="chan/deep/H", weights=1)
    np.testing.assert_allclose(actual, expected)
    for variable, advice in {"many": "struct array", "bag": "cell array", "chan": "chan/H"}.items():
        with pytest.raises(ValueError, match=advice):
            gains_in(path, variable=variable)


@pytest.mark.parametrize("compressed", [False, True])
def test_which_array_is_taken_beside_a_struct(tmp_path, compressed):
    def gains(**arrays):
        scipy.io.savemat(tmp_path / "a.mat", arrays, do_compression=compressed)
        return gains_in(tmp_path / "a.mat", max_size="10kB")[0]

    np.testing.assert_allclose(gains(chan={"unset": [], "H": G, "fc": 2e9}, n=3), G)
    np.testing.assert_allclose(gains(site={"xy": np.ones((3, 2))}, H=G), G)
    np.testing.assert_allclose(gains(site={"map": np.ones((99, 99))}, H=G), G)
    with pytest.raises(ValueError, match="struct that is not read: .* over the size limit"):
        gains(site={"map": np.ones((99, 99)), "H": G})


@pytest.mark.parametrize("values", [THIN, THIN > 0, THIN * 1j])
@pytest.mark.parametrize("version", ["4", "5", "7.3"])
def test_sparse_matrices(tmp_path, values, version):
    path, sparse = tmp_path / "a.mat", scipy.sparse.csc_array(values)
    if version == "7.3":
        data = sparse.data.astype("u1") if values.dtype == bool else sparse.data
        if np.iscomplexobj(data):
            data = np.rec.fromarrays([data.real, data.imag], names="real,imag")
        with h5py.File(path, "w") as file:
            group = file.create_group("H")
            group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(3))
            group.update({"data": data, "ir": sparse.indices.astype("u8"), "jc": sparse.indptr})
    else:
        scipy.io.savemat(path, {"H": sparse}, format=version)
    expected = THIN**2 if np.iscomplexobj(values) else values
    np.testing.assert_allclose(gains_in(path)[0], expected)


def test_an_object_beside_the_gains(tmp_path):
    """A string or a table, as MATLAB saves it: with no lengths before its name."""
    scipy.io.savemat(path := tmp_path / "a.mat", {"H": G})
    plain = path.read_bytes()
    names = b"".join(struct.pack("<2I8s", 1, len(x), x) for x in (b"label", b"MCOS", b"string"))
    body = struct.pack("<4I", 6, 8, 17, 0) + names + plain[128:]
    path.write_bytes(plain[:128] + struct.pack("<2I", 14, len(body)) + body + plain[128:])
    np.testing.assert_allclose(gains_in(path)[0], G)


def test_a_sparse_matrix_counts_at_its_full_size(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"H": scipy.sparse.eye(10**5)})
    (tmp_path / "b.mat").write_text(
        "# name: H\n# type: sparse matrix\n# nnz: 0\n# rows: 100000\n# columns: 100000\n"
    )
    for name in ("a.mat", "b.mat"):
        with pytest.raises(ValueError, match="needs 80 GB"):
            gains_in(tmp_path / name)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_octaves_text_after_an_editor(tmp_path, encoding):
    text = (ORDINARY / "octave-text.mat").read_text().partition("\n")[2]
    (tmp_path / "g.txt").write_text(text, encoding, newline="\r\n")
    np.testing.assert_allclose(gains_in(tmp_path / "g.txt"), G[None])


def test_what_save_ascii_writes(tmp_path):
    np.savetxt(tmp_path / "g.mat", G, "%16.8e")
    np.testing.assert_allclose(gains_in(tmp_path / "g.mat"), G[None])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace(b" 0.01", b""), "G on line 2 has 8 numbers, not 9"),
        (lambda text: text.replace(b"0.01", b"0.o1"), "G on line 2: .*0.o1"),
        (lambda text: text.replace(b"0.01", b"NA"), r"G\[1, 2\] is NaN"),
        (lambda text: b"Octave-1-L" + bytes(99), "-binary with -v7"),
        (gzip.compress, "gzip"),
    ],
)
def test_bad_octave_files(tmp_path, change, message):
    (tmp_path / "g.mat").write_bytes(change((ORDINARY / "octave-text.mat").read_bytes()))
    with pytest.raises(ValueError, match=message):
        gains_in(tmp_path / "g.mat")


@given(place=st.integers(140, 209), bit=st.integers(0, 7))
def test_a_flipped_bit_never_changes_a_compressed_array(tmp_path_factory, place, bit):
    data = bytearray((ORDINARY / "octave-v7.mat").read_bytes())
    data[place] ^= 1 << bit
    (path := tmp_path_factory.mktemp("flipped") / "g.mat").write_bytes(data)
    try:
        np.testing.assert_allclose(gains_in(path), G[None])
    except ValueError as error:
        assert "g.mat" in str(error)


@pytest.mark.parametrize(("number", "name"), [(32015, "zstd"), (32999, "number 32999")])
def test_a_missing_filter_is_named(tmp_path, number, name):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        options = {"chunks": (3, 3), "compression": number, "allow_unknown_filter": True}
        data = file.create_dataset("H", (3, 3), float, **options)
        data.id.write_direct_chunk((0, 0), b"packed")
    with pytest.raises(ValueError, match=f"filter .*{name}.*pip install hdf5plugin") as caught:
        gains_in(tmp_path / "a.h5")
    assert "damaged" not in str(caught.value)
