"""Logarithms that vectorise on a CPU.

XLA calls the C library for each float64 logarithm, one at a time, which also keeps the rest of
that loop from vectorising. These use only arithmetic and bit operations, and are good to 5 ulp.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxspec.machine import on_cpu

Numbers = Float[Array, "..."]

_MANTISSA_BITS = 52
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
# The Pade approximant of atanh(s) / s, in powers of s squared. Its error is below 1e-17 for a
# mantissa in [sqrt(1/2), sqrt(2)).
_NUMERATOR = (225225, -345345, 147455, -15159)
_DENOMINATOR = (225225, -420420, 242550, -44100, 1225)


@jax.custom_jvp
def log(x: Numbers) -> Numbers:
    return _log_of_sum(x, None) if _needs_help(x) else jnp.log(x)


@jax.custom_jvp
def log1p(x: Numbers) -> Numbers:
    return _log_of_sum(1 + x, x) if _needs_help(x) else jnp.log1p(x)


log.defjvps(lambda tangent, _, x: tangent / x)
log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


def _needs_help(x: Numbers) -> bool:
    return x.dtype == np.float64 and on_cpu()


@jax.jit
def _log_of_sum(x: Numbers, above_one: Numbers | None) -> Numbers:
    """log(x). `above_one` is x - 1 before rounding, if that is known."""
    bits = lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - _ROOT_HALF) >> _MANTISSA_BITS
    excess = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), np.float64) - 1
    if above_one is not None:
        excess = jnp.where(exponent == 0, above_one, excess)
    # log(1 + e) = 2 atanh(e / (2 + e)). Everything goes over one denominator, because XLA keeps
    # the result of a division, whereas it recomputes a polynomial wherever it is used.
    base = 2 + excess
    top = 2 * excess * base * _homogeneous(_NUMERATOR, excess**2, base**2)
    bottom = _homogeneous(_DENOMINATOR, excess**2, base**2)
    top += exponent.astype(np.int32).astype(np.float64) * math.log(2) * bottom
    ordinary = (x > 0) & (x < jnp.inf)
    special = jnp.where(x > 0, x, jnp.where(x == 0, -jnp.inf, jnp.nan))
    return jnp.where(ordinary, top, special) / bottom


def _homogeneous(coefficients: tuple[int, ...], u: Numbers, v: Numbers) -> Numbers:
    """The polynomial in u / v, times v to its degree."""
    value, power = jnp.full_like(u, coefficients[0]), jnp.ones_like(u)
    for coefficient in coefficients[1:]:
        power = power * u
        value = value * v + coefficient * power
    return value
