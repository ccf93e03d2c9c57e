"""`check` under targets, caps and stations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import constrained_reference as reference
from checks.constrained_reference import assert_leads_up, judge
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import jaxspec as js
from jaxspec import Verdict

pytestmark = pytest.mark.slow

MULTIPLIERS = {
    "budget": "multipliers",
    "min_rate": "min_rate_multipliers",
    "max_sinr": "max_sinr_multipliers",
    "station_budget": "station_multipliers",
}


@pytest.fixture(scope="module", params=[1, 3])
def kkt_points(request):
    rng = np.random.default_rng(0)
    drawn = [reference.plant(rng, request.param, 3) for _ in range(80)]
    channels, power, verdicts, multipliers = zip(*drawn, strict=True)
    assert 4 <= verdicts.count(Verdict.SADDLE) <= 70
    multipliers = [np.array(x) for x in zip(*multipliers, strict=True)]
    return reference.stacked(channels), np.array(power), np.array(verdicts), multipliers


def test_planted_points_match_the_dense_test(kkt_points):
    channel, power, verdicts, multipliers = kkt_points
    report = judge(channel, power)
    np.testing.assert_array_equal(report.verdict, verdicts)
    for name, expected in zip(MULTIPLIERS.values(), multipliers, strict=True):
        np.testing.assert_allclose(getattr(report, name), expected, atol=1e-8)
    assert_leads_up(channel, power, report)


def test_units_change_nothing(kkt_points):
    channel, power, verdicts, multipliers = kkt_points
    scaled = {name: 1e-12 * channel[name] for name in ("noise", "budget", "mask", "station_budget")}
    report = judge(channel | scaled | {"weights": 1e7 * channel["weights"]}, 1e-12 * power)
    np.testing.assert_array_equal(report.verdict, verdicts)
    np.testing.assert_allclose(report.station_multipliers / 1e19, multipliers[3], atol=1e-8)


def test_float32_never_contradicts_the_dense_test(kkt_points):
    channel, power, verdicts, _ = kkt_points
    with jax.enable_x64(False):
        found = np.asarray(judge(channel, power).verdict)
    assert ((found == verdicts) | (found == Verdict.UNDECIDED)).all()
    assert (found == verdicts).mean() > 0.9


@given(seed=st.integers(0, 2**16), tones=st.sampled_from([1, 3]))
def test_slsqp_ends_at_a_maximum_and_its_start_has_a_way_up(seed, tones):
    channel, start = reference.random_channel(np.random.default_rng(seed), tones, 3)
    power = np.stack([start, reference.slsqp(channel, start)])
    report = judge(channel, power, tol=1e-5)
    better = np.diff(reference.value(channel, power))[0] > 1e-9
    first = Verdict.NOT_STATIONARY if better else Verdict.LOCAL_MAXIMUM
    assert report.verdict.tolist() == [first, Verdict.LOCAL_MAXIMUM]
    assert_leads_up(channel, power, report)


@pytest.mark.parametrize(("tones", "fair"), [(1, False), (3, False), (3, True)])
def test_each_multiplier_is_a_finite_difference_of_the_optimum(tones, fair):
    rng, seen = np.random.default_rng(3), set()
    own = np.log if fair else np.asarray
    utility = js.utilities.proportional_fair if fair else None
    for _ in range(5):
        channel, start = reference.random_channel(rng, tones, 3)
        channel["weights"] += 0.1
        channel["max_sinr"][0, 1] = 1.0
        channel["min_rate"][1] = 0
        power = reference.slsqp(channel, start, own)
        channel["min_rate"][0] = 0.9 * reference.rates(channel, power)[0]
        channel["weights"][0] /= 10
        power = reference.slsqp(channel, power, own)
        report = judge(channel, np.stack([start, power]), goal=utility)
        assert report.verdict[1] == Verdict.LOCAL_MAXIMUM
        for name, field in MULTIPLIERS.items():
            change = 1e-5 * channel[name] * rng.uniform(0, 1, channel[name].shape)
            change *= channel[name] < 1e12
            looser = channel | {name: channel[name] + (-change if name == "min_rate" else change)}
            best = reference.value(looser, reference.slsqp(looser, power, own), own)
            slope = (getattr(report, field)[1] * change).sum()
            gain = best - reference.value(channel, power, own)
            np.testing.assert_allclose(slope, gain, rtol=1e-3, atol=1e-10)
            seen |= {name} if slope else set()
    assert seen == set(MULTIPLIERS)


def pair(crosstalk=0.0, **parts):
    """Two links on one tone, with noise 0.1 and budgets of 1."""
    loose = {"min_rate": 0.0, "max_sinr": np.inf, "station": [0, 0], "station_budget": np.inf}
    links = {"noise": [[0.1, 0.1]], "crosstalk": np.ones((1, 2, 2)) * crosstalk, "budget": 1.0}
    return links | {"weights": 1.0, "mask": np.inf} | loose | parts


ONE_WAY = np.array([[0, 0.1], [0, 0]])
CASES = {
    "a station is overspent": (pair(station_budget=1.5), [1, 0.51], Verdict.INFEASIBLE),
    "a station is shared evenly": (pair(station_budget=1), [0.5, 0.5], Verdict.LOCAL_MAXIMUM),
    "or not": (pair(station_budget=1), [0.6, 0.4], Verdict.NOT_STATIONARY),
    "rivals share a station": (pair(1.0, station_budget=1), [0.5, 0.5], Verdict.SADDLE),
    "a target is missed": (pair(min_rate=[np.log(11.001), 0]), [1, 1], Verdict.INFEASIBLE),
    "all that a link can get": (pair(min_rate=np.log(11)), [1, 1], Verdict.LOCAL_MAXIMUM),
    "on the cap": (pair(0.1, max_sinr=5 / 3), [0.2, 0.2], Verdict.LOCAL_MAXIMUM),
    "a target on the cap": (
        pair(0.1, max_sinr=5 / 3, min_rate=np.log(8 / 3)), [0.2, 0.2], Verdict.LOCAL_MAXIMUM
    ),
    "waste that is free": (pair(max_sinr=[2, 99]), [0.9, 1], Verdict.LOCAL_MAXIMUM),
    "waste on both sides": (pair(0.1, max_sinr=2), [0.9, 1], Verdict.LOCAL_MAXIMUM),
    "waste that harms": (pair(ONE_WAY, max_sinr=[2, 99]), [0.9, 1], Verdict.NOT_STATIONARY),
    "waste that costs": (
        pair(max_sinr=[2, 99], station_budget=1), [0.5, 0.5], Verdict.NOT_STATIONARY
    ),
    # The target is within 1e-7 of binding, and yet the first link could use all its power.
    "a target that only seems to bind": (
        pair(1e-7 * ONE_WAY, min_rate=[0, np.log(11) - 2e-7]), [0.1, 1], Verdict.NOT_STATIONARY
    ),
    # The second link makes up for any interference at no cost, so its weight hides nothing.
    "a capped neighbour": (
        pair(ONE_WAY, max_sinr=[np.inf, 1], weights=[1e-9, 1]), [0.5, 0.15], Verdict.NOT_STATIONARY
    ),
    "residue": (pair(2.0, station_budget=1), [1, 1e-12], Verdict.LOCAL_MAXIMUM),
}  # fmt: skip


@pytest.mark.parametrize("name", CASES)
def test_known_points(name):
    channel, power, verdict = CASES[name]
    assert Verdict(int(judge(channel, [power]).verdict)) == verdict


def test_a_budget_a_station_and_a_target_that_all_bind():
    channel = pair(station=[0, 1], station_budget=[1, 0.5], min_rate=[np.log(11), 0])
    report = judge(channel, [[1, 0.5]])
    assert report.verdict == Verdict.LOCAL_MAXIMUM
    price, target = report.multipliers + report.station_multipliers, report.min_rate_multipliers
    assert min(report.multipliers.min(), report.station_multipliers.min(), target.min()) >= 0
    np.testing.assert_allclose(price, (1 + target) / np.array([1.1, 0.6]))


def test_a_station_with_nothing_has_the_price_of_its_best_link():
    report = judge(pair(station_budget=0, weights=[1, 3]), [[0, 0]])
    assert report.verdict == Verdict.LOCAL_MAXIMUM
    np.testing.assert_allclose(report.station_multipliers, [30])


def test_a_tolerance_applies_to_the_targets():
    channel = pair(min_rate=[np.log(11) * (1 + 1e-5), 0])
    assert judge(channel, [[1, 1]]).verdict == Verdict.INFEASIBLE
    assert judge(channel, [[1, 1]], tol=1e-4).verdict == Verdict.LOCAL_MAXIMUM


def test_a_utility_that_falls_with_a_rate_is_not_decided_on_a_cap():
    # Power above a cap could then be of use, so the cap is no longer a constraint on the SINR.
    channel = pair(ONE_WAY, max_sinr=[2, np.inf])
    report = judge(channel, [[0.2, 0]], goal=lambda r: r[0] - r[1])
    assert report.verdict == Verdict.UNDECIDED


def test_a_utilitys_curvature_under_jit_and_vmap_with_a_bad_channel():
    # Two links that hear nothing of each other share a station, and two tones.
    arrays = {"noise": np.ones((2, 2)), "crosstalk": np.zeros((2, 2, 2)), "budget": 9.0}
    arrays |= {"station_budget": np.array([[4.0], [-1.0]])}
    problem = jax.jit(lambda x: js.Problem(**x, station=[0, 0]))(arrays)
    # By a link's power its rate has slope 1/2 and curvature -1/8, which a bend of 1/2 cancels.
    for bend, verdict in ((0.4, Verdict.LOCAL_MAXIMUM), (0.6, Verdict.SADDLE)):

        def utility(rates, bend=bend):
            return (rates + bend / 2 * (rates - np.log(4)) ** 2).sum()

        judge_one = jax.vmap(lambda p, u=utility: js.check(p, jnp.ones((2, 2)), goal=u))
        assert jax.jit(judge_one)(problem).verdict.tolist() == [verdict, Verdict.INVALID_INPUT]


def test_one_saddle_in_a_large_network_under_jit(kkt_points):
    """The planted channels side by side, as one network of over a hundred links."""
    channel, power, verdicts, _ = kkt_points
    maxima, saddle = np.flatnonzero(verdicts == Verdict.LOCAL_MAXIMUM)[:41], verdicts.argmin()
    check = jax.jit(js.check)
    for last, verdict in ((maxima[-1], Verdict.LOCAL_MAXIMUM), (saddle, Verdict.SADDLE)):
        chosen = np.append(maxima[:-1], last)
        parts = {name: x[chosen] for name, x in channel.items() if name != "station"}
        crosstalk = [linalg.block_diag(*x) for x in parts.pop("crosstalk").swapaxes(0, 1)]
        network = {name: np.concatenate(x, -1) for name, x in parts.items()}
        network["station"] = (channel["station"] + 2 * np.arange(len(chosen))[:, None]).ravel()
        network["crosstalk"], joined = np.array(crosstalk), np.concatenate(power[chosen], -1)
        report = check(js.Problem(**network), joined)
        assert report.verdict == verdict
        assert_leads_up(network, joined, report)


def test_a_batch_that_is_split_over_devices():
    problem = js.Problem(**pair(station_budget=np.ones((2, 1))))
    split = jax.NamedSharding(jax.sharding.Mesh(jax.devices()[:2], "x"), jax.P("x"))
    report = js.check(*jax.device_put((problem, np.array([[[0.5, 0.5]], [[0.6, 0.4]]])), split))
    assert report.verdict.tolist() == [Verdict.LOCAL_MAXIMUM, Verdict.NOT_STATIONARY]


def test_the_derivatives_honour_the_cap():
    rng = np.random.default_rng(0)
    channel, power = reference.random_channel(rng, 3, 3)
    channel["max_sinr"] = power / reference.floors(channel, power) * rng.choice([0.5, 2], (3, 3))
    problem, move = js.Problem(**channel), rng.normal(size=(3, 3)) * power
    low, middle, high = (reference.value(channel, power + t * move) for t in (-1e-4, 0, 1e-4))
    slope = (js.sum_rate_gradient(problem, power) * move).sum()
    curvature = np.einsum("nk,nkl,nl", move, js.hessian(problem, power), move)
    np.testing.assert_allclose(slope, (high - low) / 2e-4, rtol=1e-6)
    np.testing.assert_allclose(curvature, (high - 2 * middle + low) / 1e-8, rtol=1e-5)


def test_a_report_prints_in_a_few_lines():
    report = judge(pair(station_budget=1), [[[0.5, 0.5]], [[0.6, 0.4]], [[0.4, 0.6]]])
    assert "2 NOT_STATIONARY, 1 LOCAL_MAXIMUM" in repr(report) and repr(report).count("\n") < 5
    shown = []
    jax.eval_shape(lambda x: shown.append(repr(x)), report)
    assert shown == ["Report: 3 channels, 1 tone, 2 users, traced"]
