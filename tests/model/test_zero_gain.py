"""The derivative by a direct gain of zero is the one from above."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxspec as js

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(3)
GAINS = RNG.exponential(size=(2, 2, 3, 3))
GAINS[0, 0, 1, 1] = GAINS[1, :, 2, 2] = GAINS[1, 0, :, 0] = 0
NOISE, POWER, GAP = np.array([0.1, 0.2, 0.3]), RNG.uniform(size=(2, 2, 3)), [1, 2, 4]


def textbook(gains, noise=NOISE, power=POWER):
    heard = jnp.einsum("bnlk,bnl->bnk", gains * (1 - np.eye(3)), power)
    return jnp.log1p(gains.diagonal(0, -2, -1) * power / np.array(GAP) / (noise + heard)).sum(
        (0, 1)
    )


def built(gains, noise=NOISE, **fields):
    return js.Problem.from_gains(gains, noise, 1.0, gap=GAP, axes="...,tone,tx,rx", **fields)


def ours(gains, noise=NOISE, power=POWER):
    return js.rates(built(gains, noise), power).sum(0)


@pytest.mark.parametrize(
    "derivative",
    [
        lambda f: jax.jacrev(f, (0, 1, 2)),
        lambda f: jax.jacfwd(jax.jit(f), (0, 1, 2)),
        lambda f: jax.jit(jax.hessian(f, (0, 1, 2))),
    ],
)
def test_rates(derivative):
    found, wanted = (jax.tree.leaves(derivative(f)(GAINS, NOISE, POWER)) for f in (ours, textbook))
    for x, y in zip(found, wanted, strict=True):
        np.testing.assert_allclose(x, y, rtol=1e-9, atol=1e-11)


def test_it_passes_through_replace_and_an_index_and_into_compiled_code():
    def total(gains):
        problem = dataclasses.replace(built(gains), max_sinr=1e6)
        return sum(jax.jit(js.sum_rate)(problem[i], POWER[i]) for i in range(2))

    wanted = jax.grad(lambda x: textbook(x).sum())(GAINS)
    np.testing.assert_allclose(jax.grad(total)(GAINS), wanted, rtol=1e-10, atol=1e-12)


def test_it_passes_through_vmap_on_any_axis():
    def total(gains):
        def one(gains, power):
            return js.sum_rate(built(gains), power)

        return jax.vmap(jax.jit(one), (2, 0))(jnp.moveaxis(gains, 0, 2), POWER).sum()

    wanted = jax.grad(lambda x: textbook(x).sum())(GAINS)
    np.testing.assert_allclose(jax.grad(jax.jit(total))(GAINS), wanted, rtol=1e-10, atol=1e-12)


def test_physical_units_in_float32():
    wanted = np.asarray(jax.grad(lambda x: textbook(x).sum())(GAINS))
    with jax.enable_x64(False):
        found = jax.jit(jax.grad(lambda x: ours(x * 1e-20, NOISE * 1e-20, POWER.copy()).sum()))(
            +GAINS
        )
    np.testing.assert_allclose(found, wanted, rtol=1e-4, atol=1e-5)


def test_the_gradient_by_the_powers_has_it_too():
    found = jax.jacfwd(lambda x: js.sum_rate_gradient(built(x), POWER))(GAINS)
    wanted = jax.jacfwd(lambda x: jax.grad(lambda p: textbook(x, power=p).sum())(POWER))(GAINS)
    np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-11)


def test_infinite_noise_has_no_derivative_by_the_crosstalk():
    def total(crosstalk):
        return js.sum_rate(js.Problem([[np.inf, np.inf]], crosstalk, 1.0), [[1.0, 1.0]])

    assert not jax.grad(total)(1 - np.eye(2)[None]).any()


@pytest.mark.parametrize("method", ["iwfa", "wmmse"])
def test_differentiating_changes_no_answer(method):
    def power(gains):
        return js.solve(built(gains), method).power

    found, change = jax.jvp(power, (GAINS,), (np.ones_like(GAINS),))
    np.testing.assert_allclose(found, power(GAINS), atol=1e-9)
    # In the second channel a user is deaf on every tone, so the least gain would switch it on.
    assert np.isfinite(change[0]).all() and (method == "wmmse" or np.isnan(change[1]).all())
