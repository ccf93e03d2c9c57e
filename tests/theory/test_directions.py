import jax
import numpy as np
import pytest
from cases import unit_diagonal
from theory import reference as ref

import jaxspec as js
from jaxspec import theory

pytestmark = pytest.mark.slow

COUNT = 150


def assert_is_a_move(escape, noise, crosstalk, power):
    """It keeps the totals and the support, and has the slope and curvature that it reports."""
    direction = np.asarray(escape.direction)
    assert abs(direction.sum(-2)).max() < 1e-14
    assert (direction[power == 0] == 0).all()
    np.testing.assert_allclose(abs(direction).max((-2, -1)), 1.0 * escape.condition.applies)
    gradient, hessian = ref.derivatives(noise, crosstalk, power)
    curvature = np.einsum("bnk,bnkl,bnl->b", direction, hessian, direction)
    np.testing.assert_allclose(escape.slope, (gradient * direction).sum((1, 2)), atol=1e-10)
    np.testing.assert_allclose(escape.curvature, curvature, atol=1e-10)


def gains(escape, noise, crosstalk, power, step=1e-3):
    """The change in sum-rate after a step each way."""
    moved = power + np.multiply.outer([step, -step], escape.direction)
    assert (moved >= 0).all()
    return ref.sum_rate(noise, crosstalk, moved) - ref.sum_rate(noise, crosstalk, power)


def test_a_cycle_is_no_local_maximum():
    rng = np.random.default_rng(1)
    noise = rng.uniform(0.2, 2, (COUNT, 8, 4))
    crosstalk = unit_diagonal(rng.uniform(0.4, 1.5, (COUNT, 8, 4, 4)))
    power = rng.uniform(0.1, 1, noise.shape) * (rng.random(noise.shape) < 0.5)
    problem = js.Problem(noise, crosstalk, 8.0)
    chain = theory.sharing_chain(problem, power)
    escape = jax.jit(theory.cycle_direction)(problem, power, chain)
    assert (escape.condition.applies == chain.is_cycle).all()
    assert_is_a_move(escape, noise, crosstalk, power)
    holds = np.asarray(escape.condition.holds)
    assert 50 < holds.sum() < chain.is_cycle.sum()
    assert set((chain.users[holds] >= 0).sum(-1)) == {2, 3, 4}
    assert (gains(escape, noise, crosstalk, power).sum(0)[holds] > 0).all()


def stationary_paths(rng):
    """Paths of 2 to 4 users, whose ends have two tones of their own, at their water levels."""
    noise, power = rng.uniform(0.2, 1, (COUNT, 8, 4)), np.zeros((COUNT, 8, 4))
    tilt = np.triu(ref.log_uniform(rng, 0.3, 3, (COUNT, 8, 4, 4)), 1) + np.tri(4)
    crosstalk = unit_diagonal(rng.uniform(0.68, 0.95, tilt.shape) * tilt / tilt.swapaxes(-2, -1))
    for b in range(COUNT):
        last = 1 + b % 3
        for i in range(last):
            power[b, i, i : i + 2] = rng.uniform(0.01, 0.05, 2)
        gradient = ref.derivatives(noise[b], crosstalk[b], power[b])[0]
        for user, shared, own in [(0, 0, [4, 5]), (last, last - 1, [6, 7])]:
            level = 1 / max(gradient[shared, user], 0.01)
            noise[b, own, user] = level * rng.uniform(0.3, 0.7, 2)
            power[b, own, user] = level - noise[b, own, user]
    return noise, crosstalk, power


def test_a_path_is_no_local_maximum():
    noise, crosstalk, power = stationary_paths(np.random.default_rng(2))
    problem = js.Problem(noise, crosstalk, 500.0)
    chain = theory.sharing_chain(problem, power)
    escape = jax.jit(theory.path_direction)(problem, power, chain)
    assert escape.condition.applies.all()
    assert_is_a_move(escape, noise, crosstalk, power)
    holds = np.asarray(escape.condition.holds)
    assert min(holds[length::3].sum() for length in range(3)) > 15 and not holds.all()
    assert (gains(escape, noise, crosstalk, power).sum(0)[holds] > 0).all()

    # The betas of (36) and (37), with C = 3, in the order in which the chain runs.
    for b, users in [(0, 2), (2, 4)]:
        k, n, alpha = chain.users[b], chain.tones[b], crosstalk[b]
        beta = [1.5, 2 * alpha[n[0], k[0], k[1]]]
        if users == 4:
            beta = [1, beta[1], 2 * alpha[n[1], k[1], k[2]] * beta[1]]
            beta.append(beta[2] / (2 * alpha[n[2], k[3], k[2]]))
        moved = abs(np.asarray(escape.direction[b])).max(0)[k[:users]]
        np.testing.assert_allclose(moved, np.array(beta) / max(beta))


def test_a_chain_that_does_not_fit_the_power_proves_nothing():
    noise, crosstalk, power = stationary_paths(np.random.default_rng(2))
    problem = js.Problem(noise, crosstalk, 500.0)
    chain = theory.sharing_chain(problem, power)
    without_link, without_own = power.copy(), power.copy()
    without_link[:, 0, 1] = without_own[:, 4:6] = 0
    repeated = chain._replace(users=np.where(chain.users >= 0, 1, -1).astype(np.int32))
    beyond = chain._replace(tones=np.where(chain.tones == 0, -5, chain.tones).astype(np.int32))
    cases = [(without_link, chain), (without_own, chain), (power + 0.01, chain)]
    for case in [*cases, (power, repeated), (power, beyond), (power * 1e6, chain)]:
        escape = jax.jit(theory.path_direction)(problem, *case)
        assert not escape.condition.applies.any() and not escape.direction.any()
    assert not jax.jit(theory.cycle_direction)(problem, power, chain).condition.applies.any()


def test_two_shared_tones_are_no_local_maximum():
    rng = np.random.default_rng(3)
    noise, power = rng.uniform(0.2, 2, (COUNT, 3, 2)), rng.uniform(0.1, 1, (COUNT, 3, 2))
    crosstalk = unit_diagonal(ref.log_uniform(rng, 0.1, 1.5, (COUNT, 3, 2, 2)))
    power[:, 0, 0] = 0
    for x in (noise, crosstalk, power):
        x[::2, 2] = x[::2, 1]  # Twin tones have equal gradients, as at a stationary point.
    power[-1, 1, 1] = 0
    escape = theory.two_tone_direction(js.Problem(noise, crosstalk, 3.0), power)
    assert escape.condition.applies.tolist() == [True] * (COUNT - 1) + [False]
    assert_is_a_move(escape, noise, crosstalk, power)
    holds = np.asarray(escape.condition.holds)
    assert min(holds[::2].sum(), holds[1::2].sum(), (~holds).sum()) > 15
    gain = gains(escape, noise, crosstalk, power, 1e-4)
    assert (gain.max(0)[holds] > 0).all() and (gain.min(0)[::2][holds[::2]] > 0).all()


def test_the_chain_must_be_a_chain():
    with pytest.raises(TypeError, match="sharing_chain"):
        theory.path_direction(js.Problem([[1.0]], [[[1.0]]], 1.0), [[1.0]], [0, 1])
