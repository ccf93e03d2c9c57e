"""Self-interference and linear limits in NumPy and SciPy, with no code of jaxspec's."""

import numpy as np
from scipy import optimize


def channel(seed, tones, users, limits=0, crosstalk=0.3):
    """Arguments of `Problem.from_gains`. The limits are broken at full power."""
    rng = np.random.default_rng(seed)
    gains = rng.exponential(crosstalk, (tones, users, users))
    gains[:, *np.diag_indices(users)] = rng.uniform(1, 6, (tones, users))
    fields = {"gains": gains, "noise": rng.uniform(0.05, 0.3, (tones, users))}
    fields["budget"] = rng.uniform(1, 3, users)
    fields["self_interference"] = rng.uniform(0.05, 1, (tones, users))
    if limits:
        fields["limit_gains"] = rng.exponential(size=(tones, users, limits))
        fields["limit_gains"] *= rng.uniform(size=(tones, users, limits)) > 0.2
        full = np.einsum("nkl,k->l", fields["limit_gains"], fields["budget"] / tones)
        fields["limit"] = np.maximum(full, 0.1) * rng.uniform(0.1, 0.4, limits)
    return fields


def stacked(channels):
    return {name: np.stack([x[name] for x in channels]) for name in channels[0]}


def sinr(fields, power):
    gains = fields["gains"]
    others = np.einsum("nlk,...nl->...nk", gains * (1 - np.eye(len(gains[0]))), power)
    floor = fields["noise"] + others + fields.get("self_interference", 0) * power
    return gains.diagonal(0, 1, 2) * power / floor


def rates(fields, power):
    return np.log1p(np.minimum(sinr(fields, power), fields.get("max_sinr", np.inf))).sum(-2)


def rows(fields):
    """A of A . power <= 1, for the flattened power."""
    tones, users = fields["gains"].shape[:2]
    parts = [np.tile(np.eye(users) / fields["budget"], tones)]
    if "limit" in fields:
        parts.append((fields["limit_gains"] / fields["limit"]).reshape(tones * users, -1).T)
    if "station" in fields:
        serves = np.arange(len(fields["station_budget"]))[:, None] == fields["station"]
        parts.append(np.tile(serves / fields["station_budget"][:, None], tones))
    return np.vstack(parts)


def best_of_slsqp(fields, goal=np.sum, runs=20):
    """The highest `goal` of the rates that SLSQP reaches from random starts, and its power."""
    rng, shape, matrix = np.random.default_rng(0), fields["gains"].shape[:2], rows(fields)
    target = fields.get("min_rate", 0)
    kept = [optimize.LinearConstraint(matrix, ub=1)]
    if np.any(target):
        kept.append({"type": "ineq", "fun": lambda x: rates(fields, x.reshape(shape)) - target})
    best = -np.inf, None
    for _ in range(runs):
        start = rng.uniform(size=matrix.shape[1]) ** 3
        found = optimize.minimize(
            lambda x: -goal(rates(fields, x.reshape(shape))),
            start / (matrix @ start).max(),
            method="SLSQP",
            bounds=[(1e-14, None)] * len(start),
            constraints=kept,
            options={"ftol": 1e-12, "maxiter": 400},
        ).x
        power = (found / max(1, (matrix @ found).max())).reshape(shape)
        if (rates(fields, power) >= np.multiply(target, 1 - 1e-8)).all():
            best = max(best, (goal(rates(fields, power)), power), key=lambda x: x[0])
    return best


def normalised(fields):
    """One tone's A, with the self-interference on its diagonal, and its noise."""
    gains = fields["gains"][0]
    direct, matrix = gains.diagonal(), gains.copy()
    np.fill_diagonal(matrix, np.ravel(fields.get("self_interference", 0)))
    return matrix / direct, np.ravel(fields["noise"]) / direct


def max_min_sinr(fields):
    matrix, noise = normalised(fields)
    return 1 / max(
        abs(np.linalg.eigvals(matrix.T + np.outer(noise, c))).max() for c in rows(fields)
    )


def least_power(fields, wanted):
    matrix, noise = normalised(fields)
    return np.linalg.solve(np.eye(len(noise)) - wanted[:, None] * matrix.T, wanted * noise)
