"""Each kind of constraint against its matrix, and the rate's curve against autodiff."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from methods.constrained import channel, draw

import jaxspec as js
from jaxspec.kernels import curve
from jaxspec.kernels.block import host_block
from jaxspec.kernels.constraints import power_limits


@given(st.integers(0, 1000))
def test_the_limits_are_their_matrices(seed):
    arrays, power = channel(draw(5, 3, seed, 1), 0), np.random.default_rng(seed).random((5, 3))
    matrices = np.eye(5), np.arange(3)[:, None] == arrays["station"]
    for limit, matrix in zip(power_limits(host_block(js.Problem(**arrays))), matrices, strict=True):
        np.testing.assert_array_equal(limit.coefficients()[:, 0].T, matrix)
        np.testing.assert_allclose(limit.load_by_tone(power), matrix @ power)
        fitted = np.minimum(matrix @ power.sum(1), arrays[limit.name])
        np.testing.assert_allclose(limit.load(limit.scaled_to_fit(power)), fitted)


@given(st.floats(0.01, 100), st.floats(0.01, 100))
def test_the_curves_derivatives_and_inverse(power, interference):
    def rate(x):
        return jnp.log(1 + x[0] / x[1])

    point = np.array([power, interference])
    gradient, hessian = jax.grad(rate)(point), jax.hessian(rate)(point) * np.outer(point, point)
    for s, x in (point, jnp.asarray(point)):
        first = curve.rate_by_power(s, x), -curve.loss_by_interference(s, x)
        np.testing.assert_allclose(first, gradient, 1e-9)
        second = hessian[1, 1], -hessian[0, 1], -hessian[0, 0]
        np.testing.assert_allclose(curve.second_derivatives(s, x), second, 1e-9)
        np.testing.assert_allclose(curve.sinr_of_rate(curve.link_rate(s, x)), s / x, 1e-12)
