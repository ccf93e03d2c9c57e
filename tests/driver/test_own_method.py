"""A user's own method, with each hook that the guide shows."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxspec as js

APART = js.Problem([[1.0, 1.0]], np.zeros((1, 2, 2)), [3.0, 7.0])


@dataclasses.dataclass(frozen=True)
class Silence(js.Method):
    max_steps: int = 0

    def start(self, block, given):
        return jnp.zeros_like(block.noise)


@dataclasses.dataclass(frozen=True)
class RaiseTheWater(js.Method):
    """Its settings steer Python code."""

    halvings: int = 2
    tol: float = 1e-12
    max_steps: int = 40
    solves = "water-filling"

    def prerequisites(self):
        return (Silence(),)

    def start(self, block, given):
        (silence,) = given.earlier
        low = block.interference(silence.power).min(1)
        return {"low": low, "high": low + block.budget}

    def step(self, block, state, count):
        low, high = state["low"], state["high"]
        for _ in range(self.halvings):
            middle = (low + high) / 2
            over = jnp.maximum(middle[:, None] - block.noise, 0).sum(1) > block.budget
            low, high = jnp.where(over, low, middle), jnp.where(over, middle, high)
        return {"low": low, "high": high}, (high - low).max(0) < float(self.tol)

    def finish(self, block, state):
        return block.clip(state["low"][:, None] - block.noise)

    def info(self, block, state, power):
        return {"level": state["low"], "rate": block.weighted_sum_rate(power)}

    def observe(self, block, state):
        return {"width": (state["high"] - state["low"]).max(0)}


def test_a_users_own_method_runs_and_differentiates():
    problem = js.Problem([[1.0], [4.0], [9.0]], np.ones((3, 1, 1)), [[5.0], [2.0]])
    solution = js.solve(problem, RaiseTheWater(), history=True)
    np.testing.assert_allclose(solution.power[..., 0], [[4, 1, 0], [2, 0, 0]], atol=1e-11)
    np.testing.assert_allclose(solution.info["level"], [[5], [3]])
    np.testing.assert_allclose(solution.info["rate"], np.log([5 * 1.25, 3]))
    np.testing.assert_allclose(solution.history["width"][:, 1], [5 / 16, 2 / 16])
    assert solution.status.tolist() == [js.Status.CONVERGED] * 2
    assert solution.steps.tolist() == [22, 21]  # 5 / 4**22 and 2 / 4**21 are the first below tol.
    slope = jax.grad(lambda p: js.solve(p, RaiseTheWater()).sum_rate.sum())(problem).budget
    np.testing.assert_allclose(slope, [[1 / 5], [1 / 3]])


@dataclasses.dataclass(frozen=True)
class FairAtFullPower(js.Method):
    max_steps, solves = 0, "kkt"

    def start(self, block, given):
        return 0 * block.noise + block.budget[:, None]

    def objective(self, block, rates):
        return jnp.log(rates[0]) + 2 * jnp.log(rates[1])


def test_its_own_objective_is_reported_and_differentiated():
    solution, rates = js.solve(APART, FairAtFullPower()), np.log([4, 8])
    assert solution.objective == pytest.approx(np.log(rates) @ [1, 2])
    assert solution.goal == "your own FairAtFullPower"
    slope = jax.grad(lambda problem: js.solve(problem, FairAtFullPower()).objective)(APART)
    np.testing.assert_allclose(slope.budget, [1, 2] / rates / [4, 8])


def test_its_own_objective_takes_no_goal_beside_it():
    for goal in ("sum-rate", "max-min"):
        with pytest.raises(ValueError, match="FairAtFullPower has an objective of its own"):
            js.solve(APART, FairAtFullPower(), goal=goal)
    with pytest.raises(ValueError, match="must maximise the weighted sum-rate"):
        js.schedule(APART, 2, method=FairAtFullPower())
    row = js.compare(APART, {"mine": FairAtFullPower()}, goal="max-min")["mine"]
    assert row.score == pytest.approx(2)


@pytest.mark.parametrize("parent", [js.Auto, js.Priced, js.Gradient, js.WholeBits])
def test_other_stages_never_run_in_place_of_a_subclass(parent):
    mine = type("Mine", (parent,), {})()
    owed = dataclasses.replace(APART, min_rate=0.1)
    with pytest.raises(ValueError, match="Mine is defined for the sum-rate only"):
        js.solve(owed, mine, goal="least-power")
    with pytest.raises(ValueError, match="Mine cannot honour min_rate"):
        js.solve(owed, mine)
    if parent in (js.Auto, js.Gradient):
        with pytest.raises(TypeError, match="no steps of its own; subclass jaxspec.Method"):
            js.solve(APART, mine)
