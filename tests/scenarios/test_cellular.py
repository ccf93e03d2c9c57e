import jax
import numpy as np
import pytest
from scipy import stats

from jaxspec.scenarios import cellular, cellular_layout

KEY = jax.random.key(5)
NOISE, BUDGET = 10**-14.4, 10**0.8


def gains_db(problem):
    """`[trial, tone, tx, rx]`, with the normalising undone."""
    return 10 * np.log10(np.asarray(problem.crosstalk * (NOISE / problem.noise)[..., None, :]))


def path_loss_db(stations, users):
    metres = np.linalg.norm(np.asarray(stations)[:, :, None] - np.asarray(users)[:, None], axis=-1)
    return 128.1 + 37.6 * np.log10(metres / 1000)[:, None]


def test_the_defaults():
    problem = cellular(KEY, 512)
    assert problem.noise.shape == (512, 1, 14) and problem.min_rate is None
    assert problem.station.tolist() == [0, 0, 1, 1, 2, 2, 3, 3, 4, 4, 5, 5, 6, 6]
    np.testing.assert_allclose(problem.station_budget, np.full((512, 7), BUDGET))
    np.testing.assert_allclose(problem.budget, BUDGET)
    np.testing.assert_allclose(problem.max_sinr, 1000)
    same_cell = problem.station[:, None] == problem.station
    np.testing.assert_allclose(problem.crosstalk[..., same_cell], 1)


def test_loss_shadowing_and_fading_each_follow_their_law():
    loss = path_loss_db(*cellular_layout(KEY, 512))
    shadowed = gains_db(cellular(KEY, 512, tones=2, fading=False)) + loss
    np.testing.assert_allclose(shadowed[:, 0], shadowed[:, 1], atol=1e-9)
    assert stats.kstest(shadowed[:, 0, ::2].ravel() / 10, "norm").pvalue > 0.001
    plain = cellular(KEY, 512, tones=2, fading=False, shadowing_db=0)
    np.testing.assert_allclose(gains_db(plain) + loss, 0, atol=1e-9)
    fading = 10 ** ((gains_db(cellular(KEY, 512, tones=2)) + loss - shadowed)[:, :, ::2] / 10)
    assert stats.kstest(fading.ravel(), "expon").pvalue > 0.001
    assert abs(np.corrcoef(fading[:, 0].ravel(), fading[:, 1].ravel())[0, 1]) < 0.02


@pytest.mark.parametrize("least", [35.0, 340.0])
def test_users_fall_as_plain_rejection_sampling_puts_them(least):
    stations, users = (
        np.asarray(x) @ [1, 1j] for x in cellular_layout(KEY, 512, min_distance=least)
    )
    offsets = (users - stations).ravel()
    thrown = np.random.default_rng(0).uniform(-400, 400, (200_000, 2)) @ [1, 1j]
    nearest = abs(thrown[:, None] - stations[0, ::2]).argmin(1)
    wanted = thrown[(nearest == 0) & (abs(thrown) >= least)]
    assert least <= abs(offsets).min() and abs(offsets).max() <= 400
    for measure in (abs, np.real, np.imag, lambda z: np.angle(z**6)):
        assert stats.ks_2samp(measure(offsets), measure(wanted)).pvalue > 0.001


@pytest.mark.parametrize(("cells", "neighbours"), [(1, 0), (3, 3), (7, 12), (19, 42), (37, 90)])
def test_the_cells_tile_the_plane(cells, neighbours):
    stations = np.asarray(cellular_layout(KEY, 1, cells, 1)[0][0]) @ [1, 1j]
    apart = abs(stations[:, None] - stations)[np.triu_indices(cells, 1)] / (400 * 3**0.5)
    assert stations[0] == 0 and (apart > 1 - 1e-9).all()
    assert np.isclose(apart, 1).sum() == neighbours


def test_a_trial_depends_on_its_index_alone_under_jit_and_in_float32():
    wanted = cellular(KEY, 512)[200:203]
    draw = jax.jit(lambda first, r: cellular(KEY, 3, radius=r, first_trial=first))
    for wide, tolerance in {True: 1e-11, False: 1e-4}.items():
        with jax.enable_x64(wide):
            got = draw(200, 400.0)
        np.testing.assert_allclose(got.noise, wanted.noise, rtol=tolerance)
        np.testing.assert_allclose(got.crosstalk, wanted.crosstalk, rtol=tolerance)
        assert got.station.tolist() == wanted.station.tolist()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"cells": 0}, "cells is 0"),
        ({"users_per_cell": 1.5}, "users_per_cell is 1.5"),
        ({"radius": 0.4}, "both in metres"),
        ({"shadowing_db": -1}, "shadowing_db is -1"),
        ({"max_sinr_db": 1000}, "decibels"),
        ({"fading": "no"}, "fading is 'no'"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        cellular(KEY, **settings)
