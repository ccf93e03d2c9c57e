"""One tone and many links, where most powers are held at zero or at their budget."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from checks import reference

import jaxspec as js
from jaxspec import Verdict

pytestmark = pytest.mark.slow

LINKS = 48  # Enough for the second-order test to have two sizes: 19 links, and all.


def network(parts, seed, links=LINKS):
    """Independent one-tone `parts`, filled up with lone links at full power, and shuffled."""
    lone = links - sum(len(part["power"]) for part in parts)
    parts = [*parts, dict.fromkeys(parts[0], np.ones(lone)) | {"crosstalk": np.eye(lone)}]
    order = np.random.default_rng(seed).permutation(links)
    crosstalk = scipy.linalg.block_diag(*(part["crosstalk"] for part in parts))
    noise, budget, weights, power = (
        np.concatenate([part[name] for part in parts])[order]
        for name in ("noise", "budget", "weights", "power")
    )
    return js.Problem(noise[None], crosstalk[order][:, order][None], budget, weights), power[None]


def judge(problem, power, **settings):
    problem, power = jax.tree.map(lambda x: np.asarray(x)[None], (problem, power))
    report = js.check(problem, power, **settings)
    if report.verdict[0] == Verdict.SADDLE and not settings:
        reference.assert_rises(problem, power, report, [0])
    return Verdict(int(report.verdict[0]))


@pytest.fixture(scope="module")
def triples():
    """Stationary triples of links, with weak bounds at both ends, by their verdict in 60 digits."""
    rng, found = np.random.default_rng(0), {True: [], False: []}
    while len(found[True]) < 8 or len(found[False]) < 24:
        weights = rng.uniform(0.3, 3, 3)
        noise, crosstalk, power, bound, weak = reference.plant_tone(rng, weights, np.zeros(3), 0.2)
        part = {"noise": noise, "crosstalk": crosstalk, "weights": weights, "power": power}
        part["budget"] = power + (bound >= 0)
        problem = js.Problem(noise[None], crosstalk[None], part["budget"], weights)
        dense, no = reference.dense_hessian(problem, power[None]), np.zeros(3, bool)
        saddle = reference.curves_up(dense, (bound == 0)[None], (bound * weak)[None], no, no)
        found[saddle].append(part)
    return found[False], found[True][:8]


@pytest.mark.parametrize("count", [2, 15])
def test_one_saddle_among_maxima_is_found(triples, count):
    maxima, saddles = triples
    for seed, saddle in enumerate(saddles):
        calm = maxima[seed : seed + count]
        assert judge(*network(calm, seed)) == Verdict.LOCAL_MAXIMUM
        assert judge(*network([*calm, saddle], seed)) == Verdict.SADDLE


def rivals(crosstalk):
    """Two silent links whose slope is zero. Their Hessian is [[-1, h], [h, -1]] / 4, with
    h = 3 - 8 * crosstalk: each gains what it costs the third link, which is at full power."""
    return {
        "noise": np.ones(3),
        "crosstalk": np.array([[1, crosstalk, 0.5], [crosstalk, 1, 0.5], [0, 0, 1]]),
        "budget": np.ones(3),
        "weights": np.array([1, 1, 4]),
        "power": np.array([0, 0, 1]),
    }


@pytest.mark.parametrize("count", [1, 4, 5, 16])
@pytest.mark.parametrize(("last", "verdict"), [(2, "LOCAL_MAXIMUM"), (0.2, "SADDLE")])
def test_many_weak_constraints(count, last, verdict):
    # With h below -1 the curvature is positive only where one of the two would go negative.
    assert judge(*network([rivals(2)] * (count - 1) + [rivals(last)], count)).name == verdict


def bent(rates, weights):
    return jnp.where(weights < 1, rates + weights * rates**2 / 2, weights * rates).sum()


@pytest.mark.parametrize(("bend", "verdict"), [(0.24, "LOCAL_MAXIMUM"), (0.26, "SADDLE")])
def test_a_utilitys_own_curvature_counts(bend, verdict):
    # The rivals' rates rise at slope 1 from zero, so this adds `bend` to their curvature of -1/4.
    part = rivals(2) | {"weights": np.array([bend, bend, 4])}
    assert judge(*network([part] * 2, 0), goal=bent).name == verdict


def test_no_array_is_cubic_in_the_links():
    problem = js.Problem(np.ones((1, 1000)), np.ones((1, 1000, 1000)), 1.0)
    for function in (js.check, js.hessian):
        traced = jax.make_jaxpr(function)(problem, problem.noise)
        assert 1000**2 <= reference.largest_array(traced.jaxpr) <= 4 * 1000**2


def test_one_saddle_among_more_decoys_than_a_greedy_search_could_try():
    problem, power = network([rivals(2)] * 332 + [rivals(0.2)], 0, links=1000)
    report = js.check(problem, power)
    assert report.verdict == Verdict.SADDLE and np.count_nonzero(report.direction > 1e-9) == 2
    before, after = (
        js.rates(problem, x) @ problem.weights for x in (power, power + report.direction)
    )
    assert after - before == pytest.approx(float(report.improvement)) and after > before
