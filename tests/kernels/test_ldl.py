"""The LDL' factorisation, against NumPy's inverse and eigenvalues."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxspec.kernels.ldl import factorise


@pytest.mark.parametrize("size", [1, 2, 7, 131])
@given(seed=st.integers(0, 2**32 - 1))
def test_the_factors_give_the_inverse_and_the_inertia_at_any_scale(size, seed):
    rng = np.random.default_rng(seed)
    half, scale = rng.normal(size=(2, size, size)), 10 ** rng.uniform(-8, 8, (2, size, 1))
    matrices = half + half.mT
    lower, pivots = jax.jit(factorise)(np.moveaxis(scale * matrices * scale.mT, 0, -1))
    lower = np.moveaxis(np.asarray(lower), -1, 0) * scale.mT
    inverse, expected = lower.mT @ (lower / pivots.T[..., None]), np.linalg.inv(matrices)
    np.testing.assert_allclose(inverse, expected, atol=1e-6 * abs(expected).max())
    np.testing.assert_array_equal((pivots < 0).sum(0), (np.linalg.eigvalsh(matrices) < 0).sum(1))
