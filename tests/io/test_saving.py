"""Our own formats: round trips, the samples of each version, and atomic writes."""

import errno
import os
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import jaxspec as js
from jaxspec.io.atomic import atomic_write

SAMPLES = Path(__file__).parent / "samples"
LN2 = np.log(2)


def random_problem(batch, tones, users):
    draw = np.random.default_rng(0).uniform
    noise, links = draw(size=(*batch, tones, users)), draw(size=(*batch, tones, users, users))
    links = np.where(np.eye(users), 1, links)
    return js.Problem(noise, links, draw(size=(*batch, users)), draw(size=users), noise * 2)


def made_up_solution(batch, tones, users):
    draw = np.random.default_rng(0).uniform
    rates, status = draw(size=(*batch, users)), np.full(batch, js.Status.MAX_STEPS)
    rates[..., 0].flat[-1] = np.nan  # as for INVALID_INPUT
    power = draw(size=(*batch, tones, users))
    return js.Solution(power, rates, rates.sum(-1), rates.sum(-1), status, status * 7)


def assert_same(got, expected):
    for name, values in vars(expected).items():
        np.testing.assert_array_equal(getattr(got, name), values, strict=True)


SHAPES = [((), 1, 1), ((), 3, 1), ((3,), 1, 1), ((), 2, 2), ((1,), 2, 2), ((2, 3), 1, 2)]


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_problem_comes_back_exactly(tmp_path, suffix, shape):
    js.save(tmp_path / f"p{suffix}", problem := random_problem(*shape))
    assert_same(js.load(tmp_path / f"p{suffix}"), problem)


@pytest.mark.parametrize("shape", SHAPES)
def test_files_that_matlab_saved_again(tmp_path, shape):
    def drop_last_axes(path):
        contents = {n: x for n, x in scipy.io.loadmat(path).items() if not n.startswith("__")}
        for name in contents:
            while contents[name].ndim > 2 and contents[name].shape[-1] == 1:
                contents[name] = contents[name][..., 0]
        scipy.io.savemat(path, contents)
        return path

    js.save(tmp_path / "p.mat", problem := random_problem(*shape))
    js.save(tmp_path / "r.mat", solution := made_up_solution(*shape))
    assert_same(js.load(drop_last_axes(tmp_path / "p.mat")), problem)
    power = js.io.load_result(drop_last_axes(tmp_path / "r.mat")).power
    np.testing.assert_array_equal(power, solution.power.reshape(-1, *shape[1:]), strict=True)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5", ".csv", ".tsv"])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_result_comes_back_exactly(tmp_path, suffix, shape):
    solution, settings = made_up_solution(*shape), {"file": '=é;=1,"x"\n'}
    js.save(tmp_path / f"r{suffix}", solution, settings=settings)
    result = js.io.load_result(tmp_path / f"r{suffix}")
    assert (result.batch_shape, result.settings) == (shape[0], settings)
    np.testing.assert_array_equal(result.power, solution.power.reshape(-1, *shape[1:]), strict=True)
    rates = result.values["rates_bits"] * LN2
    np.testing.assert_allclose(rates, solution.rates.reshape(-1, shape[2]), rtol=1e-15)
    assert result.values["steps"].tolist() == [7] * len(result.power)
    with pytest.raises(ValueError, match="result, not a problem"):
        js.load(tmp_path / f"r{suffix}")


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
def test_version_1_problems(suffix):
    problem = js.load(SAMPLES / f"problem-v1.{suffix}")
    assert problem.noise.tolist() == [[1, 2], [4, np.inf], [0.5, 8]]
    assert problem.crosstalk[0].tolist() == [[1, 0.25], [0.5, 1]]
    assert (problem.budget.tolist(), problem.weights.tolist()) == ([3, 5], [1, 2])
    assert problem.mask.tolist() == [[2, 4]] * 3
    changed = js.load(SAMPLES / f"problem-v1.{suffix}", budget="30dBm", gap=2)
    assert (changed.budget.tolist(), changed.noise[0].tolist()) == ([1, 1], [2, 4])
    assert changed.crosstalk[0].tolist() == [[1, 0.5], [1, 1]]


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5", "csv"])
def test_version_1_results(suffix):
    result = js.io.load_result(SAMPLES / f"result-v1.{suffix}")
    np.testing.assert_allclose(result.power, [[[4], [1]], [[1], [1]]])
    np.testing.assert_allclose(result.values["sum_rate_bits"], [np.log2(5 * 1.25), 2])
    assert (result.values["status"].tolist(), result.settings) == ([0, 0], {"method": "iwfa"})


def test_a_newer_version_is_refused(tmp_path):
    for kind, read in (("problem", js.load), ("result", js.io.load_result)):
        np.savez(tmp_path / "new.npz", format=f"jaxspec-{kind}", format_version=6, other=1)
        with pytest.raises(ValueError, match="format_version is 6, newer.*upgrade"):
            read(tmp_path / "new.npz")
    for text in ("user,power,format_version\n0,1,6", "link,watts,format_version\nx,1,6"):
        (tmp_path / "new.csv").write_text(text)
        with pytest.raises(ValueError, match="format_version is 6, newer"):
            js.io.load_result(tmp_path / "new.csv")


@pytest.mark.parametrize("options", [{"noise": "1W"}, {"axes": "tone,rx,tx"}, {"kind": "db"}])
def test_flags_that_a_saved_problem_cannot_take(options):
    with pytest.raises(ValueError, match="leave out"):
        js.load(SAMPLES / "problem-v1.npz", **options)


def test_powers_from_another_solver(tmp_path):
    np.save(tmp_path / "p.npy", [[1.0, 2.0]])
    (tmp_path / "p.csv").write_text("Tone;User;Power\n1;2;2,0\n1;1;1\n")
    for name in ("p.npy", "p.csv"):
        result = js.io.load_result(tmp_path / name)
        assert (result.power.tolist(), result.batch_shape) == ([[[1, 2]]], ())


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5", ".csv"])
def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch, suffix):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (path := tmp_path / f"r{suffix}").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=f"No space.*r{suffix}"):
        js.save(path, made_up_solution((), 2, 2))
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


def test_a_write_keeps_links_and_permissions(tmp_path):
    (real := tmp_path / "real").write_text("old")
    real.chmod(0o600)
    (link := tmp_path / "link").symlink_to(real)
    with atomic_write(link) as file:
        file.write(b"new")
        file.flush()
        assert real.read_text() == "old"
    assert (real.read_text(), real.stat().st_mode & 0o777, link.is_symlink()) == (
        "new",
        0o600,
        True,
    )


@pytest.mark.torch
@pytest.mark.parametrize("suffix", [".npz", ".csv"])
def test_a_solution_of_pytorch(tmp_path, suffix):
    torch = pytest.importorskip("torch")
    power, rates = torch.tensor([[4.0], [1.0]], requires_grad=True), torch.tensor([2 * LN2])
    total, zero = rates.sum(), torch.tensor(0)
    solution = js.torch.Solution(power * 1, rates, total, total, zero, zero + 7)
    js.save(tmp_path / f"r{suffix}", solution, settings={"loss": power.sum()})
    result = js.io.load_result(tmp_path / f"r{suffix}")
    assert (result.power.tolist(), result.settings) == ([[[4], [1]]], {"loss": 5})
    np.testing.assert_allclose(result.values["sum_rate_bits"], [2])
