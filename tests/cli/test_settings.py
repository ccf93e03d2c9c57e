"""`--set`, utilities by name, and how switches show in the help."""

import numpy as np
import pytest

import jaxspec as js
from jaxspec import utilities
from jaxspec.cli import main
from jaxspec.goals.names import as_goal
from jaxspec.methods.registry import BY_NAME
from jaxspec.methods.settings import configured, written


@pytest.mark.parametrize(
    ("written", "utility"),
    [
        ("proportional_fair", utilities.proportional_fair),
        ("AlphaFair(2)", utilities.AlphaFair(2)),
        ("alpha_fair(alpha=0.5)", utilities.AlphaFair(0.5)),
        ("SmoothMaxMin", utilities.SmoothMaxMin()),
    ],
)
def test_utilities_by_name(written, utility):
    assert as_goal(written) == as_goal(utility)


@pytest.mark.parametrize(
    ("written", "message"),
    [
        ("fair", r"choose from .*proportional-fair.*AlphaFair\(ALPHA\)"),
        ("AlphaFair", "choose from"),
        ("AlphaFair(beta=2)", "choose from"),
        ("sum-rate(2)", "choose from"),
        ("AlphaFair(-1)", "alpha is -1"),
    ],
)
def test_a_refusal_says_what_to_write(written, message):
    with pytest.raises(ValueError, match=message):
        as_goal(written)


def test_an_optimiser_is_set_from_python():
    with pytest.raises(ValueError, match="only be set from Python") as caught:
        configured("gradient", ["optimizer=sgd"])
    assert "0x" not in str(caught.value)


@pytest.mark.slow
def test_solving_and_checking_with_a_utility(tmp_path, capsys):
    problem, out = str(tmp_path / "p.npz"), str(tmp_path / "r.npz")
    js.save(problem, js.Problem([[0.1, 0.1]], np.ones((1, 2, 2)), 1.0, weights=[2.0, 2.0]))
    solve = ["solve", problem, "--method", "gradient", "--goal", "proportional-fair"]
    assert main([*solve, "--out", out]) == 0
    rate = np.log(1 + 1 / 1.1)  # By symmetry both users are on, at full power.
    assert f"utility {4 * np.log(rate):.5g}" in capsys.readouterr().out
    saved = js.io.load_result(out)
    np.testing.assert_allclose(saved.values["weighted_sum_rate_bits"], 4 * rate / np.log(2))
    assert saved.settings["goal"] == "proportional-fair"
    assert main(["check", problem, out, "--goal", "proportional-fair"]) == 0
    assert "Local maximum on 1 of 1" in capsys.readouterr().out
    assert main([*solve, "--certify"]) == 1
    assert "not a utility" in capsys.readouterr().err


@pytest.mark.parametrize("command", [[], ["solve"], ["compare"], ["check"], ["sweep"]])
def test_a_switch_shows_no_value(command, capsys):
    assert main([*command, "--help"]) == 0
    shown = capsys.readouterr().out
    assert "Show this message" in shown and "<bool>" not in shown and "BOOLEAN" not in shown


@pytest.mark.parametrize("name", BY_NAME)
def test_a_method_is_written_as_its_name(name):
    assert written(BY_NAME[name]) == (name,)


def test_changed_settings_are_written_too():
    method = js.IWFA(update="asynchronous", tol=1e-5)
    name, *changes = written(method)
    assert configured(name, changes) == method and not written(js.Hybrid(iwfa=method))
