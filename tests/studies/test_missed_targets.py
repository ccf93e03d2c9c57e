"""Every summary leads with the channels that met their targets, and counts the others."""

import numpy as np
import pytest

import jaxspec as js
from jaxspec.cli import main

pytestmark = pytest.mark.slow

# One bit takes as much power as there is noise, so the last channel is out of reach.
NOISE = np.array([0.25, 0.5, 4.0])
LINKS = js.Problem(NOISE[:, None, None], [[[1.0]]], 3.0, min_rate=np.log(2))
WHERE = "2 of 3 channels where the targets are met (1 missed)"


def test_least_power_has_one_mean_everywhere(tmp_path, capsys):
    row = js.compare(LINKS, ["auto"], goal="least-power")["auto"]
    assert (row.score, row.bits, row.missed) == pytest.approx((0.375, 1, 1), rel=1e-5)
    assert "mean -0.375" in repr(row.solution) and WHERE in repr(row.solution)
    js.save(path := tmp_path / "p.npz", LINKS)
    assert main(["solve", str(path), "--goal=least-power", f"--out={tmp_path}/r.npz"]) == 0
    assert f"{WHERE}: mean sum-rate 1.000 bits; mean total power 0.375" in capsys.readouterr().out
    assert main(["check", str(path), f"{tmp_path}/r.npz"]) == 0
    assert f"{WHERE}: 0.375" in capsys.readouterr().out


def test_missing_more_does_not_rank_higher():
    powers = {"all": [0.25, 0.5, 3], "easiest": [0.25, 0, 0], "none": [0, 0, 0]}
    powers = {name: np.reshape(x, (3, 1, 1)) for name, x in powers.items()}
    rows = js.compare(LINKS, [], goal="least-power", powers=powers).values()
    assert [row.missed for row in rows] == [1, 2, 3]
    np.testing.assert_allclose([row.best for row in rows], [2 / 3, 1 / 3, 0])
    np.testing.assert_allclose([row.where_all_met for row in rows], [0.25, 0.25, np.nan])
