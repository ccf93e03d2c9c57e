"""JAX's debugging checks, which users turn on for their own networks, break nothing of ours."""

import contextlib
import dataclasses
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxspec as js

pytestmark = pytest.mark.slow


@contextlib.contextmanager
def debugging():
    with (
        jax.debug_nans(True),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        yield


def assert_unchanged(call):
    """The checks come first, so that they meet code that is not compiled yet."""
    with debugging():
        found = jax.tree.leaves(call())
    assert found
    for x, y in zip(found, jax.tree.leaves(call()), strict=True):
        np.testing.assert_array_equal(x, y)


def gains(tones=3, users=2):
    return np.random.default_rng(0).exponential(size=(5, tones, users, users))


def problem(tones=3, **fields):
    return js.Problem.from_gains(gains(tones), [0.1, 0.2], 1, **fields)


@pytest.mark.parametrize("method", ["fp", "greedy", "iwfa"])
def test_solve(method):
    assert_unchanged(lambda: js.solve(problem(1, weights=[1, 2]), method))


@pytest.mark.parametrize(
    "transform",
    [
        jax.jit,
        jax.grad,
        jax.jacfwd,
        lambda f: jax.grad(jax.jit(f)),  # The rules run later, outside `solve`.
        lambda f: lambda x: jax.vmap(jax.jit(f))(x[None]),
    ],
)
def test_transformations(transform):
    def loss(g):
        built = js.Problem.from_gains(g, [0.1, 0.2], 1, mask=np.inf)
        solution = js.solve(built, "iwfa")
        return solution.sum_rate.sum() + js.sum_rate(built, solution).sum()

    values = gains()
    values[0, 0, 0, 0] = 0
    assert_unchanged(lambda: transform(loss)(jnp.asarray(values)))


@pytest.mark.parametrize("name", ["rates", "sum_rate_gradient", "hessian", "project", "certify"])
def test_functions_of_a_power(name):
    assert_unchanged(lambda: getattr(js, name)(problem(1), np.full((1, 2), 0.5)))


def test_water_fill():
    with jax.debug_infs(True):
        assert_unchanged(lambda: js.water_fill([[1, 2, np.inf]], 1, mask=[1, 1, 1]))


def test_the_checks_still_reach_the_users_own_code():
    with debugging():
        power = js.solve(problem(), "iwfa").power
        with pytest.raises(FloatingPointError):
            jnp.log(-power - 1.0)
        with pytest.raises(ValueError, match="rank"):
            power * jnp.ones(2)


def test_the_default_method_with_its_check_and_its_studies():
    plain = problem()
    limited = dataclasses.replace(plain, min_rate=0.1)
    assert_unchanged(lambda: js.check(plain, js.solve(plain)))
    assert_unchanged(lambda: js.check(limited, js.solve(plain), goal="max-min"))
    assert_unchanged(lambda: js.compare(plain, ["fp", "iwfa"])["fp"].solution)
    assert_unchanged(lambda: js.rate_region(plain[0], "fp", points=3))


def test_theory():
    plain, integers = problem()[0], [1, 2, 3, 4]
    power = np.array([[0.5, 0.25], [0.5, 0.25], [0, 0.5]])
    arguments = {"problem": plain, "power": power, "integers": integers, "assignment": [0, 1, 1]}
    arguments |= {"multipliers": [1, 2], "tones_each": 2}
    arguments |= {"chain": js.theory.sharing_chain(plain, power)}
    called = 0
    for function in (getattr(js.theory, name) for name in js.theory.__all__):
        if inspect.isfunction(function) and function is not js.theory.read_partition:
            wanted = inspect.signature(function).parameters.values()
            given = {x.name: arguments[x.name] for x in wanted if x.default is x.empty}
            assert_unchanged(lambda: function(**given))  # noqa: B023
            called += 1
    assert called > 20
