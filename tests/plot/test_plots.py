"""The plots draw the numbers that they are given, in the units that they name."""

import dataclasses
import io
import subprocess
import sys
from pathlib import Path

import jax
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import jaxspec as js
from jaxspec.studies.region import RateRegion
from jaxspec.sweeps.reading import Sweep

BIT = np.log(2)
RNG = np.random.default_rng(0)
PLACES = RNG.random((2, 3, 4, 2))


def axes():
    return Figure().subplots()


def solution(bits, status=0, history=None):
    rates = np.asarray(bits, float) * BIT
    total, zero = rates.sum(-1), np.zeros(rates.shape[:-1], int)
    return js.Solution(rates[..., None, :], rates, total, total, zero + status, zero, None, history)


def swept(points, bits, methods=("fp",)):
    mean = np.reshape(bits, (len(points), -1)) * BIT
    finished, margin = np.full(len(points), 9), 0 * mean + BIT / 2
    return Sweep(Path(), points, list(methods), 9, finished, mean, margin, mean, mean, mean)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def every_plot(text):
    climbing = solution([[1, 2]], history={"sum_rate": np.array([[1.0, 2.0]])})
    return {
        "allocation": lambda **k: js.plot.allocation(np.eye(2), labels=[text, "b"], **k),
        "bars": lambda **k: js.plot.allocation(np.ones((1, 2)), labels=[text, "b"], **k),
        "heat map": lambda **k: js.plot.allocation(np.ones((3, 200)), unit=text, **k),
        "distribution": lambda **k: js.plot.rate_distribution({text: climbing}, **k),
        "convergence": lambda **k: js.plot.convergence({text: climbing}, **k),
        "region": lambda **k: js.plot.rate_region({text: np.eye(2)}, **k),
        "sweep": lambda **k: js.plot.sweep(swept([{text: text}], [1], [text]), **k),
        "curves": lambda **k: js.plot.curves([1], {text: [1]}, xlabel="x", ylabel="y", **k),
        "layout": lambda **k: js.plot.layout(*PLACES[:, 0], unit=text, **k),
    }


@pytest.mark.parametrize("name", every_plot(""))
@pytest.mark.filterwarnings("error")
def test_a_plot_uses_its_axes_keeps_text_as_text_and_leaves_the_style_alone(name):
    text = r"_my $\nonsense$ net"
    plt.close("all")  # First, since an old Matplotlib warns of figures left by other tests.
    plt.switch_backend("Agg")
    draw, before, ax = every_plot(text)[name], dict(matplotlib.rcParams), axes()
    assert draw(ax=ax) is ax and not plt.get_fignums()
    assert draw().figure is plt.gcf() and dict(matplotlib.rcParams) == before
    plt.close("all")
    if ax.get_legend():
        ax.legend()  # as a user does, to move it
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(picture := io.StringIO(), format="svg")
    assert text in picture.getvalue()


def test_only_a_plot_imports_matplotlib():
    code = "import sys, jaxspec as j; j.compare, j.sweep; exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_an_allocation_as_curves_bars_or_a_map():
    power = RNG.random((2, 5, 9))
    ax = js.plot.allocation(power, channel=1, users=[7, 2], unit="W", ax=axes())
    assert (ax.get_ylabel(), legend(ax)) == ("Power (W)", ["User 7", "User 2"])
    np.testing.assert_array_equal([p.get_data().values for p in ax.patches], power[1].T[[7, 2]])
    bars = js.plot.allocation(power[0, :1], ax=axes()).patches
    np.testing.assert_array_equal([bar.get_height() for bar in bars], power[0, 0])
    (mesh,) = js.plot.allocation(power[:1], ax=axes()).collections
    np.testing.assert_array_equal(mesh.get_array(), power[0].T)


def test_a_spectrum_in_decibels_is_off_between_bands():
    power, hertz = [[100.0], [10.0], [0.0], [1.0]], np.array([1, 2, 7, 8]) * 1e6
    ax = js.plot.allocation(power, frequencies=hertz, unit="mW", decibels=True, ax=axes())
    values, edges, _ = ax.patches[0].get_data()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Frequency (MHz)", "Power (dBm)")
    np.testing.assert_allclose(values, [20, 10, -40, -40, 0])
    np.testing.assert_allclose(edges, [0.5, 1.5, 2.5, 6.5, 7.5, 8.5])


@pytest.mark.parametrize(
    ("of", "bits"), [("rates", [1, 2, 3, 7]), ("sum_rate", [5, 8]), ("least_rate", [1, 2])]
)
def test_a_distribution_says_what_it_left_out(of, bits):
    result = solution([[7, 1], [np.nan, np.nan], [2, 3]], status=np.array([0, 2, 5]))
    ax = js.plot.rate_distribution({"mine": result}, of=of, ax=axes())
    np.testing.assert_allclose(ax.lines[0].get_xdata()[1:], bits)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.linspace(0, 1, len(bits) + 1))
    assert legend(ax) == ["mine (1 missed targets; 1 invalid, left out)"]


def test_a_large_distribution_is_thinned_but_true():
    nats = RNG.exponential(size=(50_000, 2))
    ax = js.plot.rate_distribution(nats, symbol_rate=4000, ax=axes())
    x, share = ax.lines[0].get_xydata()[1:].T
    assert len(x) <= 4000 and "Mbit/s" in ax.get_xlabel()
    expected = scipy.stats.ecdf(nats.ravel() / BIT * 4e-3).cdf.evaluate(x * (1 + 1e-13))
    np.testing.assert_allclose(share, expected)


def test_a_comparison_and_a_real_history_are_drawn():
    link = js.Problem([[1.0], [4.0]], [[[1.0]], [[1.0]]], budget=5.0)
    table = js.compare(link, "iwfa", powers=[0.0, 0.0])
    (curve,) = js.plot.allocation(table["iwfa"], ax=axes()).patches
    np.testing.assert_allclose(curve.get_data().values, [4, 1])
    ax = js.plot.rate_distribution(table, ax=axes())
    assert [line.get_xdata()[-1] for line in ax.lines] == pytest.approx([np.log2(6.25), 0])
    assert len({line.get_color() for line in ax.lines}) == 2
    ax = js.plot.convergence(js.solve(link, "iwfa", history=True), ax=axes())
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(np.log2(6.25))


def test_convergence_is_the_mean_in_bits_until_the_last_change():
    def run(*steps):
        return solution([[1], [1]], history={"sum_rate": np.array(steps) * BIT})

    runs = {"slow": run([1, 2, 3, 3, 3], [3, 4, 5, 5, 5]), "once": run([1], [2])}
    slow, once = js.plot.convergence(runs, ax=axes()).lines
    np.testing.assert_allclose(slow.get_xydata(), [[1, 2], [2, 3], [3, 4]])
    np.testing.assert_allclose(once.get_ydata(), [1.5] * 3)


@given(st.lists(st.tuples(*[st.integers(0, 4)] * 3), min_size=1, max_size=12))
def test_a_regions_line_joins_the_points_that_none_beats(bits):
    pairs = {(z, x) for x, _, z in bits}
    best = [p for p in pairs if not any(q != p and q[0] >= p[0] and q[1] >= p[1] for q in pairs)]
    ax = js.plot.rate_region(RateRegion(0, solution(bits)), users=(2, 0), ax=axes())
    np.testing.assert_allclose(ax.lines[0].get_xydata(), sorted(best))
    assert ax.get_xlabel() == "User 2: rate (bits)"


def test_a_sweep_has_a_curve_and_a_band_for_each_other_setting():
    points = [{"links": k, "gap_db": gap} for k in (2, 4) for gap in (6.0, 0.0, 3.0)]
    result = swept(points, [1, 3, 2, 4, 6, 5])
    ax = js.plot.sweep(result, ax=axes())
    assert (ax.get_xlabel(), legend(ax)) == ("gap (dB)", ["fp, links = 2", "fp, links = 4"])
    np.testing.assert_allclose(ax.lines[1].get_xydata(), [[0, 6], [3, 5], [6, 4]])
    band = {tuple(corner) for corner in ax.collections[1].get_paths()[0].vertices.round(9)}
    assert band == {(0, 5.5), (0, 6.5), (3, 4.5), (3, 5.5), (6, 3.5), (6, 4.5)}
    (line,) = js.plot.sweep(result, at={"gap_db": 3}, ax=axes()).lines
    np.testing.assert_allclose(line.get_xydata(), [[2, 2], [4, 5]])


def test_a_sweep_over_targets_names_their_unit_and_counts_the_misses():
    result = swept([{"min_rate": "1bit"}, {"min_rate": "2bit"}], [2, 3])
    ax = js.plot.sweep(dataclasses.replace(result, missed=np.array([[1], [4]])), ax=axes())
    assert (ax.get_xlabel(), legend(ax)) == ("min_rate", ["fp (5 missed targets, left out)"])
    assert js.plot.sweep(swept([{"min_rate": 1.0}], [2]), ax=axes()).get_xlabel().endswith("(nats)")


def test_a_lone_point_shows_students_interval():
    samples = RNG.random((1, 7))
    ax = js.plot.curves(["a"], {"b": samples}, xlabel="x", ylabel="y", ax=axes())
    expected = scipy.stats.ttest_1samp(samples[0], 0).confidence_interval()
    np.testing.assert_allclose(ax.collections[-1].get_segments()[0][:, 1], expected)


def test_a_layout_marks_the_active_links():
    result = solution([[1, 1, 1, 1], [0, 5, 1e-9, 1e-3], [0, 0, 0, 0]])
    ax = js.plot.layout(*PLACES, result, channel=1, ax=axes())
    assert legend(ax)[:2] == ["Active (2)", "Silent (2)"] and ax.get_xlabel() == "x (m)"
    np.testing.assert_allclose(
        ax.collections[0].get_segments(), PLACES[:, 1, [1, 3]].swapaxes(0, 1)
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.plot.allocation(np.ones((3, 2, 2))), "such as channel=0"),
        (lambda: js.plot.allocation(np.ones((3, 2, 2)), channel=3), "channel is 3"),
        (lambda: js.plot.allocation(solution([1, 2]), channel=1), "such as channel=0"),
        (lambda: js.plot.allocation(1.0), "one number"),
        (lambda: js.plot.allocation(-np.ones((3, 2))), "zero or more"),
        (lambda: js.plot.allocation(np.ones((3, 2)), users=[2]), "from 0 to 1"),
        (lambda: js.plot.allocation(np.ones((3, 2)), labels="ab"), "a name for each"),
        (lambda: js.plot.allocation(np.ones((2, 2)), frequencies=[2, 1]), "rising"),
        (lambda: js.plot.allocation(np.ones((2, 2)), ax=Figure()), "one Matplotlib Axes"),
        (lambda: jax.jit(js.plot.allocation)(np.ones((2, 2))), "outside jit"),
        (lambda: js.plot.rate_distribution([solution([1])]), "pass a dict"),
        (lambda: js.plot.allocation({"a": solution([1])}), "choose one"),
        (lambda: js.plot.rate_distribution({}), "nothing to draw"),
        (lambda: js.plot.rate_distribution(js.Problem([[1]], [[[1]]], 1)), "solve it first"),
        (lambda: js.plot.convergence(solution([1])), "history=True"),
        (lambda: js.plot.rate_region(solution([1, 2])), "points"),
        (lambda: js.plot.sweep(swept([{"a": 1}], [1]), at={"a": 2}), "choose from 1"),
        (lambda: js.plot.sweep(swept([{"a": 1}], [1]), "b"), "choose from a"),
        (lambda: js.plot.layout(*PLACES, np.ones((5, 4)), channel=1), "does not fit"),
        (lambda: js.plot.layout(*PLACES, np.ones((3, 5)), channel=1), "is for 5 links"),
        (lambda: js.plot.layout(*PLACES, [1, 1, 1, -1], channel=1), "zero or more"),
        (lambda: js.plot.layout(PLACES[0, 0], PLACES[1, 0, :2]), "one of each"),
    ],
)
def test_bad_input_names_the_fix_and_opens_no_figure(call, message):
    before = plt.get_fignums()
    with pytest.raises((TypeError, ValueError), match=message):
        call()
    assert plt.get_fignums() == before
