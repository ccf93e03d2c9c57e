"""`rate_region` and its plot. Links with no crosstalk have a box for their region."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxspec as js
from jaxspec.studies import region as module

pytestmark = pytest.mark.filterwarnings("error")


def apart(users, scale=1.0, **parts):
    """Alone, user k gets k + 1 bits."""
    budget = (2.0 ** np.arange(1, users + 1) - 1) * scale
    return js.Problem(np.ones((1, users)), np.eye(users)[None], budget, **parts)


def draw(region, **keywords):
    return js.plot.rate_region(region, **keywords, ax=Figure().subplots())


@pytest.fixture
def by_formula(monkeypatch):
    """In place of a solver for each shape: a user with a weight sends at full power."""

    def solve(problem, method):
        power = np.where(np.asarray(problem.weights) > 0, problem.budget, 0)
        rates, zero = np.log1p(power), np.zeros(problem.batch_shape, int)
        return js.Solution(power[..., None, :], rates, rates.sum(-1), rates.sum(-1), zero, zero)

    monkeypatch.setattr(module, "solve", solve)


def test_seven_links_with_no_crosstalk_give_a_square():
    problem = js.Problem(np.ones((1, 7)), np.eye(7)[None], 1.0)
    edge, _, sides = draw(js.rate_region(problem, "greedy")).lines
    np.testing.assert_allclose(edge.get_xydata(), [[1, 1]])
    np.testing.assert_allclose(sides.get_xydata()[[0, 1, 3, 4]], [[0, 1], [1, 1], [1, 1], [1, 0]])


@pytest.mark.parametrize("users", [2, 3, 6, 7, 20])
@pytest.mark.parametrize("points", [3, 5, 21])
def test_the_first_two_users_are_always_swept(by_formula, users, points):
    region = js.rate_region(apart(users), points=points)
    np.testing.assert_allclose(draw(region).lines[0].get_xydata(), [[1, 2]])
    np.testing.assert_allclose(region.weights.sum(1), 1)
    np.testing.assert_allclose(region.weights.max(0), 1)  # Each user still has its corner.


def test_a_named_pair_on_a_batch_as_long_as_the_sweep(by_formula):
    region = js.rate_region(apart(7, np.array([[1.0], [1], [0]])), users=(5, 2), points=3)
    assert region.weights[:, [5, 2]].tolist() == [[1, 0], [0.5, 0.5], [0, 1]]
    assert region.solution.rates.shape == (3, 3, 7) and region.weights.sum() == 3
    ax = draw(region)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[2, 4]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("User 2: rate (bits)", "User 5: rate (bits)")
    np.testing.assert_allclose(draw(region, users=(5, 2)).lines[0].get_xydata(), [[4, 2]])
    with pytest.warns(UserWarning, match=r"users=\(0, 1\)"):
        draw(region, users=(0, 1))


@pytest.mark.parametrize(
    ("users", "keywords", "pair"),
    [(7, {}, (2, 3)), (2, {"points": 2}, (0, 1)), (3, {"weights": np.eye(3)}, (1, 0))],
)
def test_corners_alone_get_no_line(by_formula, users, keywords, pair):
    region = js.rate_region(apart(users), **keywords)
    with pytest.warns(UserWarning, match=rf"users=\({pair[0]}, {pair[1]}\)"):
        warned = draw(region, users=pair)
    for ax in (warned, draw(region.solution, users=pair), draw(region.solution.rates, users=pair)):
        assert {line.get_linestyle() for line in ax.lines} == {"None"}
        assert "corners only" in ax.lines[0].get_label()
    advised = draw(js.rate_region(apart(users), users=pair), users=pair)
    np.testing.assert_allclose(advised.lines[0].get_xydata(), [np.add(pair, 1)])


def test_links_that_must_take_turns_have_a_line_between_their_corners():
    problem = js.Problem(np.ones((1, 7)), 1 + 99 * (1 - np.eye(7))[None], 1.0)
    edge = draw(js.rate_region(problem, "greedy")).lines[0]
    np.testing.assert_allclose(edge.get_xydata(), [[0, 1], [1, 0]])
    assert edge.get_linestyle() == "-"


def test_a_point_that_missed_its_targets_is_not_in_the_region():
    rates = np.log(2) * np.array([[1.0, 2], [9, 9], [2, 1]])
    solution = js.Solution(
        None, rates, None, None, np.array([0, js.Status.TARGETS_MISSED, 0]), None
    )
    edge = draw({"a": solution}).lines[0]
    np.testing.assert_allclose(edge.get_xydata(), [[1, 2], [2, 1]])
    assert edge.get_label() == "a (1 missed targets, left out)"


def test_the_other_users_keep_their_targets():
    # One station has 3 W, and user 0's bit takes 1 W of it.
    parts = {"min_rate": [np.log(2), 0, 0], "station": [0, 0, 0], "station_budget": 3.0}
    region = js.rate_region(apart(3, **parts), "priced", users=(1, 2), points=3)
    expected = np.log([[2, 3, 1], [2, 2, 2], [2, 1, 3]])
    np.testing.assert_allclose(region.solution.rates, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"users": (0, 3)}, "from 0 to 2"),
        ({"users": (1, 1)}, "different users"),
        ({"users": (0, 1, 2)}, "name two"),
        ({"users": (0, 1), "weights": np.eye(3)}, "leave out one"),
    ],
)
def test_bad_users_are_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        js.rate_region(apart(3), **keywords)


def test_points_beside_weights_are_warned_of(by_formula):
    with pytest.warns(UserWarning, match="points has no effect"):
        js.rate_region(apart(2), weights=np.eye(2), points=5)
