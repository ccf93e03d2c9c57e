"""A problem and a solution print as a few lines, whatever their leaves hold."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxspec as js
from jaxspec.model import describing
from jaxspec.studies.region import RateRegion


def solution(status, nats):
    size = len(status)
    nats, power = np.asarray(nats, float), np.zeros((size, 3, 2))
    return js.Solution(power, power[:, 0], nats, nats, np.asarray(status), np.ones(size, int))


def constrained():
    limits = {"min_rate": [0, 1.5], "max_sinr": 2**15 - 1, "station": [0, 0], "station_budget": 3}
    return js.Problem(np.ones((5, 7, 3, 2)), np.ones((3, 2, 2)), [1, 2], **limits)


def test_a_problem_shows_its_sizes_and_constraints():
    assert repr(constrained()).splitlines() == [
        "Problem: 35 channels (5 x 7), 3 tones, 2 users, float64",
        "  budget          1 to 2",
        "  min_rate        0 to 1.5 nats",
        "  max_sinr        32,767",
        "  station_budget  3, at 1 station",
    ]


def test_a_solution_shows_its_mean_rate_and_its_statuses_as_words():
    shown = repr(solution([0, 1, 2, 0], np.log([2, 4, np.nan, 8])))
    assert "4 channels, 3 tones, 2 users" in shown
    assert "mean 1.386 nats = 2 bits, without 1 NaN" in shown
    assert "2 CONVERGED, 1 MAX_STEPS, 1 INVALID_INPUT" in shown


@given(st.lists(st.sampled_from(js.Status), min_size=1, max_size=30))
def test_every_channel_is_counted_once(statuses):
    parts = map(str.split, describing.tally(np.array(statuses), js.Status).split(", "))
    assert {name: int(n) for n, name in parts} == {s.name: statuses.count(s) for s in statuses}


@pytest.mark.parametrize("tree", [constrained(), solution([0, 1], [1, 2])], ids=type)
@pytest.mark.filterwarnings("error")
def test_it_prints_whatever_the_leaves_hold(tree):
    leaves = [None, object(), 0, "x", np.nan, np.zeros(0), np.array([np.inf, -np.inf])]
    shown = [repr(jax.tree.map(lambda _, x=x: x, tree)) for x in leaves]
    shown.append(repr(jax.tree.map(lambda x: np.zeros(x.shape, jax.dtypes.float0), tree)))
    shown.append(repr(jax.eval_shape(lambda: tree)))
    for transform in (jax.make_jaxpr, lambda f: jax.make_jaxpr(jax.vmap(f))):
        program = transform(lambda x: shown.append(repr(x) + repr(tree)))(tree)
        assert "3 tones, 2 users" in shown[-1] and "traced" in shown[-1] and not program.eqns
    assert all(text.startswith(type(tree).__name__) and len(text) < 500 for text in shown)


def test_a_rate_region_prints_as_a_few_lines():
    region = RateRegion(np.ones((200, 2)), solution([0] * 200, [1] * 200))
    assert repr(region).splitlines()[0] == "RateRegion: 200 points, 2 users"
    assert len(repr(region).splitlines()) == 5
