"""A climb that is cut short a hair below its targets keeps what it has gained."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxspec as js
from jaxspec.kernels.block import as_block
from jaxspec.kernels.targets import raised_to_targets


@given(st.integers(0, 2**32 - 1))
def test_any_power_is_raised_to_feasible_targets_within_every_limit(seed):
    rng = np.random.default_rng(seed)
    gains, noise = rng.exponential(size=(5, 5)), 10 ** rng.uniform(-6, 0)
    known, own = rng.uniform(0.05, 0.5, 5), rng.uniform(0, 0.1, 5)
    direct = np.diag(gains)

    def rates(power):
        heard = noise + power @ (gains - np.diag(direct)) + own * power
        return np.log1p(direct * power / heard)

    target = rates(known) * rng.uniform(0.3, 0.99, 5) * (rng.random(5) > 0.2)
    row, mask = rng.random(5), known * rng.uniform(1.01, 3, 5)
    limits = {"station": [0, 0, 0, 1, 1], "station_budget": 1.6, "mask": mask[None]}
    limits |= {"limit_gains": row[None, :, None], "limit": [1.2 * row @ known]}
    problem = js.Problem.from_gains(
        gains[None, None], noise, 1.0, min_rate=target, self_interference=own, **limits
    )

    def raised(power):
        return np.ravel(jax.jit(raised_to_targets)(as_block(problem), power[:, None, None]))

    power, room = raised(rng.random(5) * (rng.random(5) > 0.3)), 1 + 1e-12
    assert (rates(power) >= target * (1 - 1e-9)).all()
    assert (power >= 0).all() and (power <= np.minimum(mask, 1) * room).all()
    assert power[:3].sum() <= 1.6 * room and row @ power <= 1.2 * row @ known * room
    np.testing.assert_allclose(raised(known), known, rtol=1e-12)


def with_targets(problem, share):
    return dataclasses.replace(problem, min_rate=share * js.solve(problem, goal="max-min").rates)


def test_ten_steps_meet_the_targets_and_give_most_of_the_rate():
    problem = with_targets(js.scenarios.d2d(jax.random.key(3), 8, 10, 224.0), 0.5)
    short, whole = (js.solve(problem, js.Priced(max_steps=n)) for n in (10, 300))
    assert (short.status == js.Status.MAX_STEPS).all()
    assert (short.rates >= problem.min_rate * (1 - 1e-9)).all()
    assert (short.sum_rate > 0.8 * whole.sum_rate).all()


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("share", [0.5, 0.9])
def test_small_targets_on_a_thousand_links_leave_most_of_the_rate(share):
    """The least power that meets the targets would get about 2% of FP's rate."""
    free = js.scenarios.d2d(jax.random.key(3), 4, 1000, 500 * 20**0.5)
    problem = with_targets(free, share)
    found = js.solve(problem)
    assert (found.rates >= problem.min_rate * (1 - 1e-9)).all()
    assert (found.sum_rate > 2 / 3 * js.solve(free, "fp").sum_rate).all()
