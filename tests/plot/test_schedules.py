"""The plots of schedules."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxspec as js
from jaxspec.model.schedule import SchedulerState

BIT = np.log(2)


def continued():
    """Two networks. In the second, two earlier slots gave the users 4 and 0 bits in all."""
    bits = np.array([np.zeros((2, 2)), [[2, 0], [0, 8]]])
    power = np.array([np.zeros((2, 2, 2)), [[[1, 0], [2, 0]], [[0, 5], [0, 0]]]])
    total = np.array([[0, 0], [6, 8]]) * BIT
    unused = dict.fromkeys(SchedulerState._fields)
    state = SchedulerState(**unused | {"slots": np.array([4, 4]), "total": total})
    status = np.array([js.Status.TARGETS_MISSED, 0])
    return js.Schedule(power, bits * BIT, total / 4, np.zeros(2), status, "max-min", state)


def test_it_draws_the_powers_and_the_means_over_all_slots():
    figure = Figure(layout="constrained")
    ax = js.plot.schedule(continued(), channel=1, labels=["$a$", "b"], ax=figure.subplots())
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[2, 2], [3, 1.5]])
    np.testing.assert_allclose(ax.lines[1].get_xydata(), [[2, 0], [3, 2]])
    (image,) = figure.axes[1].images
    assert image.get_array().tolist() == [[3, 0], [0, 5]]
    assert list(image.get_extent()) == [1.5, 3.5, 1.5, -0.5]
    assert ax.lines[0].get_label() == figure.axes[1].get_yticklabels()[0].get_text() == r"\$a\$"
    figure.draw_without_rendering()
    assert all(figure.bbox.contains(*each.get_tightbbox().p1) for each in figure.axes)


@pytest.mark.parametrize(("users", "looks"), [(12, 12), (17, 17), (18, 1)])
def test_the_legend_explains_every_curve(users, looks):
    state = continued().state._replace(slots=np.array(2), total=np.full(users, 2.0))
    ones = np.ones((2, users))
    found = js.Schedule(ones[:, None], ones, ones[0], np.zeros(()), np.zeros(()), "max-min", state)
    figure = Figure(layout="constrained")
    ax = js.plot.schedule(found, ax=figure.subplots())
    assert len({line.get_color() for line in ax.lines}) == len(ax.get_legend().texts) == looks
    assert figure.axes[-1].get_xlabel() == "Power"


def test_the_distribution_is_of_the_mean_rates():
    ax = js.plot.rate_distribution({"mine": continued()}, ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[0].get_xdata(), [0, 0, 0, 1.5, 2])
    assert ax.lines[0].get_label() == "mine (1 missed targets)"


def test_what_cannot_be_drawn_is_refused():
    with pytest.raises(ValueError, match="channel=0"):
        js.plot.schedule(continued())
    with pytest.raises(TypeError, match="pass one result of jaxspec.schedule"):
        js.plot.schedule(continued().power)
    with pytest.raises(TypeError, match="draw it with jaxspec.plot.schedule"):
        js.plot.allocation(continued())
    with pytest.raises(TypeError, match="pass a dict"):
        js.plot.rate_distribution([continued()])
