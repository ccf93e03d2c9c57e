"""The best mixtures of on/off sets of links, by SciPy. `table` has each set's rates, `[set, K]`."""

import itertools

import numpy as np
from cases import rates
from scipy.optimize import linprog, minimize


def on_off_rates(channel):
    sets = np.array(list(itertools.product([0, 1], repeat=channel.users)))
    return rates(channel, (sets * np.asarray(channel.budget))[:, None])


def geometric_mean_bound(table):
    """The dual of proportional fairness. Any prices give a true bound, and the best a tight one."""
    users = table.shape[1]
    table = table / (unit := table.max(0))
    within = {"type": "ineq", "fun": lambda x: 1 - table @ x, "jac": lambda x: -table}
    prices = minimize(
        lambda x: -np.log(x).sum(),
        np.full(users, 1 / users),
        jac=lambda x: -1 / x,
        bounds=[(1e-9, None)] * users,
        constraints=within,
        options={"ftol": 1e-12},
    ).x
    return (table @ prices).max() / users * np.exp(np.log(unit / prices).mean())


def max_min(table, weights):
    """The greatest t for which every user can have t times its weight."""
    sets = len(table)
    rows = np.block([[-table.T, weights[:, None]], [np.ones(sets), 0]])
    return -linprog(-np.eye(sets + 1)[-1], rows, np.eye(len(rows))[-1]).fun


def sum_rate(table, targets):
    rows = np.vstack([-table.T, np.ones(len(table))])
    return -linprog(-table.sum(1), rows, np.r_[-targets, 1]).fun
