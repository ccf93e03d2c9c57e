"""Self-interference and linear limits in the commands, and in sweeps."""

import re

import numpy as np
import pytest

import jaxspec as js
from jaxspec.sweeps.channels import Drawn
from jaxspec.sweeps.constraining import with_constraints
from jaxspec.sweeps.description import Describer

pytestmark = pytest.mark.slow

PAIR = "pair.npy --axes tx,rx --noise 1W --budget 10W"


@pytest.fixture(autouse=True)
def pair(run):
    np.save("pair.npy", np.diag([2.0, 2.0]))


def test_solve_shows_and_saves_them_and_check_prices_them(run):
    """The first limit leaves 1 W each, so the SINR is 2 / (1 + 0.5)."""
    flags = f"{PAIR} --self-interference 0.5 --limit-gains '1,1;1,0' --limit 2W,4W"
    out = run(f"solve {flags} --goal max-min --out r.csv").out
    assert "self-interference 0.25 times the direct gain" in out and "2 limits" in out
    assert "Each limit's load: 100.0%, 25.0% of the limit" in out
    values = js.io.load_result("r.csv").values
    np.testing.assert_allclose(values["rates_bits"], np.log2([[7 / 3] * 2]))
    assert values["limit_gains"].tolist() == [[[[1, 1], [1, 0]]]]

    out, err = run(f"check {flags.replace('.npy', '.npy r.csv')} --goal sum-rate")
    slope = (2.5 / 3.5 - 0.5 / 1.5) / np.log(2)  # of log2(1 + 2.5 p) - log2(1 + 0.5 p), at 1
    assert re.search(rf"limit: bits gained per W +{slope:.3g}, 0 *\n", out) and err == ""
    assert "Local maximum on 1 of 1" in out and "100.0%, 25.0%" in out


def test_a_refusal_names_the_flag_that_removes_them(run):
    err = run(f"solve {PAIR} --limit-gains 1 --limit 1W --method wmmse", 1).err
    assert "remove it with --limit none" in err


@pytest.mark.parametrize(
    ("scenario", "gap"),
    [
        ("wireless --users 2 --tones 1 --trials 1 --gap 2", 2),
        ("d2d --links 2 --trials 1 --gap-db 10", 10),
        ("cellular --cells 1 --trials 1 --gap 3", 3),
        ("dsl --gap 4", 4),
    ],
)
def test_on_a_scenario_it_is_over_the_direct_gain_and_the_gap_multiplies_it(run, scenario, gap):
    # The bad channel ends the command after its summary, before anything is compiled.
    out = run(f"solve --scenario {scenario} --self-interference -20dB --channel 9", 1).out
    assert f"self-interference {0.01 * gap:g} times" in out


def test_in_a_sweep_too():
    point = {"links": 2, "self_interference": 0.01}
    source = with_constraints(Drawn.of(js.scenarios.d2d, 0, [], Describer()), point)
    for gap, wanted in [({}, 0.01 * 10**0.6), ({"gap_db": 10.0}, 0.1)]:
        np.testing.assert_allclose(source.take(point | gap, range(1), 1).self_interference, wanted)


def test_a_grid_of_limits_is_swept(run):
    grid = "--scenario gaussian --links 2 --limit-gains '1:3;0:1' --limit 0.1:9,0.2:9"
    command = f"sweep s {grid} --methods auto --goal max-min --trials 2 --save-powers"
    run(command)
    for point, limit in enumerate([0.1, 0.2]):
        np.testing.assert_allclose(js.sweeps.read("s").powers("auto", point) @ [1, 3], limit)
    assert run(f"{command} --show").out in run(command).out
