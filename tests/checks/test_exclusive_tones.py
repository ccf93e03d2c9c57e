"""`check`, `certify` and `compare` on given powers, under `max_tones` and `orthogonal`."""

import dataclasses

import jax
import numpy as np
import pytest
from cases import rates
from methods.exclusive import best_in_cell, keeps_rules, two_cells

import jaxspec as js
from jaxspec import Verdict
from jaxspec.cli import main

pytestmark = pytest.mark.slow

# Two links that do not hear each other, so that each would like every tone.
FREE = js.Problem([[1.0, 2.0], [2.0, 1.0], [1.0, 1.0]], np.zeros((3, 2, 2)), 4.0)
RULED = dataclasses.replace(FREE, orthogonal=True, max_tones=[2, 1])
BEST = np.array([[2.0, 0], [0, 4], [2, 0]])
POWERS = {
    "best": BEST,
    "on the worse tones": [[0, 4], [1.5, 0], [2.5, 0]],
    "with residue": np.where(BEST > 0, BEST, 1e-14),
    "not water-filled": [[3, 0], [0, 4], [1, 0]],
    "a tone unused": [[4, 0], [0, 4], [0, 0]],
    "silent": 0 * BEST,
    "a tone shared": [[2, 4], [0, 0], [2, 0]],
    "too many tones": [[4, 0], [0, 2], [0, 2]],
}
ALL = np.array([*POWERS.values()], float)


def test_the_verdict_is_on_the_given_assignment():
    report = js.check(RULED, ALL)
    expected = [Verdict.LOCAL_MAXIMUM] * 3 + [Verdict.NOT_STATIONARY] * 3 + [Verdict.INFEASIBLE] * 2
    assert report.verdict.tolist() == expected
    assert jax.jit(js.check)(RULED, ALL).verdict.tolist() == expected
    np.testing.assert_allclose(report.multipliers[0], [1 / 3, 1 / 5])
    assert js.check(FREE, BEST).verdict == Verdict.NOT_STATIONARY
    assert "assignment" in repr(report) and "assignment" not in repr(js.check(FREE, BEST))


def test_the_rule_that_is_broken_is_named():
    report = js.check(RULED, ALL)
    assert np.flatnonzero(report.breaks_orthogonal).tolist() == [6]
    assert np.flatnonzero(report.breaks_max_tones).tolist() == [7]
    text = repr(jax.tree.map(lambda x: x[6], report))
    assert "orthogonal" in text and "max_tones" not in text


def test_an_unused_tone_counts_only_for_a_link_that_may_take_it():
    problem = dataclasses.replace(RULED, max_tones=1)
    assert js.check(problem, ALL).verdict[4] == Verdict.LOCAL_MAXIMUM


def test_the_way_up_keeps_the_rules():
    problem, rng = js.Problem(**two_cells()), np.random.default_rng(0)
    power = np.zeros(problem.noise.shape)
    power[::2, 0, 0], power[::4, 1, 2] = rng.uniform(0.1, 0.4, 2)
    report = js.check(problem, power)
    assert (report.verdict == Verdict.NOT_STATIONARY).all()
    assert keeps_rules(problem, power + report.direction / 2).all()
    rise = problem.weights * (rates(problem, power + report.direction) - rates(problem, power))
    np.testing.assert_allclose(report.improvement, rise.sum(1), 1e-6)


def test_the_bound_is_above_the_best_assignment():
    noise = np.random.default_rng(0).uniform(0.05, 1, (4, 3))
    problem = js.Problem(
        noise, np.ones((4, 3, 3)), 1.0, station=[0] * 3, station_budget=1.0, orthogonal=True
    )
    best = best_in_cell(noise, np.zeros(3), 1)
    assert best <= js.certify(problem, np.eye(4, 3) / 3).upper_bound <= 1.05 * best


@pytest.mark.parametrize("name, rule", [("a tone shared", "orthogonal"), ("too many tones", "max")])
def test_a_power_that_breaks_a_rule_is_neither_certified_nor_compared(name, rule):
    for call in (js.certify, lambda problem, power: js.compare(problem, [], powers={"x": power})):
        with pytest.raises(ValueError, match=f"break {rule}"):
            call(RULED, np.array(POWERS[name], float))
        call(RULED, BEST)


def test_the_command_names_the_rule_and_what_it_judged(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxspec.runtime.configure", lambda: None)
    js.save("problem.npz", RULED)
    np.savez("result.npz", power=ALL)
    assert main(["check", "problem.npz", "result.npz"]) == 0
    out = capsys.readouterr().out
    assert "Local maximum on 3 of 8 channels" in out and "assignment is taken as given" in out
    assert "orthogonal is broken on 1 channel" in out and "max_tones is broken on 1 channel" in out
