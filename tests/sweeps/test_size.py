"""Memory grows with neither the trials nor the files."""

import gc
import sys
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
    # On a busy machine, a chunk that was in flight may land later.
    assert saved >= 24 and 10**9 - 1000 < begin(folder, 10**9) <= 10**9 - saved
    got = read(folder).results("iwfa")
    last = js.scenarios.wireless(jax.random.key(0), 8, 2, 3, first_trial=got.trial[-8])
    np.testing.assert_allclose(got.rates[-8:], js.solve(last, "iwfa").rates, rtol=1e-9)
    assert main(["sweep", str(folder), "--show"]) == 0
    assert "1,000,000,000 trials a point" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore:the means leave out")  # The files are empty.
def test_many_files_are_never_held_at_once(tmp_path, monkeypatch, request):
    js.sweep(tmp_path, "iwfa", 8, GRID, chunk_size=8)
    files, held = 2000, []
    for first in range(0, 8 * files, 8):
        (tmp_path / "point-0000" / f"{first:010d}-{first + 7:010d}.npz").touch()

    def visit(chunk, *_):
        if chunk.first == 4 * files:
            held.append(objects())
        return Totals.empty(1)

    monkeypatch.setattr(Chunk, "verify", visit)
    monkeypatch.setattr(Chunk, "totals", visit)
    gc.freeze()  # Or each count would search all that earlier tests have compiled.
    request.addfinalizer(gc.unfreeze)
    before = objects()
    assert js.sweep(tmp_path, "iwfa", 8 * files, GRID, chunk_size=8).complete
    assert read(tmp_path).finished[0] == 8 * files
    assert held and max(held) - before < 2 * files  # A listed chunk is five objects or more.


def objects():
    gc.collect()
    return sys.getallocatedblocks()


FIRSTS = st.sampled_from([0, 1, 9, 10, 2**31, 2**32 - 3])


@given(st.sets(st.tuples(FIRSTS, st.integers(1, 3))), st.integers(1, 4))
def test_pages_list_every_file_once_in_order(spans, page):
    wanted = sorted((first, first + n) for first, n in spans)
    names = [f"{first:010d}-{stop - 1:010d}.npz" for first, stop in set(wanted)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(listing, "PAGE", page)
        patch.setattr(listing, "names_in", lambda _: iter([*names, "notes.npz"]))
        assert [(x.start, x.stop) for x in listing.saved_trials(None)] == wanted
