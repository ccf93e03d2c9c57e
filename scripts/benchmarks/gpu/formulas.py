"""The model in NumPy and float64, to judge answers by. It shares no code with jaxspec."""

import numpy as np
from jaxtyping import Float

import jaxspec as js

Power = Float[np.ndarray, "batch N K"]
PerUser = Float[np.ndarray, "batch K"]
PerChannel = Float[np.ndarray, " batch"]


def rates(problem: js.Problem, power: Power) -> PerUser:
    others = problem.crosstalk * (1 - np.eye(problem.users))
    floor = problem.noise + np.einsum("...ntr,...nt->...nr", others, power)
    if problem.self_interference is not None:
        floor += problem.self_interference * power
    cap = np.inf if problem.max_sinr is None else problem.max_sinr
    return np.log1p(np.minimum(power / floor, cap)).sum(-2)


def objective(problem: js.Problem, power: Power, goal: js.Goal | str) -> PerChannel:
    rate, spent = rates(problem, power), power.sum(-2)
    weights = 1 if problem.weights is None else problem.weights
    match goal:
        case "sum-rate":
            terms = weights * rate
        case "proportional-fair":
            terms = weights * np.log(rate)
        case "max-min":
            return (rate / weights).min(-1)
        case "sinr-product":
            terms = weights * np.log(np.expm1(rate / problem.tones))
        case "least-power":
            terms = -weights * spent
        case js.goals.Efficiency(circuit_power, inefficiency, False):
            terms = weights * rate / (inefficiency * spent.sum(-1, keepdims=True) + circuit_power)
        case _:  # A user's goal that is written in operators alone runs on NumPy's arrays too.
            return np.array([goal.value(*row) for row in zip(rate, spent, weights, strict=True)])
    return terms.sum(-1)


def excess(problem: js.Problem, power: Power) -> float:
    """The largest share by which a limit on the powers is broken, in any channel."""
    loads = [(power.sum(-2), problem.budget), (power, problem.mask)]
    loads.append(((power > 0).sum(-2), problem.max_tones))
    if problem.station is not None:
        serves = np.eye(problem.station.max() + 1)[problem.station]
        loads.append((power.sum(-2) @ serves, problem.station_budget))
        loads.append(((power > 0) @ serves, 1 if problem.orthogonal else None))
    if problem.limit is not None:
        loads.append((np.einsum("bnk,bnkl->bl", power, problem.limit_gains), problem.limit))
    if problem.min_power is not None:
        loads.append((problem.min_power, power))
    shares = [np.max(load / most - 1) for load, most in loads if most is not None]
    return float(np.max([(power < 0).any(), *shares]))


def shortfall(problem: js.Problem, power: Power) -> PerChannel:
    """The largest share by which a target is missed."""
    if problem.min_rate is None:
        return np.zeros(len(power))
    return np.maximum(1 - rates(problem, power) / problem.min_rate, 0).max(-1)
