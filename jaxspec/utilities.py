"""Utilities: what to maximise, as a function of one channel's rates.

A utility takes `rates`, `[K]` in nats, and returns one number. If it has a parameter named
`weights` it is given the problem's weights; if not, it is given the weighted rates.
"""

import dataclasses
import inspect
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxspec.model.settings import is_learned
from jaxspec.model.unknown import unknown_zero

__all__ = ["AlphaFair", "SmoothMaxMin", "proportional_fair", "total_rate"]

Rates = Float[Array, " K"]
Scalar = Float[Array, ""]
Utility = Callable[..., Scalar]


def total_rate(rates: Rates, weights: Rates | None = None) -> Scalar:
    r"""The sum of weight times rate, in nats: :math:`\sum_k w_k R_k`."""
    return jnp.sum(rates if weights is None else weights * rates)


def proportional_fair(rates: Rates, weights: Rates | None = None) -> Scalar:
    r"""Proportional fairness, :math:`\sum_k w_k \, \ln R_k`. A user of weight zero is left out."""
    return total_rate(jnp.log(_counted(rates, weights)), weights)


@dataclasses.dataclass(frozen=True)
class AlphaFair:
    r"""A family of utilities, from the sum-rate to max-min fairness.

    .. math:: \sum_k w_k \frac{R_k^{1 - \alpha}}{1 - \alpha}

    Zero is the sum-rate, one is proportional fairness, and a large alpha nears max-min fairness.
    """

    alpha: float

    def __post_init__(self) -> None:
        _as_number(self, "alpha")
        if not is_learned(self.alpha) and not 0 <= self.alpha < math.inf:
            raise ValueError(f"alpha is {self.alpha!r}; use a finite number that is zero or more")

    def __call__(self, rates: Rates, weights: Rates | None = None) -> Scalar:
        if is_learned(self.alpha):
            return total_rate(_at_any_alpha(_counted(rates, weights), 1 - self.alpha), weights)
        if self.alpha == 0:
            return total_rate(rates, weights)
        if self.alpha == 1:
            return proportional_fair(rates, weights)
        return total_rate(_counted(rates, weights) ** (1 - self.alpha), weights) / (1 - self.alpha)


@dataclasses.dataclass(frozen=True)
class SmoothMaxMin:
    r"""A smooth stand-in for the least rate, with a `softness` s in nats.

    .. math:: -s \, \ln \sum_k w_k e^{-R_k / s}

    Without weights it is below the least rate by at most `softness * log(K)` nats.
    """

    softness: float = 1.0

    def __post_init__(self) -> None:
        _as_number(self, "softness")
        if not is_learned(self.softness) and not 0 < self.softness < math.inf:
            raise ValueError(f"softness is {self.softness!r}; use a positive number of nats")

    def __call__(self, rates: Rates, weights: Rates | None = None) -> Scalar:
        return -self.softness * jax.nn.logsumexp(-rates / self.softness, b=weights)


def evaluate_utility(utility: Utility, rates: Rates, weights: Rates | None) -> Scalar:
    """Call `utility` on one channel, by the rule in this module's docstring."""
    if weights is None:
        value = utility(rates)
    elif _takes_weights(utility):
        value = utility(rates, weights=weights)
    else:
        value = utility(weights * rates)
    return require_scalar("utility", value, rates)


def require_scalar(name: str, value: Scalar | float, rates: Rates) -> Scalar:
    """What the user's function `name` returned for `rates`, in their precision."""
    if not isinstance(value, jax.Array | float | int) or jnp.shape(value) != ():
        got = f"shape {value.shape}" if hasattr(value, "shape") else f"a {type(value).__name__}"
        raise ValueError(
            f"{name} returned {got} for rates of shape {rates.shape}; it must return a scalar, "
            "of shape (): sum over the users"
        )
    return jnp.asarray(value, rates.dtype)


def _as_number(utility: Utility, name: str) -> None:
    """Training leaves an array, which could not be hashed."""
    if hasattr(value := getattr(utility, name), "item") and not is_learned(value):
        object.__setattr__(utility, name, value.item())


def _at_any_alpha(rates: Rates, order: float) -> Rates:
    """At order zero, the series of (R**order - 1) / order, whose maximum is the same.

    The utility itself has a pole there, and so its value has no derivative by the order.
    """
    logs, is_fair = jnp.log(rates), order == 0
    series = logs * (1 + order * logs / 2 + (order * logs) ** 2 / 6)
    nonzero = jnp.where(is_fair, 1, order)
    pole = unknown_zero(jnp.where(is_fair, order, 0.0))
    return jnp.where(is_fair, series, rates**nonzero / nonzero) + pole


def _takes_weights(utility: Utility) -> bool:
    try:
        return "weights" in inspect.signature(utility).parameters
    except ValueError:  # Some built-in callables have no signature.
        return False


def _counted(rates: Rates, weights: Rates | None) -> Rates:
    """A harmless rate in place of a user who does not count, so that 0 * log(0) cannot arise."""
    return rates if weights is None else jnp.where(weights > 0, rates, 1)
