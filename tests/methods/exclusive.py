"""Channels with exclusive tones, and brute force over their assignments."""

import itertools

import numpy as np
from cases import unit_diagonal
from scipy.optimize import minimize, minimize_scalar

COUNT = 16
STATION = np.array([0, 0, 1, 1])


def two_cells(seed=0):
    """Four links of two stations on three tones, with both rules, from -10 to 30 dB."""
    rng = np.random.default_rng(seed)
    return {
        "noise": rng.uniform(0.2, 2, (COUNT, 3, 4)) * np.logspace(1, -3, COUNT)[:, None, None],
        "crosstalk": unit_diagonal(10 ** rng.uniform(-2.5, 0, (COUNT, 3, 4, 4))),
        "budget": rng.uniform(0.5, 1.5, (COUNT, 4)),
        "weights": rng.uniform(0.5, 2, (COUNT, 4)),
        "max_tones": rng.choice([1, 2, np.inf], (COUNT, 4)),
        "station_budget": rng.uniform(0.8, 2, (COUNT, 2)),
        "station": STATION,
        "orthogonal": True,
    }


def keeps_rules(problem, power):
    """For each channel."""
    on = np.asarray(power) > 0
    kept = np.ones(on.shape[:-2], bool)
    if problem.max_tones is not None:
        kept &= (on.sum(-2) <= np.asarray(problem.max_tones)).all(-1)
    if problem.orthogonal:
        station = np.zeros(problem.users) if problem.station is None else problem.station
        for each in set(station):
            kept &= (on[..., station == each].sum(-1) <= 1).all(-1)
    return kept


def best_on_one_tone_each(noise, crosstalk):
    """The sum-rate over all choices of tone, with budgets of 1: on a grid, and then polished."""
    tones, users = noise.shape
    grid = np.array(list(itertools.product([0, 0.1, 0.4, 1], repeat=users)))
    subsets = (grid > 0) @ 2 ** np.arange(users)
    value = np.zeros((tones, 2**users))  # of each set of links on each tone
    for n, others in enumerate(crosstalk * (1 - np.eye(users))):

        def rate(power, n=n, others=others):
            return np.log1p(power / (noise[n] + power @ others)).sum(-1)

        on_grid = rate(grid)
        for subset in range(1, 2**users):
            start = grid[np.where(subsets == subset, on_grid, -1).argmax()]
            bounds = [(0, float(x > 0)) for x in start]
            value[n, subset] = -minimize(lambda x: -rate(x), start, bounds=bounds).fun
    choices = np.array(list(itertools.product(range(tones), repeat=users)))
    return sum(value[n, (choices == n) @ 2 ** np.arange(users)] for n in range(tones)).max()


def best_in_cell(noise, min_rate, budget, circuit_power=None):
    """The sum-rate or the efficiency over all owners of the tones; -inf if none meets the targets.

    A user fills its tones to a common level, or to the level that meets its target if that is more.
    """
    tones, users = noise.shape
    owners = np.array(list(itertools.product(range(users), repeat=tones)))
    floor, held = noise[np.arange(tones), owners], owners[..., None] == np.arange(users)

    def highest(is_low, shape):
        low, high = np.full(shape, 1e-9), np.full(shape, 1e9)
        for _ in range(60):
            middle = np.sqrt(low * high)
            low, high = np.where(is_low(middle), (middle, high), (low, middle))
        return high

    def falls_short(level):
        rates = np.log(np.maximum(level[:, None] / floor[..., None], 1))
        return (rates * held).sum(1) < min_rate

    needed = np.take_along_axis(highest(falls_short, (len(owners), users)), owners, 1)

    def power(level, rows=slice(None)):
        return np.maximum(np.maximum(level, needed[rows]) - floor[rows], 0)

    feasible = held.any(1)[:, min_rate > 0].all(1) & (power(0).sum(1) <= budget)
    top = highest(lambda level: power(level).sum(1, keepdims=True) < budget, (len(owners), 1))
    if circuit_power is None or not feasible.any():
        return np.log1p(power(top) / floor).sum(1).max(where=feasible, initial=-np.inf)

    def loss(level, row):
        sent = power(level, row)
        return -np.log1p(sent / floor[row]).sum() / (sent.sum() + circuit_power)

    return -min(
        minimize_scalar(loss, bounds=(needed[row].min(), max(top[row, 0], needed[row].min())),
                        args=(row,), options={"xatol": 1e-8}).fun
        for row in np.flatnonzero(feasible)
    )  # fmt: skip
