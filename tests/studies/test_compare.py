"""`compare` in Python."""

import html
import re

import cases
import jax
import numpy as np
import pytest
import scipy.stats

import jaxspec as js
from jaxspec.studies import comparison

# One link on two tones, where water-filling a budget of 5 gives (4, 1).
LINK = js.Problem([[1.0], [4.0]], [[[1.0]], [[1.0]]], budget=5.0)


def test_the_numbers_with_weights_a_batch_shape_and_own_powers(capsys):
    problem = js.Problem(
        **{n: x.reshape(4, 8, *x.shape[1:]) for n, x in cases.small_arrays().items()}
    )
    own = np.full((4, 3), 0.25)
    table = js.compare(problem, ["iwfa", js.IWFA(max_steps=1)], powers={"mine": own})
    assert list(table) == ["iwfa", "IWFA(max_steps=1)", "mine"]
    powers = [js.solve(problem, m).power for m in ("iwfa", js.IWFA(max_steps=1))] + [own]
    weights = np.asarray(problem.weights)
    bits = np.array([(cases.rates(problem, p) * weights).sum(-1).ravel() for p in powers]) / np.log(
        2
    )
    for row, values, power in zip(table.values(), bits, powers, strict=True):
        high = scipy.stats.ttest_1samp(values, 0).confidence_interval().high
        assert (row.bits, row.bits + row.margin) == pytest.approx((values.mean(), high))
        assert row.best == np.mean(values >= bits.max(0) * (1 - 1e-6))
        np.testing.assert_array_equal(row.solution.power, np.broadcast_to(power, (4, 8, 4, 3)))
    assert table["IWFA(max_steps=1)"].converged == 0 and np.isnan(table["mine"].converged)
    assert table["iwfa"].seconds_per_channel > 0 and "Weighted (bits)" in str(table)
    assert capsys.readouterr() == ("", "")


def test_text_and_html_keep_a_label_as_text():
    label = "<script>$a & b$\x1b</script>"
    table = js.compare(LINK, {label: "iwfa"}, powers=[[2.5], [2.5]])
    _, solved, given = str(table).splitlines()
    assert solved.startswith(r"<script>$a & b$\x1b</script>") and f"{np.log2(6.25):.3f}" in solved
    assert given.split()[:2] == ["given", f"{np.log2(3.5 * 1.625):.3f}"]
    page = table._repr_html_()
    assert "<script>" not in page and label in html.unescape(re.sub("<[^>]*>", "", page))


def test_a_data_frame():
    pytest.importorskip("pandas")
    frame = js.compare(LINK, "iwfa", powers={"off": [[0], [0]]}).to_pandas()
    assert frame["bits"].to_dict() == pytest.approx({"iwfa": np.log2(6.25), "off": 0})
    assert frame["best"].tolist() == [1, 0]


def test_the_default_methods_suit_the_tones():
    one_tone = js.Problem([[1.0]], [[[1.0]]], 1.0)
    assert {"fp", "fplinq", "greedy", "on-off", "auto"} < set(
        comparison.label_methods(one_tone, None)
    )
    assert {*js.PAPER_METHODS, "auto"} < set(comparison.label_methods(LINK, None))


def test_by_default_only_methods_that_honour_the_constraints_run(monkeypatch):
    monkeypatch.setattr(js.Auto, "honours", ("min_rate", "max_sinr", "station"))
    monkeypatch.setattr(js.Priced, "honours", ("min_rate", "station"))
    monkeypatch.setattr(js.IWFA, "honours", ("max_sinr",))
    for limits, expected in (
        ({"max_sinr": 3.0}, ["iwfa", "auto"]),
        ({"min_rate": 0.1}, ["priced", "auto"]),
        ({"min_rate": 0.1, "max_sinr": 3.0}, ["auto"]),
    ):
        problem = js.Problem([[1.0]], [[[1.0]]], 1.0, **limits)
        assert list(comparison.label_methods(problem, None)) == expected
        with pytest.raises(ValueError, match="FP cannot honour"):
            js.compare(problem, ["auto", "fp"])


def test_missed_targets_are_counted_and_are_never_best():
    # Two links that do not interfere share 2 W, so no power meets the last channel's targets.
    targets = np.log([[1.0, 1.0], [2.0, 1.5], [1.0, 9.0]])
    limits = {"min_rate": targets, "station": [0, 0], "station_budget": 2.0}
    problem = js.Problem([[1.0, 1.0]], [np.eye(2)], 5.0, weights=[9.0, 1.0], **limits)
    table = js.compare(problem, [], powers={"even": [1.0, 1.0], "greedy": [1.9, 0.1]})
    assert [(row.missed, row.best) for row in table.values()] == [(1, 1 / 3), (2, 1 / 3)]
    assert table["greedy"].solution.status.tolist() == [0, *[js.Status.TARGETS_MISSED] * 2]
    assert table["greedy"].bits == pytest.approx(9 * np.log2(2.9) + np.log2(1.1))
    assert "Missed targets" in str(table) and "Missed" not in str(js.compare(LINK, "iwfa"))
    assert js.compare(problem, js.Auto(), goal="max-min")["auto"].missed == 1
    with pytest.raises(ValueError, match=r"exceeds station_budget\[0, 0\].*project"):
        js.compare(problem, [], powers=[1.0, 1.1])


def test_progress_counts_every_solve(capsys):
    js.compare(LINK, ["iwfa", js.IWFA(max_steps=1)], progress=True)
    out, err = capsys.readouterr()
    assert not out and "2 of 2 solves" in err


@pytest.mark.parametrize(
    ("methods", "powers", "message"),
    [
        ([], None, "nothing to compare"),
        (["iwfa", "iwfa"], None, "two rows have the label 'iwfa'"),
        (["iwfa"], {"iwfa": [[1], [1]]}, "two rows"),
        (["iwfa", "greedy"], None, "tone"),
        ({1: "iwfa"}, None, "not text"),
        ([np.ones((2, 1))], None, "powers="),
        ([], [[3], [3]], r"exceeds budget\[0\].*project"),
        ([], [[-1], [3]], "negative"),
        ([], np.ones((3, 2, 1)), "batch shape"),
    ],
)
def test_refusals_come_before_any_work(methods, powers, message, monkeypatch):
    monkeypatch.setattr(comparison, "run_methods", lambda *_: pytest.fail("the work began"))
    with pytest.raises((TypeError, ValueError), match=message):
        js.compare(LINK, methods, powers=powers)


def test_it_refuses_to_run_under_jit():
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda problem: js.compare(problem, "iwfa"))(LINK)
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda: js.compare(LINK, "iwfa"))()


def test_timed_calls_take_turns():
    order = []
    timings = js.time_calls(
        {name: lambda name=name: order.append(name) or name for name in "ab"}, 2
    )
    assert "".join(order) == "ababab" and timings["b"].result == "b"


def test_a_long_run_is_timed_again_on_its_first_channels(monkeypatch):
    sizes = []

    def a_second_a_channel(call):
        sizes.append(call().status.size)
        return None, float(sizes[-1])

    monkeypatch.setattr(comparison, "timed", a_second_a_channel)
    monkeypatch.setattr(comparison, "usable_cores", lambda: 2)
    problem = js.Problem(LINK.noise, LINK.crosstalk, np.ones((10, 50, 1)))
    assert comparison._time_again(problem, js.IWFA(), None, 900.0) == 500
    assert len(sizes) == 1 and sizes[0] < 100
