import dataclasses

import jax
import numpy as np
import pytest
from theory import reference as ref

import jaxspec as js
from jaxspec import theory

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
SHAPE = (200, 8, 3)
NOISE = ref.log_uniform(RNG, 0.1, 10, SHAPE) * ref.log_uniform(RNG, 1e-8, 10, (200, 1, 1))
BUDGET = RNG.uniform(10, 40, (200, 3))
NOISE[RNG.random(SHAPE) < 0.03], BUDGET[:10, 1] = np.inf, 0
PLAIN = js.Problem(NOISE, np.ones((8, 3, 3)), BUDGET)
CAPPED = js.Problem(
    NOISE, np.ones((8, 3, 3)), BUDGET, RNG.uniform(0.5, 2, (200, 3)), RNG.uniform(2, 20, SHAPE)
)


@pytest.mark.parametrize(
    ("method", "problem"),
    [
        (js.LocalSearchA(order=[3, 1, 7, 0, 2, 6, 5, 4]), PLAIN),
        (js.LocalSearchB(), CAPPED),
        (js.METHODS["dual-b"], PLAIN),
        (js.PAPER_METHODS["dual-a"], CAPPED),
    ],
    ids=["local-a", "local-b", "dual-b", "dual-a"],
)
def test_the_agents_reach_the_central_answer(method, problem):
    sensing, extra_rounds = theory.carrier_sensing(problem, method), 0
    if isinstance(method, js.DualDecomposition):
        method = dataclasses.replace(method, distributed=True)
        extra_rounds = problem.tones * (method.stepsize == "b")
    solution = js.solve(problem, method)
    power = np.asarray(solution.power)
    np.testing.assert_allclose(sensing.power, power, atol=1e-9)
    assert (sensing.assignment == power.argmax(-1))[power.any(-1)].all()
    # Stepsize B compares nearly equal dual values, so rounding can move its last step.
    same = sensing.rounds == solution.steps + extra_rounds
    assert same.mean() >= (0.9 if extra_rounds else 1)


def test_simultaneous_beacons_go_to_the_lowest_user_in_float32_too():
    with jax.enable_x64(False):
        twins = js.Problem(np.ones((5, 3)), np.ones((5, 3, 3)), 10.0)
        assert theory.carrier_sensing(twins).assignment.tolist() == [0, 1, 2, 0, 1]


@pytest.mark.parametrize(
    ("method", "sums"),
    [
        ("local-a", 0),
        ("local-b", 0),
        (js.DualDecomposition(stepsize="a", tol=0), 0),
        ("dual-a", 1),
        ("dual-b", 4),
    ],
)
def test_the_agents_share_just_the_sums_that_are_documented(method, sums, monkeypatch):
    calls, psum = [], jax.lax.psum
    monkeypatch.setattr(jax.lax, "psum", lambda *args: calls.append(args) or psum(*args))
    jax.eval_shape(lambda problem: theory.carrier_sensing(problem, method), PLAIN[:2])
    assert len(calls) == sums


def test_only_the_papers_algorithms_can_be_simulated():
    with pytest.raises(ValueError, match="no carrier-sensing form"):
        theory.carrier_sensing(PLAIN, "iwfa")
