"""Slow, dense answers in exact or 60-digit arithmetic, and stationary points made to order."""

import itertools
from typing import NamedTuple

import jax
import jax.extend
import mpmath
import numpy as np
from cases import unit_diagonal

import jaxspec as js

# Every small case is padded to this many channels of 3 users on 3 tones, so that it compiles once.
BATCH = 100

mp = mpmath.mp.clone()
mp.dps = 60


def convert(values, number=mp.mpf):
    return np.vectorize(lambda x: number(float(x)), otypes=[object])(np.asarray(values))


def floors(noise, crosstalk, power):
    others = crosstalk * (1 - np.eye(power.shape[-1], dtype=int))
    return noise + (others * power[..., None]).sum(-2)


def rates(noise, crosstalk, power):
    sinr = power / floors(noise, crosstalk, power)
    return np.vectorize(mp.log1p, otypes=[object])(sinr).sum(0)


def printed_derivatives(noise, crosstalk, power, weights):
    """Proposition 3.1 as printed, for one tone. It needs exact or very long numbers."""
    a = 1 / floors(noise, crosstalk, power)
    b = 1 / (1 / a + power)
    gradient = weights * a - crosstalk @ (weights * (a - b))
    mixed = crosstalk * (weights * a**2)
    convex = (crosstalk * (weights * (a**2 - b**2))) @ crosstalk.T
    return gradient, convex - mixed - mixed.T + np.diag(weights * a**2)


def dense_hessian(problem, power, utility=None):
    """The NK x NK Hessian. `utility(rates, weights)` takes long numbers."""
    noise, crosstalk, power = map(convert, (problem.noise, problem.crosstalk, power))
    tones, users = power.shape
    weights = convert(np.ones(users) if problem.weights is None else problem.weights)
    dense = np.zeros((tones, users, tones, users), object)
    worth = weights
    if utility is not None:
        at, unit = rates(noise, crosstalk, power), np.eye(users, dtype=int)

        def partial(orders):
            return mp.diff(lambda *r: utility(np.array(r), weights), tuple(at), tuple(orders))

        worth = np.array([partial(e) for e in unit])
        bend = np.array([[partial(e + f) for e in unit] for f in unit])
        slopes = [
            [printed_derivatives(noise[n], crosstalk[n], power[n], e)[0] for n in range(tones)]
            for e in unit
        ]
        jacobian = np.array(slopes).reshape(users, -1)
        dense += (jacobian.T @ bend @ jacobian).reshape(dense.shape)
    for n in range(tones):
        dense[n, :, n] += printed_derivatives(noise[n], crosstalk[n], power[n], worth)[1]
    return dense.reshape(tones * users, -1)


def eigenpairs(dense, moving, binding):
    """The eigenpairs of `dense` where only `moving` powers move and `binding` totals stay."""
    columns = []
    for user in range(moving.shape[1]):
        tones = np.flatnonzero(moving[:, user])
        for tone in tones[1:] if binding[user] else tones:
            column = np.zeros(moving.shape, int)
            column[tones[0], user] = -int(binding[user])
            column[tone, user] = 1
            columns.append(column.ravel())
    if not columns:
        return []
    basis = np.array(columns).T
    values, vectors = mp.eigsy(mp.matrix((basis.T @ dense @ basis).tolist()))
    vectors = basis @ np.array(vectors.tolist())
    return [(value, vectors[:, i].reshape(moving.shape)) for i, value in enumerate(values)]


def curves_up(dense, free, side, binding, weak_budget):
    """Whether any face of the critical cone has a positive eigenvector inside it."""
    entries, budgets = np.argwhere(side != 0), np.flatnonzero(weak_budget)
    for held in itertools.product([False, True], repeat=len(entries) + len(budgets)):
        moving, fixed = free | (side != 0), binding.copy()
        moving[tuple(entries[list(held[: len(entries)])].T)] = False
        fixed[budgets[list(held[len(entries) :])]] = True
        for value, vector in eigenpairs(dense, moving, fixed):
            lean = np.append(side * vector, -vector.sum(0)[weak_budget])
            if value > 0 and ((lean > -1e-40).all() or (lean < 1e-40).all()):
                return True
    return False


class Planted(NamedTuple):
    """A stationary point whose multipliers and active sets are known by construction."""

    noise: np.ndarray
    crosstalk: np.ndarray
    budget: np.ndarray
    weights: np.ndarray
    mask: np.ndarray
    power: np.ndarray
    multipliers: np.ndarray
    free: np.ndarray
    side: np.ndarray
    weak_budget: np.ndarray

    @property
    def problem(self):
        return js.Problem(*self[:5])

    def channel(self, index):
        return Planted(*(x[index] for x in self))


def plant(seed, count, tones=3, users=3, weak=0.15):
    """Choose powers and gradients, then solve for the crosstalk and noise that give them."""
    rng = np.random.default_rng(seed)
    drawn = [_plant(rng, tones, users, weak) for _ in range(count)]
    return Planted(*map(np.array, zip(*drawn, strict=True)))


def _plant(rng, tones, users, weak):
    weights = rng.uniform(0.7, 1.4, users)
    budget_kind = rng.choice(["binding", "weak", "slack"], users, p=[0.86, 0.07, 0.07])
    multipliers = np.where(budget_kind == "binding", rng.uniform(0.1, 0.3, users), 0)
    drawn = [plant_tone(rng, weights, multipliers, weak) for _ in range(tones)]
    noise, crosstalk, power, bound, is_weak = map(np.array, zip(*drawn, strict=True))
    if not (bound == 0).any(0).all():  # The multipliers would not be unique.
        return _plant(rng, tones, users, weak)
    budget = power.sum(0) + (budget_kind == "slack")
    mask = np.where(bound < 0, power, np.inf)
    return (
        *(noise, crosstalk, budget, weights, mask, power, multipliers),
        *(bound == 0, bound * is_weak, budget_kind == "weak"),
    )


def plant_tone(rng, weights, multipliers, weak):
    users = len(weights)
    while True:
        bound = rng.choice([1, 0, -1], users, p=[0.3, 0.55, 0.15])  # at zero, free, at the mask
        is_weak = rng.random(users) < 2 * weak
        gradient = multipliers - bound * ~is_weak * rng.uniform(0.01, 0.05, users)
        harm = 0.3 * 10 ** rng.uniform(-1.7, 0, users) + np.maximum(-gradient, 0)
        total = weights / (gradient + harm)
        power = np.where(bound > 0, 0, total * rng.uniform(0.2, 0.95, users))
        floor = total - power
        loss = weights * power / floor / total
        shape = rng.exponential(size=(users, users)) * (1 - np.eye(users))
        if (shape @ loss == 0).any():
            continue
        crosstalk = shape * (harm / (shape @ loss))[:, None]
        noise = floor - power @ crosstalk
        if (noise > 0).all():
            return noise, crosstalk + np.eye(users), power, bound, is_weak


def polish(problem, power):
    """Newton's method in log-power on the support. Returns the powers and the spent budgets."""
    budget, power = np.asarray(problem.budget), np.array(power)
    on = power > 0
    spent = power.sum(0) > budget * (1 - 1e-6)
    for _ in range(12):
        spent |= power.sum(0) > budget
        rows = (np.nonzero(on)[1] == np.flatnonzero(spent)[:, None]).astype(float)
        gradient = np.asarray(js.sum_rate_gradient(problem, power))[on]
        blocks = np.asarray(js.hessian(problem, power))
        dense = np.einsum("nkl,nm->nkml", blocks, np.eye(len(power)))[on][:, on]
        scale = power[on]
        system = np.block(
            [
                [dense * scale * scale[:, None], -(rows * scale).T],
                [rows * scale, np.zeros((len(rows), len(rows)))],
            ]
        )
        target = np.append(-gradient * scale, (budget - power.sum(0))[spent])
        power[on] *= np.exp(np.clip(np.linalg.solve(system, target)[: on.sum()], -1, 1))
    return power, spent


def largest_array(jaxpr):
    sizes = [getattr(x.aval, "size", 0) for step in jaxpr.eqns for x in step.outvars]
    return max([0, *sizes, *map(largest_array, jax.extend.core.subjaxprs(jaxpr))])


def assert_rises(problem, power, report, channels, utility=None):
    """On each of `channels`, the direction is feasible and rises, by as much as reported."""
    problem, report = jax.device_get((problem, report))
    for i in channels:
        one, step = problem[i], report.direction[i]
        end = power[i] + step
        assert (end >= 0).all() and (one.mask is None or (end <= one.mask).all())
        rounding = 20 * np.finfo(step.dtype).eps
        assert (end.sum(0) <= np.maximum(one.budget, power[i].sum(0)) * (1 + rounding)).all()
        noise, crosstalk, start, step = map(convert, (one.noise, one.crosstalk, power[i], step))
        weights = convert(np.ones(one.users) if one.weights is None else one.weights)
        base, *values = (
            (utility or np.dot)(rates(noise, crosstalk, start + t * step), weights)
            for t in (0, 1e-3, 0.3, 1)
        )
        assert min(values) > base, i
        assert abs(report.improvement[i] / (values[-1] - base) - 1) < 1e-2


def judge(noise, crosstalk, budget, power, weights=1.0, mask=np.inf, **settings):
    """Check one small case, padded with dead tones and users. Any way up is verified."""
    tones, users = np.shape(noise)

    def padded(values, shape, fill):
        values = np.broadcast_to(np.asarray(values, float), shape)
        values = np.pad(values, [(0, 3 - size) for size in shape], constant_values=fill)
        return np.broadcast_to(values, (BATCH, *values.shape))

    problem = js.Problem(
        padded(noise, (tones, users), np.inf),
        unit_diagonal(padded(crosstalk, (tones, users, users), 0)),
        padded(budget, (users,), 0),
        padded(weights, (users,), 1),
        padded(mask, (tones, users), np.inf),
    )
    power = padded(power, (tones, users), 0)
    report = jax.device_get(js.check(problem, power, **settings))
    if report.verdict[0] in (js.Verdict.SADDLE, js.Verdict.NOT_STATIONARY):
        assert_rises(problem, power, report, [0])
    else:
        assert not report.direction.any() and not report.improvement.any()
    return jax.tree.map(lambda x: x[0], report)
