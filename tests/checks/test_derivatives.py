from fractions import Fraction

import jax
import numpy as np
import pytest
from checks import reference

import jaxspec as js
from jaxspec.checks.derivatives import closed_form_gradient, closed_form_hessian

FORMS = {
    "autodiff": (js.sum_rate_gradient, js.hessian),
    "closed form": (closed_form_gradient, closed_form_hessian),
}


@pytest.fixture(scope="module")
def cases():
    """FDMA, shared, tiny and zero powers at the paper's SNR, and their exact derivatives."""
    rng = np.random.default_rng(0)
    drawn = js.scenarios.wireless(jax.random.key(1), 100, distance=0.04)[:8]
    problem = js.Problem(drawn.noise, drawn.crosstalk, drawn.budget, rng.uniform(0.5, 2, (8, 4)))
    power = rng.uniform(1, 10, (8, 12, 4))
    power[:3] *= np.eye(4)[rng.integers(4, size=(3, 12))]
    power[3:6] *= 10.0 ** rng.uniform(-20, 0, (3, 12, 4))
    power[6, :6] = 0
    noise, crosstalk, exact_power, weights = (
        reference.convert(x, Fraction)
        for x in (problem.noise, problem.crosstalk, power, problem.weights)
    )
    exact = [
        reference.printed_derivatives(noise[i], crosstalk[i], exact_power[i], weights[i[0]])
        for i in np.ndindex(8, 12)
    ]
    gradient, hessian = (np.array(x, float) for x in zip(*exact, strict=True))
    return problem, power, gradient.reshape(8, 12, 4), hessian.reshape(8, 12, 4, 4)


@pytest.mark.parametrize("form", FORMS)
def test_every_entry_agrees_with_exact_fractions(cases, form):
    problem, power, *expected = cases
    for function, exact in zip(FORMS[form], expected, strict=True):
        np.testing.assert_allclose(function(problem, power), exact, rtol=1e-11)


@pytest.mark.parametrize("form", FORMS)
def test_a_deaf_receiver_contributes_nothing(form):
    # Only user 0 has a rate: log(1 + s0 / (1 + s1 / 2)), at s = (2, 2).
    problem = js.Problem([[1, np.inf]], np.full((1, 2, 2), 0.5), 2.0)
    gradient, hessian = (function(problem, [[2.0, 2.0]]) for function in FORMS[form])
    np.testing.assert_allclose(gradient, [[1 / 4, -1 / 8]])
    np.testing.assert_allclose(hessian, [[[-1 / 16, -1 / 32], [-1 / 32, 3 / 64]]])


def test_float32_keeps_its_digits_at_the_papers_snr(cases):
    problem, power, _, exact = cases
    with jax.enable_x64(False):
        narrow = js.Problem(
            *map(np.asarray, (problem.noise, problem.crosstalk, 1, problem.weights))
        )
        hessian = js.hessian(narrow, power)
    assert hessian.dtype == np.float32
    np.testing.assert_allclose(hessian, exact, rtol=1e-3)


def test_negative_power_is_refused(cases):
    with pytest.raises(ValueError, match=r"power\[0, 0\] is -1"):
        js.hessian(cases[0], -np.ones((12, 4)))
