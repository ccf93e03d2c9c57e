"""Every goal under every constraint, at points with exact zeros and full powers."""

import jax
import numpy as np
import pytest
from checks import constrained_reference as reference
from checks import goal_reference as goals
from checks import scipy_checker as scipy

import jaxspec as js
from jaxspec import Verdict

pytestmark = pytest.mark.slow

# Few corners are maxima. So many are checked, and SciPy judges some of each verdict.
COUNT, JUDGED = 1000, 40


def corner(rng, tones):
    """Each constraint is either loose, or holds with no room at all."""
    channel, _ = reference.random_channel(rng, tones, 3)
    channel["crosstalk"] *= rng.random(channel["crosstalk"].shape) < 0.8
    channel["weights"][0] = 1.0
    channel["self_interference"] = rng.choice([0, 0.05])
    channel["limit_gains"] = rng.random((tones, 3, 2)) * (rng.random((tones, 3, 2)) < 0.7)
    power = rng.choice([0, 1, 1, rng.random()], (tones, 3)) * np.minimum(channel["mask"], 1)
    if rng.random() < 0.5:
        power *= np.arange(3) == rng.integers(3, size=(tones, 1))

    def tight(load, loose, share):
        return np.where((rng.random(load.shape) < share) & (load > 0), load, load + loose)

    channel["budget"] = tight(power.sum(0), 0.5, 0.8)
    channel["station_budget"] = tight(np.bincount(channel["station"], power.sum(0)), 1, 0.3)
    channel["limit"] = tight(np.tensordot(power, channel["limit_gains"]), 1, 0.3)
    sinr = np.expm1(scipy.tone_rates(channel, power))
    on_cap = (rng.random(sinr.shape) < 0.15) & (sinr > 0)
    channel["max_sinr"] = np.where(on_cap, sinr, channel["max_sinr"])
    channel["min_rate"] = rng.choice([0, 0, 0.5, 1], 3) * scipy.rates(channel, power)
    return channel, power


def checked(name, channels, power):
    arrays = reference.stacked(channels)
    arrays["self_interference"] = arrays["self_interference"][:, None, None] * np.ones(power.shape)
    return jax.device_get(js.check(js.Problem(**arrays), power, goal=goals.ALL_GOALS[name][0]))


def assert_no_small_step_improves(name, channel, power, rng):
    before = scipy.value(name, channel, power)
    for size in np.repeat([1e-4, 1e-6], 30):
        step = size * rng.normal(size=power.shape) * (rng.random(power.shape) < 0.5)
        if scipy.is_feasible(channel, moved := np.clip(power + step, 0, channel["mask"])):
            assert scipy.value(name, channel, moved) <= before + 1e-13


@pytest.mark.parametrize("tones", [1, 2])
@pytest.mark.parametrize("name", goals.ALL_GOALS)
def test_a_maximum_has_no_way_up_and_every_direction_is_one(name, tones):
    rng = np.random.default_rng(tones)
    channels, powers = zip(*(corner(rng, tones) for _ in range(COUNT)), strict=True)
    report = checked(name, channels, np.array(powers))
    assert (report.verdict == Verdict.LOCAL_MAXIMUM).any()
    for i in np.concatenate([np.flatnonzero(report.verdict == x)[:JUDGED] for x in Verdict]):
        channel, power = channels[i], powers[i]
        own, before = report[i], scipy.value(name, channel, power)
        if own.verdict in (Verdict.NOT_STATIONARY, Verdict.SADDLE):
            for share in (1, 0.3, 0.01) if own.verdict == Verdict.NOT_STATIONARY else (1,):
                assert scipy.is_feasible(channel, power + share * own.direction, 1e-11), i
                assert scipy.value(name, channel, power + share * own.direction) > before, i
            rise = scipy.value(name, channel, power + own.direction) - before
            np.testing.assert_allclose(own.improvement, rise, rtol=1e-6, atol=1e-13)
        elif own.verdict == Verdict.LOCAL_MAXIMUM:
            assert_no_small_step_improves(name, channel, power, rng)
        if before > -np.inf:
            is_sloped = scipy.judge(name, channel, power).slope > 1e-6
            assert own.verdict != Verdict.UNDECIDED, i
            assert (own.verdict == Verdict.NOT_STATIONARY) == is_sloped, i
        else:
            assert own.verdict in (Verdict.NOT_STATIONARY, Verdict.UNDECIDED), i


@pytest.mark.parametrize("name", ["sum-rate", "max-min", "efficiency"])
def test_the_lagrangians_hessian_and_the_sign_of_its_curvature_are_scipys(name):
    channels, starts = zip(*(goals.random_channel(seed, 2) for seed in range(8)), strict=True)
    power = np.array([goals.slsqp(name, *x) for x in zip(channels, starts, strict=True)])
    problem, goal = js.Problem(**reference.stacked(channels)), goals.ALL_GOALS[name][0]
    hessian = np.asarray(js.lagrangian_hessian(problem, power, goal=goal))
    assert hessian.shape == (8, 2, 3, 2, 3)
    for i, channel in enumerate(channels):
        judged = scipy.judge(name, channel, power[i])
        assert judged.slope < 1e-5 and judged.curvature < 1e-4
        np.testing.assert_allclose(hessian[i], judged.hessian, 1e-4, 1e-4)
