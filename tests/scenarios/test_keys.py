"""Every random scenario with every kind of key, and every function under JAX's debugging checks."""

import functools

import jax
import numpy as np
import pytest

from jaxspec import scenarios as s
from jaxspec.model.keys import as_key

DRAWS = {
    "wireless": functools.partial(s.wireless, users=2, tones=3),
    "gaussian": functools.partial(s.gaussian, links=3),
    "d2d": functools.partial(s.d2d, links=3),
    "d2d_layout": functools.partial(s.d2d_layout, links=3),
    "cell_free": functools.partial(s.cell_free, access_points=12, users=8),
    "cellular": functools.partial(s.cellular, cells=2, users_per_cell=1),
    "cellular_layout": functools.partial(s.cellular_layout, cells=2, users_per_cell=1),
}
IMPLS = "threefry2x32", "rbg", "unsafe_rbg"


def assert_same(got, wanted, rows=slice(None), others=slice(None)):
    for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(np.asarray(a)[rows], np.asarray(b)[others], rtol=1e-12)


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
def test_first_trial_gives_the_batchs_trials_with_any_key(draw):
    for impl in IMPLS:
        seeded = jax.random.key(3, impl=impl), jax.random.PRNGKey(3, impl=impl)
        for key in (*seeded, jax.random.split(seeded[0])[1], np.asarray(seeded[1])):
            assert_same(draw(key, 8, first_trial=5), draw(key, 8), slice(3), slice(5, 8))
        for key in seeded:
            assert_same(draw(key, 8), draw(jax.random.key(3), 8))


@pytest.mark.parametrize("impl", IMPLS)
def test_draws_are_jaxs_own_for_the_trials_index_whatever_the_default_generator(impl):
    fifth = jax.random.fold_in(jax.random.key(3, impl="threefry2x32"), 5)
    gains = -np.log(np.array(jax.random.uniform(fifth, (3, 3), "float32"), float) + 2.0**-24)
    with jax.default_prng_impl(impl):
        for key in (jax.random.key(3), jax.random.PRNGKey(3)):
            np.testing.assert_allclose(s.gaussian(key, 8, 3).noise[5, 0], 1 / gains.diagonal())


def test_every_word_of_an_rbg_key_counts_alone_and_in_a_batch():
    words = np.vstack([np.eye(4), np.zeros(4)]).astype(np.uint32)
    alone = np.array([jax.random.key_data(as_key(row)) for row in words])
    assert len(np.unique(alone, axis=0)) == 5
    for convert in (as_key, jax.jit(jax.vmap(as_key))):
        np.testing.assert_array_equal(jax.random.key_data(convert(words)), alone)


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
def test_what_is_not_one_key_is_refused(draw):
    with pytest.raises(TypeError, match=r"key is 7, .* jax.random.key\(7\)"):
        draw(7)
    arrays = np.zeros(2, int), np.zeros(3, np.uint32), np.uint32(1), jax.numpy.zeros(2)
    for wrong in (None, "0", 0.5, [0, 0], np.random.default_rng(0), jax.random.key, *arrays):
        with pytest.raises(TypeError, match="not a JAX key; make one with jax.random.key"):
            draw(wrong)
    for several in map(jax.random.split, (jax.random.key(0), jax.random.PRNGKey(0))):
        with pytest.raises(ValueError, match=r"shape \(2,\); pass one key"):
            draw(several)


TX, RX = np.array([[0.0, 0.0], [9.0, 0.0]]), np.array([[0.0, 4.0], [9.0, 3.0]])
RBG = jax.random.key(3, impl="unsafe_rbg")
CALLS = {name: functools.partial(draw, RBG, 8, first_trial=2) for name, draw in DRAWS.items()}
CALLS |= {
    "cable_gain": lambda: jax.jit(s.cable_gain)(np.array([[1e5], [1e6]]), np.array([1, 2])),
    "d2d_gains": lambda: s.d2d_gains(TX[None], RX),
    "dsl": lambda: s.dsl(max_bits=15),
    "dsl_frequencies": s.dsl_frequencies,
    "dsl_gains": lambda: jax.jvp(s.dsl_gains, (0.0, np.array([1.0, 2.0])), (0.0, np.ones(2))),
    "mbit_per_second": lambda: jax.jit(s.mbit_per_second)(np.arange(2)),
    "nats_per_symbol": lambda: jax.jit(s.nats_per_symbol)(np.arange(2)),
    "wireless_gains": lambda: jax.jit(s.wireless_gains)(TX, RX, np.ones((3, 2, 2))),
}


@pytest.mark.parametrize("name", s.__all__)
def test_jaxs_debugging_checks_change_nothing(name):
    with (
        jax.debug_nans(True),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        got = CALLS[name]()
    assert_same(got, CALLS[name]())
