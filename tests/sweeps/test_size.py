"""Memory grows with neither the trials nor the files."""

import tracemalloc

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxspec as js
from jaxspec.cli import main
from jaxspec.sweeps import listing, read
from jaxspec.sweeps.chunks import Chunk
from jaxspec.sweeps.moments import Totals

GRID = {"users": 2, "tones": 3}


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def begin(folder, trials):
    """Save a few chunks of 8, and return the trials that there were to do."""
    totals = []

    def stop(done, total):
        totals.append(total)
        if done >= 24:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        js.sweep(folder, "iwfa", trials, GRID, chunk_size=8, progress=stop)
    return totals[0]


def test_a_billion_trials_start_resume_and_show(tmp_path, capsys):
    js.sweep(tmp_path / "compiles", "iwfa", 8, GRID, chunk_size=8)
    folder = tmp_path / "s"
    assert peak_bytes(lambda: begin(folder, 10**9)) < 2e7
    saved = 8 * len(list(folder.glob("point-0000/*.npz")))
    assert saved >= 24 and begin(folder, 10**9) == 10**9 - saved
    got = read(folder).results("iwfa")
    wanted = js.solve(js.scenarios.wireless(jax.random.key(0), 8, 2, 3, first_trial=24), "iwfa")
    np.testing.assert_allclose(got.rates[got.trial // 8 == 3], wanted.rates, rtol=1e-9)
    assert main(["sweep", str(folder), "--show"]) == 0
    assert "1,000,000,000 trials a point" in capsys.readouterr().out


def test_many_files_are_never_held_at_once(tmp_path, monkeypatch):
    js.sweep(tmp_path, "iwfa", 8, GRID, chunk_size=8)
    monkeypatch.setattr(listing, "PAGE", 1000)
    monkeypatch.setattr(Chunk, "verify", lambda *_: None)
    monkeypatch.setattr(Chunk, "totals", lambda _: Totals.empty(1))
    monkeypatch.setattr("jaxspec.sweeps.reading.warnings.warn", lambda *_, **__: None)
    monkeypatch.setattr(Totals, "merge", lambda self, _: self)

    def peak(files):
        for first in range(0, 8 * files, 8):
            (tmp_path / "point-0000" / f"{first:010d}-{first + 7:010d}.npz").touch()

        def resume_and_read():
            assert js.sweep(tmp_path, "iwfa", 8 * files, GRID, chunk_size=8).complete
            assert read(tmp_path).finished[0] == 8 * files

        return peak_bytes(resume_and_read)

    few = peak(10)
    assert peak(2500) < few + 2500 * 100  # A list of them takes several times that.


@given(st.sets(st.tuples(st.integers(0, 9), st.integers(1, 3))), st.integers(1, 4))
def test_pages_list_every_file_once_in_order(spans, page):
    starts = {first + (2**32 - 13) * (first > 4): None for first, _ in spans}
    wanted = sorted({(first, first + n) for first in starts for _, n in spans})
    names = [f"{first:010d}-{stop - 1:010d}.npz" for first, stop in set(wanted)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(listing, "PAGE", page)
        patch.setattr(listing, "names_in", lambda _: iter([*names, "notes.npz"]))
        assert [(x.start, x.stop) for x in listing.saved_trials(None)] == wanted
