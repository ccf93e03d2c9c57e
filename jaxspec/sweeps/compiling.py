"""What drawing and solving a chunk have in common."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from jaxspec.batching.eager import cpu_options
from jaxspec.machine import on_cpu
from jaxspec.model.keys import THREEFRY


def compiled(function: Callable[..., Any], statics: int) -> Callable[..., Any]:
    """`function` under `jit`, on one core a call. Its first `statics` arguments are static."""
    return _compiled(function, statics, on_cpu())


@functools.cache
def _compiled(function: Callable[..., Any], statics: int, for_cpu: bool) -> Callable[..., Any]:
    options = cpu_options() if for_cpu else None
    return jax.jit(function, static_argnums=range(statics), compiler_options=options)


def seed_key(seed: np.uint32 | Int[Array, ""]) -> PRNGKeyArray:
    return jax.random.key(seed, impl=THREEFRY)
