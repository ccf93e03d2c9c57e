import itertools

import jax
import numpy as np
import pytest

import jaxspec as js
from jaxspec import theory

INTEGERS = np.random.default_rng(0).integers(1, 30, (80, 8))


def equipartitions(integers):
    halves = itertools.combinations(range(len(integers)), len(integers) // 2)
    return [half for half in halves if 2 * integers[list(half)].sum() == integers.sum()]


def test_the_reduction_decides_as_enumeration_does():
    answer = np.array([bool(equipartitions(row)) for row in INTEGERS])
    assert 15 < answer.sum() < 60 and (~answer & (INTEGERS.sum(1) % 2 == 0)).sum() > 3
    partition = theory.decide_equipartition(INTEGERS)
    assert (partition.is_equipartition == answer).all()
    assert (partition.difference == np.where(partition.subset, INTEGERS, -INTEGERS).sum(1)).all()
    optimum = js.solve(theory.equipartition_problem(INTEGERS), js.ExactFDMA()).sum_rate
    gap = np.asarray(jax.jit(theory.equipartition_bound)(INTEGERS) - optimum)
    assert abs(gap[answer]).max() < 1e-12 < gap[~answer].min()


def test_an_equipartition_gives_an_allocation_that_meets_the_bound():
    integers = np.array([3, 1, 1, 2, 2, 1, 9, 9])
    problem = theory.equipartition_problem(integers)
    assert problem.budget.tolist() == [9**4] * 2 and problem.crosstalk[0, 0, 1] == 1.01
    assert theory.crosstalk_is_strong(problem, 2)
    subset = np.isin(range(8), equipartitions(integers)[0])
    filling = theory.fill_assignment(problem, np.where(subset, 0, 1))
    bound = 8 * np.log((2 * 9**4 + 28) / 8) - np.log(integers).sum()
    assert float(filling.sum_rate) == pytest.approx(bound, rel=1e-14)
    partition = theory.read_partition(integers, filling.power)
    assert partition.is_equipartition and (partition.subset == subset).all()


def test_equal_sums_of_unequal_size_are_no_equipartition():
    partition = theory.read_partition([3, 1, 1, 1], np.eye(2)[[0, 1, 1, 1]])
    assert partition.difference == 0 and not partition.is_equipartition


def test_large_integers_are_read_exactly_and_never_guessed_at():
    integers = 2**52 + np.array([0, 0, 0, 0, 0, 0, 0, 2])
    assert theory.read_partition(integers, np.eye(2)[[0, 1] * 4]).difference == -2
    with pytest.raises(ValueError, match="too large for float64"):
        theory.decide_equipartition(integers)


@pytest.mark.parametrize(
    ("integers", "message"),
    [
        ([1, 2, 3], "N even"),
        ([], "N even"),
        ([1, 0], r"integers\[1\] is 0"),
        ([1.5, 2], r"integers\[0\] is 1.5"),
        ([1, 2**53 + 1], "holds exactly"),
    ],
)
def test_bad_integers(integers, message):
    with pytest.raises(ValueError, match=message):
        theory.equipartition_problem(integers)
