"""Goals in `compare`, in sweeps, in saved results and on the command line."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from compatibility import samples
from goals.formulas import Profit

import jaxspec as js
from jaxspec.cli import main

pytestmark = pytest.mark.slow

# The first link hears the second, which hears nothing. Max-min is (6, 2), at an SINR of 2 each.
PAIR = js.Problem([[1.0, 1.0]], [[[1.0, 0.0], [1.0, 1.0]]], budget=6.0)
POWERS = {"on": [[6.0, 6.0]], "fair": [[6.0, 2.0]], "low": [[1.0, 1.0]], "one": [[6.0, 0.0]]}
SINRS = np.array([[6 / 7, 6], [2, 2], [1 / 2, 1], [6, 0]])
BITS, SPENT = np.log2(1 + SINRS), np.array([x[0] for x in POWERS.values()])
RELEASED = Path(samples.__file__).parent / "samples-0.2.0"

with np.errstate(divide="ignore"):
    SCORES = {
        "proportional-fair": ("Geometric mean rate (bits)", np.sqrt(BITS.prod(1))),
        "max-min": ("Least rate (bits)", BITS.min(1)),
        "sinr-product": ("Geometric mean SINR (dB)", 5 * np.log10(SINRS.prod(1))),
        js.utilities.AlphaFair(2): ("Harmonic mean rate (bits)", 2 / (1 / BITS).sum(1)),
        js.goals.Efficiency(1.0): ("Efficiency (bits", BITS.sum(1) / (SPENT.sum(1) + 1)),
        js.goals.Efficiency(1.0, per_link=True): ("links' eff", (BITS / (SPENT + 1)).sum(1)),
        Profit(): ("Objective", (np.sqrt(1 + np.log1p(SINRS)) - (SPENT + SPENT**2) / 2).sum(1)),
    }


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    js.save("pair.npz", PAIR)

    def command(line, status=0):
        assert main(line.split()) == status
        return capsys.readouterr()

    return command


@pytest.mark.parametrize("goal", SCORES, ids=str)
def test_compare_ranks_by_the_goal_in_a_readable_unit(goal):
    table, (title, scores) = js.compare(PAIR, ["iwfa"], goal=goal, powers=POWERS), SCORES[goal]
    np.testing.assert_allclose([table[label].score for label in POWERS], scores)
    np.testing.assert_allclose([table[label].bits for label in POWERS], BITS.sum(1))
    assert [table[label].best for label in POWERS] == list(scores == scores.max())
    assert table["iwfa"].score == table["on"].score
    assert title in repr(table) and "nan" not in repr(table)


def test_the_least_power_that_meets_the_targets_is_best():
    owed = js.Problem(PAIR.noise, PAIR.crosstalk, 6.0, min_rate=np.log(1.8))
    table = js.compare(owed, ["auto"], goal="least-power", powers=POWERS)
    assert table["auto"].score == pytest.approx(0.8 + 0.8 * 1.8) and table["fair"].score == 8
    assert [row.best for row in table.values()] == [1, 0, 0, 0, 0]
    assert list(table.to_pandas()["missed"]) == [0, 0, 0, 1, 1] and "score" in table.to_pandas()


def test_weights_give_a_weighted_geometric_mean():
    weighted = js.Problem(PAIR.noise, PAIR.crosstalk, 6.0, weights=[3.0, 1.0])
    row = js.compare(weighted, [], goal="proportional-fair", powers=POWERS)["on"]
    assert row.score == pytest.approx(BITS[0, 0] ** 0.75 * BITS[0, 1] ** 0.25)


def test_a_sweep_scores_a_baseline_that_silences_a_user(tmp_path):
    channels = js.Problem(PAIR.noise, PAIR.crosstalk, [[6.0, 6.0], [6.0, 2.0], [1.0, 1.0]])
    settings = {"channels": channels, "chunk_size": 2}
    result = js.sweep(tmp_path, ["iwfa", "local-a"], goal="proportional-fair", **settings)
    np.testing.assert_allclose(result.score[0], [np.sqrt(BITS[:3].prod(1)).mean(), 0])
    fair = np.log(np.log1p(SINRS[:3])).sum(1).mean()
    np.testing.assert_allclose(result.objective[0], [fair, -np.inf])
    assert not result.invalid.any() and np.isfinite(result.mean).all()
    again = js.sweeps.read(tmp_path)
    assert (again.goal, again.score_name) == ("proportional-fair", "geometric mean rate (bits)")
    assert "geometric mean rate" in js.plot.sweep(again, of="score").get_ylabel()
    assert json.loads((tmp_path / "sweep.json").read_text())["version"] == 6
    for other in (None, "max-min"):
        with pytest.raises(ValueError, match='goal.* is .*"proportional-fair".* there'):
            js.sweep(tmp_path, ["iwfa", "local-a"], goal=other, **settings)


def test_a_sweep_tells_one_goal_of_your_own_from_another(tmp_path):
    js.sweep(tmp_path, "iwfa", channels=PAIR, goal=Profit(1.0))
    assert js.sweep(tmp_path, "iwfa", channels=PAIR, goal=Profit(1.0)).complete
    with pytest.raises(ValueError, match="goal.code.price is 1.0 there and 2.0 here"):
        js.sweep(tmp_path, "iwfa", channels=PAIR, goal=Profit(2.0))


@pytest.mark.parametrize("suffix", ["npz", "mat", "csv"])
def test_check_uses_the_goal_that_a_result_names(run, suffix):
    js.save(f"r.{suffix}", js.solve(PAIR, goal="max-min"))
    assert js.io.load_result(f"r.{suffix}").settings["goal"] == "max-min"
    out, err = run(f"check pair.npz r.{suffix}")
    assert "Goal: max-min" in out and "Local maximum on 1 of 1" in out and not err
    assert "Not stationary on 1 of 1" in run(f"check pair.npz r.{suffix} --goal sum-rate").out


def test_check_shows_the_goals_own_measure_and_no_theorem_on_the_sum_rate(run):
    js.save("r.npz", js.solve(PAIR, goal="max-min"))
    out = run("check pair.npz r.npz").out
    assert f"Least rate, bits: {np.log2(3):.5g}" in out
    assert "Theorem" not in out and "Sum-rate" not in out


def test_check_gives_the_improvement_in_the_unit_of_that_measure(run):
    power = np.asarray(PAIR.budget)[None]
    np.save("full.npy", power)
    report = js.check(PAIR, power, goal="max-min")
    before, after = (js.rates(PAIR, x).min() for x in (power, power + report.direction))
    out = run("check pair.npz full.npy --goal max-min").out
    assert f"The improvement is {(after - before) / np.log(2):.4g} bits." in out


def test_check_refuses_a_goal_that_it_cannot_use_and_warns_of_one_that_does_not_fit(run, capsys):
    solution = js.solve(PAIR, goal="max-min")
    js.save("r.npz", solution, settings={"goal": "my thesis"})
    assert main(["check", "pair.npz", "r.npz"]) != 0
    assert "solved for 'my thesis'" in capsys.readouterr().err
    assert "Local maximum on 1 of 1" in run("check pair.npz r.npz --goal max-min").out
    js.save("r.npz", solution, settings={"goal": "sum-rate"})
    assert "is not that of sum-rate" in run("check pair.npz r.npz").err


@pytest.mark.parametrize(
    ("name", "goal"),
    [
        ("max-min.npz", "max-min"),
        ("efficiency.csv", "Efficiency(circuit_power=2.0, inefficiency=3.0, per_link=False)"),
        ("utility.mat", "AlphaFair(alpha=2.0)"),
    ],
)
def test_check_knows_a_goal_that_was_saved_as_the_method(run, name, goal):
    for file in ("problem-constrained.npz", f"result-{name}"):
        shutil.copy(RELEASED / file, file)
    out = run(f"check problem-constrained.npz result-{name}").out
    assert f"Goal: {goal}" in out and "Local maximum on 1 of 2" in out


def test_the_commands_take_a_goal(run):
    out = run("solve pair.npz --goal least-power --min-rate 1bit --out r.npz").out
    assert "total power 3 units of power" in out  # 1 for the second link, and 2 for the first
    assert "Local maximum on 1 of 1" in run("check pair.npz r.npz --min-rate 1bit").out
    out = run("compare pair.npz --goal max-min --methods iwfa,auto").out
    assert re.search(rf"auto +{np.log2(3):.3f} .* 100% +100%", out) and "for it: iwfa." in out
    out = run("sweep s pair.npz --goal max-min --methods iwfa,auto").out
    assert "mean least rate (bits)" in out and re.search(rf"auto +1 +{np.log2(3):.5g}", out)


def test_the_most_efficient_row_is_best(run):
    flags = "--goal efficiency --circuit-power 1 --per-link"
    out = run(f"compare pair.npz {flags} --methods iwfa,priced").out
    assert re.search(r"iwfa .* 0% +100%", out) and re.search(r"priced .* 100% +100%", out)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--goal fair", "--goal is 'fair', which is unknown"),
        ("--goal efficiency", "needs --circuit-power"),
        ("--goal max-min --circuit-power 1", "--circuit-power belongs to --goal efficiency"),
        ("--per-link", "belongs to --goal efficiency"),
        ("--goal max-min --method iwfa", "IWFA is defined for the sum-rate only"),
        ("--goal max-min --certify", "bounds the sum-rate only"),
        ("--goal least-power", "needs min_rate"),
    ],
)
def test_a_bad_flag_is_named(run, flags, message):
    assert message in run(f"solve pair.npz {flags}", 1).err


@pytest.mark.parametrize(("short", "missed"), [(1e-7, False), (3e-6, True)])
def test_one_rule_says_whether_a_target_is_met(run, short, missed):
    # Each link alone could meet its target, so nothing is proved.
    noise, crosstalk = np.array([[1.0, 1.0], [np.inf] * 2]), np.ones((2, 2, 2))
    problem = js.Problem(noise, crosstalk, 1.0, min_rate=np.log(1.5) / (1 - short))
    power = np.array([[1.0, 1.0], [0.0, 0.0]])

    class Given(js.Method):
        max_steps, honours = 0, ("min_rate",)

        def start(self, block, given):
            return 0 * block.budget[:, None] + power.T[..., None]

    js.save("p.npz", problem)
    np.save("power.npy", power)
    out = run("check p.npz power.npy").out
    assert [
        js.solve(problem, Given()).status == js.Status.TARGETS_MISSED,
        js.check(problem, power).verdict == js.Verdict.INFEASIBLE,
        js.compare(problem, [], powers=power)["given"].missed == 1,
        js.certify(problem, power).outcome == js.Certificate.Outcome.TARGETS_MISSED,
        "Targets are missed on 1 of 1" in out,
        "Infeasible on 1 of 1" in out,
    ] == [missed] * 6
