"""A mean and its confidence interval, accumulated one chunk at a time."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

PerMethod = Float[np.ndarray, " methods"]


class Moments(NamedTuple):
    """What the summary needs of some trials. `scatter` is the sum of squared deviations."""

    trials: PerMethod
    mean: PerMethod
    scatter: PerMethod
    converged: PerMethod
    steps: PerMethod

    def merge(self, other: "Moments") -> "Moments":
        """The moments of both sets together. Sums of raw squares would cancel."""
        trials, shift = self.trials + other.trials, other.mean - self.mean
        share = other.trials / trials
        return Moments(
            trials,
            self.mean + shift * share,
            self.scatter + other.scatter + shift**2 * self.trials * share,
            self.converged + other.converged,
            self.steps + other.steps,
        )

    @property
    def std(self) -> PerMethod:
        return np.sqrt(self.scatter / np.where(self.trials > 1, self.trials - 1, np.nan))

    @property
    def margin(self) -> PerMethod:
        """Half the width of the mean's 95% confidence interval, by Student's t."""
        return special.stdtrit(self.trials - 1, 0.975) * self.std / np.sqrt(self.trials)
