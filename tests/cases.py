"""Channels and NumPy references for the solver tests. Few shapes, because each one compiles."""

import jax
import numpy as np

import jaxspec as js


def unit_diagonal(crosstalk):
    return np.where(np.eye(np.shape(crosstalk)[-1]), 1.0, crosstalk)


def rates(problem, power):
    others = np.asarray(problem.crosstalk) * (1 - np.eye(problem.users))
    floor = np.asarray(problem.noise) + np.einsum("...ntr,...nt->...nr", others, power)
    return np.log1p(np.asarray(power) / floor).sum(-2)


def budgets(*batch):
    budget = 1.0 + np.arange(np.prod(batch, dtype=int)).reshape(*batch, 1)
    return js.Problem(np.ones((1, 1)), np.ones((1, 1, 1)), budget)


def paper_channels(seed=0):
    """200 channels of the paper's scenario, 40 at each of five distances."""
    key = jax.random.key(seed)
    parts = [js.scenarios.wireless(key, 40, distance=d) for d in (0.02, 0.04, 0.06, 0.1, 0.2)]
    return jax.tree.map(lambda *x: jax.numpy.concatenate(x), *parts)


def small_arrays(seed=0, count=32, tones=4, users=3):
    """Weights and masks, any coupling, and an SNR from 0 to 90 dB."""
    rng = np.random.default_rng(seed)
    return {
        "noise": rng.uniform(0.1, 1, (count, tones, users))
        * np.logspace(0, -9, count)[:, None, None],
        "crosstalk": unit_diagonal(10 ** rng.uniform(-3, 0, (count, tones, users, users))),
        "budget": rng.uniform(1, 3, (count, users)),
        "weights": rng.uniform(0.5, 2, (count, users)),
        "mask": rng.uniform(0.4, 3, (count, tones, users)),
    }


def awkward_arrays():
    """`small_arrays`, with a degenerate case in each of the first nine channels."""
    arrays = small_arrays()
    noise, crosstalk, budget, weights, mask = arrays.values()
    budget[0, 1] = budget[1] = 0
    noise[2, 1, 0] = noise[3, :, 2] = noise[4] = np.inf
    weights[5, 0] = mask[6, 2] = crosstalk[7] = 0
    noise[8] = crosstalk[8] = budget[8] = weights[8] = mask[8] = 1
    return arrays


def rescaled(problem, unit):
    mask = None if problem.mask is None else problem.mask * unit
    return js.Problem(
        problem.noise * unit, problem.crosstalk, problem.budget * unit, problem.weights, mask
    )


def unchecked(arrays):
    """A problem as `jit` builds it, where a bad value cannot raise."""
    return jax.jit(lambda given: js.Problem(**given))(arrays)


def assert_feasible(problem, power):
    power = np.asarray(power)
    assert np.isfinite(power).all() and (power >= 0).all()
    assert (power.sum(-2) <= np.asarray(problem.budget) * (1 + 1e-14)).all()
    assert problem.mask is None or (power <= np.asarray(problem.mask)).all()


def finite_part(gradient, problem):
    """`gradient`, which may be NaN only by an entry that is zero, with zero there."""
    known = jax.tree.map(lambda g, x: np.where(np.isnan(g) & (x == 0), 0, g), gradient, problem)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(known))
    return known
