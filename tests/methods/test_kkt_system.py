"""The direct solve, against the whole KKT matrix from automatic differentiation."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from methods.constrained import draw

import jaxspec as js
from jaxspec.goals.names import as_goal
from jaxspec.kernels.block import as_block
from jaxspec.kkt.constrained.curvature import closed_form
from jaxspec.kkt.constrained.linearisation import Gradient, Linearisation
from jaxspec.kkt.constrained.program import Program
from jaxspec.kkt.constrained.system import KKTSystem

pytestmark = pytest.mark.slow


@functools.partial(jax.jit, static_argnums=1)
def both_ways(block, goal, power, multipliers, stiffness, gradient, wanted):
    program, level = Program(block, goal), jnp.array([0.3])
    model = Linearisation(program, program.at(power, level))
    multipliers, stiffness, wanted = (
        x[: len(model.slacks)] for x in (multipliers, stiffness, wanted)
    )
    system = KKTSystem(model, closed_form(model, multipliers), stiffness)
    step = system.solve(Gradient(gradient / model.scale, level), wanted)

    def terms(x):
        moved, raised = power + model.scale * x[1:].reshape(power.shape), level * (1 + x[0])
        usage = program.at(moved, raised).usage
        objective = program.objective(usage.rates, usage.spent, raised)
        # Where the level is no variable, it only has to stay out of the way.
        objective -= 0 if goal.is_minimum else x[0] ** 2 / 2
        return objective[0], program.slacks(usage, raised)[:, 0]

    zero = jnp.zeros(1 + power.size)
    hessian = jax.hessian(lambda x: terms(x)[0] + multipliers[:, 0] @ terms(x)[1])(zero)
    rows = jax.jacfwd(lambda x: terms(x)[1])(zero)
    return step, system.is_concave, hessian, rows


@pytest.mark.parametrize(
    ("goal", "tones"),
    [("max-min", 3), (js.goals.Efficiency(0.5, 2.0), 3), (js.goals.Efficiency(0.5, 2.0), 1)],
)
@given(seed=st.integers(0, 2**32 - 1))
def test_the_step_and_the_inertia_are_those_of_the_whole_matrix(goal, tones, seed):
    rng, arrays = np.random.default_rng(seed), draw(4, tones, seed, count=1)
    arrays |= {"limit_gains": rng.random((1, tones, 4, 2)), "limit": rng.uniform(1, 2, (1, 2))}
    arrays["min_rate"] += 0.1
    problem = js.Problem(**arrays, self_interference=0.02)
    power, gradient = rng.uniform(0.01, 0.25, (4, tones, 1)), rng.normal(size=(4, tones, 1))
    multipliers, wanted = rng.random((2, 100, 1))
    stiffness = 10 ** (rng.uniform(-2, 2) + rng.uniform(-1, 1, (100, 1)))
    step, is_concave, hessian, rows = jax.device_get(
        both_ways(as_block(problem), as_goal(goal), power, multipliers, stiffness, gradient, wanted)
    )
    stiffness, wanted = stiffness[: len(rows), 0], wanted[: len(rows), 0]
    whole = np.block([[-hessian, -rows.T], [rows, np.diag(1 / stiffness)]])
    expected = np.linalg.solve(whole, np.concatenate([[0.3], gradient.ravel(), wanted]))
    ours = np.concatenate([step.level, step.power.ravel(), step.multipliers.ravel()])
    np.testing.assert_allclose(ours, expected, atol=1e-8 * abs(expected).max())
    assert is_concave == (np.linalg.eigvalsh(rows.T * stiffness @ rows - hessian) > 0).all()
