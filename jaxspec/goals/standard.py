"""The goals that jaxspec knows. R is a rate in nats, P a user's total power, and w its weight."""

import dataclasses
import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxspec import utilities
from jaxspec.goals.goal import Goal, PerUser, Scalar
from jaxspec.model.problem import Problem
from jaxspec.model.settings import is_learned


@dataclasses.dataclass(frozen=True)
class SumRate(Goal):
    """The sum of w R."""

    is_linear = True
    uses_power = False

    def value(self, rates: PerUser, spent: PerUser, weights: PerUser) -> Scalar:
        return utilities.total_rate(rates, weights)


@dataclasses.dataclass(frozen=True)
class Utility(Goal):
    """A function of the rates alone, called as `jaxspec.utilities` says."""

    function: utilities.Utility
    is_weighted: bool = False

    uses_power = False

    def for_problem(self, problem: Problem) -> Goal:
        return Utility(self.function, problem.weights is not None)

    def value(self, rates: PerUser, spent: PerUser, weights: PerUser) -> Scalar:
        return utilities.evaluate_utility(
            self.function, rates, weights if self.is_weighted else None
        )


@dataclasses.dataclass(frozen=True)
class LeastRate(Goal):
    """Max-min fairness: the least of R / w, over the users with a weight."""

    is_minimum = True
    uses_power = False

    def value(self, rates: PerUser, spent: PerUser, weights: PerUser) -> Scalar:
        return least_level(rates, weights)


@dataclasses.dataclass(frozen=True)
class SinrProduct(Goal):
    """The sum of w ln SINR. On N tones a user's SINR is the flat one that gives its rate."""

    tones: int = 1

    uses_power = False

    def for_problem(self, problem: Problem) -> Goal:
        return SinrProduct(problem.tones)

    def value(self, rates: PerUser, spent: PerUser, weights: PerUser) -> Scalar:
        per_tone = jnp.where(weights > 0, rates, 1) / self.tones
        # ln(expm1(x)), in a form that neither overflows nor cancels.
        return utilities.total_rate(per_tone + jnp.log(-jnp.expm1(-per_tone)), weights)


@dataclasses.dataclass(frozen=True)
class LeastPower(Goal):
    """Minus the sum of w P."""

    def for_problem(self, problem: Problem) -> Goal:
        if problem.min_rate is None:
            raise ValueError(
                "the goal 'least-power' needs min_rate, or silence would be best; give the problem "
                "each user's least rate"
            )
        return self

    def value(self, rates: PerUser, spent: PerUser, weights: PerUser) -> Scalar:
        return -jnp.sum(weights * spent)


@dataclasses.dataclass(frozen=True)
class Efficiency(Goal):
    r"""Energy efficiency, in nats per unit of power: the network's, or the sum of its links' own.

    With rates R, total powers P, weights w, the inefficiency :math:`\mu` and the circuit power C:

    .. math::
        \frac{\sum_k w_k R_k}{\mu \sum_k P_k + C}, \qquad \text{or per link} \qquad
        \sum_k \frac{w_k R_k}{\mu P_k + C}

    Attributes:
        circuit_power: what the network draws when it is silent, in the unit of `budget`. With
            `per_link`, what each link draws.
        inefficiency: the power drawn for each unit sent.
        per_link: add up the links' own ratios.

    >>> from jaxspec import Problem, solve
    >>> solution = solve(Problem([[1.0]], [[[1.0]]], budget=10.0), goal=Efficiency(1.0))
    >>> round(float(solution.power[0, 0]), 4), round(float(solution.objective), 4)  # e - 1, 1 / e
    (1.7183, 0.3679)
    """

    circuit_power: float
    inefficiency: float = 1.0
    per_link: bool = False

    traced_settings = ("circuit_power", "inefficiency")

    def __post_init__(self) -> None:
        for name, least in (("circuit_power", "above zero"), ("inefficiency", "zero or more")):
            if is_learned(value := getattr(self, name)):
                continue
            try:
                number = float(value)
            except (TypeError, ValueError):
                number = math.nan
            if not 0 <= number < math.inf or (number == 0 and name == "circuit_power"):
                raise ValueError(
                    f"{name} is {value!r}; use one plain, finite number (not dB) that is {least}"
                )
            object.__setattr__(self, name, number)
        if self.per_link not in (True, False):
            raise ValueError(f"per_link is {self.per_link!r}; pass True or False")
        object.__setattr__(self, "per_link", bool(self.per_link))

    @property
    def is_pooled(self) -> bool:
        # A subclass may have another `value`.
        return not self.per_link and type(self).value is Efficiency.value

    def value(self, rates: PerUser, spent: PerUser, weights: PerUser) -> Scalar:
        if self.per_link:
            return jnp.sum(self._per_power_drawn(weights * rates, spent))
        return self._per_power_drawn(jnp.sum(weights * rates), jnp.sum(spent))

    def _per_power_drawn(self, rate: Array, sent: Array) -> Array:
        # In units of the circuit power, because derivatives square the divisor.
        drawn = self.inefficiency * sent / self.circuit_power + 1
        return rate / drawn / self.circuit_power


def is_logarithmic(goal: Goal) -> bool:
    """Whether it is proportional fairness or the SINR product."""
    is_fair = isinstance(goal, Utility) and goal.function is utilities.proportional_fair
    return is_fair or isinstance(goal, SinrProduct)


def least_level(rates: Float[Array, "K ..."], weights: Float[Array, "K ..."]) -> Array:
    """The least of rate / weight over the users with a weight, or zero if there are none."""
    counted = (weights > 0) & (rates < jnp.inf)
    levels = jnp.where(counted, rates, 0) / jnp.where(weights == 0, 1, weights)
    least = jnp.min(jnp.where(counted, levels, jnp.inf), 0)
    return jnp.where((weights > 0).any(0), least, 0)
