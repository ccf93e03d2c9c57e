"""The goals in plain NumPy, and their local optima by SciPy."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from checks import constrained_reference as reference
from scipy import optimize

import jaxspec as js


@dataclasses.dataclass(frozen=True)
class Profit(js.Goal):
    """A user's own goal, which ties the rates to each other and to the power."""

    def value(self, rates, spent, weights):
        return jnp.log1p(weights @ rates) - 0.2 * spent.sum() ** 2


def _sinr_product(rates, spent, weights, tones):
    return weights @ np.log(np.expm1(np.where(weights > 0, rates, 1) / tones))


#: What `check` is given, and the same as a function of the rates, power spent, weights and tones.
GOALS = {
    "max-min": ("max-min", lambda r, p, w, n: (r[w > 0] / w[w > 0]).min()),
    "least-power": ("least-power", lambda r, p, w, n: -w @ p),
    "sinr-product": ("sinr-product", _sinr_product),
    "efficiency": (js.goals.Efficiency(0.5, 2), lambda r, p, w, n: w @ r / (2 * p.sum() + 0.5)),
    "per-link": (js.goals.Efficiency(0.5, 2, True), lambda r, p, w, n: w @ (r / (2 * p + 0.5))),
    "own": (Profit(), lambda r, p, w, n: np.log1p(w @ r) - 0.2 * p.sum() ** 2),
}
ALL_GOALS = GOALS | {
    "sum-rate": ("sum-rate", lambda r, p, w, n: w @ r),
    "proportional-fair": ("proportional-fair", lambda r, p, w, n: w[w > 0] @ np.log(r[w > 0])),
}


def value(name, channel, power, capped=True):
    rates = reference.rates(channel, power, capped)
    return ALL_GOALS[name][1](rates, power.sum(0), channel["weights"], len(power))


def random_channel(seed, tones, users=3, constrained=True):
    """With a feasible start. If not `constrained`, no target, cap or station can bind."""
    channel, start = reference.random_channel(np.random.default_rng(seed), tones, users)
    channel["weights"][0] = 1.0
    channel["min_rate"][0] = 0.9 * reference.rates(channel, start)[0]
    if not constrained:
        channel["min_rate"][:], channel["max_sinr"][:] = 0, 1e12
        channel["station_budget"][:] = 99
    return channel, start


def slsqp(name, channel, start):
    """A local optimum. The last variable is max-min's level."""
    weights, cap = channel["weights"], channel["max_sinr"]
    for _ in range(3):
        floor = reference.floors(channel, start)
        unit = np.minimum(floor + start, 1)

        def power_of(x, unit=unit):
            return unit * x[:-1].reshape(unit.shape)

        def loss(x):
            return -x[-1] if name == "max-min" else -value(name, channel, power_of(x), capped=False)

        def room(x, floor=floor):
            power = power_of(x)
            under = ((reference.floors(channel, power) - power / cap) / floor)[cap < 1e12]
            above = reference.rates(channel, power, capped=False) - weights * x[-1]
            levels = above[(weights > 0) & (name == "max-min")]
            return np.concatenate([reference.slacks(channel, power, capped=False), under, levels])

        level = value("max-min", channel, start)
        with np.errstate(all="ignore"):
            found = optimize.minimize(
                loss,
                np.append(start / unit, level),
                jac=reference.exact_slope(loss),
                method="SLSQP",
                bounds=optimize.Bounds(0, np.append(channel["mask"] / unit, np.inf)),
                constraints={"type": "ineq", "fun": room, "jac": reference.exact_slope(room)},
                options={"ftol": 1e-15, "maxiter": 200},
            )
        start = np.clip(power_of(found.x), 0, channel["mask"])
        start = np.where(start < 1e-13, 0, start)
    return start


def assert_leads_up(name, channel, power, report):
    """The way up is feasible and rises: all along if it has a slope, and else at its end."""
    allowed = np.minimum(reference.slacks(channel, power), 0) - 1e-11
    for share in (1, 0.6, 0.1, 0.01) if report.verdict == js.Verdict.NOT_STATIONARY else (1,):
        moved = power + share * np.asarray(report.direction)
        rise = value(name, channel, moved) - value(name, channel, power)
        assert ((moved >= 0) & (moved <= channel["mask"])).all()
        assert (reference.slacks(channel, moved) >= allowed).all()
        assert rise >= -1e-13
        if share == 1:
            np.testing.assert_allclose(report.improvement, rise, rtol=1e-6, atol=1e-13)
