"""The independent judge: the KKT and second-order conditions of one channel, dense, in SciPy.

Its variables are the powers, and last max-min's level. It knows no tolerance but `NEAR`, and treats
a weak constraint as absent, so give it points that are plainly one thing or the other.
"""

from typing import NamedTuple

import numpy as np
from checks import goal_reference as goals
from checks.constrained_reference import exact_slope
from scipy import linalg, optimize

NEAR = 1e-7


def tone_rates(channel, power):
    eye = np.eye(power.shape[-1])
    crosstalk = channel["crosstalk"] * (1 - eye) + channel.get("self_interference", 0) * eye
    return np.log1p(power / (channel["noise"] + (crosstalk * power[..., None]).sum(-2)))


def rates(channel, power):
    return np.minimum(tone_rates(channel, power), np.log1p(channel["max_sinr"])).sum(-2)


def value(name, channel, power):
    with np.errstate(all="ignore"):
        arguments = rates(channel, power), power.sum(0), channel["weights"], len(power)
        return goals.ALL_GOALS[name][1](*arguments)


def linear_slacks(channel, power):
    spent = power.sum(0)
    serves = channel["station"][:, None] == np.arange(len(channel["station_budget"]))
    parts = [power, channel["mask"] - power, channel["budget"] - spent]
    parts.append(channel["station_budget"] - spent @ serves)
    if "limit" in channel:
        parts.append(channel["limit"] - np.tensordot(power, channel["limit_gains"]))
    return np.concatenate([np.ravel(x) for x in parts])


def is_feasible(channel, power, room=0.0):
    slacks = np.append(linear_slacks(channel, power), rates(channel, power) - channel["min_rate"])
    return (slacks >= -room).all()


class Judged(NamedTuple):
    slope: float  # the most that the goal gains along a feasible tangent of at most 1 in each power
    hessian: np.ndarray  # the Lagrangian's, by the powers
    curvature: float  # its largest eigenvalue where the constraints with a multiplier hold


def judge(name, channel, power):
    cap, weights = np.log1p(channel["max_sinr"]), channel["weights"]
    above = tone_rates(channel, power) > cap + NEAR

    def terms(x):
        moved = x[:-1].reshape(power.shape)
        each = np.where(above, cap, tone_rates(channel, moved))
        total, is_minimum = each.sum(0), name == "max-min"
        objective = x[-1]
        if not is_minimum:
            objective = goals.ALL_GOALS[name][1](total, moved.sum(0), weights, len(power))
        rows = (
            linear_slacks(channel, moved),
            (total - channel["min_rate"])[channel["min_rate"] > 0],
            (cap - each)[~above],
            (total - weights * x[-1])[is_minimum & (weights > 0)],
        )
        return np.concatenate([[objective], *rows])

    x = np.append(power, value("max-min", channel, power))
    active = np.append(True, terms(x)[1:] < NEAR)
    slopes = exact_slope(lambda x: terms(x)[active])
    gradient, *normals = slopes(x)
    normals = np.reshape(normals, (-1, x.size))
    bounds = [(-1, 1)] * power.size + [(None, None) if name == "max-min" else (0, 0)]
    slope = -optimize.linprog(-gradient, -normals, np.zeros(len(normals)), bounds=bounds).fun
    multipliers = optimize.nnls(normals.T, -gradient)[0] if len(normals) else np.zeros(0)
    steps, mix = 1e-6 * np.eye(x.size), np.append(1, multipliers)
    hessian = np.array([mix @ (slopes(x + h) - slopes(x - h)) for h in steps]) / 2e-6
    tangent = linalg.null_space(np.vstack([normals[multipliers > NEAR], steps[-1] * 1e6]), 1e-6)
    curvature = np.linalg.eigvalsh(tangent.T @ hessian @ tangent).max(initial=-np.inf)
    return Judged(slope, hessian[:-1, :-1].reshape(2 * power.shape), curvature)
