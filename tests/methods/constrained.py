"""Channels with every constraint, and SLSQP as the reference for them."""

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

COUNT = 32


def draw(users, tones, seed=0, count=COUNT):
    """Rayleigh channels. The targets are near the rates of a random allocation."""
    rng = np.random.default_rng([seed, users, tones])
    gains = rng.exponential(size=(count, tones, users, users))
    gains *= np.where(np.eye(users), 1, 10 ** rng.uniform(-2, 0, (count, 1, 1, 1)))
    direct = np.einsum("bnkk->bnk", gains)
    arrays = {
        "noise": 10 ** rng.uniform(-3.5, -1, (count, 1, 1)) / direct,
        "crosstalk": gains / direct[:, :, None, :],
        "budget": rng.uniform(0.6, 1.2, (count, users)),
        "weights": rng.uniform(0.5, 2, (count, users)),
        "mask": rng.uniform(0.3, 1.5, (count, tones, users)),
        "max_sinr": 10 ** rng.uniform(0.7, 2.5, (count, tones, users)),
        "station_budget": rng.uniform(0.4, 1.6, (count, (users + 1) // 2)),
    }
    some = rng.dirichlet(np.full(tones, 0.5), (count, users)).swapaxes(1, 2) / 3
    share = rng.uniform(0.4, 1.2, (count, 1)) * (rng.random((count, users)) < 0.8)
    return arrays | {"min_rate": share * rates(arrays, some), "station": np.arange(users) // 2}


def reachable(users, tones):
    """`draw`, with targets that can be met."""
    arrays = draw(users, tones)
    return arrays | {"min_rate": arrays["min_rate"] / 2}


def channel(arrays, index):
    return {name: x if name == "station" else x[index] for name, x in arrays.items()}


def sinr(arrays, power):
    others = arrays["crosstalk"] * (1 - np.eye(power.shape[-1]))
    return power / (arrays["noise"] + np.einsum("...ntr,...nt->...nr", others, power))


def rates(arrays, power):
    return np.log1p(np.minimum(sinr(arrays, power), arrays["max_sinr"])).sum(-2)


def assert_within_limits(arrays, power, slack=1e-12):
    power = np.asarray(power, float)
    serves = arrays["station"][:, None] == np.arange(arrays["station_budget"].shape[-1])
    assert (power >= 0).all() and (power <= arrays["mask"] * (1 + slack)).all()
    assert (power.sum(-2) <= arrays["budget"] * (1 + slack)).all()
    assert (power.sum(-2) @ serves <= arrays["station_budget"] * (1 + slack)).all()
    assert (sinr(arrays, power) <= arrays["max_sinr"] * (1 + 1e3 * slack)).all()


def slsqp(one, runs, goal="sum", start=None):
    """The best feasible end from random starts, or from the power `start`; or NaN.

    The goal is "sum", "least", "shortfall" (minus the total), or a function of rates and power.
    After the powers come K more variables, which stand for the least rate or the shortfalls.
    """
    tones, users = one["noise"].shape
    size, others = tones * users, one["crosstalk"] * (1 - np.eye(users))
    serves = np.arange(len(one["station_budget"]))[:, None] == one["station"]
    caps = [np.diag(1 / cap) - a.T for cap, a in zip(one["max_sinr"], others, strict=True)]
    rows = np.vstack([np.tile(np.vstack([np.eye(users), serves]), tones), block_diag(*caps)])
    rows = np.pad(rows, ((0, 0), (0, users)))
    room = np.concatenate([one["budget"], one["station_budget"], one["noise"].ravel()])

    def rate(x):
        return np.log1p(sinr(one, x[:size].reshape(tones, users))).sum(0)

    def value(x):
        if callable(goal):
            return goal(rate(x), x[:size])
        return {"sum": one["weights"] @ rate(x), "least": x[size], "shortfall": -x[size:].sum()}[
            goal
        ]

    def kept(x):
        spare = rate(x) - one["min_rate"] + (x[size:] if goal == "shortfall" else 0)
        level = rate(x) - one["weights"] * x[size] if goal == "least" else []
        return np.concatenate([room - rows @ x, spare, level])

    rng, best = np.random.default_rng(0), np.nan
    top = np.concatenate([one["mask"].ravel(), np.full(users, 50)])
    for _ in range(runs):
        first = np.concatenate([rng.random(size) * top[:size] / tones, np.zeros(users)])
        if start is not None:
            first[:size] = np.ravel(start)
            first[size:] = np.maximum(one["min_rate"] - rate(first), 0)
        end = minimize(
            lambda x: -value(x),
            first,
            bounds=[(0, most) for most in top],
            constraints={"type": "ineq", "fun": kept},
            method="SLSQP",
            options={"maxiter": 100, "ftol": 1e-10},
        ).x
        if (kept(end) > -1e-7).all():
            best = np.fmax(best, value(end))
    return best
