"""Logarithms that vectorise on a CPU.

XLA calls the C library for each float64 logarithm, one at a time, which also keeps the rest of
that loop from vectorising. These use only arithmetic and bit operations, and are good to 2 ulp.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

Numbers = Float[Array, "..."]

_MANTISSA_BITS = 52
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
# With the mantissa in [sqrt(1/2), sqrt(2)), the next term of the series is below 1e-17.
_SERIES = [2 / (2 * k + 1) for k in range(10, 0, -1)]


@jax.custom_jvp
def log(x: Numbers) -> Numbers:
    return _log_of_sum(x, None) if x.dtype == np.float64 else jnp.log(x)


@jax.custom_jvp
def log1p(x: Numbers) -> Numbers:
    return _log_of_sum(1 + x, x) if x.dtype == np.float64 else jnp.log1p(x)


log.defjvps(lambda tangent, _, x: tangent / x)
log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


@jax.jit
def _log_of_sum(x: Numbers, above_one: Numbers | None) -> Numbers:
    """log(x). `above_one` is x - 1 before rounding, if that is known."""
    bits = lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - _ROOT_HALF) >> _MANTISSA_BITS
    excess = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), np.float64) - 1
    if above_one is not None:
        excess = jnp.where(exponent == 0, above_one, excess)
    # log(1 + e) = 2 atanh(s) with s = e / (2 + e), and 2 s = e - e s.
    s = excess / (2 + excess)
    tail = s * s * _horner(s * s)
    value = exponent.astype(np.int32).astype(np.float64) * math.log(2) + (
        excess - s * (excess - tail)
    )
    special = jnp.where(x > 0, x, jnp.where(x == 0, -jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, special)


def _horner(z: Numbers) -> Numbers:
    value = z * _SERIES[0] + _SERIES[1]
    for coefficient in _SERIES[2:]:
        value = value * z + coefficient
    return value
