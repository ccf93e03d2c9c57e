import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxspec as js
from jaxspec import theory

PROBLEM = js.Problem(np.ones((4, 2)), np.ones((4, 2, 2)), [4.0, 2.0])
SHARING = np.array([[1, 0], [3, 0.5], [0, 0], [0, 1.5]])
FDMA = np.array([[1, 0], [3, 0], [0, 0], [0, 1.5]])


def test_tone_sets():
    sets = theory.tone_sets(PROBLEM, SHARING)
    assert sets.used.tolist() == (SHARING > 0).tolist()
    assert [np.flatnonzero(x).tolist() for x in sets[1:4]] == [[2], [0, 3], [1]]
    assert sets.assignment.tolist() == [0, -1, -1, 1]


def test_the_fdma_property_and_its_tolerance():
    dusty = FDMA + 1e-12
    condition = theory.is_fdma(PROBLEM, [SHARING, FDMA, dusty * 0.9, 2 * FDMA])
    assert condition.holds.tolist() == [False, True, False, False]
    assert condition.applies.tolist() == [True, True, True, False]
    assert condition.margin[:2].tolist() == [-0.25, 0]
    assert theory.is_fdma(PROBLEM, dusty, zero_tol=1e-9)
    assert not theory.is_fdma(PROBLEM, dusty)
    assert theory.tone_sets(PROBLEM, dusty, zero_tol=1e-9).assignment.tolist() == [0, 0, -1, 1]


def test_condition_1():
    condition = theory.spreads_power(PROBLEM, [SHARING, FDMA, SHARING / 2])
    assert condition.holds.tolist() == [True, False, False]
    assert condition.parts["(a)"].tolist() == [0, -0.5, 0]
    assert condition.parts["(b)"].tolist() == [0, -0.25, -0.5]
    assert not theory.spreads_power(PROBLEM, SHARING, 3)


@given(st.integers(0, 2**32), st.floats(0.1, 0.5))
def test_every_shared_allocation_has_a_chain_as_proposition_3_3_defines_it(seed, density):
    batch = np.random.default_rng(seed).random((20, 7, 6)) < density
    chains = theory.sharing_chain(js.Problem(np.ones((7, 6)), np.ones((7, 6, 6)), 7.0), batch)
    for used, users, tones, is_cycle, is_path in zip(batch, *chains, strict=True):
        users, tones, shared = users[users >= 0], tones[tones >= 0], used.sum(1) > 1
        assert int(is_cycle) + int(is_path) == shared.any()
        assert len(set(users)) == len(users) == len(set(tones)) + is_path == len(tones) + is_path
        assert len(users) >= 2 * shared.any()
        for i, tone in enumerate(tones):
            assert used[tone, users[i]] and used[tone, users[(i + 1) % len(users)]]
        if is_path:
            assert (used[:, users[[0, -1]]] & shared[:, None]).sum(0).tolist() == [1, 1]


def test_the_chain_search_refuses_jit():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(theory.sharing_chain)(PROBLEM, SHARING)
