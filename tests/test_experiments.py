"""Each experiment shows what its page in the docs claims, even on the few channels of `--quick`."""

import csv
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

FOLDER = Path(__file__).parents[1] / "experiments"
pytestmark = pytest.mark.slow

METHODS = ("iwfa", "dual-a", "dual-b", "local-a", "local-b")
# Mean sum-rates in nats, from 20,000 trials of an independent implementation.
BY_DISTANCE = {
    0.02: (423.1, 308.7, 308.9, 307.9, 308.6),
    0.04: (309.4, 278.8, 278.9, 277.9, 278.7),
    0.06: (247.2, 261.2, 261.4, 260.4, 261.2),
    0.10: (177.6, 239.2, 239.3, 238.3, 239.1),
    0.20: (108.5, 209.2, 209.4, 208.4, 209.1),
}
BY_BUDGET = {
    -10: (309.4, 214.8, 215.4, 214.4, 215.1),
    10: (309.4, 270.6, 270.6, 269.6, 270.4),
    20: (309.4, 286.5, 298.3, 297.3, 298.0),
    30: (309.4, 312.3, 325.9, 324.9, 325.6),
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(name, *flags):
        monkeypatch.syspath_prepend(FOLDER)
        monkeypatch.setattr(sys, "argv", [name, "--out", str(tmp_path), *flags])
        runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")
        return {
            path.stem: list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))
            for path in tmp_path.glob("*.csv")
        }

    return run


@pytest.mark.optimized
def test_the_papers_experiments_at_full_size(run, tmp_path, capsys):
    tables = run("paper")
    assert len(tables) == len(list(tmp_path.glob("*.pdf"))) == 6
    for figure, x, expected in (
        ("figure3_sum_rate", "distance", BY_DISTANCE),
        ("figure6_budget", "budget_db", BY_BUDGET),
    ):
        rows = [row for row in tables[figure] if float(row[x]) in expected]
        assert len(rows) == 5 * len(expected)
        for row in rows:
            nats = expected[float(row[x])][METHODS.index(row["method"])]
            error = abs(float(row["sum_rate_bits"]) - nats / np.log(2))
            assert error < 1.5 * float(row["ci95_half_width"]) + 0.05 / np.log(2), row
    claims = capsys.readouterr().out.split("claims:\n")[1].splitlines()
    untimed = [claim for claim in claims if "cheaper" not in claim]
    assert len(untimed) == 9 and all(claim.split()[0] == "held" for claim in untimed)


@pytest.fixture
def quick(run, tmp_path, request):
    """The table of the experiment that the test is named after."""
    name = request.node.name.removeprefix("test_")
    if "import torch" in (FOLDER / f"{name}.py").read_text(encoding="utf-8"):
        pytest.importorskip("torch")
    rows = run(name, "--quick")[name]
    assert rows and not {"nan", "inf"} & {cell for row in rows for cell in row.values()}
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    return pd.read_csv(tmp_path / f"{name}.csv")


def test_every_experiment_has_a_test():
    names = {path.stem for path in FOLDER.glob("[a-z]*.py")} - {"paper"}
    assert {f"test_{name}" for name in names} <= globals().keys()


def test_cell_free(quick):
    table = quick.set_index("power_control")
    assert table.least_rate_bits.idxmax() == table.mean_power_mw.idxmin() == "Max-min"
    assert table.sum_rate_bits.idxmax() == "Sum-rate" and table.sum_rate_bits.idxmin() == "Max-min"
    full, product = table.loc["Full power"], table.loc["SINR product"]
    assert product.fifth_percentile_bits > 1.5 * full.fifth_percentile_bits
    assert product.sum_rate_bits > full.sum_rate_bits and product.mean_power_mw < 50


def test_cellular_goals(quick):
    table = quick.set_index("goal")
    assert table.least_rate_bits.idxmax() == "Max-min"
    assert table.bits_per_watt.idxmax() == table.sent_watts.idxmin() == "Efficiency"
    order = ["Sum-rate", "Efficiency", "Proportional fairness", "Max-min"]
    np.testing.assert_allclose(table.cost_percent[order], [0, 4, 43, 78], atol=10)
    np.testing.assert_allclose(table.silent_percent[order], [51, 52, 0, 0], 0.25)


def test_dsl_near_far(quick):
    best = quick[quick.co_mbit_per_s >= 1].groupby("method").rt_mbit_per_s.max()
    np.testing.assert_allclose(best[["iwfa", "dual-b", "auto"]], [3.47, 6.97, 7.66], 0.1)
    assert best["auto"] > best["dual-b"] > 1.8 * best["iwfa"]


def test_dsl_whole_bits(quick):
    mbit = quick.groupby("method")[["co_bits", "rt_bits"]].sum() * 4000 / 1e6
    assert (mbit.co_bits >= 1).all() and quick[["co_bits", "rt_bits"]].max(axis=None) <= 15
    assert mbit.rt_bits["Whole bits"] == pytest.approx(7.60, abs=0.02)
    assert mbit.rt_bits["IWFA"] == pytest.approx(2.68, rel=0.05)


def test_fairness(quick):
    shares = quick[["fair_fdma_percent", "sum_rate_fdma_percent"]]
    assert shares[quick.distance == 0.3].min(axis=None) > 50
    assert shares[quick.distance == 0.02].max(axis=None) <= 10
    cost = quick.groupby("tones").cost_percent.max()
    assert cost["fading"] <= 1.8 and cost["identical"] <= 8.8
    assert (quick.weakest_user_gain > 1).all()


def test_fdma_map(quick):
    proved = quick[quick.theorem_3_3 == 1]
    assert len(proved) and (proved.fdma_best == 1).all() and set(proved.channel) == {"flat"}
    best = quick.groupby("channel").fdma_best.mean()
    np.testing.assert_allclose(best[["flat", "fading"]], [0.495, 0.461], atol=0.1)
    assert (quick.theorem_4_1 <= quick.proposition_4_1).all()


@pytest.mark.optimized
def test_large_networks(quick):
    bits = quick.set_index("method").sum_rate_bits
    assert list(bits.sort_values().index) == ["greedy", "fplinq", "fp", "wmmse", "auto"]
    assert bits["fp"] / bits["auto"] == pytest.approx(0.974, abs=0.01)
    assert bits["greedy"] / bits["fplinq"] == pytest.approx(0.95, abs=0.03)


def test_learned_power(quick):
    bits = quick.set_index("method").sum_rate_bits
    assert bits["wmmse"] < bits["network"] < bits["auto"]
    assert bits["network"] / bits["local-b"] == pytest.approx(1, abs=0.05)


def test_unfolded_wmmse(quick):
    bits = quick.set_index("method").sum_rate_bits
    assert 1.05 * bits["5 steps"] < bits["5 steps, learned start"] < bits["auto"]


def test_local_maxima(quick):
    maxima = quick.pivot(index="method", columns="distance", values="local_maximum")
    assert (maxima.loc[["auto", "priced", "gradient"]] == 1).all(axis=None)
    assert not maxima.loc[["iwfa", "wmmse", "fp"]].any(axis=None) and not quick.undecided.any()
    np.testing.assert_allclose(maxima.loc[["dual-a", "dual-b"]], [[0.02, 0.93]] * 2, atol=0.07)
    exact = quick.groupby("method").fdma_optimum.mean()[["dual-b", "dual-a", "local-b", "local-a"]]
    np.testing.assert_allclose(exact, [0.975, 0.965, 0.294, 0.065], atol=0.1)


@pytest.mark.optimized
def test_long_term_rates(quick):
    table = quick.set_index("method")[["geometric_mean_bits", "fifth_percentile_bits"]]
    baselines = table.loc[["ITLinQ", "FPLinQ"]]
    assert (table.loc["Auto"] > 1.25 * baselines.max()).all()
    assert (baselines.min() > 1.25 * table.loc["Best fixed powers"]).all()


def test_ofdma_downlink(quick):
    ours, plain = (quick.set_index("method").loc[x] for x in ("Auto", "Equal power"))
    assert ours.geometric_mean_bits > 1.2 * plain.geometric_mean_bits
    assert ours.fifth_percentile_bits > plain.fifth_percentile_bits
    assert ours.watts_per_station < plain.watts_per_station == pytest.approx(10**0.8)


def test_move_transmitters(quick):
    bits = quick.groupby("step").sum_rate_bits.mean()
    assert bits.iloc[-1] > 1.8 * bits.iloc[0]
    path = quick[["x", "y"]].to_numpy().reshape(-1, 4, 2)
    assert np.linalg.norm(path - path[0], axis=2).max() <= 0.1 + 1e-12  # Each stays in its site.


def test_one_tone(quick):
    (row,) = quick.itertuples()
    assert row.found == row.proved == 1 and row.wmmse == pytest.approx(0.953, abs=0.04)


def test_quality(quick):
    share = quick.groupby("method").percent_of_bound.min()
    assert 99 <= share["auto"] <= quick.percent_of_bound.max() <= 100  # The quick gap is 1%.
    assert share["auto"] > share["hybrid"] > share["wmmse"]
    np.testing.assert_allclose(share[["hybrid", "wmmse", "iwfa"]], [92.2, 77.0, 52.6], atol=6)


@pytest.mark.torch
def test_torch_network(quick):
    bits = quick.set_index("method").sum_rate_bits
    assert bits["fp"] < bits["network"] < bits["auto"]
