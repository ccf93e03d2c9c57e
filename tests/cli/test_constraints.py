"""Targets, caps, stations and the other goals on the command line."""

import re

import jax
import numpy as np
import pytest

import jaxspec as js
from jaxspec.cli.check_limits import show_constraints
from jaxspec.io.assembling import Reading

pytestmark = pytest.mark.slow

# Two links that do not hear each other. The first has the gain 1, 3 or 7, and the second 1.
APART = "apart.npy --axes batch,tx,rx --noise 1W"


@pytest.fixture(autouse=True)
def apart(run):
    np.save("apart.npy", [np.diag([gain, 1.0]) for gain in (1, 3, 7)])


def test_missed_targets_are_counted_by_solve_compare_and_check(run):
    flags = f"{APART} --budget 1W --min-rate 15kbit/s,0 --symbol-rate 1e4"
    out, err = run(f"solve {flags} --goal max-min --out r.csv")
    assert "targets of 1.5 bits a symbol (0.015 Mbit/s" in out
    assert "missed on 1 of 3 channels; 1 proved infeasible" in out and "on 1 of 3" in err
    result = js.io.load_result("r.csv")
    assert result.values["status"].tolist() == [js.Status.INFEASIBLE, 0, 0]
    np.testing.assert_allclose(result.values["rates_bits"][1:], [[1.5, 1]] * 2)
    np.testing.assert_allclose(result.values["min_rate_bits"], [[1.5, 0]] * 3)

    out = run(f"compare {flags} --methods auto --goal max-min").out
    assert "Missed targets" in out and re.search(r"auto +\S+ +\+/-\S+ +1 .* 66.7% +66.7%", out)
    out, err = run(f"check {flags.replace('.npy', '.npy r.csv')}")
    assert "missed on 1 of 3 channels" in out and "Goal: max-min" in out and err == ""
    assert "solved with a min_rate" in run(f"check apart.npy r.csv {APART[10:]} --budget 1W").err


def test_check_shows_the_multipliers_in_bits(run):
    """Of 2 W the target takes 1.5, the cap 0.25, and the last link the rest: water level 1.25."""
    np.save("three.npy", np.diag([2.0, 4.0, 1.0]))
    np.save("power.npy", [[1.5, 0.25, 0.25]])
    limits = "--min-rate 2bit,0,0 --max-bits inf,1,inf --station 0 --station-budget 2W"
    out = run(f"check three.npy power.npy --axes tx,rx --noise 1W {limits}").out
    assert "Local maximum on 1 of 1" in out and "do not cover" in out
    assert re.search(r"min_rate, by user.* 0.6, 0, 0 *\n", out)  # 2 / 1.25 - 1
    assert re.search(r"max_sinr, by user.* 0, 0.6, 0 *\n", out)  # 1 - 0.5 / 1.25
    assert re.search(rf"station_budget, by station.* W +{1 / 1.25 / np.log(2):.3g} *\n", out)


def test_the_cells_are_the_librarys_and_flags_replace_their_powers(run):
    cells = "solve --scenario cellular --cells 2 --users-per-cell 1 --trials 8 --out r.npz"
    key, changed = jax.random.key(0), {"budget_dbm": 46, "noise_dbm": -90, "max_sinr_db": 10}
    for flags, settings in [
        ("", {}),
        ("--station-budget 46dBm --noise -90dBm --max-sinr 10dB", changed),
    ]:
        run(f"{cells} --goal max-min {flags}")
        wanted = js.solve(js.scenarios.cellular(key, 8, 2, 1, **settings), goal="max-min").power
        np.testing.assert_allclose(np.load("r.npz")["power"], wanted, rtol=1e-7)
    assert "--max-sinr none --station none" in run(f"{cells} --method fp", 1).err
    run(f"{cells} --method iwfa --max-sinr none --station none")
    np.testing.assert_allclose(np.load("r.npz")["power"], 10**0.8)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("solve --scenario wireless --min-rate 1Mbit/s", "pass --symbol-rate"),
        ("solve --scenario dsl --min-rate 1", "has no unit"),
        ("solve --scenario dsl --station 0,0 --station-budget 1", "has none"),
        ("solve --scenario dsl --station 0,0", "pass --station-budget"),
        ("solve --scenario dsl --symbol-rate 0", "--symbol-rate is 0"),
        ("solve --scenario cellular --max-bits 6 --max-sinr-db 20", "both set the cap"),
        ("solve --scenario cellular --fading maybe", "use yes or no"),
        ("solve --scenario dsl --goal efficiency", "needs --circuit-power"),
        ("compare --circuit-power 1", "--circuit-power belongs to --goal efficiency"),
        (f"solve {APART} --budget 1W --goal efficiency --circuit-power 1", "has none"),
        ("sweep s --scenario cellular --station-budget 1W:2W", "one positive power"),
        ("sweep s --methods iwfa --min-rate 1bit", "IWFA cannot honour min_rate"),
    ],
)
def test_a_bad_flag_is_named(run, command, message):
    assert message in run(command, 1).err


def test_efficiency_with_units_on_solve_and_sweep(run):
    """With 2 W drawn for each sent and 2 W of circuits, the best is e - 1 W: 1 / 2e nats a watt."""
    np.save("one.npy", np.ones((1, 1, 1)))
    flags = "one.npy --axes batch,tx,rx --noise 1W --budget 9W --circuit-power 2000mW"
    flags += " --inefficiency 2 --symbol-rate 1e6"
    bits = 1 / (2 * np.e * np.log(2))
    out = run(f"solve {flags} --goal efficiency --method priced --out r.h5").out
    assert f"efficiency {bits:.5g} Mbit/J" in out
    np.testing.assert_allclose(js.io.load_result("r.h5").values["efficiency_bits"], bits)
    run(f"sweep s {flags} --methods priced --goal efficiency")
    np.testing.assert_allclose(js.sweeps.read("s").objective, 1 / (2 * np.e))
    assert (
        "other settings"
        in run(f"sweep s {flags} --inefficiency 3 --methods priced --goal efficiency", 1).err
    )


def test_whole_bits_can_be_read_off_and_certified_beside_a_missed_target(run):
    flags = f"{APART} --budget 2W --max-bits 3 --min-rate 2bit,0 --method whole-bits --certify"
    out = run(f"solve {flags} --channel 1 --out r.csv").out
    assert "of channel 1:\n  user 0: 2\n  user 1: 1\n" in out
    assert "where the targets are met" in out and not re.search(r"\b(inf|nan)\b", out)
    result = js.io.load_result("r.csv")
    assert result.values["bits"][1:, 0].tolist() == [[2, 1], [3, 1]]
    assert result.values["status"].tolist() == [js.Status.INFEASIBLE, 0, 0]


@pytest.mark.parametrize(("shortfall", "missed"), [(1e-7, 0), (1e-5, 1)])
def test_the_verdict_and_the_count_agree_on_a_target(run, shortfall, missed):
    """The whole budget gives one bit, and the target is a little more."""
    np.save("one.npy", [[1.0]])
    flags = f"--axes tx,rx --noise 1 --budget 1 --min-rate {1 + shortfall!r}bit"
    out = run(f"check one.npy one.npy {flags}").out
    assert f"Targets are missed on {missed} of 1" in out
    assert ("Infeasible on 1 of 1" if missed else "Local maximum on 1 of 1") in out


@pytest.mark.parametrize(("tol", "missed"), [(1e-4, 0), (1e-8, 1)])
def test_a_users_tolerance_decides_whether_a_target_is_met(capsys, tol, missed):
    problem = js.Problem([[[1.0]]], [[[[1.0]]]], 1.0, min_rate=np.log(2) * (1 + 1e-6))
    power = np.ones((1, 1, 1))
    report = jax.device_get(js.check(problem, power, tol=tol))
    show_constraints(problem, power, report, Reading(problem, ""), False)
    assert f"Targets are missed on {missed} of 1" in capsys.readouterr().out
