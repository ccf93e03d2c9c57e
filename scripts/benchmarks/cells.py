"""Multi-cell OFDMA beside the loop that its papers run, and reuse in pairs beside its optimum."""

import time
from functools import partial
from types import ModuleType
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import optimize

import jaxspec as js

Gains = Float[np.ndarray, "user station tone"]
Cells = Int[np.ndarray, " user"]

SIZES = (3, 4, 6), (7, 10, 15), (19, 10, 50)
NOISE, BUDGET, GUEST_SINR = 4e-15, 0.2, 10.0


def draw(seed: int, cells: int, users: int, tones: int) -> tuple[Gains, Cells]:
    """Rayleigh fading over the noise. A user's own station is 30 dB above the others."""
    rng, cell = np.random.default_rng(seed), np.arange(cells * users) // users
    mean_db = rng.uniform(10, 30, (len(cell), cells)) + 30 * (cell[:, None] == np.arange(cells))
    return 10 ** (mean_db[..., None] / 10) * rng.exponential(size=(*mean_db.shape, tones)), cell


def downlink(gains: Gains, cell: Cells, budget: float, **more: Any) -> js.Problem:
    shared = {"station": cell, "station_budget": budget, "orthogonal": True}
    return js.Problem.from_gains(gains, 1.0, budget, axes="rx,station,tone", **shared, **more)


def alternate(
    gains: Gains, cell: Cells, budget: float, inefficiency: float
) -> Float[np.ndarray, "tone user"]:
    """Eight times over, give each tone to its cell's best SINR, and set the powers by L-BFGS.

    It maximises the sum-rate over 1 + inefficiency * power, with at most an equal share on a tone.
    """
    _, cells, tones = gains.shape
    stations, columns = np.arange(cells), np.arange(tones)
    own = gains[np.arange(len(cell)), cell]

    def loss(logs: np.ndarray, direct: np.ndarray, cross: np.ndarray) -> tuple[float, np.ndarray]:
        sent = np.exp(logs).reshape(cells, tones)
        heard = 1 + np.einsum("snt,tn->sn", cross, sent)
        total = heard + direct * sent
        rate, drawn = np.log(total / heard).sum(), 1 + inefficiency * sent.sum()
        slope = direct / total + np.einsum("snt,sn->tn", cross, 1 / total - 1 / heard)
        return 1e3 * np.log(drawn / rate), 1e3 * (
            sent * (inefficiency / drawn - slope / rate)
        ).ravel()

    logs, bounds = np.full(cells * tones, -2.0), optimize.Bounds(-20, np.log(budget / tones))
    for _ in range(8):
        sent = np.exp(logs).reshape(cells, tones)
        sinr = own * sent[cell] / (1 + np.einsum("utn,tn->un", gains, sent) - own * sent[cell])
        served = np.stack([(sinr * (cell == x)[:, None]).argmax(0) for x in stations])
        cross = gains[served, :, columns] * (stations[:, None, None] != stations)
        terms = own[served, columns], cross
        logs = optimize.minimize(loss, logs, terms, "L-BFGS-B", jac=True, bounds=bounds).x
    power = np.zeros((tones, len(cell)))
    power[columns, served] = np.exp(logs).reshape(cells, tones)
    return power


def pairs(seed: int, count: int, fading: bool) -> tuple[js.Problem, Float[np.ndarray, "M M"]]:
    """Uplink users who own a tone each, D2D guests, and an owner's best rate beside each guest.

    Without `fading`, all tones are alike.
    """
    rng = np.random.default_rng(seed)
    senders = rng.uniform(-250, 250, (2 * count, 2))
    receivers = senders + rng.uniform(-25, 25, senders.shape)
    receivers[:count] = 0
    distance = np.linalg.norm(senders[:, None] - receivers, axis=-1).clip(5)
    faded = rng.exponential(size=(count if fading else 1, *distance.shape))
    gains = np.broadcast_to(0.01 * distance**-3.5 * faded, (count, *distance.shape))
    is_guest = np.arange(2 * count) >= count
    problem = js.Problem.from_gains(
        gains,
        NOISE,
        BUDGET,
        axes="tone,tx,rx",
        weights=~is_guest,
        mask=BUDGET * (np.eye(count, 2 * count) + is_guest),
        min_rate=np.log1p(GUEST_SINR) * is_guest,
        station=is_guest.astype(int),
        orthogonal=True,
        max_tones=1,
    )
    # The guest just meets its target, and the owner sends the most that allows that.
    owner, guest = np.arange(count)[:, None], np.flatnonzero(is_guest)
    to_guest, of_guest = gains[owner, owner, guest], gains[owner, guest, guest]
    sent = np.minimum(BUDGET, (BUDGET * of_guest / GUEST_SINR - NOISE) / to_guest)
    heard = NOISE + gains[owner, guest, owner] * GUEST_SINR * (NOISE + sent * to_guest) / of_guest
    rates = np.log1p(sent.clip(0) * gains[owner, owner, owner] / heard.clip(NOISE))
    return problem, np.where(sent < 0, -1e9, rates)


def _processor_time(call: Any) -> tuple[Any, float]:
    before = time.process_time()
    return jax.block_until_ready(call()), time.process_time() - before


def cells(_: ModuleType, channels: int, repeats: int) -> None:
    print("One downlink at a time: auto's processor time over the plain loop's (target 10).")
    print(
        f"{'cells, users, tones':21}{'goal':12}{'ms':>6}{'ratio':>7}{'least gain %':>14}{'mean':>7}"
    )
    for size in SIZES:
        for name, inefficiency in (("sum-rate", 0.0), ("efficiency", 4.0)):
            goal, rows = js.goals.Efficiency(1.0, inefficiency) if inefficiency else None, []
            for seed in range(1 + 2 * repeats):
                gains, cell = draw(seed, *size)
                problem = downlink(gains, cell, 1.0, mask=1 / size[2])
                power, plain = _processor_time(partial(alternate, gains, cell, 1.0, inefficiency))
                solution, ours = _processor_time(partial(js.solve, problem, goal=goal))
                value = js.rates(problem, power).sum() / (1 + inefficiency * power.sum())
                rows.append((ours, plain, 100 * (solution.objective / value - 1)))
            ours, plain, gain = np.array(rows[1:]).T  # The first compiles.
            times = f"{1e3 * ours.mean():6.0f}{ours.sum() / plain.sum():7.1f}"
            print(f"{size!s:21}{name:12}{times}{gain.min():14.4f}{gain.mean():7.2f}", flush=True)

    slots = partial(js.schedule, downlink(*draw(0, *SIZES[0]), 1.0), 100)
    seconds = js.time_calls({"slots": slots}, repeats)["slots"].best
    print(f"A slot of a schedule on the first of those: {10 * seconds:.1f} ms (target 5).")

    rows = []
    for seed in range(1 + 2 * repeats):
        problem, rates = pairs(seed, 20, fading=seed % 2 == 0)
        solution, seconds = _processor_time(partial(js.solve, problem))
        best = rates[optimize.linear_sum_assignment(-rates)].sum()
        rows.append((seconds, 100 * solution.objective / best))
    seconds, share = np.array(rows[1:]).T
    print(
        f"Reuse in 20 pairs: {seconds.mean():.2f} s (target 1), for {share.mean():.3f}% of the "
        f"optimum, and at worst {share.min():.3f}% (target 99.9)."
    )
