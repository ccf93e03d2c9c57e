"""Verdicts against dense tests in 60 digits, on planted points and at the paper's SNR."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import reference
from checks.reference import BATCH, assert_rises, mp
from hypothesis import given
from hypothesis import strategies as st

import jaxspec as js
from jaxspec import Verdict

pytestmark = pytest.mark.slow


def dense_verdicts(planted, problem, utility=None):
    """The true verdicts, and on how many maxima the cone's subspace alone would mislead."""
    problem, verdicts, misleading = jax.device_get(problem), [], 0
    for i in range(len(planted.power)):
        case = planted.channel(i)
        dense, binding = (
            reference.dense_hessian(problem[i], case.power, utility),
            case.multipliers > 0,
        )
        saddle = reference.curves_up(dense, case.free, case.side, binding, case.weak_budget)
        verdicts.append(Verdict.SADDLE if saddle else Verdict.LOCAL_MAXIMUM)
        if not saddle:
            pairs = reference.eigenpairs(dense, case.free | (case.side != 0), binding)
            misleading += any(value > 0 for value, _ in pairs)
    return np.array(verdicts), misleading


@pytest.fixture(scope="module")
def truth(planted):
    verdicts, misleading = dense_verdicts(planted, planted.problem)
    assert 30 < (verdicts == Verdict.SADDLE).sum() < 70 and misleading > 0
    return verdicts


def test_constraints_that_do_not_bind_change_nothing(planted, truth):
    loose = {"min_rate": 1e-3, "max_sinr": 1e3, "station": [0, 0, 1], "station_budget": 1e3}
    report = js.check(dataclasses.replace(planted.problem, **loose), planted.power)
    np.testing.assert_array_equal(report.verdict, truth)
    np.testing.assert_allclose(report.multipliers, planted.multipliers, atol=1e-9)
    added = report.min_rate_multipliers, report.max_sinr_multipliers, report.station_multipliers
    assert not any(x.any() for x in added)


def test_planted_points_match_the_dense_test(planted, truth):
    report = js.check(planted.problem, planted.power)
    np.testing.assert_array_equal(report.verdict, truth)
    np.testing.assert_allclose(report.multipliers, planted.multipliers, atol=1e-14)
    assert report.kkt_residual.max() < 1e-14
    np.testing.assert_array_equal(report.curvature > 0, truth == Verdict.SADDLE)
    np.testing.assert_array_equal(report.active["zero"], planted.power == 0)
    np.testing.assert_array_equal(report.active["mask"], planted.power == planted.mask)
    is_spent = planted.weak_budget | (planted.multipliers > 0)
    np.testing.assert_array_equal(report.active["budget"], is_spent)
    assert not np.asarray(report.direction)[truth == Verdict.LOCAL_MAXIMUM].any()
    assert_rises(planted.problem, planted.power, report, np.flatnonzero(truth == Verdict.SADDLE))


@given(unit=st.integers(-40, 40), worth=st.integers(-12, 12), shrink=st.sampled_from([1, 0.9]))
def test_units_change_nothing(planted, unit, worth, shrink):
    unit, worth, power = 10.0**unit, 10.0**worth, planted.power * shrink
    noise, crosstalk, budget, weights, mask = planted[:5]
    scaled = js.Problem(noise * unit, crosstalk, budget * unit, weights * worth, mask * unit)
    report, expected = js.check(scaled, power * unit), js.check(planted.problem, power)
    np.testing.assert_array_equal(report.verdict, expected.verdict)
    np.testing.assert_allclose(report.kkt_residual, expected.kkt_residual, atol=1e-13)
    np.testing.assert_allclose(report.curvature, expected.curvature, 0.02)
    np.testing.assert_allclose(report.multipliers * unit / worth, expected.multipliers, atol=1e-13)


@given(seed=st.integers(0, 2**16), size=st.sampled_from([1e-4, 1e-2, 1.0]))
def test_a_disturbed_point_has_a_way_up(planted, seed, size):
    power = planted.power * (1 - size * np.random.default_rng(seed).random(planted.power.shape))
    report = js.check(planted.problem, power)
    assert (report.verdict == Verdict.NOT_STATIONARY).all()
    assert_rises(planted.problem, power, report, [seed % BATCH])


def test_float32_never_contradicts_the_dense_test(planted, truth):
    with jax.enable_x64(False):
        problem, power = planted.problem, planted.power.astype(np.float32)
        report = jax.device_get(js.check(problem, power))
    assert report.direction.dtype == np.float32
    decided = report.verdict != Verdict.UNDECIDED
    assert decided.mean() > 0.9
    np.testing.assert_array_equal(report.verdict[decided], truth[decided])


def test_a_utility_under_jit_and_vmap_with_bad_channels(planted):
    # Its second derivative is dense and has both signs, and it is -inf at a zero rate.
    def utility(rates, weights, log=jnp.log):
        return (weights * log(rates)).sum() + rates.sum() ** 2 / 200

    def long_utility(rates, weights):
        return utility(rates, weights, np.vectorize(mp.log, otypes=[object]))

    planted = planted.channel(slice(48))
    rates = np.asarray(js.rates(planted.problem, planted.power))
    weights = (planted.weights - rates.sum(1, keepdims=True) / 100) * rates
    problem = planted._replace(weights=weights).problem
    expected, _ = dense_verdicts(planted.channel(slice(40)), problem, long_utility)
    assert 8 < (expected == Verdict.SADDLE).sum() < 32

    power, noise = planted.power.copy(), planted.noise.copy()
    power[40:42] *= 0.9
    power[42:44] *= 1 - 1e-5
    power[44, :, 0] = 0
    power[45, 0, 0], noise[46, 0, 0], noise[47, 1, 1] = np.nan, np.nan, -1

    def run(noise, crosstalk, budget, weights, mask, power):
        return js.check(js.Problem(noise, crosstalk, budget, weights, mask), power, goal=utility)

    report = jax.jit(jax.vmap(run))(noise, *planted[1:3], weights, planted.mask, power)
    rest = [Verdict.NOT_STATIONARY] * 5 + [Verdict.INVALID_INPUT] * 3
    np.testing.assert_array_equal(report.verdict, [*expected, *rest])
    np.testing.assert_allclose(report.multipliers[:40], planted.multipliers[:40], atol=1e-13)
    assert np.isnan(report.kkt_residual[45:]).all() and not report.direction[45:].any()
    assert report.kkt_residual[44] == 1 and report.improvement[44] == np.inf
    assert (js.rates(problem[44], power[44] + report.direction[44]) > 0).all()
    rising = np.flatnonzero(np.isin(report.verdict, [Verdict.SADDLE, Verdict.NOT_STATIONARY]))
    assert_rises(problem, power, report, rising[:-1], long_utility)


@pytest.fixture(scope="module")
def polished(best_known):
    problem = js.Problem(*(best_known[name] for name in ("noise", "crosstalk", "budget")))
    host = jax.device_get(problem)
    pairs = [reference.polish(host[i], power) for i, power in enumerate(best_known["best_power"])]
    return problem, *map(np.array, zip(*pairs, strict=True))


def test_maxima_at_the_papers_snr(polished):
    problem, power, spent = polished
    report = jax.device_get(js.check(problem, power))
    maximum = report.verdict == Verdict.LOCAL_MAXIMUM
    assert maximum.mean() > 0.95 and (report.verdict != Verdict.UNDECIDED).all()
    # The hardest have an unspent budget or a multiplier that is nearly zero.
    hard = np.flatnonzero(maximum & (report.multipliers.min(1) < 1e-6))
    assert len(hard) > 20
    for i in hard[:: len(hard) // 4]:
        dense = reference.dense_hessian(problem[i], power[i])
        assert all(value < 0 for value, _ in reference.eigenpairs(dense, power[i] > 0, spent[i]))


@pytest.mark.parametrize("residue", [1e-12, -1e-12, 1e-30])
def test_residue_in_place_of_zero(polished, residue):
    problem, power, _ = polished
    dusty = np.where(power == 0, residue, power)
    expected, verdict = (np.asarray(js.check(problem, x).verdict) for x in (power, dusty))
    # At this SNR even 1e-12 can take a thousandth of a user's rate, and is then not zero.
    loss = abs(js.rates(problem, dusty) / js.rates(problem, power) - 1).max(1)
    unfelt, felt = loss < 0.9e-5, loss > 1.1e-5
    assert unfelt.sum() > 170 and felt.any() == (residue == 1e-12)
    np.testing.assert_array_equal(verdict[unfelt], expected[unfelt])
    assert (verdict[felt] == Verdict.NOT_STATIONARY).all()


def test_residue_counts_when_asked_or_large(polished):
    problem, power, _ = polished
    others = np.asarray(problem.crosstalk) * (1 - np.eye(4))
    floor = np.asarray(problem.noise) + (others * power[..., None]).sum(-2)
    # The share of an active receiver's floor that one unit of residue would add.
    reach = (others * (power == 0)[..., None] * ((power > 0) / floor)[:, :, None]).max((1, 2, 3))
    for residue, settings in [(1e-12, {"zero_tol": 0}), (1e-7, {})]:
        verdict = js.check(problem, np.where(power == 0, residue, power), **settings).verdict
        felt = residue * reach > 1e-5
        assert felt.sum() > 50 and (verdict == Verdict.NOT_STATIONARY)[felt].all()


@pytest.mark.parametrize("method", ["iwfa", "local-a"])
def test_solver_outputs_are_decided(wireless, method):
    power = np.asarray(js.solve(wireless, method).power)
    report = js.check(wireless, power)
    assert np.isin(report.verdict, [Verdict.NOT_STATIONARY, Verdict.LOCAL_MAXIMUM]).all()
    rising = np.flatnonzero(report.verdict == Verdict.NOT_STATIONARY)
    assert len(rising) > 50
    assert_rises(wireless, power, report, rising[::10])


def test_no_array_is_quadratic_in_the_tones():
    problem = js.Problem(np.ones((4096, 16)), np.ones((4096, 16, 16)), 1.0)
    traced = jax.make_jaxpr(js.check)(problem, problem.noise)
    assert 1 <= reference.largest_array(traced.jaxpr) / problem.crosstalk.size <= 16
