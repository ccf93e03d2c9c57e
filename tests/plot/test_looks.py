"""Curves can be told apart, and no label hides them."""

import itertools

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

import jaxspec as js
from jaxspec.methods.registry import ONE_TONE_METHODS

METHODS = [*js.METHODS, *ONE_TONE_METHODS, "whole-bits"]
LONG = "a graph network that costs $5, trained on 10,000 layouts with no channel knowledge, seed "
PLOTS = {
    "allocation": lambda x, ax: js.plot.allocation(np.eye(len(x)), labels=x, ax=ax),
    "distribution": lambda x, ax: js.plot.rate_distribution(dict.fromkeys(x, [1, 2]), ax=ax),
    "region": lambda x, ax: js.plot.rate_region(dict.fromkeys(x, [[1, 2]]), ax=ax),
    "curves": lambda x, ax: js.plot.curves(
        [1], dict.fromkeys(x, [1]), xlabel="x", ylabel="", ax=ax
    ),
}


def in_lab(colour):
    """CIE L*a*b*, in which a distance of about 2 can just be seen."""
    rgb = np.array(to_rgb(colour))
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    to_xyz = [[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]]
    xyz = to_xyz @ linear / [0.9505, 1, 1.089]
    x, y, z = np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116)
    return np.array([116 * y - 16, 500 * (x - y), 200 * (y - z)])


@pytest.mark.parametrize(
    "calls",
    [
        [METHODS],
        [list("abcdefghijklmnop")],
        [["mine", "iwfa", "fp", "FP", "dual-b", "on-off", "yours"]],
        [["dual-b", "iwfa"], ["mine"], ["yours"]],
    ],
)
def test_any_two_curves_differ_in_colour_and_in_marker(calls):
    ax = Figure().subplots()
    for labels in calls:
        PLOTS["curves"](labels, ax)
    for one, other in itertools.combinations(ax.lines, 2):
        assert np.linalg.norm(in_lab(one.get_color()) - in_lab(other.get_color())) > 25
        assert one.get_marker() != other.get_marker()


def test_past_the_last_colour_the_dashes_differ():
    ax = Figure().subplots()
    PLOTS["distribution"]([f"run {i}" for i in range(40)], ax)
    assert len({(line.get_color(), line.get_linestyle()) for line in ax.lines}) == 40


@pytest.mark.parametrize("plot", PLOTS)
@pytest.mark.parametrize(
    ("layout", "stem"), [("constrained", LONG), (None, LONG), (None, "$" * 900)]
)
@pytest.mark.filterwarnings("error")
def test_a_long_label_is_on_the_page_and_off_the_plot(plot, layout, stem):
    ax = Figure(layout=layout).subplots()
    PLOTS[plot]([f"{stem}{i}" for i in range(3)], ax)
    ax.figure.draw_without_rendering()
    legend, page = ax.get_legend().get_window_extent(), ax.figure.bbox
    assert page.contains(*legend.min) and page.contains(*legend.max)
    assert not legend.overlaps(ax.bbox) and not legend.overlaps(ax.xaxis.get_tightbbox())
    assert ax.bbox.width > 0.7 * page.width and ax.bbox.height > 0.4 * page.height
    texts = [text.get_text() for text in ax.get_legend().get_texts()]
    assert [text[-1] for text in texts] == list("012")
    assert all(text.count("$") == text.count(r"\$") for text in texts)
    if stem == LONG:
        assert texts[0].replace("\n", " ").replace("\\", "") == f"{LONG}0"


def test_labels_that_differ_only_in_the_middle_stay_apart():
    ax = Figure().subplots()
    PLOTS["distribution"]([f"{LONG}{i} {LONG}" for i in range(6)], ax)
    assert len({text.get_text() for text in ax.get_legend().get_texts()}) == 6


def test_a_short_legend_stays_inside_and_the_axes_where_they_were():
    ax = Figure().subplots()
    before = ax.bbox.bounds
    PLOTS["distribution"](["fp", "mine"], ax)
    assert ax.bbox.bounds == before and ax.get_legend().get_window_extent().overlaps(ax.bbox)


def test_long_names_of_ticks_do_not_run_together():
    ax = Figure(layout="constrained").subplots()
    js.plot.allocation(np.ones(4), labels=[f"{LONG}{k}" for k in range(4)], ax=ax)
    ax.figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert not any(left.overlaps(right) for left, right in itertools.pairwise(boxes))
