"""How much the goal f rises with a change d in its arguments x, and a bound on the error of that.

A rise is *proven* if it exceeds its bound. A plain difference loses the digits of a short step,
which is therefore integrated by Simpson's rule, with the midpoint rule's error as the bound:

    f(x + d) - f(x) = (f'(x) + 4 f'(x + d / 2) + f'(x + d)) . d / 6.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxspec.goals.goal import Goal, PerUser, Scalar, evaluate
from jaxspec.goals.standard import least_level
from jaxspec.kernels.lanes import divide

#: One channel's rates, and then its users' total powers.
Arguments = Float[Array, " 2K"]

# A rate takes about this many rounded operations, besides one for each term of a sum.
_OPERATIONS = 8


def relative_rounding(terms: int) -> float:
    """A bound on the relative error of a formula that holds a sum of so many positive terms."""
    return (_OPERATIONS + terms) * float(np.finfo(float).eps)


def goal_rise(
    goal: Goal, weights: PerUser, start: Arguments, change: Arguments, rounding: Arguments
) -> tuple[Scalar, Scalar]:
    """What a `change`, known to within `rounding`, adds to the goal; and a bound on the error."""
    users, share = len(weights), relative_rounding(len(start))

    def value(arguments: Arguments) -> Scalar:
        return evaluate(goal, arguments[:users], arguments[users:], weights)

    if goal.is_linear:
        return value(change), value(rounding)
    if goal.is_minimum:
        rates, change, rounding = start[:users], change[:users], rounding[:users]
        # How far each rate is above the level: exactly zero for the least.
        margins = jnp.maximum(divide(rates, weights) - least_level(rates, weights), 0) * weights
        sure_margins = jnp.maximum(margins - 2 * share * rates, 0)
        rise = least_level(margins + change, weights)
        return rise, rise - least_level(sure_margins + change - rounding, weights)
    path = jnp.maximum(start + jnp.array([0, 0.5, 1])[:, None] * change, 0)
    values, gradients = jax.vmap(jax.value_and_grad(value))(path)
    # A silent user's slope may be infinite. Its rate is exact, so that adds no error.
    steepest = jnp.where(jnp.isfinite(gradients), abs(gradients), 0).max(0)
    plain, slopes = values[2] - values[0], (gradients * change).sum(1)
    plain_error = share * (abs(values).max() + (steepest * start).sum())
    simpson = (slopes[0] + 4 * slopes[1] + slopes[2]) / 6
    simpson_error = abs(simpson - slopes[1]) + share * (steepest * abs(change)).sum()
    integrate = (simpson_error < plain_error) & (abs(simpson - plain) <= plain_error)
    error = jnp.where(integrate, simpson_error, plain_error) + (steepest * rounding).sum()
    return jnp.where(integrate, simpson, plain), jnp.where(jnp.isinf(plain), 0, error)
