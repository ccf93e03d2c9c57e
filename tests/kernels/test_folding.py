import jax.numpy as jnp
import numpy as np
import pytest

from jaxspec.kernels.folding import charged, fold, received


@pytest.mark.parametrize("size", [1, 32, 33, 40, 301])
def test_a_fold_takes_every_entry_once(size):
    x = np.random.default_rng(size).integers(-99, 99, (3, size, 2))
    np.testing.assert_array_equal(fold(jnp.add, x, 1), x.sum(1))


@pytest.mark.parametrize("shape", [(3, 2, 2), (35,), (35, 1, 1), (35, 2, 3)])
def test_each_form_of_the_contractions(shape):
    rng = np.random.default_rng(0)
    crosstalk, x = rng.random(shape[:1] + shape), rng.random(shape)
    np.testing.assert_allclose(received(crosstalk, x), np.einsum("tr...,t...->r...", crosstalk, x))
    np.testing.assert_allclose(charged(crosstalk, x), np.einsum("tr...,r...->t...", crosstalk, x))
