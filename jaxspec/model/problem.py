"""The sum-rate problem (4) of Hayashi and Luo, for a batch of channels."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxspec.model import validation as v

_TRAILING_AXES = {"noise": 2, "crosstalk": 3, "budget": 1, "weights": 1, "mask": 2}
_RULES = {
    "noise": v.POSITIVE,
    "budget": v.NON_NEGATIVE,
    "weights": v.NON_NEGATIVE,
    "mask": v.CAP,
}


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Problem:
    """K links that share N tones. User k's rate, in nats, is

        sum over n of log(1 + power[n, k] / (noise[n, k] + sum over l != k of
                                             crosstalk[n, l, k] * power[n, l])).

    A `Problem` is a pytree. Its arrays are broadcast to one batch shape, so it can be indexed
    (`problem[3]`) and mapped over. Bad values raise `ValueError`; under `jit`, where they cannot,
    `solve` reports them as `Status.INVALID_INPUT`.

    Args:
        noise: `[..., N, K]`, noise over direct gain (the paper's sigma); `inf` where the direct
            gain is zero.
        crosstalk: `[..., N, K, K]`, indexed `[tone, tx, rx]`, cross gain over the receiver's
            direct gain (the paper's alpha). The diagonal is taken as 1.
        budget: `[..., K]` or one number, each user's total power.
        weights: `[..., K]`, to maximise the weighted sum-rate.
        mask: `[..., N, K]` or one number, the most power that a user may put on a tone.
    """

    noise: Float[Array, "*batch N K"]
    crosstalk: Float[Array, "*batch N K K"]
    budget: Float[Array, "*batch K"]
    weights: Float[Array, "*batch K"] | None
    mask: Float[Array, "*batch N K"] | None

    def __init__(
        self,
        noise: ArrayLike,
        crosstalk: ArrayLike,
        budget: ArrayLike,
        weights: ArrayLike | None = None,
        mask: ArrayLike | None = None,
    ) -> None:
        given = {"noise": noise, "crosstalk": crosstalk, "budget": budget}
        given |= {n: x for n, x in {"weights": weights, "mask": mask}.items() if x is not None}
        arrays = {name: v.as_values(name, value) for name, value in given.items()}
        tones, users = _link_shape("crosstalk", arrays["crosstalk"])
        trailing = {
            "crosstalk": ((tones, users, users), "tone, tx, rx"),
            "noise": ((tones, users), "tone, user"),
            "budget": ((users,), "user"),
            "weights": ((users,), "user"),
            "mask": ((tones, users), "tone, user"),
        }
        batch = v.common_batch(
            **{
                name: v.require_trailing(name, x, *trailing[name], broadcast=name != "noise")
                for name, x in arrays.items()
            }
        )
        for name, values in arrays.items():
            if name in _RULES:
                v.require(name, values, _RULES[name])
                v.require_no_underflow(name, values)
        arrays["crosstalk"] = _tidy_crosstalk(arrays["crosstalk"], arrays["noise"])
        for name in _TRAILING_AXES:
            stored = None
            if name in arrays:
                shape = batch + trailing[name][0]
                stored = jnp.broadcast_to(v.to_device(name, arrays[name]), shape)
            object.__setattr__(self, name, stored)

    @classmethod
    def from_gains(
        cls,
        gains: ArrayLike,
        noise: ArrayLike,
        budget: ArrayLike,
        *,
        gap: ArrayLike = 1.0,
        weights: ArrayLike | None = None,
        mask: ArrayLike | None = None,
    ) -> "Problem":
        """Build a problem from physical gains.

        Known values are normalised in float64 on the host, so gains of 1e-22 are safe in float32.

        Args:
            gains: `[..., N, K, K]`, power gains indexed `[tone, tx, rx]`. Complex values are
                amplitudes, and are squared.
            noise: the noise power at each receiver on one tone, in the unit of `budget`: one
                number, `[K]`, or `[..., N, K]`.
            budget, weights, mask: as in `Problem`.
            gap: the SNR gap as a linear ratio, shaped like `noise`. It divides the direct gains.
        """
        xp = v.namespace(gains, noise, gap)
        gains_ = v.as_values("gains", gains, complex_ok=True)
        noise_, gap_ = v.as_values("noise", noise), v.as_values("gap", gap)
        tones, users = _link_shape("gains", gains_)
        v.common_batch(
            gains=gains_.shape[:-3],
            noise=v.require_trailing("noise", noise_, (tones, users), "tone, user"),
            gap=v.require_trailing("gap", gap_, (tones, users), "tone, user"),
        )
        if gains_.dtype.kind == "c":
            gains_ = gains_.real**2 + gains_.imag**2
        v.require("gains", gains_, v.NON_NEGATIVE)
        v.require("noise", noise_, v.POSITIVE)
        v.require("gap", gap_, v.RATIO)

        # Bad traced values are swapped out before dividing and marked afterwards. Otherwise their
        # NaN would reach the gradient of whatever the channels share.
        good_gains = v.NON_NEGATIVE.accepts(gains_)
        good = good_gains.all(-2) & v.POSITIVE.accepts(noise_) & v.RATIO.accepts(gap_)
        gains_ = xp.where(good_gains, gains_, 1.0)
        direct = xp.diagonal(gains_, axis1=-2, axis2=-1)
        heard = good & (direct > 0) & (noise_ < np.inf)
        direct = xp.where(heard, direct, 1.0) / xp.where(heard, gap_, 1.0)
        sigma = _ratio(xp.where(heard, noise_, 1.0), direct)
        alpha = _ratio(gains_, direct[..., None, :])
        # Noise too large for JAX's precision leaves no rate that it could represent either.
        heard = heard & (sigma < float(jnp.finfo(jnp.result_type(float)).max))
        sigma = xp.where(heard, sigma, xp.where(good, np.inf, np.nan))
        return cls(sigma, xp.where(heard[..., None, :], alpha, 0.0), budget, weights, mask)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.noise.shape[:-2]

    @property
    def tones(self) -> int:
        return self.noise.shape[-2]

    @property
    def users(self) -> int:
        return self.noise.shape[-1]

    def __getitem__(self, index: Any) -> "Problem":
        """Select channels. The index applies to the batch axes alone."""
        if not v.is_traced(index):
            np.broadcast_to(0, self.batch_shape)[index]  # JAX would clamp an index out of range.
        index = index if isinstance(index, tuple) else (index,)
        index = tuple(np.asarray(i) if isinstance(i, list) else i for i in index)
        rank = len(self.batch_shape)
        return jax.tree.map(lambda x: x[index + (slice(None),) * (x.ndim - rank)], self)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.GetAttrKey(n), getattr(self, n)) for n in _TRAILING_AXES], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> "Problem":
        # JAX also rebuilds problems from gradients and placeholders, which must not be validated.
        problem = object.__new__(cls)
        for name, leaf in zip(_TRAILING_AXES, leaves, strict=True):
            object.__setattr__(problem, name, leaf)
        return problem


def is_valid(problem: Problem) -> Bool[Array, "*batch"]:
    """Which channels the constructor would accept: its check, for use under `jit`."""
    # |x| - x is zero just where x is finite and not negative, and a sum is quicker than `all`.
    valid = (abs(problem.crosstalk) - problem.crosstalk).sum((-3, -2, -1)) == 0
    for name, rule in _RULES.items():
        if (values := getattr(problem, name)) is not None:
            valid &= rule.accepts(values).all(range(-_TRAILING_AXES[name], 0))
    return valid


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem is a {type(problem).__name__}; build one with jaxspec.Problem(...) or "
            "jaxspec.Problem.from_gains(...)"
        )


def broadcast_problem(problem: Problem, batch: tuple[int, ...]) -> Problem:
    """The same problem with the batch shape `batch`."""
    leaves = [(getattr(problem, name), axes) for name, axes in _TRAILING_AXES.items()]
    return Problem.tree_unflatten(
        None, [x if x is None else jnp.broadcast_to(x, batch + x.shape[-n:]) for x, n in leaves]
    )


def with_power(
    problem: Problem, power: ArrayLike, name: str = "power", rule: v.Rule = v.FINITE
) -> tuple[Problem, Float[Array, "*batch N K"]]:
    """Validate an allocation for `problem`, and broadcast both to one batch shape."""
    require_problem(problem)
    values = v.as_values(name, power)
    shape = (problem.tones, problem.users)
    own = v.require_trailing(name, values, shape, "tone, user", broadcast=False)
    batch = v.common_batch(**{"problem": problem.batch_shape, name: own})
    v.require(name, values, rule)
    values = jnp.broadcast_to(v.to_device(name, values), batch + shape)
    return broadcast_problem(problem, batch), values.astype(problem.noise.dtype)


def _link_shape(name: str, links: v.Values) -> tuple[int, int]:
    if links.ndim < 3 or links.shape[-1] != links.shape[-2] or 0 in links.shape[-3:]:
        raise ValueError(
            f"{name} has shape {links.shape}; it must be [..., tone, tx, rx] = (..., N, K, K) "
            f"with N and K at least 1 (for a single tone, pass {name}[None])"
        )
    return links.shape[-3], links.shape[-1]


def _tidy_crosstalk(crosstalk: v.Values, noise: v.Values) -> v.Values:
    """Set the diagonal to 1, and clear the inf and NaN that dividing by a zero gain leaves."""
    xp = v.namespace(crosstalk, noise)
    undefined = (noise == np.inf)[..., None, :] & ~(crosstalk < np.inf)
    v.require("crosstalk", crosstalk, v.NON_NEGATIVE, unless=undefined)
    crosstalk = xp.where(undefined, 0.0, crosstalk)
    diagonal = np.eye(noise.shape[-1], dtype=bool) & v.NON_NEGATIVE.accepts(crosstalk)
    return xp.where(diagonal, 1.0, crosstalk)


def _ratio(top: v.Values, bottom: v.Values) -> v.Values:
    if not v.is_traced(top, bottom):
        with np.errstate(over="ignore"):
            return top / bottom
    # The derivative of a quotient squares the divisor, and 1e-22 squared is zero in float32.
    scale = jax.lax.stop_gradient(bottom)
    return (top / scale) / jax.lax.optimization_barrier(bottom / scale)
