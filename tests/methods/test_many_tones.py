"""The local searches on more tones than they scan, against a search that refills every time."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxspec as js

pytestmark = pytest.mark.slow

TONES, USERS = 64, 3


def filled(noise, budget, cap):
    """Water-filling, by interpolating the power spent at every breakpoint."""
    marks = np.unique(np.concatenate([noise, noise + np.minimum(cap, budget)]))
    if not len(marks := marks[marks < np.inf]):
        return np.zeros_like(noise)
    spent = np.clip(marks[:, None] - noise, 0, cap).sum(1)
    return np.clip(np.interp(budget, spent, marks) - noise, 0, cap)


def searched(noise, budget, weights, mask, by_noise):
    """The weighted sum-rate of Algorithm 2 or 3."""
    held, rates, free = [[] for _ in budget], np.zeros(len(budget)), list(range(len(noise)))
    ranking = np.where(mask > 0, noise, np.inf)
    while free:
        bids = [min(free, key=own.__getitem__) if by_noise else free[0] for own in ranking.T]
        grown = np.zeros_like(rates)
        for k, tone in enumerate(bids):
            floor = noise[[*held[k], tone], k]
            grown[k] = np.log1p(filled(floor, budget[k], mask[[*held[k], tone], k]) / floor).sum()
        gains = weights * (grown - rates)
        k = np.argmax(np.where(gains > 1e-13 * rates, gains, 0))
        held[k].append(bids[k])
        rates[k] = grown[k]
        free.remove(bids[k])
    return weights @ rates


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("name", ["local-a", "local-b"])
@given(
    seed=st.integers(0, 2**32 - 1), decades=st.integers(-8, 3), tight=st.sampled_from([1, 4, 30])
)
def test_the_same_value_as_refilling(name, masked, seed, decades, tight):
    rng = np.random.default_rng(seed)
    noise = 10.0**decades / rng.exponential(size=(TONES, USERS))
    noise[rng.random(noise.shape) < 0.1] = np.inf
    budget, weights = rng.uniform(1, 3, USERS), rng.uniform(0.8, 1.2, USERS)
    mask = np.full(noise.shape, np.inf)
    if masked:
        mask = rng.uniform(0.1, 2, noise.shape) * tight / TONES
        mask *= rng.choice([0, 1, np.inf], noise.shape, p=[0.05, 0.92, 0.03])
    problem = js.Problem(
        noise, np.ones((TONES, USERS, USERS)), budget, weights, mask if masked else None
    )
    expected = searched(noise, budget, weights, mask, by_noise=name == "local-b")
    np.testing.assert_allclose(js.solve(problem, name).objective, expected, rtol=1e-9)


def test_equal_tones_are_dealt_in_turn_in_every_lane():
    budget = np.linspace(1, 50, 9)[:, None]
    problem = js.Problem(np.ones((66, USERS)), np.ones((66, USERS, USERS)), budget, mask=1.0)
    expected = 66 * np.log1p(np.minimum(budget[:, 0] / 22, 1))
    np.testing.assert_allclose(js.solve(problem, "local-a").sum_rate, expected, rtol=1e-12)
