"""Derivatives through the steps, by settings, from above at zero, and of the second order."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxspec as js

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
GAINS = RNG.exponential(0.4, (9, 2, 3, 3)) + np.eye(3)
START = RNG.uniform(0.1, 0.45, (9, 2, 3))
PAIR = np.array([[[4.0, 1], [1, 9]]])


def built(gains=GAINS, budget=1.0, **fields):
    return js.Problem.from_gains(gains, 0.1, budget, **fields)


def plain_rates(gains, power):
    heard = jnp.einsum("bntr,bnt->bnr", gains * (1 - np.eye(3)), power)
    return jnp.log1p(gains.diagonal(0, -2, -1) * power / (0.1 + heard)).sum(1)


def assert_same(ours, expected, tolerance=1e-8):
    for x, y in zip(jax.tree.leaves(ours), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(x, y, rtol=0, atol=tolerance * np.abs(y).max())


@pytest.mark.parametrize("method", [js.FP(max_steps=7), js.WMMSE(tol=0, max_steps=131)])
def test_wmmse_matches_a_plain_loop(method):
    def plain(gains, start):
        direct = jnp.sqrt(gains.diagonal(0, -2, -1))

        def step(v, _):
            u = direct * v / (0.1 + jnp.einsum("bntr,bnt->bnr", gains, v**2))
            w = 1 / (1 - u * direct * v)
            return jnp.minimum(
                w * u * direct / jnp.einsum("bntr,bnr->bnt", gains, w * u**2), 1
            ), None

        amplitude = jax.lax.scan(step, jnp.sqrt(start), length=method.max_steps)[0]
        return plain_rates(gains, amplitude**2)[:, 0].sum()

    def ours(gains, start):
        return js.solve(built(gains), method, start=start).rates[:, 0].sum()

    point = GAINS[:, :1] + 9 * np.eye(3), START[:, :1]
    assert_same(*(jax.jit(jax.grad(f, (0, 1)))(*point) for f in (ours, plain)))


@dataclasses.dataclass(frozen=True)
class Unfolded(js.Method):
    """A size for each step, which it does not list in `traced_settings`."""

    sizes: object
    max_steps: int = 3

    def start(self, block, given):
        return given.power

    def step(self, block, power, count):
        slope = jax.grad(lambda power: block.weighted_sum_rate(power).sum())(power)
        size = jnp.asarray(self.sizes)[count]
        return block.clip(power * jnp.exp(size * slope)), jnp.zeros(power.shape[-1], bool)


def unfolded(sizes, start=START):
    power, history = start, []
    for size in sizes:
        power = power * jnp.exp(size * jax.grad(lambda p: plain_rates(GAINS, p).sum())(power))
        power /= jnp.maximum(power.sum(1, keepdims=True), 1)
        history.append(plain_rates(GAINS, power).sum())
    return jnp.stack(history)


SIZES = np.array([0.3, 0.1, 0.2])


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: jax.grad(f, (0, 1))(tuple(SIZES), START),
        lambda f: jax.jit(jax.vmap(jax.value_and_grad(f)))(np.stack([SIZES, SIZES / 2])),
        lambda f: jax.hessian(f)(SIZES),
    ],
    ids=["tuple", "vmap", "hessian"],
)
def test_step_sizes_are_learned(transform):
    def ours(sizes, start=START):
        return js.solve(built(), Unfolded(sizes), start=start).sum_rate.sum()

    assert_same(transform(ours), transform(lambda *x: unfolded(*x)[-1]))


def test_learned_values_compile_nothing(compiled):
    for scale in (1, 2):
        compiled.clear()
        found = js.solve(built(), Unfolded(scale * SIZES), start=START).sum_rate
    assert not compiled
    assert np.sum(found) == pytest.approx(unfolded(2 * SIZES)[-1])


def test_the_history_has_its_derivative_and_the_rest_is_nan():
    def ours(sizes):
        return js.solve(built(), Unfolded(sizes), start=START, history=True).history["sum_rate"]

    assert_same(jax.jacrev(ours)(SIZES).sum(0), jax.jacrev(unfolded)(SIZES))
    bound = jax.grad(lambda x: js.solve(built(budget=x), "dual-a").info.fdma_bound.sum())(1.0)
    assert np.isnan(bound)


@pytest.mark.parametrize(
    ("choice", "value"),
    [
        (lambda x: {"method": js.IWFA(update="simultaneous", damping=x, max_steps=3)}, 0.4),
        (lambda x: {"method": "priced", "goal": js.goals.Efficiency(x, x)}, 0.7),
        (lambda x: {"method": js.Gradient(polish_after=0), "goal": js.utilities.AlphaFair(x)}, 1.0),
    ],
    ids=["damping", "efficiency", "alpha"],
)
def test_built_in_settings(choice, value):
    def outputs(x):
        solution = js.solve(built(), **choice(x))
        return solution.rates.sum() + (0 if value == 1 else solution.objective.sum())

    expected = float(outputs(value + 1e-4) - outputs(value - 1e-4)) / 2e-4
    assert jax.jit(jax.grad(outputs))(value) == pytest.approx(expected, rel=1e-5)


def test_a_pole_and_a_second_derivative_that_rounding_would_spoil_are_nan():
    def fairness(alpha):
        return js.solve(built(), js.Gradient(polish_after=0), goal=js.utilities.AlphaFair(alpha))

    def sum_rate(budget):
        return js.solve(built(PAIR, budget), js.FP(max_steps=3)).sum_rate

    assert np.isnan(jax.grad(lambda x: fairness(x).objective.sum())(1.0))
    curvature = jax.hessian(sum_rate)(np.array([0.0, 1.0]))
    assert np.isnan(curvature[0, 0]) and curvature[1, 1] == pytest.approx(-((9 / 9.1) ** 2))


def test_what_training_leaves_is_taken_or_refused_by_name(tmp_path):
    assert js.utilities.AlphaFair(jnp.array(2.0)) in {js.utilities.AlphaFair(2)}
    with pytest.raises(TypeError, match="'mine' holds an array.*tuple"):
        js.sweep(tmp_path / "sweep", {"mine": Unfolded(SIZES)}, trials=4)
    assert not (tmp_path / "sweep").exists()


def test_steps_with_no_gradient_still_have_that_of_their_conditions():
    @dataclasses.dataclass(frozen=True)
    class Looping(js.Method):
        max_steps, solves = 0, "water-filling"

        def start(self, block, given):
            budget = block.budget[:, None]
            return jax.lax.while_loop(lambda x: x.max() > 2, lambda x: x / 2, budget)

    def rate(budget):
        return js.solve(js.Problem([[1.0]], [[[1.0]]], budget), Looping()).sum_rate

    assert jax.grad(rate)(1.0) == pytest.approx(1 / 2)


def test_memory_grows_slowly_with_the_steps():
    def needed(steps):
        gradient = jax.grad(lambda x: js.solve(built(x), js.FP(max_steps=steps)).sum_rate.sum())
        return jax.jit(gradient).lower(GAINS[:, :1]).compile().memory_analysis().temp_size_in_bytes

    assert needed(10_000) < 2 * needed(100)


def test_from_above_at_a_budget_or_a_limit_of_zero():
    def first_rate(budget):
        return js.solve(built(PAIR, jnp.array([budget, 1.0])), "iwfa").rates[0]

    def sum_rate(limit):
        return js.solve(built(PAIR, limit_gains=np.ones((2, 1)), limit=limit), "priced").sum_rate

    assert jax.grad(first_rate)(0.0) == pytest.approx(4 / 1.1)
    assert jax.grad(sum_rate)(0.0) == pytest.approx(90)


def test_an_infeasible_channel_is_pulled_towards_its_targets():
    def solved(gain):
        gains = (0.1 + (gain - 0.1) * jnp.eye(2))[None]
        solution = js.solve(built(gains, min_rate=2.0), goal="least-power")
        return jnp.r_[solution.rates.min(), solution.shortfall], solution

    slopes, solution = jax.jacrev(solved, has_aux=True)(1.0)
    assert solution.status == js.Status.INFEASIBLE
    np.testing.assert_allclose(solution.shortfall, 2 - np.log(6))
    np.testing.assert_allclose(slopes, np.array([1, -1, -1]) * 5 / 6)


def test_a_channel_that_the_loss_leaves_out_adds_no_nan():
    def total(budget, counts):
        solution = js.solve(built(budget=budget), js.Priced(max_steps=1))
        return jnp.where(counts, solution.sum_rate, 0).sum()

    assert np.isnan(jax.grad(total)(1.0, True)) and jax.grad(total)(1.0, False) == 0


@pytest.mark.parametrize(
    ("method", "goal", "fields"),
    [
        pytest.param("fp", None, {}, marks=pytest.mark.smoke),  # Older JAX needs care here.
        ("priced", None, {"min_rate": [1.5, 0, 2.5], "max_sinr": 6.0}),
        ("priced", "max-min", {}),
        ("priced", js.goals.Efficiency(1.0), {}),
        ("priced", None, {"min_rate": 4.0}),
    ],
    ids=["steps", "constraints", "max-min", "efficiency", "infeasible"],
)
def test_second_derivatives_of_the_objective(method, goal, fields):
    turn = np.random.default_rng(1).normal(size=GAINS.shape) * GAINS
    gradient = jax.grad(lambda x: js.solve(built(x, **fields), method, goal=goal).objective.sum())
    expected = (gradient(GAINS + 1e-6 * turn) - gradient(GAINS - 1e-6 * turn)) / 2e-6
    assert_same(jax.jvp(gradient, (GAINS,), (turn,))[1], expected, 1e-5)
