"""`--set`, utilities by name, and how switches show in the help."""

import numpy as np
import pytest

import jaxspec as js
from jaxspec import utilities
from jaxspec.cli import main
from jaxspec.cli.method_settings import configured


@pytest.mark.parametrize(
    ("written", "utility"),
    [
        ("proportional_fair", utilities.proportional_fair),
        ("total-rate", utilities.total_rate),
        ("AlphaFair(2)", utilities.AlphaFair(2)),
        ("alpha_fair(alpha=0.5)", utilities.AlphaFair(0.5)),
        ("SmoothMaxMin", utilities.SmoothMaxMin()),
    ],
)
def test_utilities_by_name(written, utility):
    assert configured("gradient", [f"utility={written}"]).utility == utility


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("utility=fair", r"choose from AlphaFair\(ALPHA\), .*proportional_fair"),
        ("utility=AlphaFair", "choose from"),
        ("utility=AlphaFair(beta=2)", "choose from"),
        ("utility=total_rate(2)", "choose from"),
        ("utility=AlphaFair(-1)", "alpha is -1"),
        ("optimizer=sgd", "only be set from Python"),
    ],
)
def test_a_refusal_says_what_to_write(change, message):
    with pytest.raises(ValueError, match=message) as caught:
        configured("gradient", [change])
    assert "0x" not in str(caught.value)


@pytest.mark.slow
def test_solving_and_checking_with_a_utility(tmp_path, capsys):
    problem, out = str(tmp_path / "p.npz"), str(tmp_path / "r.npz")
    js.save(problem, js.Problem([[0.1, 0.1]], np.ones((1, 2, 2)), 1.0, weights=[2.0, 2.0]))
    solve = ["solve", problem, "--method", "gradient", "--set", "utility=proportional_fair"]
    assert main([*solve, "--out", out]) == 0
    rate = np.log(1 + 1 / 1.1)  # By symmetry both users are on, at full power.
    assert f"utility {4 * np.log(rate):.5g}" in capsys.readouterr().out
    saved = js.io.load_result(out)
    np.testing.assert_allclose(saved.values["weighted_sum_rate_bits"], 4 * rate / np.log(2))
    assert saved.settings["method_settings"]["utility"] == "proportional_fair"
    assert main(["check", problem, out, "--utility", "proportional_fair"]) == 0
    assert "Local maximum on 1 of 1" in capsys.readouterr().out
    assert main([*solve, "--certify"]) == 1
    assert "not a utility" in capsys.readouterr().err


@pytest.mark.parametrize("command", [[], ["solve"], ["compare"], ["check"], ["sweep"]])
def test_a_switch_shows_no_value(command, capsys):
    assert main([*command, "--help"]) == 0
    shown = capsys.readouterr().out
    assert "Show this message" in shown and "<bool>" not in shown and "BOOLEAN" not in shown
