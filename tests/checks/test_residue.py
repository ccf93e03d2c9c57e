"""A tiny power counts as zero only if the rates do not feel it."""

import numpy as np
import pytest
from checks.reference import judge
from hypothesis import given
from hypothesis import strategies as st

import jaxspec as js
from jaxspec import Verdict, theory


def test_a_tiny_power_that_drowns_a_neighbour_is_no_maximum():
    report = judge([[1e-12, 1e-12]], 1, 1, [[1, 1e-10]])
    assert report.verdict == Verdict.NOT_STATIONARY
    assert report.improvement == pytest.approx(np.log(101))


@given(st.floats(-16, 0), st.floats(-22, -6), st.sampled_from([1e-10, 1e-6]))
def test_a_maximum_never_hides_a_gain(noise, residue, zero_tol):
    noise, residue = 10.0**noise, 10.0**residue
    verdict = judge([[noise, noise]], 10, 1, [[1, residue]], zero_tol=zero_tol).verdict
    loss = 1 - np.log1p(1 / (noise + 10 * residue)) / np.log1p(1 / noise)
    if loss > 1.1 * zero_tol**0.5:
        assert verdict == Verdict.NOT_STATIONARY
    elif residue <= zero_tol and loss < 0.5 * zero_tol**0.5:
        assert verdict == Verdict.LOCAL_MAXIMUM


def test_zero_tol_decides_about_a_power_that_is_barely_felt():
    case = {"noise": [[1e-3, 1e-3]], "crosstalk": 1, "budget": 1, "power": [[1, 1e-7]]}
    assert judge(**case).verdict == Verdict.NOT_STATIONARY
    assert judge(**case, zero_tol=1e-6).verdict == Verdict.LOCAL_MAXIMUM


@pytest.mark.parametrize("forbidden", [{"budget": [1, 0]}, {"budget": 1, "mask": [[1, 0]]}])
@pytest.mark.parametrize(("noise", "verdict"), [(1e-12, "INFEASIBLE"), (1e-2, "LOCAL_MAXIMUM")])
def test_a_tiny_power_where_none_is_allowed(forbidden, noise, verdict):
    report = judge([[noise, noise]], 1, power=[[1, 1e-11]], **forbidden)
    assert report.verdict == Verdict[verdict]


@pytest.mark.parametrize(
    ("noise", "crosstalk", "counts"),
    [
        ([1e-12, 1], 1, True),  # It costs the other 4.6 nats.
        ([1, 1e-12], 0, True),  # It earns 4.6 nats.
        ([1e-2, 1e-2], 1, False),
    ],
)
def test_the_theory_counts_a_power_by_its_effect(noise, crosstalk, counts):
    problem = js.Problem([noise] * 2, np.full((2, 2, 2), crosstalk), 1)
    power, tolerance = [[0.5, 1e-10], [0.5, 1e-10]], {"zero_tol": 1e-9}
    assert theory.tone_sets(problem, power, **tolerance).used.tolist() == [[True, counts]] * 2
    fdma = theory.is_fdma(problem, power, **tolerance)
    assert fdma.holds != counts and (fdma.margin < 0) == counts
    assert theory.sharing_chain(problem, power, **tolerance).is_cycle == counts
    assert theory.spreads_power(problem, power, **tolerance).parts["(a)"] == (0 if counts else -1)


def test_powers_that_are_felt_only_together_count():
    # Each of 39 links takes 3.6e-6 of the first one's rate. zero_tol allows 1e-5 in all.
    problem = js.Problem(np.full((1, 40), 1e-6), np.ones((1, 40, 40)), 1)
    one, every = (np.r_[1, [5e-11] * n, [0] * (39 - n)][None] for n in (1, 39))
    assert theory.is_fdma(problem, [one, every], zero_tol=1e-10).holds.tolist() == [True, False]
