"""Powers as other solvers give them: with a residue below zero, or without a tone axis."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxspec as js
from jaxspec import theory
from jaxspec.cli import main

PAIR = js.Problem.from_gains(np.full((1, 2, 2), 1e-3), noise=1e-13, budget=1)
BEST = np.log1p(1e10)
CLEAN, NEGATIVE = np.array([[1.0, 0]]), np.array([[1.0, -0.01]])

TAKERS = {
    "rates": js.rates,
    "gradient": js.sum_rate_gradient,
    "hessian": js.hessian,
    "curvature": theory.contour_curvature,
    "start": lambda problem, power: js.solve(problem, "iwfa", start=power).rates,
}


@given(residue=st.floats(-1e-4, 0))
def test_a_residue_gives_the_rate_of_zero(residue):
    np.testing.assert_allclose(js.sum_rate(PAIR, [[1, residue]]), BEST, rtol=1e-14)


@pytest.mark.parametrize("name", TAKERS)
def test_residue_is_zero_and_a_negative_power_is_an_error(name):
    function, traced = TAKERS[name], jax.jit(TAKERS[name])
    expected = function(PAIR, CLEAN)
    assert np.isfinite(expected).all()
    for residue in (-1e-9, -5e-11):
        for run in (function, traced):
            np.testing.assert_allclose(run(PAIR, np.array([[1, residue]])), expected, rtol=1e-12)
    with pytest.raises(ValueError, match=r"\[0, 1\] is -0.01 \(negative\)"):
        function(PAIR, NEGATIVE)
    assert np.isnan(traced(PAIR, NEGATIVE)).any()


def test_certify():
    np.testing.assert_allclose(js.certify(PAIR, [[1, -1e-9]]).objective, BEST)
    with pytest.raises(ValueError, match="negative"):
        js.certify(PAIR, NEGATIVE)


def test_verdicts_on_feasibility():
    assert js.check(PAIR, [[1, -1e-9]]).verdict == js.Verdict.LOCAL_MAXIMUM
    assert js.check(PAIR, [[1, -1e-9]], zero_tol=0).verdict == js.Verdict.INFEASIBLE
    assert js.check(PAIR, NEGATIVE).verdict == js.Verdict.INFEASIBLE
    assert theory.is_fdma(PAIR, [[1, -5e-8]]).holds
    assert not theory.is_fdma(PAIR, NEGATIVE).applies


def test_verdicts_under_jit():
    verdicts = [jax.jit(js.check)(PAIR, np.array([[1, x]])).verdict for x in (-1e-9, -0.01)]
    assert verdicts == [js.Verdict.LOCAL_MAXIMUM, js.Verdict.INFEASIBLE]


@pytest.mark.parametrize("off", [0.0, -1e-9])
def test_the_derivative_is_the_one_from_above(off):
    problem = js.Problem([[1.0, 2.0]], np.full((1, 2, 2), 0.5), 1.0)
    slope = jax.grad(lambda power: js.sum_rate(problem, power))(np.array([[1, off]]))
    np.testing.assert_allclose(slope, [[1 / 2, 1 / 2.5 + 0.5 * (1 / 2 - 1)]])


def test_project_takes_any_power_as_it_is():
    assert js.project(PAIR, [[0.5, -7]]).tolist() == [[0.5, 0]]
    slope = jax.grad(lambda power: js.project(PAIR, power).sum())(np.array([[0.5, -1e-9]]))
    assert slope.tolist() == [[1, 0]]


@pytest.mark.parametrize(
    ("limits", "residue", "negative"),
    [
        ({"budget": 1e-12}, -1e-21, -1e-13),
        ({"budget": [1, 0]}, -1e-9, -1e-3),
        ({"budget": [1e6, 1]}, -1e-3, -1),
        ({"budget": 1e9, "mask": 1}, -1e-9, -1),
    ],
)
def test_what_is_residue_follows_the_limits(limits, residue, negative):
    problem = js.Problem([[1, 1]], np.ones((1, 2, 2)), **limits)
    assert js.rates(problem, [[0, residue]]).tolist() == [0, 0]
    with pytest.raises(ValueError, match="negative"):
        js.rates(problem, [[0, negative]])


@pytest.mark.parametrize("size", [1, 2, 5])
def test_one_tone_needs_no_tone_axis(size):
    rng = np.random.default_rng(size)
    gains, power = rng.random((size, 2, 2)), rng.random((size, 2))
    problem = js.Problem.from_gains(gains, 0.1, 1, axes="batch,tx,rx")
    heard = gains * power[:, :, None]
    expected = np.log((0.1 + heard.sum(1)) / (0.1 + heard.sum(1) - np.einsum("bkk->bk", heard)))
    np.testing.assert_allclose(js.rates(problem, power), expected)
    np.testing.assert_allclose(js.rates(problem[0], power[0]), expected[0])
    np.testing.assert_allclose(js.rates(problem[0], power).ravel()[:2], expected[0])
    np.testing.assert_allclose(js.certify(problem, power).objective, expected.sum(1))
    assert jax.eval_shape(js.check, problem, power).verdict.shape == (size,)


def test_an_error_has_the_index_that_the_user_knows():
    problem = js.Problem(np.ones((3, 1, 2)), np.ones((1, 2, 2)), 1)
    with pytest.raises(ValueError, match=r"power\[2, 1\] is -1 "):
        js.rates(problem, [[1, -1e-9], [1, 0], [1, -1]])


def test_powers_on_several_tones_are_not_taken_for_a_batch():
    problem = js.Problem(np.ones((3, 1, 2)), np.ones((1, 2, 2)), 1)
    with pytest.raises(ValueError, match=r"power has shape \(3, 3, 2\)"):
        js.rates(problem, np.ones((3, 3, 2)))


def test_the_command_line(tmp_path, capsys):
    js.save(tmp_path / "p.npz", PAIR)
    np.save(tmp_path / "x.npy", [[1, -1e-9], [1, -5e-11], [1, -0.01]])
    assert main(["check", str(tmp_path / "p.npz"), str(tmp_path / "x.npy")]) == 0
    out = capsys.readouterr().out
    assert "Local maximum on 2 of 3" in out and "Infeasible on 1 of 3" in out
    assert f"{BEST / np.log(2):.5g}" in out


def test_one_links_powers_may_be_a_vector_like_its_gains():
    link = js.Problem.from_gains([1, 0.25], noise=1, budget=5, axes="tone")
    np.testing.assert_allclose(js.sum_rate(link, [4, 1]), np.log(5 * 1.25))
    np.testing.assert_allclose(js.sum_rate(link, [[4, 1], [0, 4]]), np.log([5 * 1.25, 2]))
    with pytest.raises(ValueError, match=r"power has shape \(3,\)"):
        js.sum_rate(link, [4, 1, 0])
