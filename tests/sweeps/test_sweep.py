import contextlib
import csv
import errno
import functools
import json
import os
import re
import shutil
import stat
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxspec as js
from jaxspec.cli import main
from jaxspec.sweeps import read, schedule
from jaxspec.sweeps.chunks import DamagedChunk
from jaxspec.sweeps.folder import Folder
from jaxspec.sweeps.moments import Moments

SAMPLE = Path(__file__).parent / "sample-v1"
GRID = {"users": 2, "tones": 3, "distance": [0.05, 0.2]}
METHODS = ["iwfa", "local-a"]


def run(folder, **changes):
    settings = {"methods": METHODS, "trials": 50, "grid": GRID, "seed": 7, "chunk_size": 8}
    return js.sweep(folder, **settings | changes)


def contents(folder):
    return {path: (path.read_bytes(), path.stat().st_ino) for path in folder.rglob("*.*")}


def assert_same(got, wanted):
    assert got.complete
    for name in ("mean", "margin", "converged", "steps"):
        np.testing.assert_allclose(getattr(got, name), getattr(wanted, name), rtol=1e-12)
    for a, b in zip(got.results("iwfa", 1), wanted.results("iwfa", 1), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-12)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return run(tmp_path_factory.mktemp("whole"))


@pytest.fixture
def copy(whole, tmp_path):
    return Path(shutil.copytree(whole.folder, tmp_path / "copy"))


def test_trials_and_summary_match_a_direct_solve(whole):
    with (whole.folder / "summary.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert whole.points == [{"users": 2, "tones": 3, "distance": d} for d in (0.05, 0.2)]
    for row, (p, m) in zip(rows, np.ndindex(2, 2), strict=True):
        problem = js.scenarios.wireless(jax.random.key(7), 50, **whole.points[p])
        solution, saved = js.solve(problem, METHODS[m]), whole.results(METHODS[m], p)
        assert saved.trial.tolist() == list(range(50))
        for name in saved._fields[1:]:
            np.testing.assert_allclose(getattr(saved, name), getattr(solution, name), rtol=1e-9)
        values = np.asarray(solution.sum_rate)
        low, high = stats.ttest_1samp(values, 0).confidence_interval(0.95)
        summary = whole.mean[p, m], whole.margin[p, m], whole.std[p, m], whole.steps[p, m]
        wanted = values.mean(), (high - low) / 2, values.std(ddof=1), np.mean(saved.steps)
        assert summary == pytest.approx(wanted)
        assert (row["method"], float(row["distance"])) == (METHODS[m], GRID["distance"][p])
        interval = [float(row[name]) * np.log(2) for name in ("ci95_low_bits", "ci95_high_bits")]
        assert interval == pytest.approx([low, high])


@given(st.lists(st.integers(1, 9), min_size=2, max_size=6), st.sampled_from([0, 1e9]))
def test_merged_moments_are_those_of_the_whole(sizes, offset):
    parts = [offset + np.random.default_rng(i).normal(size=n) for i, n in enumerate(sizes)]
    each = [Moments.of(x[None], np.ones((1, len(x)), bool)) for x in parts]
    merged, values = functools.reduce(Moments.merge, each), np.concatenate(parts)
    assert (*merged.mean, *merged.std) == pytest.approx((values.mean(), values.std(ddof=1)), 1e-5)


def test_resuming_does_only_what_is_missing(whole, copy):
    (copy / "point-0001" / "0000000016-0000000023.npz").unlink()
    leftover = copy / "point-0001" / ".0000000016-0000000023.npz.0a.partial"
    before, calls = contents(copy / "point-0000"), []
    leftover.write_bytes(b"cut short")
    assert read(copy).finished.tolist() == [50, 42]
    assert_same(run(copy, progress=lambda *call: calls.append(call)), whole)
    assert calls == [(0, 8), (8, 8)] and not leftover.exists()
    assert contents(copy / "point-0000") == before


def test_another_chunk_size_gives_the_same_even_half_way(whole, copy):
    shutil.rmtree(copy / "point-0000")
    for path in sorted((copy / "point-0001").iterdir())[1::4]:
        path.unlink()
    assert_same(run(copy, chunk_size=None), whole)


def test_a_full_disk_keeps_what_was_finished(whole, tmp_path, monkeypatch):
    room, fsync = iter(range(4)), os.fsync  # for the manifest and three chunks

    def fill(descriptor):
        if stat.S_ISREG(os.fstat(descriptor).st_mode) and next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        fsync(descriptor)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", fill)
        run(tmp_path)
    part = read(tmp_path)
    assert part.finished.tolist() == [24, 0] and np.isnan(part.mean[1]).all()
    saved = part.results("iwfa")
    np.testing.assert_array_equal(saved.rates, whole.results("iwfa").rates[saved.trial])
    assert not list(tmp_path.rglob("*.partial")) and not (tmp_path / "summary.csv").exists()
    assert_same(run(tmp_path), whole)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 8}, "seed is 7 there and 8 here"),
        ({"trials": 49}, "trials is 50 there and 49 here"),
        ({"save_powers": True}, "save_powers"),
        ({"grid": GRID | {"distance": [0.2, 0.05]}}, "grid.distance is"),
        ({"methods": METHODS[::-1]}, "methods has"),
        ({"methods": {"iwfa": js.IWFA(tol=0.1), "local-a": "local-a"}}, "methods.iwfa.tol"),
        ({"scenario": functools.partial(js.scenarios.wireless, budget_db=3)}, "scenario has"),
        ({"random_start": True}, "random_start"),
    ],
)
def test_other_settings_are_refused(copy, changes, message):
    before = contents(copy)
    with pytest.raises(ValueError, match=message):
        run(copy, **changes)
    assert contents(copy) == before


def test_other_precision_and_other_files_are_refused(copy, tmp_path):
    with jax.enable_x64(False), pytest.raises(ValueError, match="precision"):
        run(copy)
    with pytest.raises(FileExistsError, match="holds other files"):
        run(tmp_path)
    assert os.listdir(tmp_path) == ["copy"]


def test_more_trials_extend_the_sweep(whole, tmp_path):
    run(tmp_path, trials=21)
    before, totals = contents(tmp_path / "point-0000"), []

    def report(done, total):
        assert not (tmp_path / "summary.csv").exists()
        totals.append(total)

    assert_same(run(tmp_path, progress=report), whole)
    assert set(totals) == {2 * 29} and before.items() <= contents(tmp_path).items()
    assert read(tmp_path).trials == 50 and ",50," in (tmp_path / "summary.csv").read_text()


def test_an_interrupted_sweep_stops_and_resumes(whole, tmp_path):
    def interrupt(done, total):
        if done:
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("jaxspec.machine.usable_cores", lambda: 2)
        run(tmp_path, progress=interrupt)
    assert 8 <= read(tmp_path).finished.sum() <= 24
    assert_same(run(tmp_path), whole)


@given(st.integers(1, 4), st.integers(1, 9), st.lists(st.booleans(), min_size=1, max_size=40))
def test_the_processes_cover_each_missing_trial_once(processes, size, lacking):
    edges = np.flatnonzero(np.diff([0, *lacking, 0])).tolist()
    missing, covered = list(map(range, edges[::2], edges[1::2])), np.zeros(len(lacking), int)
    for index in range(processes):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(jax, "process_count", lambda: processes)
            patch.setattr(jax, "process_index", lambda index=index: index)
            chunks = list(schedule.own_chunks(1, size, missing))
            assert schedule.own_count(1, size, missing) == sum(map(len, chunks))
            assert len({chunk.start // size for chunk in chunks}) == len(chunks)
            for chunk in chunks:
                assert len(chunk) <= size and lacking[chunk[0]] and lacking[chunk[-1]]
                covered[chunk] += 1
            own = {trial for chunk in schedule.own_chunks(1, size, [range(50)]) for trial in chunk}
            for first in range(45):
                wanted = bool(own & set(range(first, first + 5)))
                assert schedule.owns_some(1, size, first, first + 5) == wanted
    assert covered.max() <= 1 and covered[lacking].all()


def test_resuming_computes_a_damaged_chunk_again(whole, copy):
    holed, cut, empty = sorted((copy / "point-0001").iterdir())[1:4]
    data = holed.read_bytes()
    middle = data.index(np.load(holed)["rates_bits"].tobytes())
    holed.write_bytes(data[:middle] + bytes(64) + data[middle + 64 :])
    with pytest.raises(ValueError, match=f"{holed.name} is damaged"):
        read(copy)
    cut.write_bytes(cut.read_bytes()[:-30])
    empty.write_bytes(b"")
    with pytest.warns(RuntimeWarning, match=f"{holed.name} and 2 more"):
        assert_same(run(copy), whole)


def test_no_block_of_zeros_changes_a_result_unnoticed(whole, copy):
    chunk = next(Folder.open(copy).chunks(0))
    data, wanted = chunk.path.read_bytes(), (chunk.read(0), chunk.read(1), chunk.totals())
    for width in (3, 512):
        for first in range(0, len(data), 7):
            holed = np.frombuffer(data, np.uint8).copy()
            holed[first : first + width] = 0
            chunk.path.write_bytes(holed)
            with contextlib.suppress(DamagedChunk):
                chunk.verify(has_power=False)
                np.testing.assert_equal((chunk.read(0), chunk.read(1), chunk.totals()), wanted)


def test_a_chunk_is_synced_and_then_its_folder(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
    run(tmp_path, trials=8, grid=GRID | {"distance": 0.05})
    (chunk,) = tmp_path.glob("point-0000/*")
    assert synced[synced.index(chunk.stat().st_ino) + 1] == chunk.parent.stat().st_ino


def test_invalid_trials_are_counted_and_the_objective_is_summarised(tmp_path, capsys):
    def one_link(key, trials, *, first_trial):
        index = first_trial + jax.numpy.arange(trials)
        noise = jax.numpy.where((index < 4) | (index == 6), -1.0, 1 / (1.0 + index))
        return js.Problem(noise[:, None, None], np.ones((1, 1, 1)), 1.0, weights=[3.0])

    with pytest.warns(RuntimeWarning, match="among 10: 5 with iwfa"):
        result = js.sweep(tmp_path, "iwfa", 10, scenario=one_link, chunk_size=4)
    rates = np.log(2 + np.array([4, 5, 7, 8, 9]))
    low, high = stats.ttest_1samp(3 * rates, 0).confidence_interval(0.95)
    assert result.complete and (result.invalid.item(), result.converged.item()) == (5, 0.5)
    got = result.mean, result.std, result.objective, result.objective_margin
    wanted = rates.mean(), rates.std(ddof=1), 3 * rates.mean(), (high - low) / 2
    np.testing.assert_allclose(np.ravel(got), wanted)
    with (tmp_path / "summary.csv").open() as file:
        (row,) = csv.DictReader(file)
    assert row["invalid_trials"] == "5" and float(row["objective_ci95_low"]) == pytest.approx(low)
    assert f"{rates.mean() / np.log(2):.4g} bits, 50.00% converged, 5 invalid" in repr(result)
    assert main(["sweep", str(tmp_path), "--show"]) == 0
    shown = capsys.readouterr()
    assert f"{3 * rates.mean():.3f}" in shown.out and shown.err.startswith("warning: the means")


@pytest.mark.parametrize("stranger", [False, True])
def test_a_damaged_or_foreign_chunk_is_named(copy, stranger):
    path = min((copy / "point-0000").iterdir())
    other = min((SAMPLE / "point-0000").iterdir())
    path.write_bytes(other.read_bytes() if stranger else path.read_bytes()[:500])
    with pytest.raises(ValueError, match=f"{path.name} is damaged, or from another sweep"):
        read(copy)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"trials": 0}, "trials is 0"),
        ({"seed": 2**32}, "seed is 4294967296"),
        ({"chunk_size": 0}, "chunk_size is 0"),
        ({"methods": ["iwfa", "iwfa"]}, "each once"),
        ({"methods": "iwfaa"}, "did you mean 'iwfa'"),
        ({"grid": {"distanse": [0.1]}}, "distanse"),
        ({"grid": {"distance": []}}, "one value or more"),
        ({"grid": {"distance": [0.1, -1.0]}}, "distance is -1"),
        ({"grid": {"budget_db": (10, 16)}}, "ambiguous"),
        ({"grid": {"users": [2, 30_000], "tones": 4096}}, "one channel .* 29,491.2 GB"),
        ({"grid": {"users": 100}, "trials": 10**8, "chunk_size": 10**8}, "at a time"),
    ],
)
def test_bad_settings_leave_no_folder(tmp_path, changes, message):
    with pytest.raises(ValueError, match=message):
        run(tmp_path / "new", **changes)
    assert not (tmp_path / "new").exists()


def test_own_scenario_random_starts_and_labels(tmp_path):
    def same_channel(key, trials, *, first_trial, noise):
        return js.Problem(noise * np.ones((trials, 2, 2)), np.full((2, 2, 2), 0.5), 1.0)

    options = {"scenario": same_channel, "random_start": True, "grid": {"noise": 0.1}}
    a, b = (
        js.sweep(tmp_path / str(n), {"=one": js.IWFA(max_steps=1)}, 6, chunk_size=n, **options)
        for n in (2, 3)
    )
    np.testing.assert_allclose(a.results("=one").rates, b.results("=one").rates, rtol=1e-12)
    assert len(set(a.results("=one").sum_rate)) == 6
    assert ",'=one," in (a.folder / "summary.csv").read_text()


def test_version_1_stays_readable(tmp_path):
    sample = read(SAMPLE)
    assert sample.complete and sample.points == [{"users": 1, "tones": 1, "budget_db": 0.0}]
    # One link spends its budget of 1, so its rate follows from its noise.
    noise = js.scenarios.wireless(jax.random.key(0), 8, 1, 1).noise[:, 0, 0]
    np.testing.assert_allclose(sample.results("iwfa").sum_rate, np.log1p(1 / noise), rtol=1e-6)
    manifest = json.loads((SAMPLE / "sweep.json").read_text()) | {"version": 7}
    (tmp_path / "sweep.json").write_text(json.dumps(manifest))
    with pytest.raises(ValueError, match="format version 7"):
        read(tmp_path)


def test_the_command_shows_an_unfinished_folder(whole, copy, capsys):
    shutil.rmtree(copy / "point-0001")
    assert main(["sweep", str(copy), "--show"]) == 0
    shown = capsys.readouterr().out
    assert f"{whole.mean[0, 0] / np.log(2):.3f}" in shown and "Not finished" in shown


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--users 2.5", "--users is '2.5'"),
        ("--budget-db 1:2:3", "--budget-db is"),
        ("--processes 2", "need --cluster"),
        ("--links 5", "--links does not apply to a sweep of the wireless scenario"),
        ("--scenario d2d --users 4", "--users does not apply .* takes --links"),
        ("--scenario dsl", "draws from wireless, d2d, gaussian"),
        ("gains.npy --tones 12", "--tones does not apply to a file"),
        ("--show", "not a sweep's folder"),
    ],
)
def test_the_command_names_a_bad_flag(tmp_path, capsys, flags, message):
    assert main(["sweep", str(tmp_path), *flags.split()]) == 1
    assert re.search(message, capsys.readouterr().err)


def test_a_method_at_its_step_cap_is_not_shown_as_a_failure(tmp_path, capsys):
    problem = js.Problem([[1.0], [4.0]], np.ones((2, 1, 1)), 5.0)
    assert "step cap" not in repr(js.sweep(tmp_path / "a", "iwfa", channels=problem))
    result = js.sweep(tmp_path / "b", {"fp": js.FP(max_steps=1)}, channels=problem)
    assert result.converged.item() == 0
    assert main(["sweep", str(tmp_path / "b"), "--show"]) == 0
    for shown in (repr(result), capsys.readouterr().out):
        assert "count in the means; fp takes a fixed number of steps" in shown


def test_another_default_generator_changes_no_trial(whole, tmp_path):
    with jax.default_prng_impl("rbg"):
        swept = run(tmp_path, methods="iwfa").results("iwfa", 1)
        drawn = js.scenarios.wireless(jax.random.key(7), 50, **whole.points[1])
    for rates in (swept.rates, js.solve(drawn, "iwfa").rates):
        np.testing.assert_allclose(rates, whole.results("iwfa", 1).rates, rtol=1e-9)


@pytest.mark.parametrize("globally", [False, True])
def test_jaxs_debugging_checks_change_nothing(tmp_path, globally):
    def links(key, trials, *, first_trial, noise):
        index = first_trial + jax.numpy.arange(trials, dtype="uint32")
        noises = jax.numpy.where(index == 3, np.nan, noise * (1 + index))
        return js.Problem(noises[:, None, None], np.ones((1, 1, 1)), 1.0)

    checks = {"debug_nans": True, "numpy_rank_promotion": "raise"}
    with contextlib.ExitStack() as stack, pytest.warns(RuntimeWarning, match="1 with iwfa"):
        for name, value in (checks | {"numpy_dtype_promotion": "strict"}).items():
            if globally:
                stack.callback(jax.config.update, f"jax_{name}", getattr(jax, name).value)
                jax.config.update(f"jax_{name}", value)
            else:
                stack.enter_context(getattr(jax, name)(value))
        grid = {"noise": 0.5, "max_sinr": 1.0}
        options = {"goal": "proportional-fair", "random_start": True, "chunk_size": 4}
        js.sweep(tmp_path, "iwfa", 4, grid, scenario=links, **options)
        rates = read(tmp_path).results("iwfa").sum_rate
    np.testing.assert_allclose(rates[:3], np.log([2, 2, 5 / 3]))
