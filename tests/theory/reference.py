"""Brute force and exact arithmetic, in plain NumPy and Python, sharing nothing with the library."""

import itertools
from fractions import Fraction

import numpy as np
from scipy.optimize import minimize

exact = np.vectorize(Fraction, otypes=[object])


def log_uniform(rng, low, high, shape):
    return np.exp(rng.uniform(np.log(low), np.log(high), shape))


def floors(noise, crosstalk, power):
    others = 1 - np.eye(noise.shape[-1], dtype=int)
    return noise + (crosstalk * others * power[..., :, None]).sum(-2)


def sum_rate(noise, crosstalk, power):
    return np.log1p(power / floors(noise, crosstalk, power)).sum((-2, -1))


def rate_product(noise, crosstalk, power):
    """exp(sum-rate), which is exact if the arguments are fractions."""
    return (1 + power / floors(noise, crosstalk, power)).prod()


def derivatives(noise, crosstalk, power):
    """The gradient and Hessian of the sum of log(X + S) - log(X); exact on fractions."""
    eye = np.eye(noise.shape[-1], dtype=int)
    floor = floors(noise, crosstalk, power)[..., None, :]
    without = crosstalk * (1 - eye) / floor
    total = (crosstalk * (1 - eye) + eye) / (floor + power[..., None, :])
    hessian = without @ without.swapaxes(-2, -1) - total @ total.swapaxes(-2, -1)
    return (total - without).sum(-1), hessian


def water_fill(noise, budget, mask=np.inf):
    """Along the last axis, by bisection on the level."""
    budget = np.asarray(budget)[..., None]
    low, high = 0, budget + np.where(np.isfinite(noise), noise, 0).max(-1, keepdims=True)
    for _ in range(80):
        level = (low + high) / 2
        over = np.clip(level - noise, 0, mask).sum(-1, keepdims=True) > budget
        low, high = np.where(over, low, level), np.where(over, level, high)
    return np.clip(low - noise, 0, mask)


def fill(noise, budget, assignment, mask=None):
    owns = assignment[..., None] == np.arange(noise.shape[-1])
    floor = np.where(owns, noise, np.inf).swapaxes(-2, -1)
    cap = np.inf if mask is None else mask.swapaxes(-2, -1)
    return water_fill(floor, budget, cap).swapaxes(-2, -1)


def assignments(tones, users):
    return np.array(list(itertools.product(range(users), repeat=tones)))


def fdma_optimum(noise, budget, weights=1.0, mask=None):
    """One channel's best value of (21), over all K ** N assignments."""
    power = fill(noise, budget, assignments(*noise.shape), mask)
    return (weights * np.log1p(power / noise)).sum((-2, -1)).max()


def local_maximum(noise, crosstalk, budget, start):
    """SciPy's ascent on problem (4) from `start`."""

    def loss(x):
        power = x.reshape(noise.shape)
        return -sum_rate(noise, crosstalk, power), -derivatives(noise, crosstalk, power)[0].ravel()

    totals = np.tile(np.eye(len(budget)), len(noise))
    within = {"type": "ineq", "fun": lambda x: budget - totals @ x, "jac": lambda x: -totals}
    found = minimize(
        loss,
        start.ravel(),
        jac=True,
        method="SLSQP",
        bounds=[(0, None)] * start.size,
        constraints=within,
        options={"ftol": 1e-14, "maxiter": 500},
    )
    return np.where(found.x > 1e-8, found.x, 0).reshape(noise.shape)


def grid_optimum(noise, crosstalk, budget, quanta):
    """The best allocation of problem (4) whose powers are multiples of budget / quanta.

    A dynamic programme over the tones, whose state is what each user has spent.
    """
    tones, users = noise.shape
    shape = (quanta + 1,) * users
    choices = np.array(list(np.ndindex(shape)))
    best, tables = np.zeros(shape), []
    for n in range(tones):
        rates = sum_rate(noise[n], crosstalk[n], (choices * budget / quanta)[:, None])
        tables.append((best, rates))
        new = np.full(shape, -np.inf)
        for choice, rate in zip(choices.tolist(), rates, strict=True):
            after = new[tuple(slice(c, None) for c in choice)]
            np.maximum(after, best[tuple(slice(quanta + 1 - c) for c in choice)] + rate, out=after)
        best = new
    left, counts = np.full(users, quanta), []
    for before, rates in tables[::-1]:
        fits = (choices <= left).all(1)
        value = before[tuple((left - choices[fits]).T)] + rates[fits]
        counts.append(choices[fits][value.argmax()])
        left = left - counts[-1]
    return np.array(counts[::-1]) * budget / quanta


def best_nearby_gain(noise, crosstalk, power, step=1e-6):
    """The most that any user gains the system by moving a little power between two of its tones."""
    gain = -np.inf
    for source, user in np.argwhere(power > 0):
        moved = np.repeat(power[None], len(power), 0)
        amount = step * power[source, user]
        moved[:, source, user] -= amount
        moved[np.arange(len(power)), np.arange(len(power)), user] += amount
        others = np.delete(moved, source, 0)
        gain = max(gain, sum_rate(noise, crosstalk, others).max())
    return gain - sum_rate(noise, crosstalk, power)
