"""The speed to beat: the paper's five methods as loops, compiled by Numba, on all cores.

They use the paper's literal settings, keep to scalars and preallocated arrays, and check no input.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int
from numba import njit, prange

Vector = Float[np.ndarray, " M"]
PerTone = Float[np.ndarray, "N K"]
Owners = Int[np.ndarray, " N"]
Powers = Float[np.ndarray, "batch N K"]
Links = Float[np.ndarray, "batch N K K"]
Budgets = Float[np.ndarray, "batch K"]

SQUARED_TOL = 1e-8


@njit(inline="always")
def water_level(floors: Vector, size: int, budget: float) -> float:
    level, was_wet = np.inf, 0
    while True:
        volume, wet = budget, 0
        for i in range(size):
            if floors[i] < level:
                volume, wet = volume + floors[i], wet + 1
        if wet == was_wet or wet == 0:
            return level
        level, was_wet = volume / wet, wet


@njit
def fill_owned(noise: PerTone, budget: Vector, owner: Owners, power: PerTone) -> None:
    floors = np.empty(len(owner))
    for user in range(len(budget)):
        size = 0
        for tone in range(len(owner)):
            if owner[tone] == user:
                floors[size], size = noise[tone, user], size + 1
        level = water_level(floors, size, budget[user])
        for tone in range(len(owner)):
            power[tone, user] = max(level - noise[tone, user], 0.0) if owner[tone] == user else 0.0


@njit
def hand_out(noise: PerTone, budget: Vector, quietest_first: bool, owner: Owners) -> float:
    """Algorithm 2 or 3. Writes `owner`, and returns the sum-rate."""
    tones, users = noise.shape
    floors, sizes, rates = np.empty((users, tones)), np.zeros(users, np.int64), np.zeros(users)
    owner[:] = -1
    for step in range(tones):
        top_gain, top_rate, winner, prize = -1.0, 0.0, 0, 0
        for user in range(users):
            wanted = step
            if quietest_first:
                quietest = np.inf
                for tone in range(tones):
                    if owner[tone] < 0 and noise[tone, user] < quietest:
                        wanted, quietest = tone, noise[tone, user]
            own, size = floors[user], sizes[user] + 1
            own[size - 1] = noise[wanted, user]
            level, rate = water_level(own, size, budget[user]), 0.0
            for i in range(size):
                if own[i] < level:
                    rate += np.log(level / own[i])
            if rate - rates[user] > top_gain:
                top_gain, top_rate, winner, prize = rate - rates[user], rate, user, wanted
        owner[prize], rates[winner] = winner, top_rate
        sizes[winner] += 1
    return rates.sum()


@njit
def price_tones(noise: PerTone, budget: Vector, rule_b: bool) -> Owners:
    """Algorithm 1's assignment."""
    tones, users = noise.shape
    owner, closest = np.zeros(tones, np.int64), np.zeros(tones, np.int64)
    known = hand_out(noise, budget, True, owner) if rule_b else 0.0
    log_noise, rate_at_budget = np.log(noise), np.log1p(budget / noise)
    price, slack, values = np.ones(users), np.empty(users), np.empty(301)
    level, log_level = np.empty(users), np.empty(users)
    theta, least = 2.0, np.inf
    for step in range(301):
        value = 0.0
        for user in range(users):
            level[user] = 1 / price[user] if price[user] > 0 else np.inf
            log_level[user], slack[user] = np.log(level[user]), budget[user]
            value += price[user] * budget[user]
        for tone in range(tones):
            top_bid, top_demand, winner = -np.inf, 0.0, 0
            for user in range(users):
                demand, rate = level[user] - noise[tone, user], 0.0
                if demand >= budget[user]:
                    demand, rate = budget[user], rate_at_budget[tone, user]
                elif demand > 0:
                    rate = log_level[user] - log_noise[tone, user]
                else:
                    demand = 0.0
                bid = rate - price[user] * demand
                if bid > top_bid:
                    top_bid, top_demand, winner = bid, demand, user
            owner[tone], value = winner, value + top_bid
            slack[winner] -= top_demand
        values[step], norm, moved = value, 0.0, 0.0
        for user in range(users):
            norm += slack[user] ** 2
        if norm < least:
            least = norm
            closest[:] = owner
        size = theta * max(value - known, 0.0) / max(norm, 1e-300) if rule_b else 1 / (step + 1)
        if step >= 10 and value >= values[step - 10]:
            theta /= 2
        for user in range(users):
            new = max(price[user] - size * slack[user], 0.0)
            moved, price[user] = moved + (new - price[user]) ** 2, new
        if moved <= SQUARED_TOL:
            break
    return owner if slack.min() >= 0 else closest


@njit
def take_turns(
    noise: PerTone, crosstalk: Float[np.ndarray, "N K K"], budget: Vector, start: PerTone
) -> PerTone:
    """IWFA."""
    tones, users = noise.shape
    power, floors = start.copy(), np.empty(tones)
    for _ in range(300):
        moved = 0.0
        for user in range(users):
            for tone in range(tones):
                floor = noise[tone, user]
                for other in range(users):
                    if other != user:
                        floor += crosstalk[tone, other, user] * power[tone, other]
                floors[tone] = floor
            level = water_level(floors, tones, budget[user])
            for tone in range(tones):
                new = max(level - floors[tone], 0.0)
                moved, power[tone, user] = moved + (new - power[tone, user]) ** 2, new
        if moved <= SQUARED_TOL:
            break
    return power


@njit(parallel=True)
def iwfa(noise: Powers, crosstalk: Links, budget: Budgets, start: Powers) -> Powers:
    power = np.empty_like(noise)
    for i in prange(len(noise)):
        power[i] = take_turns(noise[i], crosstalk[i], budget[i], start[i])
    return power


@njit(parallel=True)
def dual(noise: Powers, budget: Budgets, rule_b: bool) -> Powers:
    power = np.empty_like(noise)
    for i in prange(len(noise)):
        fill_owned(noise[i], budget[i], price_tones(noise[i], budget[i], rule_b), power[i])
    return power


@njit(parallel=True)
def local_search(noise: Powers, budget: Budgets, quietest_first: bool) -> Powers:
    power, owner = np.empty_like(noise), np.empty(noise.shape[:2], np.int64)
    for i in prange(len(noise)):
        hand_out(noise[i], budget[i], quietest_first, owner[i])
        fill_owned(noise[i], budget[i], owner[i], power[i])
    return power


def methods(
    noise: Powers, crosstalk: Links, budget: Budgets, start: Powers
) -> dict[str, Callable[[], Powers]]:
    return {
        "iwfa": lambda: iwfa(noise, crosstalk, budget, start),
        "dual-a": lambda: dual(noise, budget, False),
        "dual-b": lambda: dual(noise, budget, True),
        "local-a": lambda: local_search(noise, budget, False),
        "local-b": lambda: local_search(noise, budget, True),
    }
