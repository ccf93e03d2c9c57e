import inspect

import jax
import numpy as np
import pytest

import jaxspec as js
from jaxspec import runtime
from jaxspec.cli import main
from jaxspec.cli.scenario_table import DRAWN, SCENARIOS

KEY = jax.random.key(2)
CASES = {
    "d2d": ("--links 3 --side 90 --reach 5:20 --gap-db 3", (3, 90.0, (5.0, 20.0), 3.0)),
    "gaussian": ("--links 3 --noise 0.1", (3, 0.1)),
}


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(runtime, "configure", lambda: None)
    monkeypatch.chdir(tmp_path)


def solved(flags):
    assert main(f"solve {flags} --trials 8 --seed 2 --method iwfa --out result.npz".split()) == 0
    return np.load("result.npz")["sum_rate_bits"] * np.log(2)


@pytest.mark.parametrize("name", DRAWN)
def test_the_flags_are_the_functions_arguments_with_their_defaults(name):
    _, _, *own, _ = inspect.signature(getattr(js.scenarios, name)).parameters.values()
    flags = {n: flag.parse(flag.default) for n, flag in SCENARIOS[name].flags.items()}
    assert flags == {parameter.name: parameter.default for parameter in own}


@pytest.mark.parametrize("name", CASES)
def test_solve_and_sweep_draw_the_librarys_channels(name):
    flags, arguments = CASES[name]
    problem = getattr(js.scenarios, name)(KEY, 8, *arguments)
    wanted = js.sum_rate(problem, problem.budget[:, None])  # On one tone, IWFA spends it all.
    np.testing.assert_allclose(solved(f"--scenario {name} {flags}"), wanted, rtol=1e-9)
    command = f"sweep s --scenario {name} {flags} --trials 8 --seed 2 --methods iwfa"
    assert main(command.split()) == 0
    np.testing.assert_allclose(js.sweeps.read("s").results("iwfa").sum_rate, wanted, rtol=1e-9)


def test_powers_and_the_gap_replace_those_of_d2d():
    gains = js.scenarios.d2d_gains(*js.scenarios.d2d_layout(KEY, 8, 3))
    wanted = js.sum_rate(js.Problem.from_gains(gains, 1e-12, 0.1), np.full((1, 3), 0.1))
    got = solved("--scenario d2d --links 3 --noise -90dBm --budget 20dBm --gap 0dB")
    np.testing.assert_allclose(got, wanted, rtol=1e-9)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("solve --scenario d2d --users 3", "the d2d scenario, which takes --links"),
        ("solve --scenario d2d --gap 3dB --gap-db 3", "both set the gap"),
        ("solve --scenario d2d --reach far", "--reach is 'far'"),
        ("compare --scenario gaussian --noise -100dBm", "use a number"),
        ("compare --scenario d2d --links 1000", "use fewer --trials"),
        ("compare --users 30000 --tones 4096", "29,491.2 GB"),
        ("solve --scenario wireless --users 30000 --tones 4096", "29,491.2 GB"),
        ("sweep s --users 30000 --tones 4096", "29,491.2 GB"),
    ],
)
def test_a_bad_flag_or_size_is_refused_and_leaves_nothing(tmp_path, capsys, command, message):
    assert main(command.split()) == 1
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())
