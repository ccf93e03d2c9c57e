"""The constrained problem in plain NumPy, and its optima by SciPy."""

import numpy as np
from cases import unit_diagonal
from checks.reference import plant_tone
from scipy import linalg, optimize

import jaxspec as js

STATION = np.array([0, 0, 1, 1, 2, 2])


def floors(channel, power):
    others = channel["crosstalk"] * (1 - np.eye(power.shape[-1]))
    return channel["noise"] + (others * power[..., None]).sum(-2)


def rates(channel, power, capped=True):
    sinr = power / floors(channel, power)
    return np.log1p(np.minimum(sinr, channel["max_sinr"]) if capped else sinr).sum(-2)


def value(channel, power, utility=np.asarray):
    return (channel["weights"] * utility(rates(channel, power))).sum(-1)


def slacks(channel, power, capped=True):
    """Of the budgets, the stations and the targets, along the last axis."""
    spent = power.sum(-2)
    serves = channel["station"][:, None] == np.arange(channel["station_budget"].shape[-1])
    parts = channel["budget"] - spent, channel["station_budget"] - spent @ serves
    return np.concatenate([*parts, rates(channel, power, capped) - channel["min_rate"]], -1)


def random_channel(rng, tones, users, noise=(-2, -0.5)):
    """Each constraint binds on some channels. The targets are met by `start`."""
    entries, station = (tones, users), STATION[:users]

    def some(values, share, otherwise):
        return np.where(rng.random(values.shape) < share, values, otherwise)

    channel = {
        "noise": 10 ** rng.uniform(*noise, entries),
        "crosstalk": unit_diagonal(rng.exponential(10 ** rng.uniform(-2, 0), (*entries, users))),
        "budget": rng.uniform(0.5, 1.5, users),
        "weights": some(rng.uniform(0.5, 2, users), 0.9, 0),
        "mask": some(rng.uniform(0.2, 1, entries), 0.3, 2),
        "max_sinr": some(10 ** rng.uniform(0, 1.5, entries), rng.choice([0, 0.5, 1]), 1e12),
        "station": station,
        "station_budget": rng.uniform(0.5, 2.5, station.max() + 1),
    }
    start = rng.uniform(0.05, 0.2, entries) / tones
    channel["min_rate"] = some(rates(channel, start), 0.6, 0)
    return channel, start


def slsqp(channel, start, utility=np.asarray, reach=np.inf):
    """A local optimum, with the cap as a constraint on the SINR.

    Each round measures a power by what its receiver hears, and moves it by at most `reach` of that.
    """
    cap = np.broadcast_to(channel["max_sinr"], start.shape)
    for _ in range(3):
        floor = floors(channel, start)
        unit = np.minimum(floor + start, 1)

        def loss(x, unit=unit):
            found = rates(channel, unit * x.reshape(unit.shape), capped=False)
            return -(channel["weights"] * utility(found)).sum()

        def room(x, unit=unit, floor=floor):
            power = unit * x.reshape(unit.shape)
            under = ((floors(channel, power) - power / cap) / floor)[cap < 1e12]
            return np.append(slacks(channel, power, capped=False), under)

        x, top = (start / unit).ravel(), (channel["mask"] / unit).ravel()
        start = unit * optimize.minimize(
            loss,
            x,
            jac=exact_slope(loss),
            method="SLSQP",
            bounds=optimize.Bounds(np.maximum(x - reach, 0), np.minimum(x + reach, top)),
            constraints={"type": "ineq", "fun": room, "jac": exact_slope(room)},
            options={"ftol": 1e-15, "maxiter": 100},
        ).x.reshape(unit.shape)
        start = np.clip(start, 0, channel["mask"])
    return start


def exact_slope(function):
    return lambda x: np.array([function(x + 1e-30j * e).imag for e in np.eye(x.size)]).T * 1e30


def plant(rng, tones, users):
    """A KKT point with unique multipliers, its verdict by a dense test, and the multipliers."""
    station = STATION[:users]

    def sometimes(share, low, high, shape):
        return np.where(rng.random(shape) < share, rng.uniform(low, high, shape), 0)

    while True:
        weights, targets = rng.uniform(0.5, 1, users), sometimes(0.4, 0.2, 0.6, users)
        caps = sometimes(0.2, 0.1, 0.3, (tones, users))
        budgets = sometimes(0.3, 0.1, 0.2, users)
        stations = sometimes(0.4, 0.1, 0.2, station.max() + 1)
        worth = weights + targets - caps
        drawn = [plant_tone(rng, x, budgets + stations[station], weak=0) for x in worth]
        noise, crosstalk, power, bound, _ = map(np.array, zip(*drawn, strict=True))
        channel = {"noise": noise, "crosstalk": crosstalk, "weights": weights, "station": station}
        sinr, free = power / floors(channel, power), (bound == 0).ravel()
        channel["mask"] = np.where(bound < 0, power, np.inf)
        channel["max_sinr"] = np.where(caps > 0, sinr, np.inf)
        channel["budget"] = power.sum(0) + (budgets == 0)
        channel["station_budget"] = np.bincount(station, power.sum(0)) + (stations == 0)
        channel["min_rate"] = np.log1p(sinr).sum(0) * np.where(targets > 0, 1, 0.5)

        def tone_rates(x, channel=channel):
            return np.log1p(x.reshape(tones, users) / floors(channel, x.reshape(tones, users)))

        def limits(x, channel=channel):
            return np.append(slacks(channel, x.reshape(tones, users), capped=False), tone_rates(x))

        active = np.concatenate([budgets, stations, targets, caps.ravel()]) > 0
        normals = exact_slope(limits)(power.ravel())[active][:, free]
        tangent = linalg.null_space(normals, rcond=1e-4)
        if tangent.shape[1] != free.sum() - active.sum() or not (sinr[caps > 0] > 0).all():
            continue
        slope = exact_slope(lambda x, worth=worth: (worth * tone_rates(x)).sum())
        steps = 1e-5 * np.eye(power.size)[free]
        dense = np.array([slope(power.ravel() + h) - slope(power.ravel() - h) for h in steps])
        dense = dense.reshape(-1, power.size)[:, free] / 2e-5
        saddle = (np.linalg.eigvalsh(tangent.T @ dense @ tangent) > 0).any()
        verdict = js.Verdict.SADDLE if saddle else js.Verdict.LOCAL_MAXIMUM
        return channel, power, verdict, (budgets, targets, caps / (1 + sinr), stations)


def stacked(channels):
    arrays = {name: np.stack([x[name] for x in channels]) for name in channels[0]}
    return arrays | {"station": channels[0]["station"]}


def judge(channel, power, **settings):
    return js.check(js.Problem(**channel), power, **settings)


def assert_leads_up(channel, power, report, utility=np.asarray):
    """Each way up is feasible and rises: all along if it has a slope, and else at its end."""
    verdict, direction = np.asarray(report.verdict), np.asarray(report.direction)
    before, allowed = value(channel, power, utility), np.minimum(slacks(channel, power), 0) - 1e-11
    for share in (1, 0.6, 0.1, 0.01):
        moved = power + share * direction
        rise = value(channel, moved, utility) - before
        promised = (verdict == js.Verdict.NOT_STATIONARY) | (share == 1)
        assert ((moved >= 0) & (moved <= channel["mask"])).all()
        assert (slacks(channel, moved) >= allowed)[promised].all()
        assert (rise >= -1e-13)[promised].all()
        if share == 1:
            np.testing.assert_allclose(report.improvement, rise, rtol=1e-6, atol=1e-13)
