"""A mean and its confidence interval, accumulated one chunk at a time."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float

PerMethod = Float[np.ndarray, " methods"]


class Moments(NamedTuple):
    """What the summary needs of some trials. `scatter` is the sum of squared deviations."""

    trials: PerMethod
    mean: PerMethod
    scatter: PerMethod

    @classmethod
    def of(
        cls, values: Float[np.ndarray, "methods trials"], valid: Bool[np.ndarray, "methods trials"]
    ) -> "Moments":
        values, count = np.where(valid, values, 0).astype(float), valid.sum(1, dtype=float)
        mean = values.sum(1) / np.maximum(count, 1)
        with np.errstate(invalid="ignore"):  # A baseline's objective may be -inf.
            return cls(count, mean, ((values - mean[:, None]) ** 2).sum(1, where=valid))

    def merge(self, other: "Moments") -> "Moments":
        """The moments of both sets together. Sums of raw squares would cancel."""
        trials = self.trials + other.trials
        share = other.trials / np.maximum(trials, 1)
        with np.errstate(invalid="ignore"):
            shift = other.mean - self.mean
            scatter = self.scatter + other.scatter + shift**2 * self.trials * share
            mean = np.where(np.isfinite(shift), self.mean + shift * share, self.mean + other.mean)
        return Moments(trials, mean, scatter)

    @property
    def average(self) -> PerMethod:
        """The mean, or NaN where there is no trial."""
        return np.where(self.trials > 0, self.mean, np.nan)

    @property
    def std(self) -> PerMethod:
        return np.sqrt(self.scatter / np.where(self.trials > 1, self.trials - 1, np.nan))

    @property
    def margin(self) -> PerMethod:
        """Half the width of the mean's 95% confidence interval, by Student's t."""
        return scipy.special.stdtrit(self.trials - 1, 0.975) * self.std / np.sqrt(self.trials)


class Totals(NamedTuple):
    """The moments and the steps are those of the valid trials. The sum-rate is in bits."""

    sum_rate: Moments
    objective: Moments
    score: Moments
    converged: PerMethod
    steps: PerMethod
    missed: PerMethod

    @classmethod
    def empty(cls, methods: int) -> "Totals":
        zero = np.zeros(methods)
        none = Moments(zero, zero, zero)
        return cls(none, none, none, converged=zero, steps=zero, missed=zero)

    def merge(self, other: "Totals") -> "Totals":
        return Totals(
            self.sum_rate.merge(other.sum_rate),
            self.objective.merge(other.objective),
            self.score.merge(other.score),
            self.converged + other.converged,
            self.steps + other.steps,
            self.missed + other.missed,
        )
