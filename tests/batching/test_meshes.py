"""`solve`, its gradient and `check` give the same answers inside a user's mesh."""

import contextlib

import cases
import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxspec as js

pytestmark = pytest.mark.slow


def solved(problem):
    return js.solve(problem, "iwfa")


def gradient(problem):
    return jax.grad(lambda problem: solved(problem).sum_rate.sum())(problem)


def checked(problem):
    return js.check(problem, problem.mask * 0.05).kkt_residual


def two_devices(kind):
    return jax.make_mesh((2,), ("x",), (kind,), devices=jax.devices()[:2])


def assert_same(ours, expected):
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-9)


KINDS = pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto], ids=str)
CALLS = [solved, gradient, checked]


@KINDS
@pytest.mark.parametrize("call", CALLS)
def test_a_whole_batch_inside_a_mesh(call, kind):
    expected = call(js.Problem(**cases.small_arrays()))
    with jax.set_mesh(two_devices(kind)):
        assert_same(call(js.Problem(**cases.small_arrays())), expected)


@KINDS
@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("how", ["inside", "jit outside"])
def test_a_sharded_batch_stays_sharded(call, kind, how):
    problem, mesh = js.Problem(**cases.small_arrays()), two_devices(kind)
    sharded = jax.device_put(problem, NamedSharding(mesh, P("x")))
    with jax.set_mesh(mesh) if how == "inside" else contextlib.nullcontext():
        ours = (call if how == "inside" else jax.jit(call))(sharded)
    assert_same(ours, call(problem))
    assert len(jax.tree.leaves(ours)[0].addressable_data(0)) == 16


@KINDS
@pytest.mark.parametrize("spec", [P(None, "x"), P(None, None, "x")], ids=["second axis", "tones"])
def test_vmap_and_keys_on_a_batch_that_is_split_another_way(kind, spec):
    def run(problem):
        return js.solve(problem, "iwfa", key=jax.random.key(1)).power

    arrays = {name: x.reshape(4, 8, *x.shape[1:]) for name, x in cases.small_arrays().items()}
    problem, mesh = js.Problem(**arrays), two_devices(kind)
    specs = jax.tree.map(
        lambda x: NamedSharding(mesh, spec if x.ndim > 3 else P(*spec[:2])), problem
    )
    expected = run(problem)
    with jax.set_mesh(mesh):
        assert_same(jax.vmap(run)(jax.device_put(problem, specs)), expected)


def test_inside_a_users_shard_map():
    problem, mesh = js.Problem(**cases.small_arrays()), two_devices(AxisType.Auto)
    by_hand = jax.jit(
        jax.shard_map(solved, mesh=mesh, in_specs=P("x"), out_specs=P("x"), check_vma=False)
    )
    assert_same(by_hand(problem), solved(problem))


def test_a_batch_on_another_device_comes_back_there():
    problem = js.Problem(**cases.small_arrays())
    solution = solved(jax.device_put(problem, jax.devices()[1]))
    assert solution.power.devices() == {jax.devices()[1]}
    assert_same(solution, solved(problem))
