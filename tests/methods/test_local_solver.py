"""A climb that is cut short a hair below its targets keeps what it has gained."""

import dataclasses

import jax
import pytest

import jaxspec as js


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
