"""`from_gains(axes=...)`."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxspec as js

NAMES = ["batch", "tone", "tx", "rx"]
RNG = np.random.default_rng(0)
GAINS = RNG.random((5, 4, 3, 3))
DIRECT = np.einsum("...kk->...k", GAINS)
CROSSTALK = GAINS / DIRECT[..., None, :]


@given(order=st.permutations(range(4)))
def test_any_order_leaves_the_other_arrays_alone(order):
    noise, mask = np.arange(1.0, 13).reshape(4, 3), np.arange(60.0).reshape(5, 4, 3)
    axes = [NAMES[i] for i in order]
    problem = js.Problem.from_gains(GAINS.transpose(order), noise, 1, mask=mask, axes=axes)
    np.testing.assert_allclose(problem.crosstalk, CROSSTALK)
    np.testing.assert_allclose(problem.noise, noise / DIRECT)
    np.testing.assert_array_equal(problem.mask, mask)


@pytest.mark.parametrize("size", [5, 3, 1])
@pytest.mark.parametrize("shape", ["", "K", "B1", "BK", "B1K"])
def test_one_tone(size, shape):
    values = 1 + RNG.random([{"B": size, "K": 3, "1": 1}[axis] for axis in shape])
    full = np.broadcast_to(values[:, 0] if shape == "B1K" else values, (size, 3))[:, None]
    gains = GAINS[:size, 0].swapaxes(1, 2)
    problem = js.Problem.from_gains(gains, values, 1, gap=values, mask=values, axes="batch,rx,tx")
    assert (problem.batch_shape, problem.tones) == ((size,), 1)
    np.testing.assert_allclose(problem.noise, full**2 / DIRECT[:size, :1])
    np.testing.assert_allclose(
        problem.crosstalk[..., 0, 1], CROSSTALK[:size, :1, 0, 1] * full[..., 1]
    )
    np.testing.assert_array_equal(problem.mask, full)


@pytest.mark.parametrize(("order", "axes"), [("C", "tx*rx,batch"), ("F", "rx * tx, batch")])
def test_flattened_matrices(order, axes):
    columns = np.stack([matrix.ravel(order) for matrix in GAINS[:, 0]], 1)
    problem = js.Problem.from_gains(columns, 1, 1, axes=axes)
    np.testing.assert_allclose(problem.crosstalk, CROSSTALK[:, :1])


def test_one_link():
    problem = js.Problem.from_gains([1, 1, 2, 4], [1, 4, 12, 12], 10, axes="tone")
    assert problem.noise.tolist() == [[1], [4], [6], [3]]


def test_traced_gains_and_their_derivative():
    def noise(gains):
        return js.Problem.from_gains(gains, np.ones((5, 3)), 1, axes="rx,tx,...").noise.sum()

    slope = jax.jit(jax.grad(noise))(GAINS[:, 0].T)
    np.testing.assert_allclose(slope, (-np.eye(3) / GAINS[:, 0] ** 2).T)


@pytest.mark.parametrize(
    ("shape", "axes", "message"),
    [
        ((5, 3, 3), "batch,tx", "^axes is 'batch,tx'; name tx and rx once each"),
        ((5, 3, 3), (0, 1, 2), "^axes is '0,1,2'"),
        ((5, 3, 3), "tx,rx", "names 2 axes; pass axes tone,tx,rx"),
        ((5, 3, 3), "tx,rx,batch", "5 transmitters and 3 receivers"),
        ((9, 5), "tx,rx", r"3 by 3 matrix flattened, pass axes tx\*rx,batch"),
        ((9, 5), "batch,tx*rx", "5 entries to each matrix"),
        ((3, 3), None, "axes= states another order"),
    ],
)
def test_axes_that_do_not_fit(shape, axes, message):
    with pytest.raises(ValueError, match=message):
        js.Problem.from_gains(np.ones(shape), 1, 1, axes=axes)


def test_a_bad_gain_has_the_index_that_the_user_knows():
    gains = np.ones((2, 2, 7))
    gains[0, 1, 6] = -1
    with pytest.raises(ValueError, match=r"gains\[0, 1, 6\]"):
        js.Problem.from_gains(gains, 1, 1, axes="rx,tx,batch")
