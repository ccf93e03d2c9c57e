"""Small cases whose answers are known by hand, and bad input."""

import jax
import numpy as np
import pytest
from checks.reference import judge

import jaxspec as js
from jaxspec import Verdict

INF = np.inf


@pytest.mark.parametrize(
    ("noise", "verdict"),
    [
        (5 / 6 - 1e-4, Verdict.NOT_STATIONARY),
        (5 / 6, Verdict.SADDLE),
        (5 / 6 + 1e-4, Verdict.LOCAL_MAXIMUM),
    ],
)
def test_the_counterexample_to_proposition_2_3(noise, verdict):
    report = judge([[1, noise], [noise, 1]], 0.5, 1, np.eye(2))
    assert report.verdict == verdict
    np.testing.assert_allclose(report.multipliers[:2], 0.5)


def test_a_saddle_keeps_its_way_up_under_residue():
    power = np.where(np.eye(2), 1 - 1e-12, 1e-12)
    assert judge([[1, 5 / 6], [5 / 6, 1]], 0.5, 1, power).verdict == Verdict.SADDLE


WATER = {"noise": [[1], [4], [6]], "crosstalk": 1, "budget": 5}
PAIR = {"noise": [[1, 1], [1, 1]], "budget": 2}
MAXIMA = {
    "water-filling": (WATER | {"power": [[4], [1], [0]]}, [1 / 5]),
    "a tone at the water line": (WATER | {"budget": 3, "power": [[3], [0], [0]]}, [1 / 4]),
    "a mask": (WATER | {"mask": 3.5, "power": [[3.5], [1.5], [0]]}, [1 / 5.5]),
    "a mask at the water line": (WATER | {"mask": 4, "power": [[4], [1], [0]]}, [1 / 5]),
    "masks below the budget": (WATER | {"mask": 1, "power": 1}, [0]),
    "no free power": (
        WATER | {"mask": 5, "noise": [[1], [9], [9]], "power": [[5], [0], [0]]},
        [1 / 9],
    ),
    "a zero mask": (WATER | {"mask": [[0], [9], [9]], "power": [[0], [3.5], [1.5]]}, [1 / 7.5]),
    "a zero budget": (WATER | {"budget": 0, "power": 0}, [1]),
    "no signal": (WATER | {"noise": [[INF]] * 3, "power": 1}, [0]),
    "weights": (WATER | {"weights": 3, "power": [[4], [1], [0]]}, [3 / 5]),
    "no crosstalk": (PAIR | {"crosstalk": 0, "power": 1}, [0.5, 0.5]),
    "a harmless user of no weight": (
        PAIR | {"crosstalk": 0, "weights": [1, 0], "power": 1},
        [0.5, 0],
    ),
    "a silent user of no weight": (
        PAIR | {"crosstalk": 1, "weights": [1, 0], "power": [1, 0]},
        [0.5, 0],
    ),
    "one link off": (
        {"noise": [[0.01, 0.01]], "crosstalk": 0.9, "budget": 1, "power": [1, 0]},
        [1 / 1.01, 0],
    ),
    "residue with a zero budget": (
        PAIR | {"crosstalk": 1, "budget": [2, 0], "power": [1, 1e-12]},
        [0.5, 0],
    ),
}


@pytest.mark.parametrize("name", MAXIMA)
def test_known_maxima(name):
    case, multipliers = MAXIMA[name]
    report = judge(**case)
    assert report.verdict == Verdict.LOCAL_MAXIMUM
    np.testing.assert_allclose(report.multipliers[: len(multipliers)], multipliers, atol=1e-14)


@pytest.mark.parametrize(
    "case",
    [
        WATER | {"power": 0},
        WATER | {"power": [[3.5], [0.5], [0]]},
        WATER | {"power": [[0], [0], [5]]},
        WATER | {"noise": [[1], [4], [INF]], "power": [[3.5], [0.5], [1]]},
        WATER | {"mask": 2.5, "power": [[2.5], [0], [2.5]]},
        PAIR | {"crosstalk": 1, "weights": [1, 0], "power": 1},
    ],
)
def test_known_non_stationary_points(case):
    assert judge(**case).verdict == Verdict.NOT_STATIONARY


@pytest.mark.parametrize(
    ("users", "noise", "crosstalk", "verdict"),
    [
        (2, 1, 0.05, "LOCAL_MAXIMUM"),
        (2, 1, 0.9, "SADDLE"),
        # Without noise, two users' rate is convex in the logarithm of their ratio of powers.
        (2, 1e-9, 0.05, "SADDLE"),
        (3, 1e-9, 0.01, "LOCAL_MAXIMUM"),
        (3, 1e-9, 0.9, "SADDLE"),
    ],
)
def test_equal_sharing(users, noise, crosstalk, verdict):
    assert judge(np.full((2, users), noise), crosstalk, 2, 1).verdict == Verdict[verdict]


def test_the_curvature_of_water_filling():
    # Both slopes are 1/5 and fall by 1/25. With the price, their terms add up to 2/5. With the
    # padding, the goal is ln 6.25 over 3 users and 3 tones: the finest scale, and so the unit.
    expected = -(1 / 25) * (np.log(6.25) / 9) / (2 / 5) ** 2
    assert judge(**WATER, power=[[4], [1], [0]]).curvature == pytest.approx(expected, rel=0.01)
    assert judge(**WATER, mask=1, power=1).curvature < -1e2  # Only the padding can move.
    assert np.isnan(judge(**WATER, power=0).curvature)


def test_curvature_below_rounding_is_undecided():
    # Raising all powers on one tone and lowering them on the other costs about 1e-20.
    assert judge(np.full((2, 3), 1e-20), 0.01, 2, 1).verdict == Verdict.UNDECIDED


def test_a_real_power_far_below_the_budget_is_not_residue():
    # User 1 gains 2 log(1 + s / 1e-12) and costs about 3 log(1 + s / 3e-12) - so s is 3e-12.
    case = {
        "noise": [[3e-12, 1e-12]],
        "crosstalk": [[1, 0], [1, 1]],
        "budget": 1,
        "weights": [3, 2],
    }
    assert judge(**case, power=[1, 3e-12]).verdict == Verdict.LOCAL_MAXIMUM
    assert judge(**case, power=[1, 2e-12]).verdict == Verdict.NOT_STATIONARY


def test_the_residual_and_its_tolerance():
    # The slopes are 1/5.01 and 1/4.99, each about 0.2% from the multiplier, over a sum of two.
    case = WATER | {"power": [[4.01], [0.99], [0]]}
    assert judge(**case).kkt_residual == pytest.approx(1e-3, rel=1e-2)
    assert judge(**case, tol=9e-4).verdict == Verdict.NOT_STATIONARY
    assert judge(**case, tol=11e-4).verdict == Verdict.LOCAL_MAXIMUM


@pytest.mark.parametrize(
    "change",
    [
        {"power": [[4], [1.001], [0]]},
        {"power": [[4], [1], [-1e-6]]},
        {"power": [[4], [1], [0]], "mask": 3.999},
        {"power": [[1e-3], [0], [0]], "budget": 0},
        {"power": [[4.01], [1], [0]], "tol": 0.1},
    ],
)
def test_infeasible_is_a_verdict(change):
    report = judge(**WATER | change)
    assert report.verdict == Verdict.INFEASIBLE and report.kkt_residual > 0


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"power": [[1, np.nan]]}, ValueError, r"power\[0, 1\] is NaN"),
        ({"power": [[1], [1]]}, ValueError, r"power has shape \(2, 1\)"),
        ({"problem": None}, TypeError, "problem is a NoneType"),
        ({"tol": 0}, ValueError, "tol is 0"),
        ({"tol": [1e-6, 1e-6]}, ValueError, "tol has shape"),
        ({"zero_tol": np.nan}, ValueError, "zero_tol is NaN"),
        ({"goal": "fair"}, ValueError, "goal is 'fair'"),
        ({"goal": lambda rates: rates}, ValueError, "must return a scalar"),
    ],
)
def test_bad_input(change, error, message):
    good = {"problem": js.Problem([[1, 1]], np.ones((1, 2, 2)), 1), "power": [[1, 0]]}
    with pytest.raises(error, match=message):
        js.check(**good | change)


def test_batches_broadcast():
    problem = js.Problem(np.ones((5, 1, 3, 2)), np.ones((3, 2, 2)), 1)
    report = jax.eval_shape(js.check, problem, np.ones((4, 3, 2)))
    assert report.verdict.shape == (5, 4) and report.direction.shape == (5, 4, 3, 2)
