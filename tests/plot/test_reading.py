"""The plots read powers and rates as the other functions do."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxspec as js

pytestmark = pytest.mark.filterwarnings("error")

BIT = np.log(2)
PLACES = np.random.default_rng(0).random((2, 3, 4, 2))
ROWS = np.array([[1.0, 2, 3, 4], [0, 5, -1e-9, 6], [7, 0, 0, 0]])
ROW = [0, 5, 0, 6]


def axes():
    return Figure().subplots()


def ones(batch, tones, users):
    return js.Problem(np.ones((*batch, tones, users)), np.ones((tones, users, users)), 20.0)


def solution(power):
    rates = np.log1p(np.maximum(power, 0)).sum(-2)
    total, zero = rates.sum(-1), np.zeros(rates.shape[:-1], int)
    return js.Solution(power, rates, total, total, zero, zero)


def drawn(ax):
    """What the x axis counts, and the heights over it."""
    if ax.get_xlabel() == "User":
        return "users", [bar.get_height() for bar in ax.patches]
    return "tones", ax.patches[0].get_data().values.tolist()


def steps(ax):
    return [line.get_xdata()[1:].tolist() for line in ax.lines]


@pytest.mark.parametrize(
    ("power", "keywords", "over"),
    [
        (ROWS, {"channel": 1}, "users"),
        (ROWS[1], {}, "users"),
        (ROWS[1:2], {"channel": 0}, "users"),
        (ROWS[:, None], {"channel": np.array(1)}, "users"),
        (np.stack([0 * ROWS, ROWS]), {"channel": (1, 1)}, "users"),
        (solution(ROWS[:, None]), {"channel": -2}, "users"),
        (ROWS, {"channel": 1, "problem": ones((3,), 1, 4)}, "users"),
        (ROWS, {"channel": 1, "problem": ones((3,), 4, 1)}, "tones"),
        (ROWS[1], {"problem": ones((), 4, 1)}, "tones"),
        (ROWS, {"channel": 1, "frequencies": [1, 2, 3, 4]}, "tones"),
        (ROWS[1], {"labels": ["link"]}, "tones"),
        (ROWS.T, {"users": [1]}, "tones"),
    ],
)
def test_an_allocation_in_every_shape(power, keywords, over):
    assert drawn(js.plot.allocation(power, **keywords, ax=axes())) == (over, ROW)


def test_the_problem_decides_what_is_a_batch_and_what_is_residue():
    with pytest.raises(ValueError, match="such as channel=0"):
        js.plot.allocation(ROWS, problem=ones((3,), 1, 4))
    silent = js.plot.allocation([-1e-9, 0], problem=ones((), 1, 2), ax=axes())
    assert drawn(silent) == ("users", [0, 0])
    silent = js.plot.allocation([[1, 1], [-1e-9, 0]], channel=1, ax=axes())
    assert drawn(silent) == ("users", [0, 0])


@pytest.mark.parametrize(
    ("places", "power", "keywords"),
    [
        (PLACES, ROWS, {"channel": 1}),
        (PLACES[:, 1], ROWS, {"channel": 1}),
        (PLACES, ROWS[1], {"channel": 1}),
        (PLACES[:, None], ROWS[None], {"channel": (0, 1)}),
        (PLACES, ROWS[[1, 1]], {"channel": 1, "problem": ones((3,), 2, 4)}),
    ],
)
def test_a_layout_in_every_shape(places, power, keywords):
    active = js.plot.layout(*places, power, **keywords, ax=axes()).collections[0]
    np.testing.assert_allclose(active.get_segments(), PLACES[:, 1, [1, 3]].swapaxes(0, 1))


def test_a_layout_of_one_link_on_several_tones():
    for channel, label in enumerate(["Active (1)", "Active (0)"]):
        power = [[0, 0, 1], [0, 0, 0], [1, 1, 1]]
        ax = js.plot.layout(*PLACES[:, :, :1], power, channel=channel, ax=axes())
        assert ax.collections[0].get_label() == label


@pytest.mark.parametrize(
    ("draw", "rows"),
    [(js.plot.allocation, 100), (lambda *x, **k: js.plot.layout(*PLACES[:, 0], *x, **k), 3)],
)
def test_rows_that_may_be_channels_are_refused(draw, rows):
    power = np.ones((rows, 4))
    with pytest.raises(ValueError, match=f"{rows} tones or channels"):
        draw(power, ax=axes())
    draw(power, channel=2, ax=axes())
    draw(power[None], ax=axes())
    draw(power, problem=ones((), rows, 4), ax=axes())
    draw(solution(power), ax=axes())


@pytest.mark.parametrize("of", ["rates", "sum_rate", "least_rate"])
def test_a_vector_is_never_reduced(of):
    nats = np.array([3, np.nan, -1e-12, 2]) * BIT
    ax = js.plot.rate_distribution({"mine": nats}, of=of, ax=axes())
    assert steps(ax) == [pytest.approx([0, 2, 3])]
    assert ax.lines[0].get_label() == "mine (1 invalid, left out)"


@pytest.mark.parametrize("batch", [(), (2,), (2, 2), (2, 3)])
def test_beside_a_solution_an_array_is_read_by_its_shape(batch):
    solved = solution(np.ones((*batch, 1, 2)))
    results = {"solution": solved, "rates": solved.rates, "sums": solved.sum_rate}
    ax = js.plot.rate_distribution(results, of="sum_rate", ax=axes())
    assert steps(ax) == [pytest.approx([2] * int(np.prod(batch)))] * 3


@pytest.mark.torch
def test_pytorchs_solutions_and_tensors_with_gradients():
    torch = pytest.importorskip("torch")
    from jaxspec.torch import Solution

    def tensor(x):
        return torch.tensor(x, dtype=torch.float64, requires_grad=True)

    plain = solution(ROWS[:, None])
    numbers = plain.power, plain.rates, plain.sum_rate, plain.objective
    solved = Solution(*map(tensor, numbers), torch.tensor([0, 0, 5]), torch.zeros(3))
    for power in (solved, solved.power, tensor(ROWS), list(tensor(ROWS))):
        ax = js.plot.allocation(power, channel=torch.tensor(1), ax=axes())
        assert drawn(ax) == ("users", ROW)
        ax = js.plot.layout(*tensor(PLACES), power, channel=1, ax=axes())
        assert ax.collections[0].get_label() == "Active (2)"
    results = {"a": solved, "b": solved.rates, "c": solved.sum_rate}
    ax = js.plot.rate_distribution(results, of="sum_rate", ax=axes())
    assert steps(ax) == [pytest.approx(np.log2([8, 42, 120]))] * 3
    assert ax.lines[0].get_label() == "a (1 missed targets)"
    ax = js.plot.rate_region(solved, users=torch.tensor([0, 1]), ax=axes())
    np.testing.assert_allclose(ax.lines[0].get_xydata(), np.log2([[1, 6], [2, 3]]))
    for x in (tensor([1, 5]), list(tensor([1, 5]))):
        ax = js.plot.curves(x, {"a": list(tensor([2, 3]))}, xlabel="", ylabel="", ax=axes())
        assert ax.lines[0].get_xydata().tolist() == [[1, 2], [5, 3]]
