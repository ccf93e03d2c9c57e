import inspect

import jax
import numpy as np
import pytest

import jaxspec as js
from jaxspec import runtime
from jaxspec.cli import main
from jaxspec.cli.scenario_table import DRAWN, SCENARIOS
from jaxspec.studies.comparison import label_methods

KEY = jax.random.key(2)
CASES = {
    "d2d": ("--links 3 --side 90 --reach 5:20 --gap-db 3", (3, 90.0, (5.0, 20.0), 3.0)),
    "gaussian": ("--links 3 --noise 0.1", (3, 0.1)),
    "cell_free": ("--access-points 12 --users 8 --side 300 --pilots 2", (12, 8, 300.0, 2)),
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
    # Every scenario takes --orthogonal, so it is not among one scenario's own flags.
    assert flags == {p.name: p.default for p in own if p.name != "orthogonal"}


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


def test_a_budget_in_watts_and_a_gap_keep_the_self_interference_of_cell_free():
    flags, arguments = CASES["cell_free"]
    drawn = jax.device_get(js.scenarios.cell_free(KEY, 8, *arguments))
    coupling = drawn.crosstalk.sum(-2) - 1 + drawn.self_interference
    wanted = np.log1p(0.01 / (drawn.noise + 0.01 * coupling) / 10).sum((1, 2))
    got = solved(f"--scenario cell_free {flags} --budget 10dBm --gap 10dB")
    np.testing.assert_allclose(got, wanted, rtol=1e-9)


def test_compare_has_wmmse_among_its_defaults_for_cell_free():
    problem = js.scenarios.cell_free(KEY, 8, *CASES["cell_free"][1])
    assert {"wmmse", "auto"} <= set(label_methods(problem, None))


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("solve --scenario d2d --users 3", "the d2d scenario, which takes --links"),
        ("solve --scenario d2d --gap 3dB --gap-db 3", "both set the gap"),
        ("solve --scenario d2d --reach far", "--reach is 'far'"),
        ("solve --scenario cell_free --noise -90dBm", "--noise does not apply"),
        ("sweep s --scenario cell_free --side 1000,1", "use a length in metres"),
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
