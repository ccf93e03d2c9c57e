"""`certify` under targets, caps and stations."""

import itertools

import jax
import numpy as np
import pytest
from cases import unit_diagonal
from checks import constrained_reference as reference
from hypothesis import given
from hypothesis import strategies as st

import jaxspec as js
from jaxspec.bounds import boxes
from jaxspec.bounds.tones import as_tones

Outcome = js.Certificate.Outcome
TOTALS = {"min_rate", "station_budget"}


def brute_force(channel, start, levels):
    """The best feasible point of a grid that is dense near zero, or SLSQP's end from there."""
    shares = np.r_[0, np.geomspace(1e-4, 0.1, levels // 2), np.linspace(0.15, 1, levels // 2)]
    grid = np.stack(np.meshgrid(*[shares] * start.size), -1).reshape(-1, *start.shape)
    grid = np.concatenate([np.minimum(grid * channel["budget"], channel["mask"]), start[None]])

    def best(power):
        feasible = reference.slacks(channel, power).min(-1) >= -1e-12
        return power[np.where(feasible, reference.value(channel, power), -1).argmax()]

    found = best(grid)
    return best(np.stack([found, reference.slsqp(channel, found)]))


@given(st.integers(0, 2**32 - 1), st.sampled_from([(1, 3, 30), (2, 2, 14), (1, 4, 14)]))
def test_the_bound_is_above_brute_force(seed, size):
    rng = np.random.default_rng(seed)
    channel, start = reference.random_channel(rng, *size[:2], noise=(-3, -0.5))
    shared = size[:2] != (1, 3)
    if not shared:
        channel["station_budget"] = np.full(2, np.inf)
    power = brute_force(channel, start, size[2])
    best = reference.value(channel, power)
    certificate = js.certify(js.Problem(**channel), [power, start, 0 * start], 1e-3, max_work=2e5)
    assert (certificate.upper_bound >= best).all()
    assert certificate.objective[0] == pytest.approx(best)
    if not shared:  # Targets and caps leave no gap on one tone, but the grid is coarse.
        assert (certificate.upper_bound <= 1.03 * best).all()


@given(st.integers(0, 2**32 - 1))
def test_a_box_bounds_every_allowed_point_in_it(seed):
    rng, shape = np.random.default_rng(seed), (3, 200)
    channel = {"noise": 10 ** rng.uniform(-5, -1, shape).T}
    channel["crosstalk"] = unit_diagonal(10 ** rng.uniform(-3, 0, (200, 3, 3)))
    channel["crosstalk"][::2] *= 1 - np.eye(3)  # The other tones have self-interference.
    weights, prices = rng.choice([0, 0.5, 1], 3), rng.choice([0, 0.1, 10], 3)
    high = 10 ** rng.uniform(-3, 0, shape)
    low = high * rng.choice([0, 1e-6, 0.1, 0.9, 1 - 1e-13, 1], shape)
    shares = np.array(list(itertools.product([0, 1e-4, 0.01, 0.3, 0.7, 1], repeat=3)))
    power = low.T + shares[:, None] * (high - low).T
    sinr = power / (channel["noise"] + np.einsum("ntr,...nt->...nr", channel["crosstalk"], power))
    # Limits that cut through the box, with one of its points on them.
    inside = np.maximum(sinr[rng.integers(len(shares), size=200), np.arange(200)], 1e-9)
    most, least = (inside * rng.choice(x, (200, 3)) for x in ([1, 2, np.inf], [1, 0.5, 0]))
    with np.errstate(all="ignore"), pytest.MonkeyPatch.context() as patch:
        patch.setattr(boxes, "_SHRINK_PASSES", 0)  # Shrinking keeps the maxima only.
        tones = as_tones(*channel.values(), np.ones(3), weights, np.ones((200, 3)), most, 1.0)
        tones = tones._replace(min_sinr=least.T).at(prices)
        bound = boxes.tighten(tones, boxes.Boxes(np.arange(200), low, high, high, np.inf)).bound
    allowed = ((sinr >= least) & (sinr <= most)).all(-1)
    assert (bound >= np.log1p(sinr) @ weights - power @ prices)[allowed].all()


@pytest.mark.parametrize("tones", [1, 16])
@pytest.mark.parametrize(
    ("constraint", "power"),
    [
        ({"max_sinr": [3, 1]}, [3, 1]),
        ({"station": [0, 0], "station_budget": 4}, [2, 2]),
        ({"station": [0, 0], "station_budget": 4, "min_rate": [np.log(4), 0]}, [3, 1]),
    ],
)
def test_separate_links_have_their_exact_optimum_and_prices(tones, constraint, power):
    totals = {name: np.multiply(constraint[name], tones) for name in TOTALS & set(constraint)}
    problem = js.Problem(
        np.ones((tones, 2)), np.zeros((tones, 2, 2)), 9 * tones, **constraint | totals
    )
    certificate = js.certify(problem, np.tile(power, (tones, 1)), 1e-6)
    assert certificate.outcome == Outcome.REACHED
    assert certificate.upper_bound == pytest.approx(tones * np.log1p(power).sum(), rel=2e-6)
    if "station" in constraint:
        np.testing.assert_allclose(certificate.station_prices, 1 / (1 + power[1]), rtol=0.02)
    if "min_rate" in constraint and tones > 1:
        np.testing.assert_allclose(certificate.min_rate_prices, [1, 0], atol=0.05)


def test_a_missed_target_is_never_near_the_optimum():
    # Alone, the first link gets log(101). The second one's target holds it to a power of 0.99.
    problem = js.Problem([[0.01, 0.01]], np.ones((1, 2, 2)), 1.0, [1, 0], min_rate=[0, np.log(2)])
    certificate = js.certify(problem, [[[1, 0]], [[0.99, 1]], [[0.99, 1 - 1e-8]], [[1, 1]]], 1e-4)
    missed, reached = Outcome.TARGETS_MISSED, Outcome.REACHED
    assert certificate.outcome.tolist() == [missed, reached, reached, missed]
    np.testing.assert_allclose(certificate.upper_bound, np.log1p(0.99 / 1.01), rtol=2e-4)
    assert (certificate.rel_gap[[0, 3]] == np.inf).all() and (certificate.rel_gap >= 0).all()


@pytest.mark.parametrize("tones", [1, 2])
@pytest.mark.parametrize("parts", [{"min_rate": 9.0}, {"min_rate": 0.1, "mask": [1, 0]}])
def test_targets_that_nothing_can_meet(tones, parts):
    problem = js.Problem(np.ones((tones, 2)), np.ones((tones, 2, 2)), 1.0, **parts)
    certificate = js.certify(problem, np.zeros((tones, 2)))
    assert certificate.outcome == Outcome.TARGETS_MISSED and certificate.upper_bound == 0


def test_power_that_no_receiver_hears_meets_no_target():
    problem = js.Problem([[1, np.inf]], np.zeros((1, 2, 2)), 1.0, min_rate=[0, 0.1])
    assert js.certify(problem, [[1, 1]]).outcome == Outcome.TARGETS_MISSED


@pytest.mark.parametrize("function", [js.check, js.certify])
def test_an_empty_batch_is_refused(function):
    with pytest.raises(ValueError, match="at least one channel"):
        function(js.Problem([[1]], [[[1]]], 1.0), np.ones((0, 1, 1)))


def test_an_overspent_station_is_refused():
    problem = js.Problem([[1, 1]], np.ones((1, 2, 2)), 1.0, station=[1, 1], station_budget=1)
    with pytest.raises(ValueError, match=r"by station\[1\] is 1.01.*over its station_budget"):
        js.certify(problem, [[0.5, 0.51]])
    assert js.certify(problem, [[1, 1e-6]]).outcome == Outcome.REACHED


def test_groups_of_a_large_network_keep_their_constraints():
    """Forty cells of two links, with no crosstalk, and too little work to search them together."""
    links = np.ones((2, 80)), np.zeros((2, 80, 80)), 9.0
    shared = {"station": np.arange(80) % 40, "station_budget": 8.0}
    problem = js.Problem(*links, min_rate=np.repeat([2 * np.log(4), 0], 40), **shared)
    certificate = js.certify(problem, np.tile(np.repeat([3.0, 1.0], 40), (2, 1)), max_work=3e5)
    assert 80 * np.log(8) <= certificate.upper_bound <= 1.03 * 80 * np.log(8)


def test_progress_and_a_short_repr(capsys):
    problem = js.Problem(np.ones((3, 1, 1)), np.ones((1, 1, 1)), 1.0, min_rate=[[0], [0], [0.6]])
    certificate = js.certify(problem, [[0.5]])
    assert capsys.readouterr() == ("", "")
    assert "2 DUAL_LIMIT, 1 TARGETS_MISSED" in repr(certificate)
    assert repr(certificate).count("\n") < 6
    shown = []
    jax.eval_shape(lambda x: shown.append(repr(x)), certificate)
    assert shown == ["Certificate: 3 channels, 1 user, traced"]
    js.certify(problem, [[0.5]], progress=True)
    assert "3 of 3 channels" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("shortfall", "outcome"), [(1e-7, Outcome.REACHED), (1e-5, Outcome.TARGETS_MISSED)]
)
def test_a_target_is_met_within_a_millionth(shortfall, outcome):
    problem = js.Problem([[1.0]], [[[1.0]]], 1.0, min_rate=np.log(2) * (1 + shortfall))
    assert js.certify(problem, [[1.0]]).outcome == outcome


def test_only_the_sum_rate_is_bounded():
    problem = js.Problem([[1.0]], [[[1.0]]], 1.0)
    for goal in (None, "sum-rate", js.utilities.total_rate):
        certificate = js.certify(problem, [[1.0]], goal=goal)
        assert certificate.upper_bound == pytest.approx(np.log(2))
    assert "sum-rate only" in repr(certificate)
    for goal in ("max-min", js.utilities.AlphaFair(2), js.goals.Efficiency(1.0)):
        with pytest.raises(ValueError, match=r"bounds the \(weighted\) sum-rate only"):
            js.certify(problem, [[1.0]], goal=goal)
