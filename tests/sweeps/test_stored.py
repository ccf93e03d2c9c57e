import math

import h5py
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxspec as js
from jaxspec.cli import main
from jaxspec.sweeps import read
from jaxspec.sweeps.stored import ChannelFile, _runs

RNG = np.random.default_rng(0)
GAINS, BUDGET = RNG.exponential(size=(30, 3, 2, 2)), RNG.uniform(1, 2, (30, 2))
NOISE = RNG.uniform(0.1, 0.2, (30, 3, 2))
PLAIN = {"axes": "batch,tone,tx,rx", "noise": 0.1, "budget": 1.0}


def npy(path, values, **options):
    np.save(path / "gains.npy", values)
    return path / "gains.npy", options


def hdf5(path, arrays, matlab=False, **options):
    with h5py.File(path / "gains.h5", "w") as file:
        for name, values in arrays.items():
            values = np.atleast_2d(values).T if matlab else values
            if values.dtype.kind == "c":
                values = np.rec.fromarrays([values.real, values.imag], names="real,imag")
            file[name] = values
            file[name].attrs.update({"MATLAB_class": b"double"} if matlab else {})
    return path / "gains.h5", options


def saved(path, name):
    js.save(path / name, js.Problem.from_gains(GAINS, NOISE, BUDGET))
    return path / name, {}


def problem(gains=GAINS, noise=0.1, budget=1.0, **options):
    return js.Problem.from_gains(gains, noise, budget, **options)


LAYOUTS = {
    "npy": (lambda p: npy(p, GAINS, **PLAIN), problem),
    "batch last, in Fortran order": (
        lambda p: npy(p, GAINS.T, **PLAIN | {"axes": "rx,tx,tone,batch"}),
        problem,
    ),
    "two batch axes": (
        lambda p: hdf5(
            p,
            {"H": GAINS.reshape(5, 6, 3, 2, 2).swapaxes(1, 2), "budget": BUDGET[:5, None]},
            axes="batch,tone,batch,tx,rx",
            noise=0.1,
        ),
        lambda: problem(budget=BUDGET[:5].repeat(6, 0)),
    ),
    "flattened losses": (
        lambda p: npy(
            p,
            -10 * np.log10(GAINS[:, 0].reshape(30, 4).T),
            **PLAIN | {"axes": "tx*rx,batch", "kind": "loss-db"},
        ),
        lambda: problem(GAINS[:, :1]),
    ),
    "one tone with noise by channel": (
        lambda p: hdf5(p, {"H": GAINS[:, 0], "noise": NOISE[:, 0]}, axes="batch,tx,rx", budget=1),
        lambda: problem(GAINS[:, :1], NOISE[:, :1]),
    ),
    "MATLAB": (
        lambda p: hdf5(
            p,
            {"s/H": 1j * GAINS**0.5, "s/noise": NOISE, "budget": BUDGET, "weights": [1.0, 2.0]},
            matlab=True,
            axes="batch,tone,tx,rx",
        ),
        lambda: problem(GAINS, NOISE, BUDGET, weights=[1, 2]),
    ),
    "MATLAB with a dropped axis": (
        lambda p: hdf5(p, {"H": GAINS[:, 0]}, True, **PLAIN | {"axes": "batch,tx,rx,tone"}),
        lambda: problem(GAINS[:, :1]),
    ),
    "saved": (lambda p: saved(p, "p.h5"), lambda: problem(GAINS, NOISE, BUDGET)),
    "whole": (lambda p: saved(p, "p.mat"), lambda: problem(GAINS, NOISE, BUDGET)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_part_of_a_file_is_that_part_of_its_channels(tmp_path, layout):
    write, wanted = LAYOUTS[layout]
    path, options = write(tmp_path)
    # This limit admits one channel, and so shows that the file is never read whole.
    file = ChannelFile(path, options | ({} if layout == "whole" else {"max_size": 200}))
    assert file.count == 30
    for trials in (range(3, 20), range(29, 30)):
        got = jax.tree.map(lambda x, trials=trials: x[: len(trials)], file.read(trials, 17))
        part = jax.tree.map(lambda x, trials=trials: np.asarray(x)[trials], wanted())
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-12), got, part)


@given(st.lists(st.integers(1, 4), min_size=1, max_size=4), st.data())
def test_runs_are_slices_that_cover_the_trials(batch, data):
    first = data.draw(st.integers(0, math.prod(batch) - 1))
    trials = range(first, data.draw(st.integers(first + 1, math.prod(batch))))
    numbers, found = np.arange(math.prod(batch)).reshape(batch), []
    for run in _runs(tuple(batch), trials):
        low, high = np.array(np.unravel_index([run[0], run[-1]], batch)).T
        found += numbers[tuple(map(slice, low, high + 1))].ravel().tolist()
    assert found == list(trials)


@pytest.mark.parametrize("in_file", [False, True])
def test_stored_channels_give_the_results_and_powers_of_solve(tmp_path, in_file):
    channels, grid = problem(GAINS.reshape(5, 6, 3, 2, 2)), None
    if in_file:
        channels, grid = npy(tmp_path, GAINS, **PLAIN)
    options = {"grid": grid, "channels": channels, "save_powers": True, "chunk_size": 8}
    js.sweep(tmp_path / "sweep", ["local-a", "iwfa"], 11, **options)
    result = js.sweep(tmp_path / "sweep", ["local-a", "iwfa"], **options)
    wanted = js.solve(problem(), "iwfa")
    np.testing.assert_allclose(result.powers("iwfa"), wanted.power, atol=1e-12)
    np.testing.assert_allclose(result.results("iwfa").rates, wanted.rates, rtol=1e-9)

    other = GAINS.copy()
    other[-1, -1, -1, -1] *= 2
    options["channels"] = npy(tmp_path, other)[0] if in_file else problem(other)
    with pytest.raises(ValueError, match="other settings: scenario"):
        js.sweep(tmp_path / "sweep", ["local-a", "iwfa"], **options)


def test_the_command_sweeps_a_file_in_which_one_channel_is_bad(tmp_path, capsys):
    gains = GAINS.copy()
    gains[13, 1, 0, 1] = np.nan
    flags = "--axes batch,tone,tx,rx --noise 0.1 --budget 1 --methods iwfa --chunk-size 8"
    path = npy(tmp_path, gains)[0]
    assert main(["sweep", str(tmp_path / "sweep"), str(path), *flags.split()]) == 0
    assert "channel 13 counts as invalid" in capsys.readouterr().err
    with pytest.warns(RuntimeWarning, match="among 30: 1 with iwfa"):
        result = read(tmp_path / "sweep")
    wanted = np.delete(js.solve(problem(), "iwfa").sum_rate, 13).mean()
    assert result.mean.item() == pytest.approx(wanted)
    with pytest.raises(ValueError, match="holds no powers"):
        result.powers("iwfa")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"trials": 31}, "only 30 channels"),
        ({"grid": {"noise": 0.1, "budget": 1}}, "never guessed"),
        ({"grid": PLAIN | {"noise": -100}}, "noise is -100"),
        ({"grid": PLAIN | {"users": 2}}, "a file's settings are variable, axes"),
        ({"channels": "problem"}, "no settings to vary"),
        ({"scenario": js.scenarios.d2d}, "pass one"),
        ({"seed": 3}, "only a random start"),
    ],
)
def test_bad_settings_leave_no_folder(tmp_path, changes, message):
    options = {"channels": npy(tmp_path, GAINS)[0], "grid": PLAIN} | changes
    if options["channels"] == "problem":
        options["channels"] = problem()
    with pytest.raises(ValueError, match=message):
        js.sweep(tmp_path / "sweep", "iwfa", **options)
    assert not (tmp_path / "sweep").exists()
