"""`auto` spends on each channel only the rounds that it needs, and loses nothing by that."""

import itertools

import cases
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxspec as js
from jaxspec.methods.auto.tone_search import ToneSearch

pytestmark = pytest.mark.slow

BASELINES = ("iwfa", "dual-b", "local-a", "local-b", "wmmse")


def rayleigh(count, links, seed=0):
    return np.random.default_rng(seed).exponential(size=(count, 1, links, links))


def test_a_crowded_network_gets_more_rounds_than_a_sparse_one():
    gains = rayleigh(64, 8)
    gains[:32] *= np.eye(8) + 1e-4
    steps = js.solve(js.Problem.from_gains(gains, 0.01, 1.0), ToneSearch(1.0)).steps
    assert 4 * steps[:32].max() < steps[32:].min()
    assert steps.max() < ToneSearch(1.0).steps_allowed(8, 1) / 2


def test_on_several_tones_a_channel_goes_on_only_while_it_gains():
    search = ToneSearch(1.0)
    solution = jax.device_get(js.solve(cases.paper_channels(), search, history=True))
    assert len(np.unique(solution.steps)) > 5
    assert solution.steps.mean() < search.steps_allowed(4, 12) / 2
    for steps, values in zip(solution.steps, solution.history["objective"], strict=True):
        assert values[steps - 1] <= values[steps - 30] * (1 + 2e-4)


@given(st.integers(0, 2**32 - 1))
def test_on_one_tone_auto_is_as_good_as_every_baseline(seed):
    rng = np.random.default_rng(seed)
    gains = rayleigh(64, 8, seed) * 10 ** rng.uniform(-3, 1, (64, 1, 1, 1))
    gains[:, 0, range(8), range(8)] = rng.exponential(size=(64, 8))

    def some_zero(*shape):
        return rng.uniform(0.1, 2, shape) * (rng.random(shape) > 0.15)

    problem = js.Problem.from_gains(
        gains, 0.01, some_zero(64, 8), weights=some_zero(64, 8), mask=some_zero(64, 1, 8)
    )
    ours = js.solve(problem, js.Auto()).objective
    for name in BASELINES:
        theirs = js.solve(problem, name).objective
        assert np.maximum(theirs - ours, 0).sum() <= 5e-4 * theirs.sum(), name


def test_a_channel_stops_alike_one_at_a_time_and_side_by_side():
    """`auto` gives a CPU one channel at a time. On its own the search runs as it does on a GPU."""
    problem = js.Problem.from_gains(rayleigh(64, 8), 0.01, 1.0)
    whole, alone = (js.solve(x, ToneSearch(1.0)) for x in (problem, problem[5:8]))
    np.testing.assert_array_equal(alone.steps, whole.steps[5:8])
    climbed = js.solve(problem, "priced", start=whole.power)
    np.testing.assert_allclose(js.solve(problem).power, climbed.power, atol=1e-8)


@pytest.mark.parametrize("links", [5, 14, 20])
def test_auto_finds_the_best_set_of_rayleigh_links(links):
    gains = rayleigh(1024, links, seed=links)[:, 0]
    best = np.zeros(len(gains))
    for size in range(1, 5):  # At this noise, five links never share the tone well.
        for on in map(list, itertools.combinations(range(links), size)):
            among = gains[:, on][:, :, on]
            heard = 0.01 + among.sum(1)
            rates = np.log2(heard / (heard - np.einsum("bkk->bk", among)))
            best = np.maximum(best, rates.sum(1))
    ours = js.solve(js.Problem.from_gains(gains[:, None], 0.01, 1.0)).sum_rate / np.log(2)
    assert np.mean(ours > best - 0.01) > 0.99
