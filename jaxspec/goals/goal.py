"""What a goal is: a function of the users' rates and of the power that each spends."""

import abc
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxspec.model.problem import Problem
from jaxspec.utilities import require_scalar

PerUser = Float[Array, " K"]
Scalar = Float[Array, ""]


class Goal(abc.ABC):
    """What to maximise. Subclass it as a frozen dataclass, write `value`, and pass it as `goal=`.

    `solve`, `check` and their derivatives need nothing more. A user of weight zero who has no
    target stays silent, whatever the goal.

    >>> import dataclasses, jaxspec
    >>> @dataclasses.dataclass(frozen=True)
    ... class Profit(jaxspec.Goal):
    ...     price: float
    ...     def value(self, rates, spent, weights):
    ...         return weights @ rates - self.price * spent.sum()
    >>> problem = jaxspec.Problem([[1.0]], [[[1.0]]], budget=10.0)
    >>> round(float(jaxspec.solve(problem, "priced", goal=Profit(0.25)).power[0, 0]), 4)
    3.0
    """

    #: Whether `value` is exactly `weights @ rates`, for which there are quicker solvers.
    is_linear: ClassVar[bool] = False
    #: Whether `value` is exactly the least of `rates / weights`, whose corners take multipliers.
    is_minimum: ClassVar[bool] = False
    #: Whether `value` may depend on `spent`. If not, solvers need not price it.
    uses_power: ClassVar[bool] = True
    #: As in `Method`: the fields for which a new number compiles nothing. It is not inherited.
    traced_settings: ClassVar[tuple[str, ...]] = ()

    @property
    def is_pooled(self) -> bool:
        """Whether `value` depends on `weights @ rates` and `spent.sum()` alone. That is quicker."""
        return self.is_linear

    @abc.abstractmethod
    def value(self, rates: PerUser, spent: PerUser, weights: PerUser) -> Scalar:
        """One channel's objective, in `jax.numpy`. It must be twice differentiable.

        Args:
            rates: `[K]`, each user's rate in nats, summed over the tones.
            spent: `[K]`, each user's power, summed over the tones.
            weights: `[K]`, the problem's, or ones if it has none.
        """

    def for_problem(self, problem: Problem) -> "Goal":
        """The goal to use on problems of this shape. Raise if it has no meaning there."""
        return self


def evaluate(goal: Goal, rates: PerUser, spent: PerUser, weights: PerUser | None) -> Scalar:
    """The value on one channel, of a goal that `for_problem` has returned."""
    weights = jnp.ones_like(rates) if weights is None else weights
    # By default a GPU keeps three digits of a product in float32, and the solvers need all seven.
    with jax.default_matmul_precision("highest"):
        value = goal.value(rates, spent, weights)
    return require_scalar(f"{type(goal).__name__}.value", value, rates)
