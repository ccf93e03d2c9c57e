"""Derivatives through `solve`, against central differences."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxspec as js
from jaxspec.model.problem import with_arrays

pytestmark = pytest.mark.slow

STEP = 1e-6
CHOICES = {
    "iwfa": {"method": js.IWFA(tol=1e-13)},
    "local-b": {"method": "local-b"},
    "priced": {"method": "priced"},
    "fair": {"method": js.Gradient(polish_after=0), "goal": "proportional-fair"},
}


def outputs(solution):
    return solution.power, solution.rates, solution.sum_rate, solution.objective


def assert_matches_differences(problem, choice, least_share):
    """Move every input by a random relative amount. A few channels may sit on a kink."""
    rng = np.random.default_rng(0)
    turn = jax.tree.map(lambda x: x * rng.normal(size=x.shape), problem)
    solution, change = jax.jvp(lambda p: outputs(js.solve(p, **choice)), (problem,), (turn,))
    up, down = (
        outputs(js.solve(jax.tree.map(lambda x, t, h=h: x + h * t, problem, turn), **choice))
        for h in (STEP, -STEP)
    )
    for ours, above, below in zip(change, up, down, strict=True):
        slope = np.reshape((above - below) / (2 * STEP), (len(ours), -1))
        error = abs(np.reshape(ours, slope.shape) - slope).max(1)
        assert np.mean(error <= 1e-4 * abs(slope).max(1)) >= least_share
    return turn, change


@pytest.mark.parametrize("name", CHOICES)
def test_forward_mode_with_weights_and_masks(name):
    assert_matches_differences(js.Problem(**cases.small_arrays()), CHOICES[name], 0.9)


@pytest.mark.parametrize("name", ["iwfa", "priced"])
def test_reverse_mode_agrees_and_survives_zeros_and_bad_channels(name):
    def total(problem):
        solution = js.solve(problem, **CHOICES[name])
        return jnp.nansum(solution.rates[:, 0]) + jnp.nansum(solution.objective)

    problem = js.Problem(**cases.small_arrays())
    turn, change = assert_matches_differences(problem, CHOICES[name], 0.9)
    gradient = jax.grad(total)(problem)
    along = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, gradient, turn)))
    np.testing.assert_allclose(along, change[1][:, 0].sum() + change[3].sum(), rtol=1e-8)

    arrays = cases.awkward_arrays()
    arrays["noise"][9, 0, 0] = np.nan
    awkward = jax.grad(total)(cases.unchecked(arrays))
    # Under water-filling, the least weight would switch a silent user on.
    jumps = np.isnan(awkward.weights)
    assert jumps.any() == (name == "iwfa") and not arrays["weights"][jumps].any()
    awkward = with_arrays(awkward, weights=jnp.where(jumps, 0, awkward.weights))
    for ours, clean in zip(jax.tree.leaves(awkward), jax.tree.leaves(gradient), strict=True):
        assert np.isfinite(ours).all() and not ours[9].any()
        np.testing.assert_allclose(ours[10:], clean[10:], rtol=1e-9, atol=1e-12)


def test_auto_at_the_papers_snr():
    problem = cases.paper_channels()[::10]
    assert_matches_differences(problem, {"method": "auto"}, 0.9)
    gradient = jax.grad(lambda problem: js.solve(problem).sum_rate.sum())(problem)
    multipliers = js.check(problem, js.solve(problem).power).multipliers
    np.testing.assert_allclose(gradient.budget, multipliers, rtol=1e-6, atol=1e-10)


def test_jacfwd_under_jit_and_vmap_by_the_gains_in_float32():
    def power(gains):
        problem = js.Problem.from_gains(gains * 1e-22, 1e-22, 5.0, axes="tone")
        return js.solve(problem, "iwfa").power[:, 0]

    # Water-filling on the floors 1 / gain; the third tone is dead.
    with jax.enable_x64(False):
        jacobian = jax.jit(jax.vmap(jax.jacfwd(power)))(jnp.array([[1, 0.5, 0], [0.5, 1, 0]]))
    expected = [[[0.5, -2, 0], [-0.5, 2, 0], [0, 0, 0]], [[2, -0.5, 0], [-2, 0.5, 0], [0, 0, 0]]]
    np.testing.assert_allclose(jacobian, expected, rtol=1e-5)
