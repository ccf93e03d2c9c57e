"""The speed to beat on one tone: FP and simulated annealing as Numba loops, on all cores.

Each layout comes as `noise[rx]` and `crosstalk[tx, rx]`, both over the receiver's direct gain, with
a zero diagonal and with powers as shares of the budget. The functions return those shares.
"""

import numpy as np
from jaxtyping import Float
from numba import njit, prange

Links = Float[np.ndarray, " K"]
Matrix = Float[np.ndarray, "K K"]
LinksOfLayouts = Float[np.ndarray, "layouts K"]
Matrices = Float[np.ndarray, "layouts K K"]

# Without these, a sum over the links does not vectorise.
FAST = {"fastmath": True, "error_model": "numpy"}
# In nats: the range that a round starts in, and where it ends.
WARM, HOT, COLD = 0.15, 0.8, 0.03


@njit(parallel=True, **FAST)
def fp(noise: LinksOfLayouts, crosstalk: Matrices) -> LinksOfLayouts:
    """100 steps from full power."""
    power = np.ones_like(noise)
    for layout in prange(len(noise)):
        _fp_steps(noise[layout], crosstalk[layout], power[layout], 100)
    return power


@njit(parallel=True, **FAST)
def anneal(noise: LinksOfLayouts, crosstalk: Matrices, rounds: int) -> LinksOfLayouts:
    """Each round reheats the best powers so far, cools them, and polishes them."""
    power = np.ones_like(noise)
    for layout in prange(len(noise)):
        _search(noise[layout], crosstalk[layout], power[layout], rounds)
    return power


@njit(**FAST)
def _interference(noise: Links, crosstalk: Matrix, power: Links, out: Links) -> None:
    for rx in range(len(out)):
        out[rx] = noise[rx]
    for tx, sent in enumerate(power):
        if sent != 0:
            row = crosstalk[tx]
            for rx in range(len(out)):
                out[rx] += sent * row[rx]


@njit(**FAST)
def _fp_steps(noise: Links, crosstalk: Matrix, power: Links, steps: int) -> None:
    links = len(power)
    heard, loss = np.empty(links), np.empty(links)
    for _ in range(steps):
        _interference(noise, crosstalk, power, heard)
        for rx in range(links):
            loss[rx] = power[rx] / ((heard[rx] + power[rx]) * heard[rx])
        for tx in range(links):
            row, price = crosstalk[tx], 0.0
            for rx in range(links):
                price += row[rx] * loss[rx]
            grown = power[tx] / (heard[tx] * (price + loss[tx])) ** 2
            power[tx] = min(grown, 1.0) if grown > 1e-150 else 0.0  # never a subnormal number


@njit(**FAST)
def _polish(noise: Links, crosstalk: Matrix, power: Links, heard: Links, sweeps: int) -> float:
    """Each link in turn water-fills against its interference price. Returns the sum-rate."""
    links = len(power)
    for turn in range(sweeps * links):
        tx = turn % links
        if tx == 0:
            _interference(noise, crosstalk, power, heard)
        row, price = crosstalk[tx], 1e-200
        for rx in range(links):
            price += row[rx] * power[rx] / ((heard[rx] + power[rx]) * heard[rx])
        new = min(max(1 / price - heard[tx], 0.0), 1.0)
        step = new - power[tx]
        power[tx] = new
        if step != 0:
            for rx in range(links):
                heard[rx] = max(heard[rx] + step * row[rx], noise[rx])
    _interference(noise, crosstalk, power, heard)
    return np.sum(np.log1p(power / heard))


@njit(**FAST)
def _strongest_active(coupling: Links, power: Links, otherwise: int) -> int:
    found, strongest = otherwise, 0.0
    for link in range(len(power)):
        if coupling[link] > strongest and power[link] > 0:
            found, strongest = link, coupling[link]
    return found


@njit(**FAST)
def _sweep(
    noise: Links, crosstalk: Matrix, coupling: Matrix, power: Links, work: Matrix, heat: float
) -> None:
    """A Metropolis move for each link: off, scaled, on, or on in place of an active link."""
    heard, trial = work[0], work[1]
    _interference(noise, crosstalk, power, heard)
    for link in range(len(power)):
        old, other = power[link], link
        if old > 0:
            off = np.random.random() < 0.45
            new = 0.0 if off else min(old * 5.0 ** np.random.uniform(-1, 1), 1.0)
        else:
            new = min(10.0 ** np.random.uniform(-2.5, 1.25), 1.0)
            if np.random.random() < 0.8:
                other = _strongest_active(coupling[link], power, link)
        if new == old:
            continue
        added, removed = new - old, 0.0 if other == link else power[other]
        ours, theirs, ratio = crosstalk[link], crosstalk[other], 1.0
        for rx in range(len(power)):
            trial[rx] = max(heard[rx] + added * ours[rx] - removed * theirs[rx], noise[rx])
            ratio *= heard[rx] * (trial[rx] + power[rx]) / (trial[rx] * (heard[rx] + power[rx]))
        ratio *= (1 + added / (trial[link] + old)) / (1 + removed / trial[other])
        if np.log(ratio) + heat * np.random.exponential() > 0:
            power[other] -= removed
            power[link] = new
            heard, trial = trial, heard


@njit(**FAST)
def _search(noise: Links, crosstalk: Matrix, best: Links, rounds: int) -> None:
    np.random.seed(1)
    links = len(best)
    both = np.minimum(crosstalk, 1e3)
    coupling = np.sqrt(both * both.T) + (crosstalk + crosstalk.T) / 10
    work, sweeps = np.empty((2, links)), min(max(links // 6, 5), 50)
    _fp_steps(noise, crosstalk, best, 20)
    record = _polish(noise, crosstalk, best, work[0], 5)
    for _ in range(rounds):
        power, heat = best.copy(), WARM * (HOT / WARM) ** np.random.random()
        cooling = (COLD / heat) ** (1 / (sweeps - 1))
        for _ in range(sweeps):
            _sweep(noise, crosstalk, coupling, power, work, heat)
            heat *= cooling
        value = _polish(noise, crosstalk, power, work[0], 2)
        if value > record:
            best[:], record = power, value
    quietest = np.argmin(noise)
    if np.log1p(1 / noise[quietest]) > _polish(noise, crosstalk, best, work[0], 30):
        best[:] = 0
        best[quietest] = 1
