"""The paper's five methods for one channel, in NumPy, as a researcher would first write them.

They use the paper's literal settings and share no code with jaxspec, so the tests use them too.
"""

import numpy as np
from jaxtyping import Float, Int

PerTone = Float[np.ndarray, "N K"]
Links = Float[np.ndarray, "N K K"]
PerUser = Float[np.ndarray, " K"]
Owners = Int[np.ndarray, " N"]


def water_fill(floor: Float[np.ndarray, " N"], budget: float) -> Float[np.ndarray, " N"]:
    if len(floor) == 0:
        return floor
    levels = (budget + np.cumsum(np.sort(floor))) / np.arange(1, len(floor) + 1)
    return np.maximum(levels.min() - floor, 0)


def fill_owned(noise: PerTone, budget: PerUser, owner: Owners) -> PerTone:
    power = np.zeros_like(noise)
    for k in range(len(budget)):
        power[owner == k, k] = water_fill(noise[owner == k, k], budget[k])
    return power


def iwfa(noise: PerTone, crosstalk: Links, budget: PerUser, start: PerTone) -> PerTone:
    power, others = start.copy(), crosstalk * (1 - np.eye(len(budget)))
    for _ in range(300):
        before = power.copy()
        for k in range(len(budget)):
            power[:, k] = water_fill(noise[:, k] + (others[:, :, k] * power).sum(1), budget[k])
        if np.linalg.norm(power - before) <= 1e-4:
            break
    return power


def local_search(noise: PerTone, budget: PerUser, quietest_first: bool) -> PerTone:
    tones, users = noise.shape
    owner, rate = np.full(tones, -1), np.zeros(users)
    for step in range(tones):
        free = np.where(owner[:, None] < 0, noise, np.inf)
        wanted = free.argmin(0) if quietest_first else np.full(users, step)
        floors = [np.append(noise[owner == k, k], noise[wanted[k], k]) for k in range(users)]
        grown = [np.log1p(water_fill(f, budget[k]) / f).sum() for k, f in enumerate(floors)]
        winner = np.argmax(grown - rate)
        owner[wanted[winner]], rate[winner] = winner, grown[winner]
    return fill_owned(noise, budget, owner)


def dual(noise: PerTone, budget: PerUser, rule_b: bool) -> PerTone:
    tones, users = noise.shape
    known = np.log1p(local_search(noise, budget, True) / noise).sum() if rule_b else 0
    price, theta, values, least = np.ones(users), 2.0, [], np.inf
    for step in range(301):
        with np.errstate(divide="ignore"):
            demand = np.clip(1 / price - noise, 0, budget)
        shadow = np.log1p(demand / noise) - price * demand
        owner = shadow.argmax(1)
        slack = budget - np.bincount(owner, demand[np.arange(tones), owner], users)
        values.append(price @ budget + shadow.max(1).sum())
        norm = slack @ slack
        if norm < least:
            least, closest = norm, owner
        size = theta * max(values[-1] - known, 0) / max(norm, 1e-300) if rule_b else 1 / (step + 1)
        if step >= 10 and values[-1] >= values[-11]:
            theta /= 2
        price, before = np.maximum(price - size * slack, 0), price
        if np.linalg.norm(price - before) <= 1e-4:
            break
    return fill_owned(noise, budget, owner if slack.min() >= 0 else closest)


def solve(name: str, noise: PerTone, crosstalk: Links, budget: PerUser, start: PerTone) -> PerTone:
    if name == "iwfa":
        return iwfa(noise, crosstalk, budget, start)
    family = dual if name.startswith("dual") else local_search
    return family(noise, budget, name.endswith("-b"))
