"""A user's `key=`, checked, as a key whose draws do not depend on its place in a batch."""

import reprlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt32

THREEFRY = "threefry2x32"
# Under `vmap` these draw a whole batch from its first key.
_BATCH_DEPENDENT = ("rbg", "unsafe_rbg")
_BY_WORDS: dict[tuple[int, ...], str] = {(2,): THREEFRY, (4,): "rbg"}


def is_key(value: object) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def as_key(key: Any) -> PRNGKeyArray:
    """Typed keys, from those of `jax.random.key` or the raw words of `jax.random.PRNGKey`.

    An `rbg` or `unsafe_rbg` key becomes a Threefry one: that of the same seed, if it has one.
    """
    if not is_key(key):
        key = jax.random.wrap_key_data(key, impl=_impl_of_words(key))
    if jax.random.key_impl(key) not in _BATCH_DEPENDENT:
        return key
    words = jnp.vectorize(_shortened, signature="(4)->(2)")(jax.random.key_data(key))
    return jax.random.wrap_key_data(words, impl=THREEFRY)


def _impl_of_words(key: Any) -> str | None:
    """The generator of a raw key. `None` is JAX's default, which comes first if it fits."""
    if isinstance(key, jax.Array | np.ndarray) and key.dtype == np.uint32:
        if key.shape[-1:] == jax.eval_shape(lambda: jax.random.key_data(jax.random.key(0))).shape:
            return None
        if key.shape[-1:] in _BY_WORDS:
            return _BY_WORDS[key.shape[-1:]]
    shown = reprlib.repr(key)
    if isinstance(key, jax.Array | np.ndarray):
        shown = f"an array of {key.dtype} with shape {key.shape}"
    seed = key if isinstance(key, int | np.integer) and not isinstance(key, bool) else "seed"
    raise TypeError(f"key is {shown}, not a JAX key; make one with jax.random.key({seed})")


def _shortened(words: UInt32[Array, " 4"]) -> UInt32[Array, " 2"]:
    """A seed gives Threefry's two words twice. Other halves are hashed, so that both count."""
    key = jax.random.wrap_key_data(words[:2], impl=THREEFRY)
    hashed = jax.random.fold_in(jax.random.fold_in(key, words[2]), words[3])
    return jnp.where((words[:2] == words[2:]).all(), words[:2], jax.random.key_data(hashed))
