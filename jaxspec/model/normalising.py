"""Physical gains and noise become the paper's noise and crosstalk, over the direct gain."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.model import validation as v

#: On the crosstalk's diagonal, it stands for a direct gain of zero. No user would write it there.
ZERO_GAIN = float(np.finfo(np.float32).tiny)


@v.compiled_if_traced
def over_direct_gain(
    gains: v.Values, noise: v.Values, gap: v.Values, own: v.Values | None
) -> dict[str, v.Values]:
    """The fields of `Problem`, from power gains `[..., N, K, K]` and any self-interference `own`.

    Bad traced values give NaN in the noise.
    """
    xp = v.namespace(gains, noise, gap, own)
    # Bad traced values are swapped out before dividing and marked afterwards. Otherwise their
    # NaN would reach the gradient of whatever the channels share.
    good = v.POSITIVE.accepts(noise) & v.RATIO.accepts(gap)
    if own is not None:
        good = good & v.NON_NEGATIVE.accepts(own)
    if not v.always(good_gains := v.NON_NEGATIVE.accepts(gains)):
        good, gains = good & good_gains.all(-2), xp.where(good_gains, gains, 1.0)
    direct = xp.diagonal(gains, axis1=-2, axis2=-1)
    heard = good & (direct > 0) & (noise < np.inf)
    direct = xp.where(heard, direct, 1.0) / xp.where(heard, gap, 1.0)
    sigma = _ratio(xp.where(heard, noise, 1.0), direct)
    alpha = _ratio(gains, direct[..., None, :])
    # Noise too large for JAX's precision leaves no rate that it could represent either.
    heard = heard & (sigma < float(jnp.finfo(jnp.result_type(float)).max))
    sigma = xp.where(heard, sigma, xp.where(good, np.inf, np.nan))
    alpha = alpha if v.always(heard) else xp.where(heard[..., None, :], alpha, 0.0)
    fields = {"noise": sigma, "crosstalk": alpha}
    if own is not None:
        fields["self_interference"] = _ratio(xp.where(heard, own, 0.0), direct)
    return fields


@jax.jit
def differentiable_at_zero_gain(
    fields: Mapping[str, Any], gains: v.Values, noise: v.Values, gap: v.Values, own: v.Values | None
) -> dict[str, v.Values]:
    """New values for `fields`, with what the rates' derivative by a direct gain of zero needs.

    Sigma is infinite there, and can carry no derivative. So while the gains are differentiated,
    that receiver's gains are over its noise instead. `ZERO_GAIN` marks it for
    `kernels.block.zero_gains`, and nothing else reads them.
    """
    good = v.NON_NEGATIVE.accepts(gains).all(-2) & v.RATIO.accepts(noise) & v.RATIO.accepts(gap)
    is_zero = good & (jnp.diagonal(gains, axis1=-2, axis2=-1) == 0)
    noise, gap = (jnp.where(is_zero, x, 1.0) for x in (noise, gap))

    def where_zero(name: str, relative: v.Values, at: Any) -> v.Values:
        extended = jnp.where(is_zero[at] & (relative < np.inf), relative, fields[name])
        return if_differentiated(extended, fields[name])

    column, diagonal = np.s_[..., None, :], np.eye(gains.shape[-1], dtype=bool)
    gains = jnp.where(is_zero[column], gains, 0.0)
    scale = jax.lax.stop_gradient(noise)
    direct = _zero_over(jnp.diagonal(gains, axis1=-2, axis2=-1) / scale, gap * _ratio(noise, scale))
    crosstalk = jnp.where(diagonal, direct[column] + ZERO_GAIN, _ratio(gains, noise[column]))
    changed = {"crosstalk": where_zero("crosstalk", crosstalk, column)}
    if own is not None:
        relative = _ratio(jnp.where(is_zero, own, 0.0), noise)
        changed["self_interference"] = where_zero("self_interference", relative, ...)
    return changed


@jax.custom_jvp
def _zero_over(zero: v.Values, bottom: v.Values) -> v.Values:
    """`zero / bottom`. A gradient of NaN by the zero must not reach `bottom`, as NaN * 0 would."""
    return zero / bottom


@_zero_over.defjvp
def _quotient_and_change(point: tuple[Any, Any], change: tuple[Any, Any]) -> tuple[Any, Any]:
    zero, bottom = point
    # Only a second derivative sees the term in the zero.
    by_bottom = jnp.where(if_differentiated(zero + 1, zero) > 0, change[1], 0)
    return zero / bottom, (change[0] - zero / bottom * by_bottom) / bottom


@v.compiled_if_traced
def tidy_crosstalk(crosstalk: v.Values, noise: v.Values) -> v.Values:
    """Set the diagonal to 1, and clear the inf and NaN that dividing by a zero gain leaves."""
    xp = v.namespace(crosstalk, noise)
    if not v.always(noise != np.inf):
        undefined = (noise == np.inf)[..., None, :] & ~(crosstalk < np.inf)
        v.require("crosstalk", crosstalk, v.NON_NEGATIVE, unless=undefined)
        crosstalk = xp.where(undefined, 0.0, crosstalk)
    else:
        v.require("crosstalk", crosstalk, v.NON_NEGATIVE)
    if v.always(crosstalk.diagonal(0, -2, -1) == 1):
        return crosstalk
    diagonal = np.eye(noise.shape[-1], dtype=bool) & v.NON_NEGATIVE.accepts(crosstalk)
    return xp.where(diagonal & (crosstalk != ZERO_GAIN), 1.0, crosstalk)


def _ratio(top: v.Values, bottom: v.Values) -> v.Values:
    if not v.is_traced(top, bottom):
        with np.errstate(over="ignore"):
            return top / bottom
    # The derivative of a quotient squares the divisor, and 1e-22 squared is zero in float32.
    scale = jax.lax.stop_gradient(bottom)
    return (top / scale) / jax.lax.optimization_barrier(bottom / scale)


@jax.custom_jvp
def if_differentiated(then: v.Values, otherwise: v.Values) -> v.Values:
    """Two pytrees of one shape. In a compiled program, the one not taken costs nothing."""
    return _chosen(False, then, otherwise)


if_differentiated.defjvp(
    lambda primals, changes: (_chosen(True, *primals), _chosen(True, *changes))
)


def _chosen(first: bool, then: v.Values, otherwise: v.Values) -> v.Values:
    # Under `vmap` a function and its rule must map their results alike, so both read both.
    return jax.tree.map(lambda x, y: jnp.where(first, x, y), then, otherwise)
