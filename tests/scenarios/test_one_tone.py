import jax
import numpy as np
import pytest
from scipy import stats

import jaxspec as js
from jaxspec import machine
from jaxspec.scenarios import d2d, d2d_gains, d2d_layout, gaussian

KEY = jax.random.key(3)


def distances(tx, rx):
    return np.linalg.norm(np.asarray(tx)[:, :, None] - np.asarray(rx)[:, None], axis=-1)


def test_path_loss_is_the_median_of_itu_p1411():
    tx, rx = [[0, 0], [0, 55], [0, -290]], [[0, 10], [0, -10], [300, -290]]
    loss = -10 * np.log10(d2d_gains(tx, rx)[0])
    own = [60.031, 76.289, 101.964]  # at 10, 65 and 300 m
    np.testing.assert_allclose(np.diag(loss) + 2.5, own, atol=5e-4)
    np.testing.assert_allclose([loss[0, 1], loss[2, 0]], own[::2], atol=5e-4)


def test_the_problem_is_that_of_the_layout():
    problem, gains = d2d(KEY, 256), np.asarray(d2d_gains(*d2d_layout(KEY, 256)))
    direct = np.einsum("bnkk->bnk", gains) / 10**0.6
    np.testing.assert_allclose(problem.noise, 10**-19.9 * 5e6 / direct, rtol=1e-9)
    wanted = np.where(np.eye(50), 1, gains / direct[:, :, None])
    np.testing.assert_allclose(problem.crosstalk, wanted, rtol=1e-9)
    assert (problem.budget == 10).all()


def test_crowded_layouts_are_those_of_plain_rejection_sampling():
    side, reach, rng = 20.0, (0.5, 15.0), np.random.default_rng(0)
    tx, rx = map(np.asarray, d2d_layout(KEY, 256, 50, side, reach))
    assert stats.kstest(tx.ravel() / side, "uniform").pvalue > 0.001
    assert rx.min() >= 0 and rx.max() <= side and distances(tx, rx).min() >= 1

    wanted = np.full_like(rx, np.nan)
    while np.isnan(wanted).any():
        step = rng.uniform(*reach, (256, 50)) * np.exp(2j * np.pi * rng.random((256, 50)))
        new = tx + np.stack([step.real, step.imag], -1)
        fits = (abs(new - side / 2) < side / 2).all(-1) & (distances(tx, new).min(1) > 1)
        wanted = np.where(np.isnan(wanted) & fits[..., None], new, wanted)
    for measure in (lambda x: np.linalg.norm(x - tx, axis=-1), lambda x: x - tx, lambda x: x):
        assert stats.ks_2samp(measure(rx).ravel(), measure(wanted).ravel()).pvalue > 0.001


def test_gaussian_gains_are_exponential():
    problem = gaussian(KEY, 256, noise=0.1)
    direct = 0.1 / np.asarray(problem.noise[:, 0])
    cross = (problem.crosstalk[:, 0] * direct[:, None])[:, ~np.eye(30, dtype=bool)]
    assert all(stats.kstest(np.ravel(x), "expon").pvalue > 0.001 for x in (direct, cross))
    assert (problem.budget == 1).all() and problem.tones == 1


@pytest.mark.parametrize("scenario", [d2d, gaussian])
def test_a_trial_depends_on_its_index_alone_under_jit_and_in_float32(scenario):
    wanted = scenario(KEY, 256)[200:203]
    draw = jax.jit(lambda first: scenario(KEY, 3, first_trial=first))
    for wide, tolerance in {True: 1e-12, False: 1e-4}.items():
        with jax.enable_x64(wide):
            got = draw(200)
        assert got.noise.dtype == (np.float64 if wide else np.float32)
        np.testing.assert_allclose(got.noise, wanted.noise, rtol=tolerance)
        np.testing.assert_allclose(got.crosstalk, wanted.crosstalk, rtol=tolerance)


@pytest.mark.parametrize(
    ("scenario", "settings", "message"),
    [
        (d2d, {"links": 0}, "links is 0"),
        (d2d, {"side": -1}, "side is -1"),
        (d2d, {"side": [500, 600]}, "one number"),
        (d2d, {"reach": (65, 2)}, "lower end first"),
        (d2d, {"reach": (0.002, 0.065)}, "in metres"),
        (d2d, {"side": 40, "reach": (30, 70)}, "longer side"),
        (d2d, {"gap_db": np.nan}, "gap_db is NaN"),
        (d2d, {"trials": 1, "side": 3.0, "reach": (1.0, 2.0)}, "found no place"),
        (gaussian, {"noise": -10}, "not dB"),
        (gaussian, {"first_trial": 1.5}, "first_trial is 1.5"),
        (gaussian, {"first_trial": 2**32 - 1}, "use at most"),
    ],
)
def test_bad_settings_are_refused(scenario, settings, message):
    with pytest.raises(ValueError, match=message):
        scenario(KEY, **settings)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: js.scenarios.wireless(KEY, 1, 3000, 4096), "one channel .* 294.9 GB.* fewer"),
        (lambda: d2d(KEY, links=1000), "1,000 channels .* 8.0 GB.* at most 333 at a time"),
        (lambda: gaussian(KEY, 1, np.int32(10**5)), "80.0 GB"),
        (lambda: js.scenarios.dsl(0, np.linspace(1, 2, 5000)), "5,000 users on 224 tones"),
    ],
)
def test_a_size_beyond_the_memory_is_refused_with_the_size(monkeypatch, draw, message):
    assert 1e8 < machine.usable_memory() < np.inf
    monkeypatch.setattr(machine, "usable_memory", lambda: 8e9)
    with pytest.raises(ValueError, match=message):
        draw()


@pytest.mark.slow
@pytest.mark.parametrize(("links", "bits"), [(10, 2.82), (20, 3.66), (30, 4.16)])
def test_fp_reaches_the_fields_sum_rates_on_gaussian_channels(links, bits):
    found = js.solve(gaussian(KEY, 4096, links), "fp").sum_rate / np.log(2)
    assert found.mean() == pytest.approx(bits, abs=0.04)


@pytest.mark.slow
def test_the_baselines_on_d2d_stand_as_cui_shen_and_yu_report():
    problem = d2d(KEY, 2048)
    greedy = js.solve(problem, "greedy").sum_rate.mean()
    all_on = js.sum_rate(problem, problem.budget[:, None]).mean()
    for gap_db, shares in {6.0: (0.95, 0.53), 0.0: (0.97, 0.54)}.items():  # as FPLinQ is told
        power = js.solve(d2d(KEY, 2048, gap_db=gap_db), "fplinq").power
        fplinq = js.sum_rate(problem, power).mean()
        assert (greedy / fplinq, all_on / fplinq) == pytest.approx(shares, abs=0.01)
