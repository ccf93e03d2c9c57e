"""What every public function that uses JAX does first."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from jaxspec.model.programs import make_room

P = ParamSpec("P")
R = TypeVar("R")

# Users change these to debug their own code. Ours broadcasts and mixes types by design, takes inf
# as input, and computes on padding that it then drops.
_DEFAULTS: tuple[tuple[Any, Any], ...] = (
    (jax.debug_nans, False),
    (jax.debug_infs, False),
    (jax.numpy_rank_promotion, "allow"),
    (jax.numpy_dtype_promotion, "standard"),
)


def public(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` without JAX's debugging checks, and with room for what it compiles.

    A rule that JAX calls later, for a derivative or for `vmap`, needs this too. A function that
    calls the user's own network does without, so that the checks still reach that.
    """

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        make_room()
        with contextlib.ExitStack() as stack:
            for setting, value in _DEFAULTS:
                if setting.value != value:
                    stack.enter_context(setting(value))
            return function(*args, **kwargs)

    return run
