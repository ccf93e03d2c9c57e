"""Self-interference and linear limits in raw files, and `signal` beside `interference`."""

import h5py
import numpy as np
import pytest
import scipy.io

import jaxspec as js
from jaxspec.sweeps.stored import ChannelFile

RNG = np.random.default_rng(0)
SIGNAL, CROSS = RNG.uniform(2, 5, (4, 3)), RNG.uniform(0.1, 1, (4, 3, 3))  # [batch, tx, rx]
POWERS = {"noise": 0.5, "budget": 1}
ARRAYS = [".npz", ".mat", ".h5"]


@pytest.fixture
def write(tmp_path):
    def write(suffix, **arrays):
        path = tmp_path / f"file{suffix}"
        if suffix == ".h5":
            with h5py.File(path, "w") as file:
                file.update(arrays)
        elif suffix == ".mat":
            scipy.io.savemat(path, arrays)
        else:
            np.savez(path, **arrays)
        return path

    return write


def assert_coefficients(problem, signal, cross, gap=1):
    """The textbook's SINR at some power, against that of the problem's arrays."""
    power = np.arange(1.0, 1 + signal.shape[-1])
    own = np.asarray(problem.self_interference) - 1  # The crosstalk's diagonal is 1.
    floor = np.asarray(problem.noise) + power @ np.asarray(problem.crosstalk) + own * power
    wanted = signal * power / (power @ cross + 0.5) / gap
    np.testing.assert_allclose((power / floor)[..., 0, :], wanted, 1e-12, strict=True)


@pytest.mark.parametrize("suffix", ARRAYS)
@pytest.mark.parametrize(
    ("axes", "cross", "signal", "index"),
    [
        ("tx,rx", CROSS[0], SIGNAL[0], 0),
        ("rx,tx", CROSS[0].T, SIGNAL[0][:, None], 0),
        ("batch,tx,rx", CROSS, SIGNAL, ...),
        ("rx,tx,batch", CROSS.T, SIGNAL.T, ...),
        ("rx,tx,...", CROSS[:3].T, SIGNAL[:3].T, slice(3)),
        ("tx,batch,rx", CROSS.swapaxes(0, 1), SIGNAL, ...),
        ("tx*rx,batch", CROSS.reshape(4, 9).T, SIGNAL.T, ...),
    ],
)
def test_signal_beside_interference(write, suffix, axes, cross, signal, index):
    path = write(suffix, signal=signal, interference=cross)
    assert_coefficients(js.load(path, axes=axes, gap=2, **POWERS), SIGNAL[index], CROSS[index], 2)


def test_its_names_kinds_and_flags(write):
    pairs = {"signal_MR": SIGNAL, "interf_MR": CROSS, "signal_ZF": SIGNAL, "interf_ZF": CROSS / 2}
    path, flags = write(".mat", **pairs), {"axes": "batch,tx,rx", **POWERS}
    with pytest.raises(ValueError, match=r"arrays: interf_MR \(4, 3, 3\), interf_ZF .*--variable"):
        js.load(path, **flags)
    assert_coefficients(js.load(path, variable="interf_ZF", **flags), SIGNAL, CROSS / 2)
    path = write(".h5", **{"a/signal": SIGNAL**0.5, "a/interference": CROSS**0.5})
    assert_coefficients(js.load(path, kind="amplitude", **flags), SIGNAL, CROSS)
    path = write(".h5", signal=SIGNAL, interference=CROSS)
    assert_coefficients(ChannelFile(path, flags).read(range(1, 3), 2), SIGNAL[1:3], CROSS[1:3])
    assert js.load(path, self_interference="none", **flags).self_interference is None
    replaced = js.load(path, self_interference="-10dB", **flags)
    np.testing.assert_allclose(replaced.self_interference[:, 0], 0.1 / SIGNAL)
    path = write(".npz", signal=SIGNAL, interference=CROSS * (1 - np.eye(3)))
    assert js.load(path, **flags).self_interference is None
    path = write(".npz", signal=CROSS.diagonal(0, 1, 2), interference=CROSS)
    with pytest.raises(ValueError, match="if it is the signal, pass --self-interference none"):
        js.load(path, **flags)


@pytest.mark.parametrize(("suffix", "order"), [(".mat", "F"), (".npz", "C")])
def test_users_in_cells(write, suffix, order):
    signal, cross = RNG.uniform(2, 5, (2, 3, 4)), RNG.uniform(0.1, 1, (2, 3, 2, 3, 4))
    links = sorted(np.ndindex(2, 3), key=lambda x: x[::-1] if order == "F" else x)
    wanted = np.array([signal[rx] for rx in links]).T
    matrix = np.array([[cross[tx + rx] for rx in links] for tx in links]).transpose(2, 0, 1)
    path = write(suffix, signal=signal, interference=cross)
    assert_coefficients(js.load(path, axes="tx,tx,rx,rx,batch", **POWERS), wanted, matrix)
    path = write(suffix, signal=signal[..., 0], interference=cross[..., 0])
    assert_coefficients(js.load(path, axes="rx,rx,tx,tx", **POWERS), wanted[0], matrix[0].T)
    for axes in (None, "tx,rx", "tx,batch,rx,batch"):
        with pytest.raises(ValueError, match="pass --axes tx,tx,rx,rx"):
            js.load(path, axes=axes, **POWERS)


@pytest.mark.parametrize(
    ("axes", "changes", "error"),
    [
        (None, {}, "never guessed.*--axes batch,tx,rx"),
        ("batch,tx,rx", {"signal": SIGNAL.T}, r"signal \(3, 4\).*for the links: \(4, 3\)"),
        ("batch,tx,rx", {"signal": -SIGNAL}, r"signal\[0, 0\]"),
        ("batch,tx,rx", {"signal": SIGNAL + 0j}, "only one of signal and interference is complex"),
        ("batch,tx,rx", {"self_interference": 1.0}, "both set"),
        ("tx,batch,rx", {"signal": SIGNAL[:3], "interference": CROSS[:3]}, "either of two axes"),
    ],
)
def test_what_would_be_a_guess_is_refused(write, axes, changes, error):
    path = write(".npz", **{"signal": SIGNAL, "interference": CROSS} | changes)
    with pytest.raises(ValueError, match=error):
        js.load(path, axes=axes, **POWERS)


def test_it_is_a_gain_beside_gains_and_a_ratio_in_a_saved_problem(write, tmp_path):
    path = write(".npz", H=np.diag([2.0, 4]), self_interference=[0.2, 0.8])
    problem = js.load(path, axes="tx,rx", gap=3, **POWERS)
    np.testing.assert_allclose(problem.self_interference, [[0.3, 0.6]])
    js.save(saved := tmp_path / "saved.npz", problem)
    np.testing.assert_allclose(js.load(saved, gap=2).self_interference, [[0.6, 1.2]])
    changed = js.load(saved, gap=2, self_interference="-10dB,0dB")
    np.testing.assert_allclose(changed.self_interference, [[0.2, 2]])


def as_matlab(x):
    x = np.atleast_2d(x)
    return as_matlab(x[..., 0]) if x.ndim > 2 and x.shape[-1] == 1 else x


@pytest.mark.parametrize(
    "shape",
    [
        (3, 3, 1),
        (3, 3, 3),
        (1, 3, 1),
        (1, 3, 3),
        (2, 1, 2),
        (3, 3, 3, 1),
        (3, 1, 3, 3),
        (3, 1, 1, 1),
    ],
)
def test_matlab_drops_the_last_axes_of_a_saved_problem(write, shape):
    *batch, tones, users, limits = shape
    arrays = {"noise": np.ones(shape[:-1]), "crosstalk": np.ones((*shape[:-1], users)), "budget": 1}
    arrays |= {"limit_gains": RNG.uniform(size=shape), "limit": RNG.uniform(size=(*batch, limits))}
    arrays["self_interference"] = RNG.uniform(size=shape[:-1])
    dropped = {name: as_matlab(x) for name, x in arrays.items()}
    problem = js.load(write(".mat", **dropped, batch_rank=len(batch)))
    for name in ("limit_gains", "limit", "self_interference"):
        np.testing.assert_array_equal(getattr(problem, name), arrays[name], name, strict=True)


@pytest.mark.parametrize(
    ("gains", "limit", "wanted"),
    [
        (SIGNAL[0], 2.0, SIGNAL[0, :, None]),
        (SIGNAL[0, :, None], 2.0, SIGNAL[0, :, None]),
        (SIGNAL, np.ones((4, 1)), SIGNAL[:, None, :, None]),
        (SIGNAL.T, np.ones(4), SIGNAL.T),
        (CROSS[0], np.ones(3), CROSS[0]),
        (CROSS, np.ones(3), CROSS[:, None]),
    ],
)
def test_limits_beside_matlabs_gains(write, gains, limit, wanted):
    path = write(".mat", H=CROSS, limit_gains=gains, limit=limit)
    problem = js.load(path, axes="batch,tx,rx", **POWERS)
    wanted = np.broadcast_to(wanted, (4, 1, 3, wanted.shape[-1]))
    np.testing.assert_array_equal(problem.limit_gains, wanted, strict=True)


def test_a_sweep_reads_each_channels_own_limits(write):
    path = write(".h5", H=CROSS, limit_gains=CROSS[..., :2], limit=SIGNAL[:, :2])
    file = ChannelFile(path, {"axes": "batch,tx,rx", **POWERS})
    problem = file.read(range(1, 4), 3)
    assert file.whole is None
    np.testing.assert_array_equal(problem.limit_gains, CROSS[1:, None, :, :2], strict=True)
    np.testing.assert_array_equal(problem.limit, SIGNAL[1:, :2], strict=True)


def test_limits_are_given_whole(write):
    flags, path = {"axes": "tx,rx", **POWERS}, write(".npz", H=CROSS[0], limit=100)
    assert js.load(path, **flags).limit is None  # It may be anything.
    assert js.load(path, limit_gains="1,2,3", **flags).limit.tolist() == [100]
    with pytest.raises(ValueError, match="pass --limit-gains"):
        js.load(path, limit=1, **flags)
    with pytest.raises(ValueError, match="limit has 3 values.*gains of 1 limit"):
        js.load(path, limit_gains="1,2,3", limit="1,2,3", **flags)
    with pytest.raises(ValueError, match="has a unit and"):
        js.load(path, limit_gains="1", limit="1W", **flags)
    path = write(".mat", H=CROSS[:3], limit_gains=CROSS[0])
    with pytest.raises(ValueError, match="may be one limit or 3"):
        js.load(path, limit=1, **flags | {"axes": "batch,tx,rx"})


def test_a_table_holds_one_limit(tmp_path):
    path, flags = tmp_path / "t.csv", {"noise": "1W", "budget": "1W"}
    path.write_text("tone,gain,self_interference_db,limit_gain,limit_mw\n0,2,0,3,5\n1,4,-10,7,\n")
    problem = js.load(path, **flags)
    np.testing.assert_allclose(problem.self_interference, [[0.5], [0.025]])
    np.testing.assert_allclose(problem.limit_gains, [[[3.0]], [[7]]], strict=True)
    np.testing.assert_allclose(problem.limit, [0.005], strict=True)
    path.write_text("tone,gain,limit_gains,limit_w\n0,2,3,5\n1,4,7,6\n")
    with pytest.raises(ValueError, match="line 3 has limit_w 6 and line 2 has 5"):
        js.load(path, **flags)
    path.write_text("tone,gain,limit_gains_0,limit_gains_1\n0,2,3,5\n")
    with pytest.raises(ValueError, match="limit_gains_0 is not read"):
        js.load(path, **flags)
    path.write_text("tone,gain,limit\n0,2,none\n")
    assert js.load(path, **flags).limit is None
